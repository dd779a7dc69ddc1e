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


def specks(size: int, count: int, delay: float, opacity: float, seed: int = 0) -> Array:
    """Return the transmission of soft discs that dim the light and delay it by `delay` rad."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:size, :size]
    depth = np.zeros((size, size))
    for (top, left), radius in zip(
        rng.random((count, 2)) * size, rng.uniform(3, 10, count), strict=True
    ):
        depth = np.maximum(depth, np.clip((radius - np.hypot(y - top, x - left)) / 2, 0, 1))
    return ((1 - opacity * depth) * np.exp(1j * delay * depth)).astype(np.complex64)


def in_line_hologram(transmission: Array, reach: float, photons: float, seed: int = 0) -> Array:
    """Return the middle half of the hologram, where `reach` is λz in square pixels, with noise."""
    fy, fx = np.ix_(*map(np.fft.fftfreq, transmission.shape))
    wave = np.fft.ifft2(np.fft.fft2(transmission) * np.exp(-1j * np.pi * reach * (fy**2 + fx**2)))
    middle = tuple(slice(n // 4, n // 4 + n // 2) for n in wave.shape)
    return np.random.default_rng(seed).poisson(photons * abs(wave[middle]) ** 2).astype(np.float32)


def radar_chip(
    scene: Array, share: float = 0.75, centre: Sequence[float] = (0.2, 0.0), seed: int = 0
) -> Array:
    """Return the focused image of a rough scene, whose band is tapered and lies about `centre`.

    The band covers `share` of each axis, and noise lies 30 dB below it.
    """
    tapers = []
    for n, middle in zip(scene.shape, centre, strict=True):
        offset = (np.fft.fftfreq(n) - middle + 0.5) % 1 - 0.5
        tapers.append((abs(offset) < share / 2) * (0.7 + 0.3 * np.cos(2 * np.pi * offset / share)))
    image = np.fft.ifft2(np.fft.fft2(random_phase(scene, seed)) * np.outer(*tapers))
    real, imaginary = np.random.default_rng(seed + 1).normal(size=(2, *scene.shape))
    return (image + 0.03 / 2**0.5 * image.std() * (real + 1j * imaginary)).astype(np.complex64)


def off_axis_hologram(field: Array, sideband: Sequence[float], reference: float = 2.0) -> Array:
    """Return the intensity of `field` plus a plane wave, which puts the field at `sideband`."""
    y, x = np.indices(field.shape)
    wave = reference * np.exp(-2j * np.pi * (sideband[0] * y + sideband[1] * x))
    return (np.abs(field + wave) ** 2).astype(np.float32)
