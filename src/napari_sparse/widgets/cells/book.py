"""The table of a Labels layer, kept true to its pixels, and the user's corrections. Free of Qt."""

import weakref
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.segmentation.corrections import carry_over, touched
from napari_sparse.methods.segmentation.method import METHOD
from napari_sparse.methods.segmentation.settings import SegmentationSettings
from napari_sparse.solvers.run import Remarks
from napari_sparse.tracking.growth import AXIS_COLUMNS, OF_SERIES, Table, geometry, joined

Index = tuple[int, ...]
"""A frame of a layer: its index along each axis but the last two."""


@dataclass
class Corrections:
    """What the user has changed in one image or series, which outlasts any layer that shows it.

    Attributes
    ----------
    shape
        That of a whole frame.
    frames
        For each corrected frame, its labels and the pixels that new labels must leave alone.
    """

    shape: tuple[int, ...]
    frames: dict[frozenset[tuple[str, int]], tuple[Array, Array]] = field(default_factory=dict)

    def of(self, position: Mapping[str, int], box: tuple[slice, ...]) -> tuple[Array, Array]:
        """Return part of a frame's labels and held pixels, to be read or written."""
        key = frozenset(position.items())
        if key not in self.frames:
            self.frames[key] = np.zeros(self.shape, np.int64), np.zeros(self.shape, bool)
        labels, held = self.frames[key]
        return labels[box], held[box]

    def __contains__(self, position: Mapping[str, int]) -> bool:
        return frozenset(position.items()) in self.frames

    def __bool__(self) -> bool:
        return any(held.any() for _, held in self.frames.values())


class CellBook:
    """One layer's table. Making it puts the earlier corrections into the layer's data.

    Parameters
    ----------
    layer, axes
        The Labels layer and the letters of its axes.
    phase, output
        What was segmented, and the result as it is saved.
    table, settings
        The table of the labels as they were found, and what it was measured with.
    corrections, fixed, corner
        The store, and where the layer lies in what that is of: its position along the axes that
        the layer lacks, and its first pixel.
    """

    def __init__(
        self,
        layer: Any,
        axes: str,
        phase: Dataset,
        output: Dataset,
        table: Table,
        settings: SegmentationSettings,
        corrections: Corrections,
        fixed: Mapping[str, int],
        corner: tuple[int, ...] = (0, 0),
    ) -> None:
        self.layer = weakref.ref(layer)
        self.axes, self.phase, self.output, self.settings = axes, phase, output, settings
        self.table = {name: np.asarray(column) for name, column in table.items()}
        self.remarks = Remarks()
        self.corrections, self.fixed = corrections, fixed
        self.frames = list(np.ndindex(layer.data.shape[:-2]))
        self._box = tuple(
            slice(a, a + n) for a, n in zip(corner, layer.data.shape[-2:], strict=True)
        )
        self._tables: dict[Index, Table] = {}
        self._checksums = {index: _checksum(layer.data[index]) for index in self.frames}
        self._found: dict[Index, tuple[bytes, Any]] = {}
        for index in self.frames:
            held: Any = False
            if self._position(index) in corrections:
                labels, held = map(np.copy, corrections.of(self._position(index), self._box))
                layer.data[index] = carry_over(labels, held, layer.data[index])
            self._found[index] = (
                zlib.compress(layer.data[index].astype(np.int32).tobytes(), 1),
                held,
            )
        self._measure(self._changed(self.frames))

    @property
    def corrected(self) -> bool:
        """Whether the labels differ from those that the recipe gives."""
        return bool(self._tables)

    def summary(self) -> str:
        """Count the cells, and give the median dry mass of the whole ones."""
        table, frames = self.table, len(self.frames)
        what = f"outlines in {frames} frames" if frames > 1 else "cell(s)"
        text = f"{len(table['label'])} {what}, {table['cut'].sum()} cut"
        text += f", on {len(set(table['track']))} track(s)." if "track" in table else "."
        mass = table["dry_mass_pg"][~table["cut"]]
        if mass.size and np.isfinite(mass).all():
            text += f" Median dry mass {np.median(mass):.3g} pg."
        return text + " Your corrections are kept." * bool(self.corrections)

    def phase_of(self, index: Index) -> Array:
        """Return a frame's phase."""
        return np.asarray(self.phase.at(self._place(index)).data)

    def update(self, frames: Iterable[Index] | None = None) -> bool:
        """Note the edits in these frames, or in all, and return whether there were any."""
        layer = self.layer()
        if layer is None or layer.data.shape[-2:] != self.phase.data.shape[-2:]:
            return False
        changed = self._changed(self.frames if frames is None else frames)
        for index in changed:
            now, (packed, earlier) = np.asarray(layer.data[index]), self._found[index]
            found = np.frombuffer(zlib.decompress(packed), np.int32).reshape(now.shape)
            labels, held = self.corrections.of(self._position(index), self._box)
            labels[...], held[...] = now, earlier | touched(found, now)
        self._measure(changed)
        return bool(changed)

    def finish(self) -> None:
        """Link the tracks again, as after an edit or with another time step."""
        parts = [(self._columns(index), self._table_of(index)) for index in self.frames]
        self.remarks = Remarks()
        self.table = dict(METHOD.finish(joined(parts), self.settings, self.remarks))

    def rows_of(self, index: Index) -> Array:
        """Return which of the table's rows belong to a frame."""
        rows = np.ones(len(self.table["label"]), bool)
        for name, at in self._columns(index).items():
            rows &= self.table[name] == at
        return rows

    def coordinates(self) -> tuple[Array, Array]:
        """Return each row's centre in the layer's indices, and its diameter in pixels."""
        (places, areas), step = geometry(self.table), self.settings.pixel_size or 1
        outer = [self.table.get(AXIS_COLUMNS.get(axis, axis), 0 * areas) for axis in self.axes[:-2]]
        return np.column_stack([*outer, places / step]), 2 * np.sqrt(areas / np.pi) / step

    def _place(self, index: Index) -> dict[str, int]:
        return {a: at for a, at in zip(self.axes, index, strict=False) if a in self.phase.axes}

    def _position(self, index: Index) -> dict[str, int]:
        return {**self.fixed, **self._place(index)}

    def _columns(self, index: Index) -> dict[str, int]:
        return {AXIS_COLUMNS.get(axis, axis): at for axis, at in self._place(index).items()}

    def _table_of(self, index: Index) -> Table:
        rows = self.rows_of(index)
        names = [name for name in self.table if name not in (*AXIS_COLUMNS.values(), *OF_SERIES)]
        return self._tables.get(index) or {name: self.table[name][rows] for name in names}

    def _changed(self, frames: Iterable[Index]) -> list[Index]:
        layer: Any = self.layer()
        now = {index: _checksum(layer.data[index]) for index in frames}
        changed = [index for index in now if now[index] != self._checksums[index]]
        self._checksums |= now
        return changed

    def _measure(self, frames: list[Index]) -> None:
        layer: Any = self.layer()
        for index in frames:
            phase = self.phase_of(index)
            self._tables[index] = METHOD.measure(layer.data[index], phase, self.settings)
        if frames:
            self.finish()


def _checksum(plane: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(plane).data)
