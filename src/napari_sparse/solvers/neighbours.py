"""Predictions of each vector of a Gaussian process from a few others near it.

With the neighbours taken from those earlier in some order, the standardised errors of these
predictions are nearly independent, so their matrix nearly inverts the covariance's square root
(Vecchia 1988). With all others as candidates, they test each vector against the rest.
"""

from functools import cache, lru_cache

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.core.vectors import LANES
from napari_sparse.solvers.neighbours_kernels import BLOCK, POINTS, factorise, multiply

# How far neighbours are looked for, in strides.
_RADIUS = 12


class Neighbours:
    """The points of a plane whose vectors are known, and which of them predict each other.

    Attributes
    ----------
    known
        The mask.
    nearest
        For each point, the indices of the nearest known one.
    earlier, others
        A row of flat indices for each known point: its neighbours or −1, then itself. The earlier
        ones are so in an order from coarse grids to fine ones, whose first points carry the large
        eddies.
    """

    def __init__(self, known: Array) -> None:
        self.known, points = known, np.flatnonzero(known)
        self.nearest = ndimage.distance_transform_edt(~known, None, False, True)
        y, x = np.indices(known.shape)
        bits = np.asarray(y | x | 64)
        stride, ones = bits & -bits, np.ones_like(bits)
        order = np.argsort(-2 * stride - (y & x & stride > 0), axis=None, kind="stable")
        rank = np.argsort(order).reshape(known.shape)
        self.earlier = _search(points, np.where(known, rank, rank.size), rank, stride)
        self.others = _search(points, ones - known, ones, ones)


def neighbours(known: Array) -> Neighbours:
    """Return those of a mask. The last few are kept, for the trials and frames that share one."""
    return _neighbours(known.tobytes(), known.shape)


@lru_cache(maxsize=2)
def _neighbours(mask: bytes, shape: tuple[int, ...]) -> Neighbours:
    return Neighbours(np.frombuffer(mask, bool).reshape(shape))


class Predictions:
    """The matrix R that gives the standardised error of predicting each row's last point.

    The covariance of the vectors at the points i and j is
    ``Σ gains[i, g]·gains[j, g]·tables[pair, i − j, g]``, plus `white` on the diagonal, or `own` for
    the vector that is predicted. Components are taken in independent pairs (a, b), and a table has
    the entries aa, ab and bb for each g. A stereo plane's third component is paired with a copy.
    """

    def __init__(self, rows: Array, tables: Array, gains: Array, white: Array, own: Array) -> None:
        self._count, self._rows = len(white), rows.clip(0).astype(np.uint32)
        self._factors = np.empty((len(tables), *rows.shape, 2, 2), np.float32)
        # numba compiles for the length of a tuple, and so unrolls the loop over it.
        sorts, blocks = tuple(range(gains.shape[-1])), -(-len(rows) // BLOCK)
        for *pair, out in zip(tables, _pairs(white), _pairs(own), self._factors, strict=True):
            over_slabs(factorise, blocks, 10 * out.size, rows, gains, sorts, *pair, out)

    def errors(self, plane: Array) -> tuple[Array, Array]:
        """Return R times a plane, and the errors' variances, both by component and row."""
        errors = self._multiply(plane[None], back=False)[0]
        scales = np.concatenate(np.einsum("pnaa->pan", self._factors[:, :, -1]))
        return errors[:, self._rows[:, -1]], scales[: self._count] ** -2.0

    def inverse(self, planes: Array) -> Array:
        """Return RᵀR times each plane."""
        parts = [
            self._multiply(planes[i : i + LANES], back=True) for i in range(0, len(planes), LANES)
        ]
        return np.concatenate(parts).reshape(planes.shape)

    def _multiply(self, planes: Array, *, back: bool) -> Array:
        pairs = _pairs(planes)
        out = np.empty_like(pairs)
        for p, factors in enumerate(self._factors):
            multiply(self._rows, factors, pairs, p, back, out)
        return out.reshape(len(planes), -1, out.shape[-1])[:, : self._count]


def _pairs(planes: Array) -> Array:
    """Return ``(..., components, y, x)`` as ``(..., pairs, 2, points)``."""
    *lead, count, height, width = planes.shape
    planes = planes if count == 2 else planes[..., [0, 1, 2, 2], :, :]
    return np.ascontiguousarray(planes, np.float32).reshape(*lead, -1, 2, height * width)


@cache
def _offsets() -> Array:
    """Return the steps to the points around, nearest first."""
    steps = np.argwhere(np.ones((2 * _RADIUS + 1,) * 2)) - _RADIUS
    return steps[np.argsort(np.sum(steps**2, axis=1), kind="stable")[1:]]


def _search(points: Array, rank: Array, limit: Array, stride: Array) -> Array:
    rows = np.full((len(points), POINTS), -1, np.int32)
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
