"""Differences along several directions, with weights that are constant on blocks of 2³ voxels.

Along a direction d, the roughness of u at r is

    e(r) = (u(r + d) − 2u(r) + u(r − d))² + β·½[(u(r + d) − u(r))² + (u(r − d) − u(r))²].

Arrays are periodic, C-ordered volumes ``(z, y, x)``. `steps` holds each d, and `slopes` its β.
"""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.core.vectors import (
    LANES,
    filled,
    first_lanes,
    inlined,
    load,
    store,
    total,
)
from napari_sparse.operators.blocks import add_pairs, block_shape, load_periodic, row_offset


def block_roughness(u: Array, step: Array, slope: float) -> Array:
    """Return the sum of e over each block, for one direction."""
    sums = np.zeros(block_shape(u.shape), np.float32)
    _roughness(u, step, np.float32(slope), sums)
    return sums


def add_gradient(u: Array, steps: Array, slopes: Array, weights: Array, out: Array) -> float:
    """Return ``½ Σ w·e``, and add its gradient to `out`. Each direction's w is `along_rows`."""
    rows = u.shape[0] * u.shape[1]
    return sum(over_slabs(_gradient, rows, u.size, u, steps, slopes, weights, out)) / 2


@kernel
def _roughness(u: Array, step: Array, slope: float, sums: Array) -> None:
    (nz, ny, nx), (dz, dy, dx) = u.shape, step
    squares, half = np.empty(nx + LANES, np.float32), slope / np.float32(2)
    for z in range(nz):
        for y in range(ny):
            row, ahead, behind = (
                row_offset(u, z, y),
                row_offset(u, z + dz, y + dy),
                row_offset(u, z - dz, y - dy),
            )
            for x in range(0, nx, LANES):
                centre = load_periodic(u, row, x, nx)
                a = load_periodic(u, ahead, x + dx, nx) - centre
                b = load_periodic(u, behind, x - dx, nx) - centre
                store(squares, x, (a + b) * (a + b) + half * (a * a + b * b))
            add_pairs(squares, 0, nx, sums, z, y)


@inlined
def _terms(near: Any, far: Any, w: Any, sides: Any, half: float) -> Any:
    """Return w·e and the gradient at the middle of five values of u in a line.

    `near` holds the inner three, `far` the outer two, and `sides` the weights next to w.
    """
    behind, ahead = near[0] - near[1], near[2] - near[1]
    bend = w * (ahead + behind)
    value = bend * (ahead + behind) + half * w * (ahead * ahead + behind * behind)
    bends = sides[0] * (far[0] - near[0] - behind) + sides[1] * (far[1] - near[2] - ahead)
    return value, bends - bend - bend - half * ((sides[0] + w) * behind + (sides[1] + w) * ahead)


@inlined
def _at(values: Array, index: int) -> float:
    """Return an element, without the test for a negative index."""
    return values[np.uintp(index)]


@kernel
def _gradient(
    start: int, stop: int, u: Array, steps: Array, slopes: Array, weights: Array, out: Array
) -> float:
    (nz, ny, nx), result, halves = u.shape, 0.0, slopes / np.float32(2)
    # Index i + 2 of these is i, wrapped.
    zs, ys, xs = np.arange(-2, nz + 2) % nz, np.arange(-2, ny + 2) % ny, np.arange(-2, nx + 2) % nx
    # For each direction: the offsets of the rows of u, and of w, from two steps back to two ahead.
    us, ws = np.empty((len(steps), 5), np.intp), np.empty((len(steps), 5), np.intp)
    flat_u, flat_w, flat_out = u.ravel(), weights.ravel(), out.ravel()
    inner = nx - 4 if nx - 4 >= LANES else 0
    for index in range(start, stop):
        (z, y), row, values, edges = divmod(index, ny), index * nx, filled(np.float32(0)), 0.0
        for k in range(len(steps)):
            for i in range(5):
                plane, line = zs[z + 2 + (i - 2) * steps[k, 0]], ys[y + 2 + (i - 2) * steps[k, 1]]
                us[k, i] = (plane * ny + line) * nx
                ws[k, i] = ((k * weights.shape[1] + plane // 2) * weights.shape[2] + line // 2) * nx
        # The last vector ends two voxels before the row does, and skips the lanes that are done.
        for done in range(0, inner, LANES):
            x, gradient = 2 + min(done, inner - LANES), filled(np.float32(0))
            value = gradient
            for k in range(len(steps)):
                dx = steps[k, 2]
                near = load(u, us[k, 1] + x - dx), load(u, row + x), load(u, us[k, 3] + x + dx)
                far = load(u, us[k, 0] + x - 2 * dx), load(u, us[k, 4] + x + 2 * dx)
                sides = load(weights, ws[k, 1] + x - dx), load(weights, ws[k, 3] + x + dx)
                terms = _terms(near, far, load(weights, ws[k, 2] + x), sides, halves[k])
                value, gradient = value + terms[0], gradient + terms[1]
            values = values + value - first_lanes(value, done + 2 - x)
            gradient = gradient - first_lanes(gradient, done + 2 - x)
            store(out, row + x, load(out, row + x) + gradient)
        for edge in range(nx - inner):
            x = edge if edge < 2 else edge + inner
            for k in range(len(steps)):
                dx = steps[k, 2]
                a, b, c, d = xs[x + 2 - 2 * dx], xs[x + 2 - dx], xs[x + 2 + dx], xs[x + 2 + 2 * dx]
                close = _at(flat_u, us[k, 1] + b), _at(flat_u, row + x), _at(flat_u, us[k, 3] + c)
                ends = _at(flat_u, us[k, 0] + a), _at(flat_u, us[k, 4] + d)
                beside = _at(flat_w, ws[k, 1] + b), _at(flat_w, ws[k, 3] + c)
                one = _terms(close, ends, _at(flat_w, ws[k, 2] + x), beside, halves[k])
                edges += one[0]
                flat_out[np.uintp(row + x)] += one[1]
        result += total(values) + edges
    return result
