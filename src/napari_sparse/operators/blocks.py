"""Between a periodic, C-ordered volume ``(z, y, x)`` and its blocks of 2³ voxels."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import FLOATS_PER_ELEMENT, over_slabs
from napari_sparse.core.vectors import (
    LANES,
    deinterleave,
    filled,
    inlined,
    interleave,
    load,
    load_between,
    load_some,
    store_some,
)

LINEAR = np.array([1, 2, 1])
"""The taps that turn repeated values into their linear interpolation."""


def block_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the number of blocks along each axis."""
    return tuple((length + 1) // 2 for length in shape)


def along_rows(blocks: Array, out: Array) -> Array:
    """Write the value of each block to both of its places in the rows of `out`, and return that."""
    _repeat(blocks.reshape(-1, blocks.shape[-1]), out.reshape(-1, out.shape[-1]))
    return out


def block_sums(volume: Array) -> Array:
    """Return the sum over each block."""
    sums = np.zeros(block_shape(volume.shape), np.float32)
    over_slabs(_sum_blocks, sums.shape[1], volume.size // FLOATS_PER_ELEMENT, volume, sums)
    return sums


def smooth(volume: Array, deviations: Array) -> Array:
    """Return a volume convolved by a Gaussian that ends at 2.5 deviations."""
    for axis in np.flatnonzero(deviations).tolist():
        radius = int(2.5 * deviations[axis] + 0.5)
        taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / deviations[axis]) ** 2)
        volume = convolved(volume, taps, axis)
    return volume


def restrict(volume: Array) -> Array:
    """Return Pᵀ times a volume, where P interpolates linearly between the blocks' centres."""
    rows = np.zeros((*block_shape(volume.shape)[:2], volume.shape[2]), np.float32)
    over_slabs(_restrict, rows.shape[0] * rows.shape[1], volume.size // 2, volume, rows)
    rows = convolved(rows, LINEAR, 2)
    sums = rows[..., ::2].copy()
    sums[..., : rows.shape[2] // 2] += rows[..., 1::2]
    return sums


def add_and_scale(volume: Array, terms: Array, factors: Array | None = None) -> None:
    """Replace a volume by ``factors·(volume + P·terms)``, for values on its blocks."""
    rows = np.empty((*terms.shape[:2], volume.shape[2]), np.float32)
    terms = convolved(along_rows(terms, rows), LINEAR, 2)
    factors = None if factors is None else along_rows(factors, rows)
    over_slabs(_blend, volume.shape[0] * volume.shape[1], volume.size // 2, volume, terms, factors)


def convolved(volume: Array, taps: Array, axis: int) -> Array:
    """Return a volume convolved along an axis by symmetric taps, scaled to a sum of one."""
    out, stride = np.empty_like(volume), volume[(0,) * (axis + 1)].size
    lines = (each.reshape(-1, volume.shape[axis] * stride) for each in (volume, out))
    _convolve(*lines, (taps / taps.sum()).astype(np.float32), stride)
    return out


@inlined
def _wrap(index: int, length: int) -> int:
    return index if 0 <= index < length else index % length


@inlined
def load_periodic(array: Array, row: int, x: int, length: int) -> Any:
    """Return the vector at x of the periodic row that starts at the offset `row`.

    x is at least ``−length``, and the lanes from ``2·length`` on are zero.
    """
    if 0 <= x <= length - LANES:
        return load(array, row + x)
    before = load_between(array, row + x + length, 0, -x, 0.0)
    beyond = load_between(array, row + x - length, length - x, 2 * length - x, 0.0)
    return before + load_between(array, row + x, -x, length - x, 0.0) + beyond


@inlined
def row_offset(u: Array, z: int, y: int) -> int:
    """Return the offset of a row."""
    return (_wrap(z, u.shape[0]) * u.shape[1] + _wrap(y, u.shape[1])) * u.shape[2]


@inlined
def add_pairs(values: Array, row: int, length: int, sums: Array, z: int, y: int) -> None:
    """Add the row of `values` at the offset `row` to the blocks of the voxels' row (z, y)."""
    width = sums.shape[2]
    first = (z // 2 * sums.shape[1] + y // 2) * width
    for x in range(0, width, LANES):
        at, left = row + 2 * x, length - 2 * x
        pair = load_some(values, at, left), load_some(values, at + LANES, left - LANES)
        even, odd = deinterleave(pair[0], pair[1])
        store_some(sums, first + x, width - x, load_some(sums, first + x, width - x) + even + odd)


@kernel
def _sum_blocks(start: int, stop: int, volume: Array, sums: Array) -> None:
    for z in range(len(volume)):
        for y in range(2 * start, min(2 * stop, volume.shape[1])):
            add_pairs(volume, row_offset(volume, z, y), volume.shape[2], sums, z, y)


@kernel
def _repeat(blocks: Array, out: Array) -> None:
    (rows, width), length = blocks.shape, out.shape[1]
    for row in range(rows):
        for x in range(0, width, LANES):
            values = load_some(blocks, row * width + x, width - x)
            first, second = interleave(values, values)
            store_some(out, row * length + 2 * x, length - 2 * x, first)
            store_some(out, row * length + 2 * x + LANES, length - 2 * x - LANES, second)


@kernel
def _convolve(lines: Array, out: Array, taps: Array, stride: int) -> None:
    """Convolve each periodic line with taps that are `stride` apart."""
    length = lines.shape[1]
    shifts = (np.arange(len(taps)) - len(taps) // 2) * stride % length
    for row in range(0, lines.size, length):
        for x in range(0, length, LANES):
            value = filled(np.float32(0))
            for k in range(len(taps)):
                at = x + shifts[k] - (length if x + shifts[k] >= length else 0)
                value = value + taps[k] * load_periodic(lines, row, at, length)
            store_some(out, row + x, length - x, value)


@kernel
def _restrict(start: int, stop: int, volume: Array, rows: Array) -> None:
    """Add each row to the two nearest blocks along z and y, with the weights ¾ and ¼."""
    (nz, ny, _), (mz, my, _) = volume.shape, rows.shape
    for index in range(start, stop):
        z, y = divmod(index, my)
        out = rows[z, y]
        for j in range(-1, 3):
            for k in range(-1, 3):
                plane, line = _wrap(2 * z + j, 2 * mz), _wrap(2 * y + k, 2 * my)
                if plane < nz and line < ny:
                    row = volume[plane, line]
                    weight = np.float32((3 if 0 <= j < 2 else 1) * (3 if 0 <= k < 2 else 1) / 16)
                    for i in range(len(out)):
                        out[i] += weight * row[i]


@kernel
def _blend(start: int, stop: int, volume: Array, terms: Array, factors: Array | None) -> None:
    (mz, my, _), three, unit = terms.shape, np.float32(3), np.float32(1 / 16)
    for index in range(start, stop):
        z, y = divmod(index, volume.shape[1])
        plane, line = _wrap(z // 2 + 2 * (z % 2) - 1, mz), _wrap(y // 2 + 2 * (y % 2) - 1, my)
        row, a, b = volume[z, y], terms[z // 2, y // 2], terms[z // 2, line]
        c, d = terms[plane, y // 2], terms[plane, line]
        for i in range(len(row)):
            row[i] += unit * (three * (three * a[i] + b[i] + c[i]) + d[i])
        if factors is not None:
            factor = factors[z // 2, y // 2]
            for i in range(len(row)):
                row[i] *= factor[i]
