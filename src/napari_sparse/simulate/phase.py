"""Transparent cells, and the defocus stack that a microscope records of them."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_sparse.core.arrays import Array


def defocus_stack(
    phase: Array,
    z: Sequence[float],
    wavelength: float,
    pixel_size: float,
    intensity: Array | float = 1.0,
) -> Array:
    """Return the intensity at each z of the periodic field ``√intensity·exp(j·phase)``."""
    fy, fx = np.ix_(*(np.fft.fftfreq(length, pixel_size) for length in phase.shape))
    spectrum = scipy.fft.fft2(np.sqrt(intensity) * np.exp(1j * phase))
    angle = np.pi * wavelength * (fy**2 + fx**2)
    fields = (scipy.fft.ifft2(spectrum * np.exp(-1j * angle * distance)) for distance in z)
    return np.stack([np.abs(field) ** 2 for field in fields]).astype(np.float32)


def cells(shape: tuple[int, int], radius: float, count: int, seed: int = 0) -> tuple[Array, Array]:
    """Return the phase, of peak about 2 rad, and the labels of up to `count` adherent cells.

    Each is a lobed dome with a nucleus, a nucleolus and granules. Neighbours may touch.
    """
    rng = np.random.default_rng(seed)
    y, x = np.indices(shape, np.float32)
    phase, labels = np.zeros(shape, np.float32), np.zeros(shape, np.int32)
    centres: list[Array] = []
    for centre in rng.uniform(1.3 * radius, np.array(shape) - 1.3 * radius, (40 * count, 2)):
        if len(centres) == count or any(np.hypot(*(centre - c)) < 2.1 * radius for c in centres):
            continue
        centres.append(centre)
        offset = y - centre[0] + 1j * (x - centre[1])
        lobes = sum(
            rng.uniform(0, 0.35 / k) * np.cos(k * np.angle(offset) + rng.uniform(0, 2 * np.pi))
            for k in range(2, 6)
        )
        reach = np.abs(offset) / (radius * rng.uniform(0.8, 1.05) * (1 + lobes))
        nucleolus = np.abs(offset - 0.1 * radius * complex(*rng.standard_normal(2))) / radius
        dome = 0.2 * np.clip(1 - reach**2, 0, 1) ** 0.5 + 0.9 * np.clip(1 - reach**2, 0, 1)
        dome += 0.5 * np.clip(1 - (np.abs(offset) / (0.4 * radius)) ** 2, 0, 1) ** 0.5
        dome += 0.3 * np.exp(-((nucleolus / 0.08) ** 2))
        dome *= rng.uniform(0.8, 1.1)
        labels[dome > np.maximum(phase, 0.01)] = len(centres)
        phase = np.maximum(phase, dome.astype(np.float32))
    granules = ndimage.gaussian_filter(rng.standard_normal(shape), radius / 25)
    phase += 0.03 * np.minimum(phase, 0.6) * (granules / granules.std()).astype(np.float32)
    return ndimage.gaussian_filter(phase, 1), labels
