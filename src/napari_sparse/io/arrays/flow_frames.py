"""Reading one time point of a flow that is stored as named arrays."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.arrays.flow_axes import Axes
from napari_sparse.io.arrays.variables import Variables
from napari_sparse.io.deferred import load, transposed
from napari_sparse.io.flows.field import COMPONENTS, Field
from napari_sparse.io.flows.programs import MARKS, OPENPIV, UNKNOWN, Program, flag_doubts, masks
from napari_sparse.io.flows.quality import MEASURED, measured_extras, stored_names
from napari_sparse.io.flows.vector_table import in_unit_of_u

_MAGNITUDES = ("magnitude", "mag", "mag_u", "mag_v", "mag_w")
# The bits of PIVview's NetCDF flags: 1 is active, 64 another peak, 2 masked.
_PIVVIEW_GOOD, _PIVVIEW_MASKED = (1, 65), 2
_GOOD_MEANINGS = re.compile(r"((probably|quality)_)?(good|valid|ok|pass(ed)?|measured)(_\w+)?")
_MASK_IN_DOUBT = (
    "The array 'mask' was read as 1 for fluid, which leaves less than half of the plane. Name it "
    "'invalid' if 1 marks rejected vectors, or 'domain' if it is right."
)


@dataclass(frozen=True)
class Frames:
    """The time points of a flow whose arrays may still be on disk."""

    roles: Variables
    axes: Axes
    blank: Field
    program: Program
    units: Mapping[str, str | None]
    y_axis: str | None
    record: Mapping[str, Any]

    def read(self, time: int) -> Dataset:
        """Return one time point."""
        parts = {n: a * in_unit_of_u(n, self.units) for n, a in self._at(time, "uvw").items()}
        flags = self._at(time, MARKS)
        missing = flags.get("missing", False)
        if self.program.zero_is_missing:
            missing = ~np.any(list(parts.values()), axis=0)
        components = {
            axis: np.where(missing, np.nan, parts[part])
            for axis, part in COMPONENTS.items()
            if part in parts
        }
        valid, domain, notes = self._masks(time, flags)
        if (own := stored_names(self.record, self.roles)) or self.record:
            extras = self._at(time, own)
        else:
            extras, unused = measured_extras(self._at(time, MEASURED), self.units)
            extras, notes = extras | self._magnitude(time, parts), notes + unused
        notes = [*(self.blank.metadata["notes"] or ()), *notes]
        metadata = {**self.blank.metadata, "notes": notes}
        field = replace(self.blank, components=components, extras=extras, metadata=metadata)
        return replace(field, valid=valid, domain=domain).to_dataset(self.y_axis, self.record)

    def _masks(self, time: int, flags: dict[str, Array]) -> tuple[Any, Any, list[str]]:
        notes = []
        for name, good in self._explained_flags().items():
            for values in self._at(time, [name]).values():
                flags = {k: v for k, v in flags.items() if self.roles[k] is not self.roles[name]}
                flags["valid"] = np.isin(values, good) & (flags.get("valid", 1) > 0)
        if self.program is UNKNOWN and "mask" in flags:
            # Outside PIV a mask is the share of a voxel that is fluid.
            fluid = flags.pop("mask") >= 0.5
            if "domain" not in flags and np.squeeze(fluid).ndim == 2 and fluid.mean() < 0.5:
                notes.append(_MASK_IN_DOUBT)
            flags["domain"] = fluid & (flags.get("domain", 1) != 0)
        valid, domain = masks(self.program, flags)
        notes += flag_doubts(flags.get("flag"), valid) if self.program is OPENPIV else []
        for stored in self._at(time, ["piv_flags"]).values():
            bits = np.nan_to_num(stored).astype(int)
            valid, domain = np.isin(bits, _PIVVIEW_GOOD), bits & _PIVVIEW_MASKED == 0
        return valid, domain, notes

    def _explained_flags(self) -> dict[str, list[Any]]:
        """Return the good values of each flag that lists its meanings, as NetCDF's CF rules ask."""
        found = {}
        for name, variable in self.roles.items():
            meanings = (variable.text("flag_meanings") or "").lower().split()
            pairs = zip(np.ravel(variable.attrs.get("flag_values", ())), meanings, strict=False)
            if good := [value for value, meaning in pairs if _GOOD_MEANINGS.fullmatch(meaning)]:
                found[name] = good
        return found

    def _magnitude(self, time: int, parts: Mapping[str, Array]) -> dict[str, Array]:
        if not (images := list(self._at(time, _MAGNITUDES).values())):
            return {}
        magnitude = np.asarray(np.mean(images, axis=0), np.float32)
        speed = np.linalg.norm(list(parts.values()), axis=0)
        # PIV programs call the speed "magnitude"; only an MRI's image is meant here.
        is_speed = np.allclose(magnitude, speed, rtol=1e-2, equal_nan=True)
        return {} if is_speed else {"magnitude": magnitude}

    def _at(self, time: int, names: Iterable[str]) -> dict[str, Array]:
        """Return those of some arrays that lie on the grid, whether they vary in time or not."""
        u, grid = self.roles["u"], tuple(map(len, self.axes.lines.values()))
        index = tuple(time if n == self.axes.time else slice(None) for n in range(u.data.ndim))
        arrays = {}
        for name in names:
            if (variable := self.roles.get(name)) is None:
                continue
            data = variable.data
            if {*variable.dims} <= {*u.dims} and len({*variable.dims}) == data.ndim > 1:
                # A mask may list the same dimensions in another order.
                order = [variable.dims.index(dim) for dim in u.dims if dim in variable.dims]
                data = transposed(data, order)
            if data.shape == u.data.shape:
                arrays[name] = load(data[index]).reshape(grid)
            elif [n for n in data.shape if n > 1] == [n for n in grid if n > 1]:
                arrays[name] = load(data).reshape(grid)
        return arrays
