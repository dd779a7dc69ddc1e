"""Finding the grid on which listed points lie, and making an uneven grid even."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.limits import check_memory

# Positions are printed with few digits; this much of a step is put down to rounding.
_ROUNDING = 0.05
# Positions this close, as shares of the usual step, are one grid line, unless points then collide.
_MERGE_SHARES = (0.1, 1e-2, 1e-3, 0)
# A vessel fills little of its box, but scattered points fill next to nothing of theirs.
_LEAST_FILL_EVEN, _LEAST_FILL_UNEVEN = 0.01, 0.3
_MOST_REFINEMENT = 4

NOT_A_GRID = (
    "The points are scattered, or lie on a curved or rotated grid. Resample them to a grid along "
    "x, y and z in the source program."
)


@dataclass(frozen=True)
class Placement:
    """The grid lines of listed points, and the flat index of each point on that grid."""

    lines: dict[str, Array]
    index: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of the grid."""
        return tuple(map(len, self.lines.values()))

    def spread(self, values: Array, blank: float) -> Array:
        """Return one value per point as a grid, with `blank` where no point is listed."""
        grid = np.full(math.prod(self.shape), blank, values.dtype)
        grid[self.index] = values
        return grid.reshape(self.shape)


def place(positions: Mapping[str, Array]) -> Placement:
    """Find the grid of points listed in any order, some of which may be absent.

    A line falls where the list runs through it backwards, and rises otherwise.
    """
    if not all(np.isfinite(values).all() for values in positions.values()):
        raise ValueError("A vector has no position. Fill in its x and y, or delete its row.")
    for share in _MERGE_SHARES:
        lines, indices = zip(*(_line(values, share) for values in positions.values()), strict=True)
        shape = tuple(map(len, lines))
        even = all(even_step(np.sort(line)) for line in lines)
        if len(indices[0]) < math.prod(shape) * (_LEAST_FILL_EVEN if even else _LEAST_FILL_UNEVEN):
            raise ValueError(NOT_A_GRID)
        index = np.ravel_multi_index(indices, shape)
        counts = np.bincount(index)
        if counts.max() == 1:
            check_memory((*shape, len(shape)), float)
            return Placement(dict(zip(positions, lines, strict=True)), index)
    twice = np.argmax(counts[index] > 1)
    where = ", ".join(f"{name} = {positions[name][twice]:g}" for name in sorted(positions))
    raise ValueError(
        f"There are several vectors at {where}. Keep one, or tell them apart by a column t or z."
    )


def _line(values: Array, share: float) -> tuple[Array, Array]:
    """Return the distinct positions along one axis, and which of them each point has."""
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) == 1:
        return distinct, index
    gaps = np.diff(distinct)
    # Weighted by length, the median ignores the many tiny gaps that jitter leaves.
    ordered = np.sort(gaps)
    usual = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
    index = np.concatenate([[0], np.cumsum(gaps > share * usual)])[index]
    line = np.bincount(index, values) / np.bincount(index)
    line, index = _with_absent_lines(line, index)
    first_seen = index[np.sort(np.unique(index, return_index=True)[1])]
    if np.mean(np.diff(first_seen) < 0) > 0.75:
        return line[::-1], len(line) - 1 - index
    return line, index


def _with_absent_lines(line: Array, index: Array) -> tuple[Array, Array]:
    """Put back the lines of an even grid on which no vector is listed."""
    gaps = np.diff(line)
    multiples = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
    if np.mean(multiples == 1) <= 0.5 or multiples.sum() > _MOST_REFINEMENT * len(line):
        return line, index
    slots = np.concatenate([[0], np.cumsum(multiples)]).astype(int)
    full = np.linspace(line[0], line[-1], slots[-1] + 1)
    if np.abs(full[slots] - line).max() > _ROUNDING * (full[1] - full[0]):
        return line, index
    return full, slots[index]


def even_step(line: Array) -> float | None:
    """Return the step of rising positions, or None if they are uneven."""
    if len(line) == 1:
        return 1.0
    even, step = np.linspace(line[0], line[-1], len(line), retstep=True)
    return float(f"{step:.10g}") if np.abs(line - even).max() <= _ROUNDING * step else None


def resampled_line(line: Array) -> Array:
    """Return even positions over the same span, about the median step apart."""
    count = round((line[-1] - line[0]) / np.median(np.diff(line))) + 1
    return np.linspace(line[0], line[-1], np.clip(count, len(line), _MOST_REFINEMENT * len(line)))


def resample(array: Array, axis: int, line: Array, new: Array) -> Array:
    """Interpolate linearly along an axis. A mask holds where it holds on both sides."""
    # Rounding lets a new point that falls on an old one ignore a missing neighbour.
    at = np.round(np.interp(new, line, np.arange(len(line))), 6)
    below, above = (array.take(side(at).astype(int), axis) for side in (np.floor, np.ceil))
    if array.dtype == bool:
        return below & above
    weight = (at % 1).astype(np.float32).reshape(-1, *[1] * (array.ndim - axis - 1))
    return below * (1 - weight) + above * weight
