"""A spectral imager with a diffractive lens, and scenes for it (Dogan and Oktem, section 5)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.mixing import multiply

# Pixels beyond the geometric blur that hold its diffraction fringes.
_FRINGES = 12


@dataclass(frozen=True)
class PhotonSieve:
    """A photon sieve, whose focal length ``diameter·smallest_hole/λ`` depends on the wavelength.

    Its first diffraction order is modelled as a thin lens with a circular aperture.
    All lengths are in µm.
    """

    diameter: float
    smallest_hole: float
    pixel_size: float
    wavelengths: Sequence[float]

    def focal_length(self, wavelength: float) -> float:
        """Return the distance at which a far scene is in focus."""
        return self.diameter * self.smallest_hole / wavelength

    def psfs(self, distances: Sequence[float] | None = None) -> Array:
        """Return the PSF of each wavelength at each distance, ``(K, S, y, x)``, each of sum 1.

        By default the detector is placed in the focal plane of each wavelength in turn.
        """
        focal = [self.focal_length(each) for each in self.wavelengths]
        distances = focal if distances is None else distances
        blur = self.diameter * np.abs(np.divide.outer(distances, focal) - 1).max()
        radius = int(np.ceil(blur / 2 / self.pixel_size)) + _FRINGES
        return np.array(
            [[self._psf(each, d, radius) for each in self.wavelengths] for d in distances],
            np.float32,
        )

    def _psf(self, wavelength: float, distance: float, radius: int) -> Array:
        # Pixels too coarse for the pupil are summed from finer ones.
        cutoff = self.diameter / (wavelength * distance)
        fine = (
            2 * int(cutoff * self.pixel_size / 1.5 + 0.5) + 1
            if cutoff * self.pixel_size > 0.75
            else 1
        )
        width = (2 * radius + 1) * fine
        size = scipy.fft.next_fast_len(max(3 * width // 2, 128))
        line = wavelength * distance * np.fft.fftfreq(size, self.pixel_size / fine)
        squared = np.add.outer(line**2, line**2).astype(np.float32)
        # An edge one sample wide keeps the grid's staircase out of the rings.
        aperture = np.clip((self.diameter / 2 - np.sqrt(squared)) / float(line[1]) + 0.5, 0, 1)
        phase = float(np.pi / wavelength * (1 / distance - 1 / self.focal_length(wavelength)))
        field = scipy.fft.ifft2(aperture * np.exp(1j * phase * squared))
        psf = np.roll(np.abs(field) ** 2, width // 2, (0, 1))[:width, :width]
        return psf.reshape(-1, fine, width // fine, fine).sum(axis=(1, 3)) / psf.sum()


EUV_SIEVE = PhotonSieve(25_000, 5, 2.5, (0.0333, 0.0334, 0.0335))
"""The design of section 5.1, for three solar lines."""
VISIBLE_SIEVE = PhotonSieve(3510, 15, 7.5, tuple(nm / 1000 for nm in range(510, 661, 10)))
"""The design of section 5.2, for sixteen bands."""


def measure(sources: Array, psfs: Array) -> Array:
    """Return the noise-free measurements of periodic sources. Crop them for real edges."""
    support = Support(sources.shape[1:])
    spectra = support.forward(np.asarray(sources, np.float32))
    return support.inverse(multiply(support.transfer(psfs), spectra))


def solar_scene(size: int = 128, bands: int = 3, seed: int = 0) -> Array:
    """Return coronal loops and bright points on a mottled disc, with a peak of 1.

    Each feature has a temperature, which decides how bright it is in each band.
    """
    rng = np.random.default_rng(seed)
    scene = np.array([0.12 * np.exp(0.35 * _clouds(rng, size)) for _ in range(bands)])
    scene *= np.exp(0.3 * _clouds(rng, size))
    angle = np.linspace(0, np.pi, 8 * size)
    for _ in range(max(2, size // 20)):
        centre, turn = (
            rng.uniform(0.1, 0.9, 2) @ [size, size * 1j],
            np.exp(2j * np.pi * rng.random()),
        )
        span, temperature = size * rng.uniform(0.08, 0.22), rng.uniform(0, bands - 1)
        for _ in range(6):
            arch = np.cos(angle) * rng.uniform(0.7, 1.1) + 1j * np.sin(angle) * rng.uniform(-1, 1.6)
            path = centre + turn * span * arch
            loop = np.zeros((size, size))
            pixels = path.real.astype(int) % size, path.imag.astype(int) % size
            np.add.at(loop, pixels, 0.3 + np.cos(angle) ** 4)
            loop = ndimage.gaussian_filter(loop, rng.uniform(0.8, 2), mode="wrap")
            weights = np.exp(-((np.arange(bands) - temperature - rng.normal(0, 0.4)) ** 2))
            scene += rng.uniform(0.15, 0.5) * np.multiply.outer(weights, loop / loop.max())
    points = rng.random(scene.shape) * (rng.random((size, size)) < 1e-3)
    scene += 5 * ndimage.gaussian_filter(points, (0, 1.2, 1.2), mode="wrap")
    return (scene / scene.max()).astype(np.float32)


def painted_scene(size: int = 256, bands: int = 16, seed: int = 0) -> Array:
    """Return overlapping shaded discs, each with a smooth spectrum of its own, with a peak of 1."""
    rng = np.random.default_rng(seed)
    scene = np.full((bands, size, size), 0.1)
    y, x = np.indices((size, size)) / size
    texture = np.exp(0.15 * _clouds(rng, size))
    for radius in np.geomspace(0.25, 0.02, 60):
        row, column, peak = rng.random(3)
        depth = 1 - ((y - row) ** 2 + (x - column) ** 2) / radius**2
        spectrum = np.exp(-(((np.linspace(0, 1, bands) - peak) / rng.uniform(0.2, 0.6)) ** 2))
        shading = (0.5 + 0.5 * np.sqrt(depth[depth > 0])) * texture[depth > 0]
        scene[:, depth > 0] = np.outer(0.1 + rng.uniform(0.3, 1) * spectrum, shading)
    return (scene / scene.max()).astype(np.float32)


def _clouds(rng: np.random.Generator, size: int) -> Array:
    """Return a periodic random field of unit variance, with structure on every scale."""
    basis = Support((size, size))
    field = basis.filter(
        rng.standard_normal(basis.shape), (basis.squared_frequency() + 1e-3) ** -0.8
    )
    return (field - field.mean()) / (field.std() or 1)
