"""A PIV instrument: images of particles that a flow carries, correlated in windows.

Lengths are in pixels and velocities in pixels per frame. A flow is a function that takes points
shaped ``(..., 2)``, as (y, x), and returns their velocities in the same shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_sparse.core.arrays import Array

__all__ = ["correlate", "measure", "particle_images", "shear_layer", "turbulence"]

Flow = Callable[[Array], Array]

# Particles are also seeded this far outside the image, which they may enter.
_MARGIN = 16
# In counts: a particle in the middle of the light sheet, and the camera's read noise.
_BRIGHTEST, _READ_NOISE = 200.0, 4.0


class Vectors(NamedTuple):
    """What `measure` returns, on the grid of the windows' centres."""

    field: Array
    """The measured vectors, ``(y, x, 2)``, neither validated nor smoothed."""
    truth: Array
    """The flow at the same points."""
    peak_ratio: Array
    """The height of each correlation's peak over that of the next."""


def shear_layer(seed: int = 0, size: int = 512) -> Flow:
    """Return a tilted mixing layer that has rolled up into a row of vortices (Stuart 1967)."""
    rng = np.random.default_rng(seed)
    angle, wavenumber = rng.uniform(-0.5, 0.5), 2 * np.pi * rng.uniform(2, 3.5) / size
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    strength, speed, phase = rng.uniform(0.2, 0.55), rng.uniform(1.5, 3), rng.uniform(0, 7)

    def flow(points: Array) -> Array:
        across, along = np.moveaxis((points - size / 2) @ turn * wavenumber, -1, 0)
        parts = [strength * np.sin(along + phase), np.sinh(across)]
        core = np.cosh(across) + strength * np.cos(along + phase)
        return (speed * np.stack(parts, -1) / core[..., None] + (0, 2)) @ turn.T

    return flow


def turbulence(seed: int = 0, size: int = 512, divergence: float = 0.0) -> Flow:
    """Return random eddies with a −5/3 range, of 1 pixel per frame in each component.

    `divergence` is the share of their energy that is not solenoidal: a plane cut from
    three-dimensional turbulence has about a quarter.
    """
    rng = np.random.default_rng(seed)
    count = size // 2
    waves = np.stack(np.meshgrid(*[np.fft.fftfreq(count, 4)] * 2, indexing="ij"))
    k = np.maximum(np.hypot(*waves), 1e-9)
    largest, smallest = rng.uniform(150, 300), rng.uniform(60, 140)
    energy = k**4 / (1 + (k * largest) ** 2) ** (17 / 6) * np.exp(-((k * smallest) ** 2))
    swirl, source = np.fft.fft2(rng.normal(size=(2, count, count))) * np.sqrt(energy / k) * 1j / k
    across = np.stack([-waves[1], waves[0]])
    grid = np.fft.ifft2((1 - divergence) ** 0.5 * swirl * across + divergence**0.5 * source * waves)
    splines = [
        ndimage.spline_filter(part, mode="grid-wrap") for part in grid.real / grid.real.std()
    ]

    def flow(points: Array) -> Array:
        at = np.moveaxis(points, -1, 0) / 4
        parts = [ndimage.map_coordinates(s, at, mode="grid-wrap", prefilter=False) for s in splines]
        return np.add(np.stack(parts, -1), (0, 2))

    return flow


def particle_images(
    flow: Flow,
    size: int = 512,
    seed: int = 0,
    *,
    density: float = 0.02,
    diameter: float = 2.5,
    loss: float = 0.1,
    dropouts: int | Array = 0,
    fade: float = 1.0,
) -> Array:
    """Return two exposures, shaped ``(2, size, size)``, with photon and read noise.

    Parameters
    ----------
    flow, size, seed
        What carries the particles, the side of the image, and the seed of all that is random.
    density, diameter
        Particles per pixel, and the width of their images at 1/e² of the peak.
    loss
        How far particles cross the light sheet between the exposures, in its thickness.
    dropouts
        The number of round patches without particles, or a row of y, x and radius for each.
    fade
        The light at the left edge, as a share of that at the right.
    """
    rng = np.random.default_rng(seed)
    middle = rng.uniform(-_MARGIN, size + _MARGIN, (int(density * (size + 2 * _MARGIN) ** 2), 2))
    if not isinstance(dropouts, np.ndarray):
        dropouts = rng.uniform((0, 0, 20), (size, size, 40), (dropouts, 3))
    for *centre, radius in dropouts:
        middle = middle[np.linalg.norm(middle - centre, axis=1) > radius]
    shift, depth = flow(middle), rng.uniform(-1, 1, len(middle))
    patch = np.moveaxis(np.mgrid[-3:4, -3:4], 0, -1).reshape(-1, 1, 2)
    images = []
    for half in -0.5, 0.5:
        at = middle + half * shift
        light = np.exp(-2 * (depth + 2 * half * loss) ** 2) * fade ** (1 - at[:, 1] / size)
        pixels = np.rint(at).astype(int) + patch
        counts = _BRIGHTEST * light * np.exp(-8 * np.sum((pixels - at) ** 2, -1) / diameter**2)
        seen = ((pixels >= 0) & (pixels < size)).all(-1)
        images.append(np.bincount(pixels[seen] @ (size, 1), counts[seen], size**2))
    noisy = rng.poisson(images) + rng.normal(0, _READ_NOISE, (2, size**2))
    return noisy.reshape(2, size, size).astype(np.float32)


def correlate(images: Array, window: int = 32, overlap: float = 0.5) -> tuple[Array, Array, Array]:
    """Return the windows' centres, their vectors and their peak ratios.

    A first pass, rid of outliers by a median, deforms both images half-way towards each other
    (Scarano 2002). The second pass measures what is left.
    """
    rough = ndimage.median_filter(_peaks(images, window, window // 2)[0], (3, 3, 1), mode="nearest")
    rough = ndimage.gaussian_filter(rough, (0.5, 0.5, 0), mode="nearest")

    def predicted(points: Array) -> Array:
        at = (points - (window - 1) / 2) / (window // 2)
        parts = np.moveaxis(rough, -1, 0)
        return np.stack([ndimage.map_coordinates(p, at, order=1, mode="nearest") for p in parts])

    pixels = np.indices(images.shape[1:], np.float32)
    shift, step = predicted(pixels), max(1, round(window * (1 - overlap)))
    deformed = [
        ndimage.map_coordinates(image, pixels + half * shift, mode="nearest")
        for image, half in zip(images, (-0.5, 0.5), strict=True)
    ]
    rest, ratio = _peaks(np.array(deformed), window, step)
    centres = np.indices(ratio.shape) * step + (window - 1) / 2
    field = rest + np.moveaxis(predicted(centres), 0, -1)
    return np.moveaxis(centres, 0, -1), field.astype(np.float32), ratio


def measure(
    flow: Flow,
    size: int = 512,
    seed: int = 0,
    *,
    window: int = 32,
    overlap: float = 0.5,
    **faults: Any,
) -> Vectors:
    """Photograph a flow and correlate the images. `faults` are options of `particle_images`."""
    images = particle_images(flow, size, seed, **faults)
    centres, field, ratio = correlate(images, window, overlap)
    return Vectors(field, flow(centres).astype(np.float32), ratio)


def _peaks(images: Array, window: int, step: int) -> tuple[Array, Array]:
    """Return each correlation's peak, placed by a Gaussian through three points, and its ratio."""
    tiles = sliding_window_view(images, (window, window), (1, 2))[:, ::step, ::step]
    first, second = scipy.fft.rfft2(tiles - tiles.mean((-2, -1), keepdims=True))
    planes = scipy.fft.irfft2(first.conj() * second, (window, window)).reshape(-1, window, window)
    each = np.arange(len(planes))
    y, x = np.divmod(planes.reshape(len(planes), -1).argmax(1), window)
    near = np.arange(-2, 3)
    around = each[:, None, None], (y[:, None] + near)[..., None] % window
    around += ((x[:, None] + near)[:, None] % window,)  # type: ignore[assignment]
    top = planes[around].clip(1e-3)
    low, peak, high = np.log([top[:, 1:4, 2], top[:, 2, 1:4]]).T
    offset = (low - high) / np.minimum(2 * (low - 2 * peak + high), -1e-9)
    shift = (np.stack([y, x], -1) + window // 2) % window - window // 2 + offset
    planes[around] = 0
    ratio = top[:, 2, 2] / planes.max((1, 2)).clip(1e-3)
    return shift.reshape(*tiles.shape[1:3], 2), ratio.reshape(tiles.shape[1:3])
