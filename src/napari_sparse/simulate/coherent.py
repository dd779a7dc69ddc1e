"""Rough scenes, and the holograms that they give."""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.holography import FourierHologram


def shapes(size: int = 128) -> Array:
    """Return a magnitude of even regions: a disk, a ring, a block and bars on a dim ground."""
    y, x = np.mgrid[:size, :size] / size
    scene = np.full((size, size), 0.2, np.float32)
    scene[np.hypot(y - 0.3, x - 0.3) < 0.19] = 1.0
    scene[abs(np.hypot(y - 0.7, x - 0.72) - 0.15) < 0.05] = 0.8
    scene[(abs(y - 0.27) < 0.14) & (abs(x - 0.74) < 0.13)] = 0.5
    scene[(abs(y - 0.75) < 0.14) & (abs(x - 0.27) < 0.17) & (x % 0.14 > 0.07)] = 0.65
    return scene


def random_phase(magnitude: Array, seed: int = 0) -> Array:
    """Give each pixel an independent, uniform phase, as a surface does that is optically rough."""
    turns = np.random.default_rng(seed).random(magnitude.shape)
    return (magnitude * np.exp(2j * np.pi * turns)).astype(np.complex64)


def band_limited(shape: Sequence[int], share: float = 0.76) -> FourierHologram:
    """Return the Fourier hologram that keeps this share of a field's frequencies."""
    return FourierHologram(shape, [round(n * share ** (1 / len(shape))) for n in shape])


def off_axis_hologram(field: Array, sideband: Sequence[float], reference: float = 2.0) -> Array:
    """Return the intensity of `field` plus a plane wave, which puts the field at `sideband`."""
    y, x = np.indices(field.shape)
    wave = reference * np.exp(-2j * np.pi * (sideband[0] * y + sideband[1] * x))
    return (np.abs(field + wave) ** 2).astype(np.float32)
