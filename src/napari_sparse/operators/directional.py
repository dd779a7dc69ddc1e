"""Differences along several directions, with weights that are constant on blocks of 2³ voxels.

Along a direction d, the roughness of u at r is

    e(r) = (u(r + d) − 2u(r) + u(r − d))² + β·½[(u(r + d) − u(r))² + (u(r − d) − u(r))²].

Arrays are periodic volumes ``(z, y, x)``. `steps` holds each d, and `slopes` its β.
"""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs

# Rows are shared out in bands of about this many. Neighbouring bands write to the same rows.
_BAND = 16


def block_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the number of blocks along each axis."""
    return tuple((length + 1) // 2 for length in shape)


def block_roughness(u: Array, steps: Array, slopes: Array) -> Array:
    """Return the sum of e over each block, for each direction."""
    sums = np.zeros((len(steps), *block_shape(u.shape)), np.float32)
    over_slabs(_roughness, sums.shape[2], u.size, u, steps, slopes, sums)
    return sums


def add_gradient(u: Array, steps: Array, slopes: Array, weights: Array, out: Array) -> float:
    """Return ``½ Σ w·e`` for each direction's block `weights` w, and add its gradient to `out`."""
    pairs = u.shape[1] // (2 * _BAND)
    edges = np.linspace(0, u.shape[1], max(2 * pairs, 1) + 1).astype(int)
    bands = np.column_stack([edges[:-1], edges[1:]])
    total = 0.0
    for apart in bands[::2].copy(), bands[1::2].copy():
        total += sum(
            over_slabs(_gradient, len(apart), u.size, apart, u, steps, slopes, weights, out)
        )
    return total / 2


def scale_blocks(image: Array, factors: Array) -> None:
    """Multiply each block of `image` by its factor."""
    over_slabs(_scale, image.shape[1], image.size, image, factors)


@kernel
def _read(u: Array, z: int, y: int, shift: int, out: Array) -> None:
    """Copy a row, starting `shift` pixels to the right."""
    row = u[z % u.shape[0], y % u.shape[1]]
    source, target = row[max(shift, 0) :], out[max(-shift, 0) :]
    for i in range(len(row) - abs(shift)):
        target[i] = source[i]
    if shift:
        out[-1 if shift > 0 else 0] = row[0 if shift > 0 else -1]


@kernel
def _add(u: Array, z: int, y: int, shift: int, values: Array) -> None:
    """Apply the adjoint of `_read`."""
    row = u[z % u.shape[0], y % u.shape[1]]
    target, source = row[max(shift, 0) :], values[max(-shift, 0) :]
    for i in range(len(row) - abs(shift)):
        target[i] += source[i]
    if shift:
        row[0 if shift > 0 else -1] += values[-1 if shift > 0 else 0]


@kernel
def _expand(blocks: Array, out: Array) -> None:
    for i in range(len(blocks)):
        out[2 * i] = out[2 * i + 1] = blocks[i]


@kernel
def _roughness(start: int, stop: int, u: Array, steps: Array, slopes: Array, sums: Array) -> None:
    nz, ny, nx = u.shape
    ahead, behind = np.empty(nx, np.float32), np.empty(nx, np.float32)
    squares = np.zeros(nx + 1, np.float32)
    for z in range(nz):
        for y in range(2 * start, min(2 * stop, ny)):
            row = u[z, y]
            for k in range(len(steps)):
                dz, dy, dx = steps[k]
                _read(u, z + dz, y + dy, dx, ahead)
                _read(u, z - dz, y - dy, -dx, behind)
                half, out = slopes[k] / np.float32(2), sums[k, z // 2, y // 2]
                for i in range(nx):
                    a, b = ahead[i] - row[i], behind[i] - row[i]
                    squares[i] = (a + b) * (a + b) + half * (a * a + b * b)
                for i in range(len(out)):
                    out[i] += squares[2 * i] + squares[2 * i + 1]


@kernel
def _gradient(
    start: int,
    stop: int,
    bands: Array,
    u: Array,
    steps: Array,
    slopes: Array,
    weights: Array,
    out: Array,
) -> float:
    nz, _, nx = u.shape
    ahead, behind = np.empty(nx, np.float32), np.empty(nx, np.float32)
    w, total = np.empty(nx + 1, np.float32), 0.0
    for band in range(start, stop):
        for z in range(nz):
            for y in range(bands[band, 0], bands[band, 1]):
                row, centre = u[z, y], out[z, y]
                for k in range(len(steps)):
                    dz, dy, dx = steps[k]
                    _read(u, z + dz, y + dy, dx, ahead)
                    _read(u, z - dz, y - dy, -dx, behind)
                    _expand(weights[k, z // 2, y // 2], w)
                    half, part = slopes[k] / np.float32(2), np.float32(0)
                    for i in range(nx):
                        a, b = ahead[i] - row[i], behind[i] - row[i]
                        p, q = w[i] * (a + b + half * a), w[i] * (a + b + half * b)
                        ahead[i], behind[i] = p, q
                        centre[i] -= p + q
                        part += p * a + q * b
                    _add(out, z + dz, y + dy, dx, ahead)
                    _add(out, z - dz, y - dy, -dx, behind)
                    total += float(part)
    return total


@kernel
def _scale(start: int, stop: int, image: Array, factors: Array) -> None:
    w = np.empty(image.shape[2] + 1, np.float32)
    for z in range(len(image)):
        for y in range(start, stop):
            _expand(factors[z // 2, y // 2], w)
            row = image[z, y]
            for i in range(len(row)):
                row[i] *= w[i]
