"""Maps that act on one axis at a time, for operators that no Fourier basis diagonalises."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array


def along_axes(array: Array, matrices: Sequence[Any]) -> Array:
    """Multiply each of the last axes by its own matrix, dense or sparse."""
    lead = array.shape[: array.ndim - len(matrices)]
    # Each product brings the axis that it treats to the front, so the next one is last.
    for matrix in reversed(matrices):
        array = matrix @ array.reshape(-1, matrix.shape[1]).T
    grid = [matrix.shape[0] for matrix in matrices]
    return np.ascontiguousarray(array.reshape(np.prod(grid), -1).T).reshape(*lead, *grid)


def separable_filter(array: Array, bases: Sequence[Array], response: Array) -> Array:
    """Multiply by `response` in the product of orthonormal bases, one (in columns) per axis."""
    return along_axes(along_axes(array, [basis.T for basis in bases]) * response, bases)


def line_differences(matrix: Array, order: int, periodic: bool) -> Array:
    """Return the differences down each column; without `periodic` they get fewer with `order`."""
    for _ in range(order):
        matrix = np.roll(matrix, -1, 0) - matrix if periodic else np.diff(matrix, axis=0)
    return matrix
