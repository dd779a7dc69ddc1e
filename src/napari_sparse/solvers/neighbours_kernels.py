"""The kernels of `solvers.neighbours`, in its symbols."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.scratch import aligned_zeros
from napari_sparse.core.vectors import FLAGS, LANES, address, filled, load, store

POINTS = 13
"""A vector and the neighbours that predict it."""
BLOCK = 16
"""So many neighbourhoods are factorised side by side, one in each lane of a vector."""


@kernel
def multiply(rows: Array, factors: Array, planes: Array, p: int, back: bool, out: Array) -> None:
    """Apply R, or with `back` RᵀR, to the pair p of up to `LANES` planes, one in each lane."""
    count, size = len(planes), planes.shape[-1]
    x = aligned_zeros(4 * size * LANES, np.float32)
    total = x[2 * size * LANES :]
    for at in range(size):
        for lane in range(count):
            x[np.uint64(2 * at * LANES + lane)] = planes[lane, p, 0, at]
            x[np.uint64((2 * at + 1) * LANES + lane)] = planes[lane, p, 1, at]
    for n in range(len(rows)):
        u = v = s = t = filled(np.float32(0))
        for i in range(POINTS):
            at = 2 * LANES * int(rows[n, i])
            a, b = load(x, at), load(x, at + LANES)
            u, s = u + factors[n, i, 0, 0] * a, s + factors[n, i, 0, 1] * b
            v, t = v + factors[n, i, 1, 0] * a, t + factors[n, i, 1, 1] * b
        u, v = u + s, v + t
        if not back:
            store(total, at, u)
            store(total, at + LANES, v)
            continue
        for i in range(POINTS):
            at = 2 * LANES * int(rows[n, i])
            a = load(total, at) + factors[n, i, 0, 0] * u + factors[n, i, 1, 0] * v
            b = load(total, at + LANES) + factors[n, i, 0, 1] * u + factors[n, i, 1, 1] * v
            store(total, at, a)
            store(total, at + LANES, b)
    for at in range(size):
        for lane in range(count):
            out[lane, p, 0, at] = total[np.uint64(2 * at * LANES + lane)]
            out[lane, p, 1, at] = total[np.uint64((2 * at + 1) * LANES + lane)]


@intrinsic
def _eliminate(
    typing: Any, cells: Any, target: Any, a: Any, b: Any, stride: Any, count: Any, factor: Any
) -> Any:
    """Set ``c[target] ← (c[target] − Σ c[a + k]·c[b + k·stride])·c[factor]``, for k < `count`.

    Each cell c is a row of `BLOCK` doubles.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, target, a, b, stride, count, factor = args
        vector = ir.VectorType(ir.DoubleType(), BLOCK).as_pointer()
        first = builder.bitcast(address(context, builder, cells, array, a.type(0)), vector)

        def cell(index: Any) -> Any:
            return builder.load(builder.gep(first, [index]), align=8)

        rest = cgutils.alloca_once_value(builder, cell(target))
        with cgutils.for_range(builder, count) as loop:
            pair = builder.add(a, loop.index), builder.add(b, builder.mul(stride, loop.index))
            product = builder.fmul(*map(cell, pair), flags=FLAGS)
            builder.store(builder.fsub(builder.load(rest), product, flags=FLAGS), rest)
        scaled = builder.fmul(builder.load(rest), cell(factor))
        builder.store(scaled, builder.gep(first, [target]), align=8)

    return types.void(cells, *[types.intp] * 6), emit


@kernel
def factorise(
    start: int,
    stop: int,
    rows: Array,
    gains: Array,
    sorts: tuple[int, ...],
    table: Array,
    white: Array,
    own: Array,
    out: Array,
) -> None:
    """Write the last rows of the inverse Cholesky factor of each neighbourhood's covariance.

    That needs double precision: the largest eddies may have 10⁸ times the power of the noise.
    """
    size = 2 * POINTS
    # The cells hold the matrix, one row of the inverse factor, and the number 1.
    line, unit = size * size, size * size + size
    cells = aligned_zeros((unit + 1) * BLOCK, np.float64).reshape(-1, BLOCK)
    cells[unit] = 1
    local, floor = np.zeros((POINTS, len(sorts))), np.zeros(BLOCK)
    ys, xs = np.zeros(POINTS, np.int64), np.zeros(POINTS, np.int64)
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        for lane in range(BLOCK):
            row = rows[min(first + lane, len(rows) - 1)]
            for i in range(POINTS):
                at = np.uint32(max(row[i], 0))
                ys[i], xs[i] = divmod(at, np.uint32(gains.shape[1]))
                for g in range(len(sorts)):
                    local[i, g] = gains[ys[i], xs[i], g] * (row[i] >= 0)
                for j in range(i + 1):
                    dy, dx = ys[i] - ys[j], xs[i] - xs[j]
                    aa = ab = bb = 0.0
                    for g in range(len(sorts)):
                        gain = local[i, g] * local[j, g]
                        aa += gain * table[dy, dx, 3 * g]
                        ab += gain * table[dy, dx, 3 * g + 1]
                        bb += gain * table[dy, dx, 3 * g + 2]
                    k = 2 * (i * size + j)
                    cells[k, lane], cells[k + size, lane], cells[k + size + 1, lane] = aa, ab, bb
                    cells[k + 1, lane] = ab
                for a in range(2):
                    diagonal = own[a, at] if i == POINTS - 1 else white[a, at]
                    cells[(2 * i + a) * (size + 1), lane] += diagonal
        for j in range(size):
            pivot = j * (size + 1)
            for lane in range(BLOCK):
                floor[lane] = 1e-12 * cells[pivot, lane]
            _eliminate(cells, pivot, j * size, j * size, 1, j, unit)
            # The diagonal holds its reciprocal.
            for lane in range(BLOCK):
                cells[pivot, lane] = 1 / np.sqrt(max(cells[pivot, lane], floor[lane]))
            for i in range(j + 1, size):
                _eliminate(cells, i * size + j, i * size, j * size, 1, j, pivot)
        for a in range(2):
            cells[line:unit] = 0
            cells[unit - 2 + a] = 1
            for j in range(size - 1, -1, -1):
                pivot = j * (size + 1)
                _eliminate(cells, line + j, line + j + 1, pivot + size, size, size - 1 - j, pivot)
            for lane in range(min(BLOCK, len(rows) - first)):
                for i in range(POINTS):
                    for b in range(2):
                        out[first + lane, i, a, b] = cells[line + 2 * i + b, lane]
