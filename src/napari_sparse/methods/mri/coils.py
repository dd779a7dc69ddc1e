"""Coil sensitivities from the fully sampled centre of k-space, by ESPIRiT (Uecker 2014)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint

# Sensitivities are smooth: a larger centre or patch costs time and adds nothing.
_LARGEST_CENTRE = 24
_SMALLEST_CENTRE = 6
_PATCH = 6
# Singular values below this share of the largest belong to noise.
_NOISE_SHARE = 0.02
_POWER_ITERATIONS = 12


def calibration_region(mask: Array) -> tuple[slice, slice]:
    """Return the largest fully sampled rectangle around the zero frequency."""
    rows, columns = (
        [
            slice(n // 2 - width // 2, n // 2 - width // 2 + width)
            for width in range(min(_SMALLEST_CENTRE, n), min(_LARGEST_CENTRE, n) + 1)
        ]
        for n in mask.shape
    )
    full = [(row, column) for row in rows for column in columns if mask[row, column].all()]
    if not full:
        raise ValueError(
            "The coils' sensitivities cannot be estimated: that needs a fully sampled centre of "
            f"k-space of {_SMALLEST_CENTRE} × {_SMALLEST_CENTRE} or more. Pass sensitivities."
        )
    return max(full, key=lambda region: mask[region].size)


def estimate_sensitivities(centre: Array, shape: tuple[int, ...]) -> Array:
    """Return maps ``(coil, y, x)`` of unit root sum of squares, from the centre of k-space.

    All patches of k-space lie in one subspace. In the image, the projection on that subspace is a
    small matrix at each pixel, whose leading eigenvector holds the sensitivities there.
    """
    centre = centre / (np.abs(centre).max() or 1)
    lags = _projection_by_lag(centre)
    down, across = (_waves(n, count) for n, count in zip(shape, lags.shape[:2], strict=True))
    # The strongest combination of coils is the first guess, and the reference of the phase.
    flat = centre.reshape(len(centre), -1)
    reference = np.linalg.eigh(flat @ flat.conj().T)[1][:, -1]
    reference *= np.exp(-1j * np.angle(reference[np.abs(reference).argmax()]))
    maps = np.empty((len(centre), *shape), np.complex64)
    for row, wave in enumerate(down):
        checkpoint()
        matrices = np.tensordot(across, np.tensordot(wave, lags, 1), 1)
        vectors = reference[:, None]
        for _ in range(_POWER_ITERATIONS):
            vectors = matrices @ vectors
            vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-20)
        maps[:, row] = vectors[..., 0].T
    return maps


def _projection_by_lag(centre: Array) -> Array:
    """Return the projection on the patches' subspace as a convolution ``(y, x, coil, coil)``."""
    coils = len(centre)
    height, width = (max(1, min(_PATCH, n // 3 + 1)) for n in centre.shape[1:])
    patches = sliding_window_view(centre, (coils, height, width)).reshape(
        -1, coils * height * width
    )
    _, strengths, basis = np.linalg.svd(patches, full_matrices=False)
    basis = basis[strengths >= _NOISE_SHARE * strengths[0]]
    projection = (basis.T @ basis.conj()).reshape(2 * (coils, height, width))
    lags = np.zeros((2 * height - 1, 2 * width - 1, coils, coils), np.complex64)
    for j, i in np.ndindex(height, width):
        block = projection[..., height - 1 - j, width - 1 - i]
        lags[j : j + height, i : i + width] += block.transpose(1, 2, 0, 3)
    return lags


def _waves(length: int, count: int) -> Array:
    """Return the centred inverse DFT from `count` frequencies to `length` pixels."""
    cycles = np.outer(np.arange(length) - length // 2, np.arange(count) - count // 2) / length
    return np.exp(2j * np.pi * cycles).astype(np.complex64)
