"""Predictions of each vector of a Gaussian process from a few others near it.

With the neighbours taken from those earlier in some order, the standardised errors of these
predictions are nearly independent, so their matrix nearly inverts the covariance's square root
(Vecchia 1988). With all others as candidates, they test each vector against the rest.
"""

from functools import cache

import numpy as np
import scipy.sparse

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs

# How far neighbours are looked for, in strides.
_RADIUS = 12


def earlier_neighbours(known: Array, count: int) -> Array:
    """Return a row of flat indices for each known point: its neighbours or −1, then itself.

    The order runs from coarse grids to fine ones, so that the first points carry the large eddies.
    """
    y, x = np.indices(known.shape)
    bits = np.asarray(y | x | 64)
    stride = bits & -bits
    order = np.argsort(-2 * stride - (y & x & stride > 0), axis=None, kind="stable")
    rank = np.argsort(order).reshape(known.shape)
    return _search(np.flatnonzero(known), np.where(known, rank, rank.size), rank, stride, count)


def other_neighbours(known: Array, targets: Array, count: int) -> Array:
    """Return such rows for the points of the mask `targets`, from all other known points."""
    ones = np.ones(known.shape, np.int64)
    return _search(np.flatnonzero(targets), 1 - known * ones, ones, ones, count)


def innovations(
    rows: Array, tables: Array, gains: Array, white: Array, own: Array
) -> tuple[scipy.sparse.csr_array, Array]:
    """Return the matrix that gives the standardised errors, and each prediction's variance.

    The covariance of component a at point i and b at j is
    ``Σ gains[i, g]·gains[j, g]·tables[i − j, g, a, b]``, plus `white` on the diagonal, or `own`
    for the vector that is predicted. Vectors are flattened with their components first.
    """
    count, size = white.shape[0], white[0].size
    factors = np.zeros((len(rows), count, rows.shape[1], count))
    flat = white.reshape(count, -1), own.reshape(count, -1)
    over_slabs(_factor, len(rows), 30 * factors.size, rows, tables, gains, *flat, factors)
    columns = rows.clip(0)[:, None, :, None] + size * np.arange(count)
    starts = np.arange(len(rows) * count + 1) * rows.shape[1] * count
    index = np.int32 if starts[-1] < 2**31 else np.int64
    columns = np.broadcast_to(columns.astype(index), factors.shape)
    entries = factors.ravel(), columns.ravel(), starts.astype(index)
    matrix = scipy.sparse.csr_array(entries, (len(rows) * count, count * size))
    return matrix, np.einsum("naa->an", factors[:, :, -1]) ** -2.0


@cache
def _offsets() -> Array:
    """Return the steps to the points around, nearest first."""
    steps = np.argwhere(np.ones((2 * _RADIUS + 1,) * 2)) - _RADIUS
    return steps[np.argsort(np.sum(steps**2, axis=1), kind="stable")[1:]]


def _search(points: Array, rank: Array, limit: Array, stride: Array, count: int) -> Array:
    rows = np.full((len(points), count + 1), -1)
    rows[:, -1] = points
    over_slabs(_fill_rows, len(rows), rows.size, rank, limit, stride, _offsets(), rows)
    return rows


@kernel
def _fill_rows(
    start: int, stop: int, rank: Array, limit: Array, stride: Array, offsets: Array, rows: Array
) -> None:
    height, width = rank.shape
    for row in range(start, stop):
        y, x = divmod(rows[row, -1], width)
        found = 0
        for k in range(len(offsets)):
            v, u = y + offsets[k, 0] * stride[y, x], x + offsets[k, 1] * stride[y, x]
            if 0 <= v < height and 0 <= u < width and rank[v, u] < limit[y, x]:
                rows[row, found] = v * width + u
                found += 1
                if found == rows.shape[1] - 1:
                    break


@kernel
def _factor(
    start: int,
    stop: int,
    rows: Array,
    tables: Array,
    gains: Array,
    white: Array,
    own: Array,
    out: Array,
) -> None:
    """Write the last rows of the inverse Cholesky factor of each neighbourhood's covariance."""
    count, points, width = len(white), rows.shape[1], gains.shape[1]
    size = count * points
    lower, line = np.zeros((size, size)), np.zeros(size)
    ys, xs = np.zeros(points, np.int64), np.zeros(points, np.int64)
    for row in range(start, stop):
        lower[:] = 0
        for i in range(points):
            at = rows[row, i]
            ys[i], xs[i] = divmod(at, width)
            for a in range(count):
                diagonal = own[a, at] if i == points - 1 else white[a, at]
                lower[i * count + a, i * count + a] = diagonal if at >= 0 else 1.0
            for j in range(i + 1):
                if at < 0 or rows[row, j] < 0:
                    continue
                dy, dx = ys[i] - ys[j], xs[i] - xs[j]
                for g in range(gains.shape[2]):
                    gain = gains[ys[i], xs[i], g] * gains[ys[j], xs[j], g]
                    for a in range(count):
                        for b in range(count):
                            lower[i * count + a, j * count + b] += gain * tables[dy, dx, g, a, b]
        for i in range(size):
            floor = 1e-12 * lower[i, i]
            for j in range(i + 1):
                rest = lower[i, j]
                for k in range(np.uint64(j)):
                    rest -= lower[i, k] * lower[j, k]
                # The diagonal holds its reciprocal.
                lower[i, j] = rest * lower[j, j] if j < i else 1 / np.sqrt(max(rest, floor))
        for a in range(count):
            line[:] = 0
            line[size - count + a] = 1
            for i in range(size - count + a, -1, -1):
                value = line[i] * lower[i, i]
                out[row, a, i // count, i % count] = value
                for k in range(np.uint64(i)):
                    line[k] -= value * lower[i, k]
