"""What VTK's two kinds of file share: arrays on the points or on the cells of a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.arrays.variables import ACTIVE, Variable


@dataclass
class Attributes:
    """Arrays of shape ([time,] count, components) with x fastest, and which are the vectors."""

    arrays: dict[str, Array] = field(default_factory=dict)
    vectors: str | None = None

    def claim(self, key: str | None) -> tuple[bool, ...]:
        """Return the reasons to read these arrays and not the others, the strongest first."""
        widths = {name: array.shape[-1] for name, array in self.arrays.items()}
        values = any(not name.startswith("vtk") for name in widths)
        return key in widths, self.vectors in widths, 3 in widths.values(), values


def grid_variables(
    points: Attributes,
    cells: Attributes,
    sizes: Sequence[int],
    positions: Mapping[str, Array],
    key: str | None,
) -> dict[str, Variable]:
    """Return the arrays on the points, or those on the cells if they are wanted, with x, y, z."""
    chosen = cells if cells.claim(key) > points.claim(key) else points
    if not chosen.arrays:
        raise ValueError("It holds a grid but no values. It may be truncated.")
    if chosen is cells:
        sizes = cell_counts(sizes)
        positions = {axis: _centres(values) for axis, values in positions.items()}
    variables = {}
    for name, array in chosen.arrays.items():
        *time, count, width = array.shape
        if count != np.prod(sizes):
            raise ValueError(f"Its values do not fill the grid of {sizes} that its header claims.")
        dims = ("t",) * len(time) + ("z", "y", "x") + ("component",) * (width > 1)
        shape = (*time, *sizes[::-1], width)[: len(dims)]
        attrs = {ACTIVE: name == chosen.vectors}
        variables[name.replace("/", "_")] = Variable(array.reshape(shape), attrs, dims)
    return variables | {axis: Variable(values) for axis, values in positions.items()}


def cell_counts(sizes: Sequence[int]) -> list[int]:
    """Return how many cells lie between the points along each axis."""
    return [max(size - 1, 1) for size in sizes]


def even_lines(
    origin: Array, spacing: Array, direction: Array, first: Sequence[int], sizes: Sequence[int]
) -> dict[str, Array]:
    """Return the positions of image data, whose indices start at `first`."""
    turn = direction.reshape(3, 3)
    if not np.allclose(np.abs(turn), np.eye(3), atol=1e-6):
        raise ValueError("Its grid is rotated. Use ParaView's Resample To Image.")
    return {
        axis: origin[n] + spacing[n] * turn[n, n] * (first[n] + np.arange(sizes[n]))
        for n, axis in enumerate("xyz")
    }


def meshes(points: Array, sizes: Sequence[int]) -> dict[str, Array]:
    """Return the positions of a structured grid, given as rows of x, y and z."""
    return dict(zip("xyz", points.T.reshape(3, *sizes[::-1]), strict=True))


def _centres(positions: Array) -> Array:
    """Return the middles of the cells between positions, along every axis that has any."""
    for axis in np.flatnonzero(np.array(positions.shape) > 1):
        positions = (np.delete(positions, 0, axis) + np.delete(positions, -1, axis)) / 2
    return positions
