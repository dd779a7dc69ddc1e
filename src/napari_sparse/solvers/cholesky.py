"""A direct solver for positive definite stencils on a periodic grid.

It is the multifrontal Cholesky factorisation A = UᵀU in the order of nested dissection (George
1973). The grid is cut in two by a separator, and so is each half, again and again. A separator's
points are eliminated after all those that it separates, in one dense matrix, the *front*, which
holds them and the later points that they are coupled to. What is left of it goes to the next front.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel

REACH = 2
OFFSETS = [
    (y, x)
    for y in range(-REACH, REACH + 1)
    for x in range(-REACH, REACH + 1)
    if abs(y) + abs(x) <= REACH
]
# A part with at most this many points is not cut.
_LEAF = 64


class _Fronts(NamedTuple):
    """The pattern of the factorisation. Points are numbered in the `order` of their elimination.

    Front s has the points ``members[starts[s]:starts[s + 1]]``. It eliminates the first `own[s]`,
    and takes what the last `children[s]` unused fronts left. Its rows of U begin at `places[s]`.
    """

    order: Array
    neighbours: Array
    members: Array
    starts: Array
    own: Array
    children: Array
    places: Array


def factorise(stencil: Array) -> Callable[[Array], Array]:
    """Return the map from b to A⁻¹b, for flat vectors.

    ``stencil[o, y, x]`` is the entry of A between the point (y, x) and the one at ``OFFSETS[o]``
    from it.
    """
    fronts = _dissect(stencil.shape[1:])
    factor = _factor(fronts, stencil.reshape(len(OFFSETS), -1).T[fronts.order].astype(np.float64))

    def solve(given: Array) -> Array:
        x, out = given[fronts.order].astype(np.float64), np.empty(len(given))
        _substitute(fronts, factor, x)
        out[fronts.order] = x
        return out

    return solve


@lru_cache(4)
def _dissect(shape: tuple[int, ...]) -> _Fronts:
    y, x = np.indices(shape).reshape(2, -1)
    seam, parts = (y < REACH) | (x < REACH), list[tuple[Array, int]]()
    # A diagonal separator holds fewer points for its length.
    inner = _cut(np.flatnonzero(~seam), np.stack([y + x, y - x, y, x]), parts)
    parts.append((np.flatnonzero(seam), inner))
    order = np.concatenate([points for points, _ in parts])
    rank = np.argsort(order).reshape(shape)
    neighbours = np.stack([np.roll(rank, (-a, -b), (0, 1)).ravel()[order] for a, b in OFFSETS], 1)
    members, unused, first = [], list[Array](), 0
    for points, children in parts:
        last = first + len(points)
        coupled = [neighbours[first:last].ravel(), *(unused.pop() for _ in range(children))]
        found = np.unique(np.concatenate(coupled))
        members.append(found[found >= first])
        unused.append(found[found >= last])
        first = last
    sizes = np.array([len(each) for each in members])
    own, counts = np.array([(len(points), children) for points, children in parts]).T.copy()
    starts, places = (np.r_[0, np.cumsum(each)] for each in (sizes, own * sizes))
    return _Fronts(order, neighbours, np.concatenate(members), starts, own, counts, places)


def _cut(points: Array, directions: Array, parts: list[tuple[Array, int]]) -> int:
    """Append the points and the children of each front, and return how many fronts stay unused."""
    if len(points) > _LEAF:
        sides = directions[:, points]
        sides -= sides.sum(axis=1, keepdims=True) // len(points)
        side = sides[np.argmin(((sides >= 0) & (sides < REACH)).sum(axis=1))]
        children = sum(_cut(points[half], directions, parts) for half in (side < 0, side >= REACH))
        parts.append((points[(side >= 0) & (side < REACH)], children))
    elif len(points):
        parts.append((points, 0))
    return int(len(points) > 0)


@kernel
def _factor(fronts: _Fronts, entries: Array) -> Array:
    factor, where = np.zeros(fronts.places[-1]), np.empty(len(entries), np.uint32)
    spare = np.zeros(len(entries))
    unused = [(fronts.members[:0], np.zeros((0, 0)))]
    for s, own in enumerate(fronts.own):
        members = fronts.members[fronts.starts[s] : fronts.starts[s + 1]]
        size = len(members)
        rows = factor[fronts.places[s] : fronts.places[s + 1]].reshape(own, size)
        left = np.zeros((size - own, size - own))
        for i in range(size):
            where[members[i]] = i
        for i in range(own):
            for o, other in enumerate(fronts.neighbours[members[i]]):
                if other >= members[i]:
                    rows[i, where[other]] += entries[members[i], o]
        for _ in range(fronts.children[s]):
            points, update = unused.pop()
            places = where[points]
            for i, row in enumerate(places):
                line, first = (rows[row], 0) if row < own else (left[row - own], own)
                for j in range(i, len(places)):
                    line[np.uint32(places[j] - first)] += update[i, j]
        # Rows are taken in pairs, which halves the reading. Only the upper triangle counts.
        for i in range(0, own, 2):
            _eliminate(rows[i, i:], rows[i + 1, i:] if i + 1 < own else spare, rows, i, i)
            rows[i, i:] *= max(rows[i, i], 1e-300) ** -0.5
            if i + 1 < own:
                line, above = rows[i + 1, i + 1 :], rows[i, i + 1 :]
                for j in range(len(line)):
                    line[j] -= above[0] * above[j]
                line *= max(line[0], 1e-300) ** -0.5
        for i in range(0, size - own, 2):
            second = left[i + 1, i:] if own + i + 1 < size else spare
            _eliminate(left[i, i:], second, rows, own, own + i)
        unused.append((members[own:], left))
    return factor


@kernel
def _eliminate(first: Array, second: Array, rows: Array, count: int, i: int) -> None:
    """Take ``Σ rows[p, i]·rows[p, i:]``, over p < `count`, from `first`.

    `second` loses ``Σ rows[p, i + 1]·rows[p, i:]``.
    """
    column, after = np.uint64(i), min(i + 1, rows.shape[1] - 1)
    for p in range(0, count - 3, 4):
        a, b, c, d = rows[p, i], rows[p + 1, i], rows[p + 2, i], rows[p + 3, i]
        e, f, g, h = rows[p, after], rows[p + 1, after], rows[p + 2, after], rows[p + 3, after]
        for j in range(np.uint64(len(first))):
            at = column + j
            w, x, y, z = rows[p, at], rows[p + 1, at], rows[p + 2, at], rows[p + 3, at]
            first[j] -= a * w + b * x + c * y + d * z
            second[j] -= e * w + f * x + g * y + h * z
    for p in range(count - count % 4, count):
        a, e = rows[p, i], rows[p, after]
        for j in range(np.uint64(len(first))):
            first[j] -= a * rows[p, column + j]
            second[j] -= e * rows[p, column + j]


@kernel
def _substitute(fronts: _Fronts, factor: Array, x: Array) -> None:
    """Solve with Uᵀ and then with U, in place."""
    count = len(fronts.own)
    for turn in range(2 * count):
        s = min(turn, 2 * count - 1 - turn)
        members, own = fronts.members[fronts.starts[s] : fronts.starts[s + 1]], fronts.own[s]
        rows = factor[fronts.places[s] : fronts.places[s + 1]].reshape(own, len(members))
        values = x[members]
        for n in range(own):
            i = n if turn < count else own - 1 - n
            row, later = rows[i, i + 1 :], values[i + 1 :]
            if turn < count:
                values[i] = value = values[i] / rows[i, i]
                for j in range(len(row)):
                    later[j] -= value * row[j]
            else:
                total = 0.0
                for j in range(len(row)):
                    total += row[j] * later[j]
                values[i] = (values[i] - total) / rows[i, i]
        for i, member in enumerate(members):
            x[member] = values[i]
