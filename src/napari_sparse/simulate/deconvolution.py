"""A fluorescent specimen, and the images that a microscope takes of one."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

from napari_sparse.core.arrays import Array

# One object of each kind to this many pixels of the plane.
_AREA_PER_NUCLEUS, _AREA_PER_FILAMENT, _AREA_PER_VESICLE = 12_000, 2_500, 1_200


def specimen(shape: Sequence[int], seed: int = 0) -> Array:
    """Return mottled nuclei, filaments and vesicles in 2D or 3D, with values from 0 to 1."""
    rng = np.random.default_rng(seed)
    size, area = np.array(shape), shape[-2] * shape[-1]
    grid = np.ogrid[tuple(map(slice, shape))]
    mottle = ndimage.gaussian_filter(rng.standard_normal(shape), 2)
    nuclei = np.zeros(shape, bool)
    for centre in rng.uniform(0.1, 0.9, (area // _AREA_PER_NUCLEUS + 1, len(shape))) * size:
        radii = np.minimum(rng.uniform(14, 26, len(shape)), size / 4)
        nuclei |= sum(((x - c) / r) ** 2 for x, c, r in zip(grid, centre, radii, strict=True)) < 1
    points = np.zeros(shape)
    for _ in range(area // _AREA_PER_FILAMENT + 1):
        heading = ndimage.gaussian_filter1d(rng.standard_normal((600, len(shape))), 150, axis=0)
        heading *= size / size.max()
        steps = 0.3 * heading / np.linalg.norm(heading, axis=1, keepdims=True)
        _deposit(points, rng.uniform(0, size) + steps.cumsum(axis=0), 0.25)
    _deposit(points, rng.uniform(0, size, (area // _AREA_PER_VESICLE + 1, len(shape))), 3.0)
    fine = ndimage.gaussian_filter(points, 0.7) * 1.75 ** (len(shape) - 2)
    return (nuclei * (0.35 + 0.08 * mottle / mottle.std()) + fine).clip(0, 1).astype(np.float32)


def _deposit(image: Array, positions: Array, amount: float) -> None:
    inside = np.all((positions >= 0) & (positions < image.shape), axis=1)
    np.add.at(image, tuple(positions[inside].astype(int).T), amount)


def field_of(scene: Array, psf: Array) -> tuple[Array, Array]:
    """Return the part of a scene whose blur the scene fully determines, sharp and blurred."""
    blurred = signal.fftconvolve(scene, psf, "valid").astype(np.float32)
    starts = ((n - 1) // 2 for n in psf.shape)
    inside = tuple(slice(at, at + n) for at, n in zip(starts, blurred.shape, strict=True))
    return scene[inside], blurred


def expose(
    photons: Array, gain: float = 1.0, offset: float = 0.0, read_noise: float = 0.0, seed: int = 0
) -> Array:
    """Return what a 16-bit camera reads for the expected number of photons in each pixel."""
    rng = np.random.default_rng(seed)
    counts = gain * rng.poisson(photons.clip(0)) + rng.normal(offset, read_noise, photons.shape)
    return counts.round().clip(0, 2**16 - 1).astype(np.uint16)
