"""A vector field as its source gives it, and its way to the array convention.

A dataset's components follow the array's axes and point along increasing index. What had to be
turned to get there is kept as ``metadata["source_frame"]``: the source's `names` for the grid
axes, their `signs`, and where a `plane` lies along the remaining axis.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import GRID_AXES, PIXEL, Dataset
from napari_sparse.io.deferred import map_arrays
from napari_sparse.io.flows.grids import even_step, resample, resampled_line
from napari_sparse.io.flows.quality import joined_extras
from napari_sparse.io.limits import check_memory

COMPONENTS = {"x": "u", "y": "v", "z": "w"}
# Middlebury's bound for unknown flow. It also catches Insight's 9.99e9 and NetCDF's 9.97e36.
_MISSING_ABOVE = 1e9


@dataclass(frozen=True)
class Field:
    """One time point of a vector field, in its source's axes.

    Attributes
    ----------
    lines
        The positions along each array axis, by the source's name for it: "x", "y" or "z".
    components
        The component along each of the source's axes, by the same names.
    valid, domain, extras
        As in a `Dataset`, but an extra has an array for each component: "error_u", "error_v".
    units
        The unit of each line, where it is known.
    signs
        -1 for each axis that points left or up on the source's screen.
    as_stored
        Whether to keep the order of the array axes. If not, x becomes the last.
    """

    lines: Mapping[str, Array]
    components: Mapping[str, Array]
    valid: Array | None = None
    domain: Array | None = None
    extras: Mapping[str, Array] = field(default_factory=dict)
    units: Mapping[str, str | None] = field(default_factory=dict)
    signs: Mapping[str, int] = field(default_factory=dict)
    as_stored: bool = False
    metadata: Mapping[str, Any] = field(default_factory=dict)

    def to_dataset(
        self, y_axis: str | None = None, record: Mapping[str, Any] | None = None
    ) -> Dataset:
        """Return the field in the array convention, on an even grid.

        `y_axis` overrules the source's direction of y. The `record` of a file that this package
        wrote restores the dataset that it was written from.
        """
        names, signs = self._grid_names(), dict(self.signs)
        if record:
            names, signs = source_frame(record["axes"], record["metadata"])
        if y_axis:
            signs["y"] = -1 if y_axis == "up" else 1
        if len(units := {self.units.get(name) for name in names} - {None}) > 1:
            raise ValueError(
                f"The positions mix {' and '.join(sorted(map(str, units)))}. Give them one unit."
            )
        grid = _Grid.of(self, names, {name: signs.get(name, 1) for name in names})
        along = [name for name in component_order(names) if name in self.components]
        if not set(names) <= set(along):
            raise ValueError(
                f"The grid spans {', '.join(sorted(names))}, but there are components only along "
                f"{', '.join(sorted(along))}. Export all three, or one plane per file."
            )
        with np.errstate(over="ignore"):
            parts = [grid.arrange(self.components[name]).astype(np.float32) for name in along]
        data = np.stack(parts, -1) * np.array([grid.signs.get(n, 1) for n in along], np.float32)
        present = np.asarray((np.abs(data) <= _MISSING_ABOVE).all(-1))
        # Formats with three components write zeros for the third of a planar field.
        planar = record["shape"][-1] == 2 if record else not data[present, 2:].any()
        if len(names) == 2 and planar:
            data = np.ascontiguousarray(data[..., :2])
        data[~present] = np.nan
        extras = joined_extras(
            {name: grid.arrange(array) for name, array in self.extras.items()},
            "".join(COMPONENTS[name] for name in along[: data.shape[-1]]),
            recorded=bool(record),
        )
        return replace(self, extras=extras)._on_even_grid(grid, data, present, record or {})

    def _grid_names(self) -> str:
        """Return the axes that the grid spans: a volume one point thick is a plane."""
        long = "".join(name for name, line in self.lines.items() if len(line) > 1)
        if len(long) < 2:
            raise ValueError("The vectors lie on one line. A field needs at least 2 × 2 of them.")
        return long if self.as_stored else "".join(sorted(long, reverse=True))

    def _on_even_grid(
        self, grid: "_Grid", data: Array, present: Array, record: Mapping[str, Any]
    ) -> Dataset:
        domain = None if self.domain is None else grid.arrange(self.domain).astype(bool)
        valid = present if self.valid is None else present & grid.arrange(self.valid).astype(bool)
        frame = {"names": "".join(grid.lines), "signs": list(grid.signs.values())}
        plane = [float(line[0]) for name, line in self.lines.items() if name not in grid.lines]
        # A unit that the file states may have been corrected since the record was written.
        stated = {name: value for name, value in self.metadata.items() if value is not None}
        metadata = {**record.get("metadata", {}), **stated}
        metadata["source_frame"] = frame | ({"plane": plane[0]} if plane else {})
        recorded = zip(grid.lines, record.get("units", [PIXEL] * 3), strict=False)
        units = [self.units.get(name) or unit for name, unit in recorded]
        dataset = Dataset(
            data,
            GRID_AXES[-len(grid.lines) :] + "V",
            units=tuple(units),
            valid=valid if domain is None else valid & domain,
            domain=domain,
            origin=tuple(line[0] + 0.0 for line in grid.lines.values()),
            extras=self.extras,
            metadata=metadata,
        )
        steps = []
        for axis, (name, line) in enumerate(grid.lines.items()):
            if (step := even_step(line)) is None:
                dataset, step = _resampled(dataset, axis, name, line)
            steps.append(step)
        return replace(dataset, spacing=tuple(steps))


@dataclass(frozen=True)
class _Grid:
    """How to reorder a source's arrays so that screen positions grow with the index."""

    lines: dict[str, Array]
    signs: dict[str, int]
    axis_order: list[int]
    sorters: list[Array]

    @classmethod
    def of(cls, source: Field, names: str, signs: dict[str, int]) -> "_Grid":
        screen = {name: signs[name] * np.asarray(source.lines[name], float) for name in names}
        lines = {name: np.sort(line) for name, line in screen.items()}
        if not all(np.isfinite(line).all() and np.diff(line).all() for line in lines.values()):
            raise ValueError("The positions along an axis are missing or repeat themselves.")
        stored = list(source.lines)
        order = [stored.index(name) for name in names]
        order += [axis for axis in range(len(stored)) if axis not in order]
        return cls(lines, signs, order, [np.argsort(line) for line in screen.values()])

    def arrange(self, array: Array) -> Array:
        shape = [len(line) for line in self.lines.values()]
        return array.transpose(self.axis_order).reshape(shape)[np.ix_(*self.sorters)]


def _resampled(dataset: Dataset, axis: int, name: str, line: Array) -> tuple[Dataset, float]:
    new, gaps = resampled_line(line), np.diff(line)
    check_memory((dataset.data.size // len(line), len(new)), float)
    note = (
        f"The grid is uneven along {name} (steps from {gaps.min():.4g} to {gaps.max():.4g}), so "
        f"its {len(line)} points were resampled linearly to {len(new)} even ones."
    )
    moved = map_arrays(dataset, lambda array: resample(array, axis, line, new))
    notes = [*dataset.metadata.get("notes", ()), note]
    return replace(moved, metadata={**dataset.metadata, "notes": notes}), float(new[1] - new[0])


def signs_in_file_order(lines: Mapping[str, Array], names: str) -> dict[str, int]:
    """Return the signs that keep the axes `names` on screen as they run in the file."""
    return {name: -1 for name in names if name in lines and lines[name][-1] < lines[name][0]}


def component_order(names: str) -> str:
    """Return the source's axes in the order of a dataset's components."""
    return names + "".join(name for name in COMPONENTS if name not in names)


def source_frame(axes: str, metadata: Mapping[str, Any]) -> tuple[str, dict[str, int]]:
    """Return the source's names for a dataset's grid axes, and their signs."""
    own = "".join(axis.lower() for axis in axes if axis in GRID_AXES)
    frame = metadata.get("source_frame", {})
    if len(frame.get("names", "")) != len(own):
        return own, dict.fromkeys(own, 1)
    return frame["names"], dict(zip(frame["names"], frame["signs"], strict=True))
