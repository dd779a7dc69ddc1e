"""The kernels that copy lines into a block, transform it, and copy them out.

Arrays come as float32 with three axes, a complex number as two floats. Source and target may be
the same array. `start` and `stop` count blocks, and `space` is room for blocks.
"""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.vectors import (
    LANES,
    deinterleave,
    inlined,
    interleave,
    load,
    load_some,
    prefetch,
    store,
    store_some,
    transpose,
)
from napari_sparse.operators.fft.butterflies import ELEMENT, fft_block
from napari_sparse.operators.fft.plans import Plan


@inlined
def _load_pairs(array: Array, offset: int, count: int) -> Any:
    """Return the even and the odd ones of two vectors' floats, or of `count` if fewer."""
    second = load_some(array, offset + LANES, count - LANES)
    return deinterleave(load_some(array, offset, count), second)


@inlined
def _add(block: Array, places: Array, weights: Array, index: int, value: Any) -> None:
    """Add input vector `index` to its places in the block."""
    terms, i = places.shape[1], np.uintp(index)
    if terms == 1:
        store(block, places[i, 0], weights[i, 0] * value)
        return
    store(block, places[i, 0], load(block, places[i, 0]) + weights[i, 0] * value)
    store(block, places[i, 1], load(block, places[i, 1]) + weights[i, 1] * value)
    if terms == 4:
        store(block, places[i, 2], load(block, places[i, 2]) + weights[i, 2] * value)
        store(block, places[i, 3], load(block, places[i, 3]) + weights[i, 3] * value)


@inlined
def _sum(block: Array, places: Array, weights: Array, index: int) -> Any:
    """Return output vector `index`."""
    terms, i = places.shape[1], np.uintp(index)
    value = weights[i, 0] * load(block, places[i, 0])
    if terms > 1:
        value = value + weights[i, 1] * load(block, places[i, 1])
    if terms > 2:
        value = value + weights[i, 2] * load(block, places[i, 2])
        value = value + weights[i, 3] * load(block, places[i, 3])
    return value


@inlined
def _clear(block: Array, places: Array) -> None:
    """Zero the block, unless the input is about to overwrite all of it."""
    if places.shape[1] > 1 or len(places) * LANES < len(block):
        for i in range(len(block)):
            block[i] = 0


@kernel
def rows(
    start: int,
    stop: int,
    space: Array,
    source: Array,
    target: Array,
    plan: Plan,
    groups: int,
) -> None:
    """Transform the last axis, of `LANES` floats or more. A block has `groups`·`LANES` rows."""
    in_places, in_weights, stages, roots, out_places, out_weights = plan
    block, spare = space[: len(roots) * LANES], space[len(roots) * LANES :]
    _, count, width = source.shape
    out_width, height = target.shape[2], groups * LANES
    blocks = (count + height - 1) // height
    square = 0, LANES, LANES * LANES
    for index in range(start, stop):
        item = index // blocks
        top, last = item * count + index % blocks * height, item * count + count - 1
        _clear(block, in_places)
        for group in range(groups):
            first = top + group * LANES
            for done in range(0, width, LANES):
                # The last square overlaps the one before it.
                left = min(done, width - LANES)
                transpose(source, (first * width + left, width, last * width + left), spare, square)
                for j in range(done, left + LANES):
                    value = load(spare, (j - left) * LANES)
                    _add(block, in_places, in_weights, groups * j + group, value)
                    prefetch(target, first * out_width + j * LANES)
        fft_block(block, stages, roots, spare)
        for group in range(groups):
            first = top + group * LANES
            for done in range(0, out_width, LANES):
                left = min(done, out_width - LANES)
                for j in range(LANES):
                    value = _sum(block, out_places, out_weights, groups * (left + j) + group)
                    store(spare, j * LANES, value)
                    prefetch(source, (first + height) * width + (done + j) * LANES)
                lines = first * out_width + left, out_width, last * out_width + left
                transpose(spare, square, target, lines)


@kernel
def columns(
    start: int,
    stop: int,
    space: Array,
    source: Array,
    target: Array,
    plan: Plan,
    back: Plan,
    response: Array,
    cosine: bool,
    sign: float,
) -> None:
    """Transform the middle axis. A block has `ELEMENT` adjacent floats of each row of one item.

    Unless `response` is empty, multiply the spectrum by it and transform that with the plan `back`.
    Its items repeat over the source's. It is real if `cosine` or if it is half as wide, and else
    its imaginary part is multiplied by `sign`.
    """
    _, length, width = source.shape
    items, bins, response_width = response.shape
    out_length, blocks = target.shape[1], (width + ELEMENT - 1) // ELEMENT
    in_places, in_weights, stages, roots, out_places, out_weights = plan
    back_places, back_weights, _, _, last_places, last_weights = back
    size = len(roots) * LANES
    block, other, spare = space[:size], space[size : 2 * size], space[2 * size :]
    result = other if items else block
    for index in range(start, stop):
        item, left = index // blocks, index % blocks * ELEMENT
        count = width - left
        _clear(block, in_places)
        for j in range(length):
            a, b = _load_pairs(source, (item * length + j) * width + left, count)
            _add(block, in_places, in_weights, 2 * j, a)
            _add(block, in_places, in_weights, 2 * j + 1, b)
        fft_block(block, stages, roots, spare)
        if items:
            _clear(other, back_places)
            first = item % items * bins
            for k in range(bins):
                a = _sum(block, out_places, out_weights, 2 * k)
                b = _sum(block, out_places, out_weights, 2 * k + 1)
                if response_width < width:
                    p = load_some(response, (first + k) * response_width + left // 2, count // 2)
                    a, b = p * a, p * b
                else:
                    p, q = _load_pairs(response, (first + k) * width + left, count)
                    r = sign * q
                    a, b = (p * a, q * b) if cosine else (p * a - r * b, p * b + r * a)
                _add(other, back_places, back_weights, 2 * k, a)
                _add(other, back_places, back_weights, 2 * k + 1, b)
            fft_block(other, stages, roots, spare)
        for j in range(out_length):
            a = _sum(result, last_places, last_weights, 2 * j)
            b = _sum(result, last_places, last_weights, 2 * j + 1)
            a, b = interleave(a, b)
            store_some(target, (item * out_length + j) * width + left, count, a)
            store_some(target, (item * out_length + j) * width + left + LANES, count - LANES, b)
            # What the next block will read of this row.
            prefetch(source, (item * length + j) * width + left + ELEMENT + LANES - 1)
            prefetch(source, (item * length + j) * width + left + 2 * ELEMENT - 1)
