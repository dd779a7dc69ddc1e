"""Schatten norms of many small matrices, with their projections and proximal maps.

A matrix has any number of rows and at most three columns, as a Jacobian has. Its columns are made
orthogonal by rotations found in closed form, and their lengths are then the singular values. Of
three columns, the one whose singular value lies furthest from the others is split off first. That
direction is always well conditioned, so repeated and zero singular values cost no accuracy.

The kernels work on blocks: flat arrays with entry e of matrix i at ``e·BLOCK + i``. With a stride
that is known when compiling, and no branches, they vectorise across the matrices.
"""

from typing import Literal

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.core.vectors import inlined

Norm = Literal["nuclear", "frobenius", "spectral"]

BLOCK = 256
NUCLEAR, FROBENIUS, SPECTRAL = range(3)
CODES = {"nuclear": NUCLEAR, "frobenius": FROBENIUS, "spectral": SPECTRAL}

# Where the scratch array holds the Gram matrix, the rotations and the singular values.
_GRAM, _BASIS, _TURN, _SIGMA, SCRATCH = (BLOCK * slot for slot in (0, 6, 9, 11, 14))
_ZERO, _HALF, _ONE, _TWO, _THREE, _TINY = map(np.float32, (0, 0.5, 1, 2, 3, 1e-30))


def schatten_norm(matrices: Array, norm: Norm) -> Array:
    """Return the norm at each grid point of an array of shape ``(rows, columns, *grid)``."""
    flat = _flatten(matrices)
    out = np.empty(flat.shape[-1], np.float32)
    over_slabs(_measure_all, -(-out.size // BLOCK), flat.size, flat, CODES[norm], out)
    return out.reshape(matrices.shape[2:])


def project_dual(matrices: Array, norm: Norm, radius: float) -> Array:
    """Project each matrix on the ball of the dual of `norm`: spectral for nuclear, and so on."""
    flat = _flatten(matrices)
    out = np.empty_like(flat)
    blocks, radii = -(-flat.shape[-1] // BLOCK), np.full(BLOCK, radius, np.float32)
    over_slabs(_project_all, blocks, flat.size, flat, CODES[norm], radii, out)
    return out.reshape(matrices.shape)


def schatten_prox(matrices: Array, threshold: float, norm: Norm = "nuclear") -> Array:
    """Return the U that minimises ``threshold·‖U‖ + ½‖U − M‖²`` for each matrix M."""
    projected = project_dual(matrices, norm, threshold)
    return np.subtract(matrices, projected, out=projected)


def _flatten(matrices: Array) -> Array:
    if matrices.shape[1] > 3:
        raise ValueError(f"A matrix may have at most 3 columns, not {matrices.shape[1]}.")
    return np.ascontiguousarray(matrices, np.float32).reshape(*matrices.shape[:2], -1)


@kernel
def _load(matrices: Array, first: int, block: Array) -> int:
    rows, columns, size = matrices.shape
    count = min(BLOCK, size - first)
    for entry in range(rows * columns):
        source, target = matrices[entry // columns, entry % columns, first:], block[entry * BLOCK :]
        for i in range(count):
            target[i] = source[i]
    return count


@kernel
def _measure_all(start: int, stop: int, matrices: Array, norm: int, out: Array) -> None:
    rows, columns, _ = matrices.shape
    block, work = np.zeros(rows * columns * BLOCK, np.float32), np.zeros(SCRATCH, np.float32)
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        count = _load(matrices, first, block)
        measure_block(block, rows, columns, norm, work)
        for i in range(count):
            out[first + i] = work[i]


@kernel
def _project_all(
    start: int, stop: int, matrices: Array, norm: int, radii: Array, out: Array
) -> None:
    rows, columns, _ = matrices.shape
    block, work = np.zeros(rows * columns * BLOCK, np.float32), np.zeros(SCRATCH, np.float32)
    for first in range(start * BLOCK, stop * BLOCK, BLOCK):
        count = _load(matrices, first, block)
        project_block(block, rows, columns, norm, radii, work)
        for entry in range(rows * columns):
            source, target = block[entry * BLOCK :], out[entry // columns, entry % columns, first:]
            for i in range(count):
                target[i] = source[i]


@kernel
def measure_block(block: Array, rows: int, columns: int, norm: int, work: Array) -> None:
    """Write the norms of a block's matrices to the start of `work`. The block is spoilt."""
    if norm == FROBENIUS or min(rows, columns) == 1:
        rows, columns = rows * columns, 1
    _orthogonalise(block, rows, columns, work)
    for i in range(BLOCK):
        a, b, c = work[_SIGMA + i], work[_SIGMA + BLOCK + i], work[_SIGMA + 2 * BLOCK + i]
        work[i] = max(a, max(b, c)) if norm == SPECTRAL else a + b + c


@kernel
def project_block(
    block: Array, rows: int, columns: int, norm: int, radii: Array, work: Array
) -> None:
    """Project a block's matrices, in place, on balls of the dual of `norm`, one radius each."""
    if norm == FROBENIUS or min(rows, columns) == 1:
        rows, columns, norm = rows * columns, 1, NUCLEAR
    _orthogonalise(block, rows, columns, work)
    if norm == SPECTRAL:
        _shrink_to_sum(work, radii)
    else:
        for column in range(columns):
            sigma = work[_SIGMA + column * BLOCK :]
            for i in range(BLOCK):
                sigma[i] = min(_ONE, radii[i] / (sigma[i] + _TINY))
    for entry in range(rows * columns):
        values, factor = block[entry * BLOCK :], work[_SIGMA + entry % columns * BLOCK :]
        for i in range(BLOCK):
            values[i] *= factor[i]
    if columns > 1:
        _turn(block, rows, columns, work, -_ONE)
    if columns > 2:
        _reflect(block, rows, work)


@inlined
def _shrink_to_sum(work: Array, radii: Array) -> None:
    """Replace singular values by the factors that project them on the ℓ₁ ball."""
    for i in range(BLOCK):
        a, b, c = work[_SIGMA + i], work[_SIGMA + BLOCK + i], work[_SIGMA + 2 * BLOCK + i]
        radius, least = radii[i], min(a, min(b, c))
        excess = a + b + c - radius
        cut = max(max(a, max(b, c)) - radius, max((excess - least) / _TWO, excess / _THREE))
        cut = max(cut, _ZERO)
        work[_SIGMA + i] = max(a - cut, _ZERO) / (a + _TINY)
        work[_SIGMA + BLOCK + i] = max(b - cut, _ZERO) / (b + _TINY)
        work[_SIGMA + 2 * BLOCK + i] = max(c - cut, _ZERO) / (c + _TINY)


@inlined
def _orthogonalise(block: Array, rows: int, columns: int, work: Array) -> None:
    """Rotate the columns until they are orthogonal, and store their lengths."""
    if columns > 2:
        slot = _GRAM
        for first in range(3):
            for second in range(first, 3):
                _dot(block, rows, columns, first, second, work[slot:])
                slot += BLOCK
        _find_reflection(work)
        _reflect(block, rows, work)
    if columns > 1:
        # Taken from the reflected columns, so that a large third one does not swamp these two.
        for pair in range(3):
            _dot(block, rows, columns, pair // 2, (pair + 1) // 2, work[_GRAM + pair * BLOCK :])
        _find_turn(work)
        _turn(block, rows, columns, work, _ONE)
    for column in range(3):
        summed = rows if column < columns else 0
        _dot(block, summed, columns, column, column, work[_SIGMA + column * BLOCK :])
    for i in range(_SIGMA, _SIGMA + columns * BLOCK):
        work[i] = np.sqrt(work[i])


@inlined
def _dot(block: Array, rows: int, columns: int, first: int, second: int, out: Array) -> None:
    for i in range(BLOCK):
        out[i] = 0
    for row in range(rows):
        a, b = block[(row * columns + first) * BLOCK :], block[(row * columns + second) * BLOCK :]
        for i in range(BLOCK):
            out[i] += a[i] * b[i]


@kernel
def _find_reflection(work: Array) -> None:
    """Find the Householder vector that makes the most isolated eigenvector the third axis."""
    for i in range(BLOCK):
        xx, xy, xz = work[i], work[BLOCK + i], work[2 * BLOCK + i]
        yy, yz, zz = work[3 * BLOCK + i], work[4 * BLOCK + i], work[5 * BLOCK + i]
        unit = _ONE / (xx + yy + zz + _TINY)
        xx, yy = (xx * unit - _ONE / _THREE), (yy * unit - _ONE / _THREE)
        xy, xz, yz, zz = xy * unit, xz * unit, yz * unit, -xx - yy
        spread = (xx * xx + yy * yy + zz * zz) * _HALF + xy * xy + xz * xz + yz * yz
        unit = np.sqrt(_THREE / (spread + _TINY))
        xx, xy, xz, yy, yz, zz = xx * unit, xy * unit, xz * unit, yy * unit, yz * unit, zz * unit
        # The eigenvalues now solve t³ − 3t = det. The isolated one has √3 ≤ |t| ≤ 2, where two
        # Newton steps from the chord reach single precision, with no trigonometry.
        det = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        size = min(abs(det), _TWO)
        t = np.float32(1.7320508) + np.float32(0.1339746) * size
        t = (_TWO * t * t * t + size) / (_THREE * (t * t - _ONE))
        t = (_TWO * t * t * t + size) / (_THREE * (t * t - _ONE))
        t = t if det >= 0 else -t
        xx, yy, zz = xx - t, yy - t, zz - t
        # Each column of the adjugate is a multiple of the eigenvector: take the longest.
        ax, ay, az = yy * zz - yz * yz, xx * zz - xz * xz, xx * yy - xy * xy
        axy, axz, ayz = xz * yz - xy * zz, xy * yz - xz * yy, xy * xz - xx * yz
        x, y, z = (ax, axy, axz) if ax > ay else (axy, ay, ayz)
        x, y, z = (x, y, z) if max(ax, ay) > az else (axz, ayz, az)
        length = np.sqrt(x * x + y * y + z * z)
        z += length if z >= 0 else -length
        unit = np.sqrt(_TWO / (x * x + y * y + z * z + _TINY))
        work[_BASIS + i], work[_BASIS + BLOCK + i] = x * unit, y * unit
        work[_BASIS + 2 * BLOCK + i] = z * unit


@inlined
def _reflect(block: Array, rows: int, work: Array) -> None:
    for row in range(rows):
        a = block[3 * row * BLOCK :]
        for i in range(BLOCK):
            x, y, z = work[_BASIS + i], work[_BASIS + BLOCK + i], work[_BASIS + 2 * BLOCK + i]
            along = a[i] * x + a[BLOCK + i] * y + a[2 * BLOCK + i] * z
            a[i] -= along * x
            a[BLOCK + i] -= along * y
            a[2 * BLOCK + i] -= along * z


@kernel
def _find_turn(work: Array) -> None:
    """Find the Jacobi rotation that makes the first two columns orthogonal."""
    for i in range(BLOCK):
        xx, xy, yy = work[i], work[BLOCK + i], work[2 * BLOCK + i]
        unit = _ONE / (xx + yy + _TINY)
        half, xy = (xx - yy) * unit * _HALF, xy * unit
        root = np.sqrt(half * half + xy * xy + _TINY)
        tangent = xy / (half + root if half >= 0 else half - root)
        cosine = _ONE / np.sqrt(_ONE + tangent * tangent)
        work[_TURN + i], work[_TURN + BLOCK + i] = cosine, tangent * cosine


@inlined
def _turn(block: Array, rows: int, columns: int, work: Array, direction: float) -> None:
    for row in range(rows):
        a = block[row * columns * BLOCK :]
        for i in range(BLOCK):
            cosine, sine = work[_TURN + i], direction * work[_TURN + BLOCK + i]
            x, y = a[i], a[BLOCK + i]
            a[i], a[BLOCK + i] = cosine * x + sine * y, cosine * y - sine * x
