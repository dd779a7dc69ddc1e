"""The passes over the grid that `solvers.dual` makes, in its symbols."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.scratch import aligned_zeros
from napari_sparse.operators.masked import RUN, add_taps
from napari_sparse.priors.schatten import BLOCK, SCRATCH, measure_block, project_block

CONSTRAINT = -1
"""In place of a norm's code: these differences are held at zero."""


@kernel
def _weigh(weight: float, strength: Array, out: Array) -> None:
    """Write a term's weight at each point of a block; `strength` may be empty."""
    for i in range(BLOCK):
        out[i] = weight
    for i in range(len(strength)):
        out[i] *= strength[i]


@kernel
def ascend(
    start: int,
    stop: int,
    x: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    terms: Array,
    radii: Array,
    strength: Array,
    step: float,
    momentum: float,
    relaxation: float,
    p: Array,
    older: Array,
) -> None:
    """Overwrite `older` with p, relaxed towards ``P(p + momentum·(p − older) + step·Lx)``."""
    block, work = aligned_zeros(len(p) * BLOCK, np.float32), aligned_zeros(SCRATCH, np.float32)
    further = relaxation - np.float32(1)
    scaled, local = weights * step, aligned_zeros(BLOCK, np.float32)
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        at, count = np.uint64(first), np.uint64(min(BLOCK, p.shape[1] - first))
        for row in range(len(p)):
            here = np.uint64(row * BLOCK)
            for i in range(count):
                block[here + i] = p[row, at + i] + momentum * (p[row, at + i] - older[row, at + i])
            for i in range(count, np.uint64(BLOCK)):
                block[here + i] = 0
        add_taps(x, taps, scaled, gates, False, first, BLOCK, block)
        offset = 0
        for term in range(len(terms)):
            rows, columns, norm = terms[term, 0], terms[term, 1], terms[term, 2]
            if norm != CONSTRAINT:
                _weigh(radii[term], strength[first : first + BLOCK], local)
                project_block(block[offset:], rows, columns, norm, local, work)
            offset += rows * columns * BLOCK
        for row in range(len(p)):
            here = np.uint64(row * BLOCK)
            for i in range(count):
                older[row, at + i] = block[here + i] + further * (block[here + i] - p[row, at + i])


@kernel
def descend(
    start: int,
    stop: int,
    p: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    y: Array,
    trust: Array,
    stride: float,
    pull: float,
    overshoot: float,
    relaxation: float,
    x: Array,
    ahead: Array,
) -> float:
    """Update x and x̄, which is `ahead`, and return the squared length of the move."""
    back = aligned_zeros(len(x) * RUN, np.float32)
    one, total = np.float32(1), 0.0
    further = relaxation - one
    for first in range(start * RUN, stop * RUN, RUN):
        back[:] = 0
        add_taps(p, taps, weights, gates, True, first, RUN, back)
        for c in range(len(x)):
            now, data, beyond = x[c, first : first + RUN], y[c, first:], ahead[c, first:]
            new, w = back[c * RUN :], trust[first:]
            if len(trust):
                for i in range(len(now)):
                    hold = pull * w[i]
                    new[i] = (now[i] - stride * new[i] + hold * data[i]) / (one + hold)
            else:
                for i in range(len(now)):
                    new[i] = data[i] - stride * new[i]
            moved = np.float32(0)
            for i in range(len(now)):
                change = new[i] - now[i]
                now[i], beyond[i] = new[i] + further * change, new[i] + overshoot * change
                moved += change * change
            total += float(moved)
    return total


@kernel
def measure(
    start: int,
    stop: int,
    x: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    terms: Array,
    radii: Array,
    strength: Array,
    p: Array,
) -> tuple[float, float, float]:
    """Return the prior's value, ⟨p, Lx⟩ and the squared violation of the constraints."""
    block, work = aligned_zeros(len(p) * BLOCK, np.float32), aligned_zeros(SCRATCH, np.float32)
    prior = paired = violation = 0.0
    local = aligned_zeros(BLOCK, np.float32)
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        block[:] = 0
        add_taps(x, taps, weights, gates, False, first, BLOCK, block)
        row = 0
        for term in range(len(terms)):
            rows, columns, norm = terms[term, 0], terms[term, 1], terms[term, 2]
            for entry in range(row, row + rows * columns):
                dual, lx = p[entry, first : first + BLOCK], block[entry * BLOCK :]
                product = square = np.float32(0)
                for i in range(len(dual)):
                    product += dual[i] * lx[i]
                    square += lx[i] * lx[i]
                paired += float(product)
                violation += float(square) * (norm == CONSTRAINT)
            if norm != CONSTRAINT:
                measure_block(block[row * BLOCK :], rows, columns, norm, work)
                _weigh(radii[term], strength[first : first + BLOCK], local)
                prior += float(np.sum(local * work[:BLOCK]))
            row += rows * columns
    return prior, paired, violation
