"""A brain phantom, sampling patterns, coils and k-space."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from napari_sparse.core.arrays import Array


def brain_phantom(size: int = 256, seed: int = 0) -> Array:
    """Return a piecewise-constant head with a folded cortex, with values from 0 to 1.

    It has more edges than Shepp-Logan, which total variation recovers exactly from few lines.
    """
    rng = np.random.default_rng(seed)
    y, x = np.ix_(*2 * [np.linspace(-1, 1, size)])
    radius = np.hypot(y / 0.92, x / 0.76)
    # The sulci follow the zero lines of a sum of waves of one length and random directions.
    turns, shifts = rng.uniform(0, 2 * np.pi, (2, 24, 1, 1))
    waves = np.cos(15 * (y * np.sin(turns) + x * np.cos(turns)) + shifts).sum(0)
    fluid = (radius > 0.83) | ((np.abs(waves) < 0.45) & (radius > 0.55))
    fluid |= (np.abs(x) < 0.012) & (np.abs(y) > 0.35)
    image = np.where(distance_transform_edt(~fluid) < size / 55, 0.5, 0.75)
    image[fluid | (np.hypot(y / 0.24, (np.abs(x) - 0.07 - y**2) / 0.05) < 1)] = 0.2
    for inner_edge, value in (0.87, 0.05), (0.94, 1.0), (1.0, 0.0):
        image[radius > inner_edge] = value
    return image.astype(np.float32)


def to_kspace(image: Array) -> Array:
    """Return the centred, orthonormal FFT over the last two axes."""
    spectrum = np.fft.fft2(np.fft.ifftshift(image, (-2, -1)), norm="ortho")
    return np.fft.fftshift(spectrum, (-2, -1)).astype(np.complex64)


def radial_mask(size: int, lines: int) -> Array:
    """Return evenly turned lines through the centre, of one sample per row or column."""
    mask = np.zeros((size, size), bool)
    along = np.arange(size) - size // 2
    for angle in np.pi * np.arange(lines) / lines:
        direction = np.array([np.sin(angle), np.cos(angle)])
        points = np.rint(np.outer(direction / np.abs(direction).max(), along)).astype(int)
        mask[tuple((points + size // 2) % size)] = True
    return mask


def random_mask(size: int, share: float, *, lines: bool = False, seed: int = 0) -> Array:
    """Return a `share` of the points, or of the whole `lines`, denser towards a full centre."""
    offsets = np.abs(np.arange(size) - size // 2)
    distance = offsets[:, None] if lines else np.hypot(offsets, offsets[:, None])
    lots = np.random.default_rng(seed).random(distance.shape) * distance**1.5
    lots[distance <= size / 16] = 0
    return np.broadcast_to(lots <= np.quantile(lots, share), (size, size)).copy()


def coil_sensitivities(size: int, coils: int) -> Array:
    """Return the maps of wires in a ring around the image, of unit root sum of squares."""
    line = np.linspace(-1, 1, size)
    wires = 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)
    maps = 1 / (line + 1j * line[:, None] - wires[:, None, None])
    return (maps / np.linalg.norm(maps, axis=0)).astype(np.complex64)
