"""A fluorescence microscope with the flaws of real ones.

The light is propagated plane by plane from a sampled pupil, so nothing here is shared with the
solvers or with `napari_sparse.psf`, which integrates over rings.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_sparse.core.arrays import Array, as_numbers

_FULL_SCALE = 2**16 - 1
_MOST_SAMPLES = 2**24


class Recording(NamedTuple):
    """What the camera read, and what a perfect deconvolution would make of it."""

    image: Array
    """The counts, as 16-bit integers."""
    truth: Array
    """The specimen in the field, in counts and with the offset."""
    flawed: Array
    """The mask of the hot, dead and padded pixels, and of the bead's centre."""


@dataclass(frozen=True)
class FluorescenceMicroscope:
    """A widefield microscope and its camera. Lengths are in µm. By default it has no flaw.

    Parameters
    ----------
    spacing
        The step along (z,) y, x. Pixels integrate over their area.
    na, wavelength, immersion_index
        The nominal optics.
    sample_index, depth
        The sample's refractive index, and the middle plane's distance from the coverslip. If the
        index is not the immersion's, spherical aberration grows from plane to plane.
    width
        How many times wider the true PSF is than the nominal one.
    spherical, astigmatism, coma
        Aberrations in waves, as the coefficients of Zernike's polynomials with a peak of one.
    gain, offset, read_noise
        The counts per photon, in the dark, and the deviation of those.
    hot_pixels, dead_pixels, dead_columns
        How many of the camera's pixels read far too much, and how many read only the offset.
    bleaching, flicker
        The share of the light that is lost along a stack, and its relative deviation by plane.
    bead
        The brightness of one added point, as a multiple of the specimen's brightest pixel.
    border
        The width of a border of zeros along two sides, as registration leaves.
    """

    spacing: tuple[float, ...] = (0.065, 0.065)
    na: float = 1.3
    wavelength: float = 0.52
    immersion_index: float = 1.518
    sample_index: float | None = None
    depth: float = 0.0
    width: float = 1.0
    spherical: float = 0.0
    astigmatism: float = 0.0
    coma: float = 0.0
    gain: float = 2.0
    offset: float = 100.0
    read_noise: float = 3.0
    hot_pixels: int = 0
    dead_pixels: int = 0
    dead_columns: int = 0
    bleaching: float = 0.0
    flicker: float = 0.0
    bead: float = 0.0
    border: int = 0

    def record(
        self, specimen: ArrayLike, photons: float = 300, *, margin: int = 16, seed: int = 0
    ) -> Recording:
        """Image a 2D or 3D specimen, which may be a real image.

        `photons` is the mean count where the image is brightest, as its 99.9th percentile and
        without the bead. The field lacks `margin` pixels on each side, whose light still enters.
        """
        scene, rng = as_numbers(specimen, "the specimen").clip(0), np.random.default_rng(seed)
        if scene.ndim != len(self.spacing) or scene.ndim not in (2, 3):
            raise ValueError(f"The specimen has shape {scene.shape}. Give a spacing for each axis.")
        if not 0 <= 2 * margin < min(scene.shape[-2:]) or not scene.any():
            raise ValueError(
                "The specimen is blank, or too small for its margin. Give a larger one."
            )
        field: Any = (..., *(slice(margin, length - margin) for length in scene.shape[-2:]))
        point = np.zeros_like(scene)
        spot = tuple(rng.integers(n // 4, n - n // 4) for n in scene[field].shape)
        point[field][spot] = self.bead * scene.max()
        light, halo = self.blur(np.stack([scene, point]))[field]
        exposure = photons / np.quantile(light, 0.999)
        light = (light + halo).clip(0) * exposure
        if light.ndim == 3:
            lamp = (1 - self.bleaching) ** np.linspace(0, 1, len(light))
            light *= (lamp * np.exp(rng.normal(0, self.flicker, len(light))))[:, None, None]
        counts = self.gain * rng.poisson(light) + rng.normal(
            self.offset, self.read_noise, light.shape
        )
        flawed = self._spoil(counts, photons, rng) | (point[field] > 0)
        truth = self.gain * exposure * (scene + point)[field] + self.offset
        image = counts.round().clip(0, _FULL_SCALE).astype(np.uint16)
        return Recording(image, truth.astype(np.float32), flawed)

    def blur(self, scenes: Array) -> Array:
        """Return the light from each of some specimens. The planes of a stack share it equally."""
        volumes = scenes if len(self.spacing) == 3 else scenes[:, None]
        planes, *size = volumes.shape[1:]
        grid = [fft.next_fast_len(length + length // 2, real=True) for length in size]
        spectra = fft.rfft2(volumes, grid)
        light = np.zeros_like(spectra)
        index = self.sample_index or self.immersion_index
        step = self.spacing[0] * (planes > 1)
        depths = (
            self.depth
            + (np.arange(planes) - (planes - 1) / 2) * step * index / self.immersion_index
        )
        if index == self.immersion_index:
            shared = self._transfers(grid, 0, np.arange(1 - planes, planes) * step)
        for source, depth in enumerate(depths.clip(0)):
            if index == self.immersion_index:
                transfers = shared[planes - 1 - source :][:planes]
            else:
                transfers = self._transfers(grid, depth, (np.arange(planes) - source) * step)
            light += spectra[:, source, None] * transfers
        return fft.irfft2(light / planes, grid)[..., : size[0], : size[1]].reshape(scenes.shape)

    def _transfers(self, grid: list[int], depth: float, defocus: Array) -> Array:
        """Return the 2D transfer functions of a point at `depth`, around its brightest focus."""
        wavelength, pixel = self.wavelength * self.width, self.spacing[-2:]
        fine = math.ceil(max(pixel) * 4 * self.na / wavelength)
        if not 0 < self.na < self.immersion_index or fine**2 * math.prod(grid) > _MOST_SAMPLES:
            raise ValueError("Give an NA below the immersion index, and all lengths in µm.")
        lines = [fft.fftfreq(n * fine, size / fine) for n, size in zip(grid, pixel, strict=True)]
        y, x = np.meshgrid(*(line * wavelength / self.na for line in lines), indexing="ij")
        inside = y**2 + x**2 < 1
        y, x = y[inside], x[inside]
        squared = y**2 + x**2
        axial = np.sqrt(self.immersion_index**2 - self.na**2 * squared) / wavelength
        index = self.sample_index or self.immersion_index
        waves = depth * np.emath.sqrt(index**2 - self.na**2 * squared) / wavelength
        waves = waves + self.spherical * (6 * squared**2 - 6 * squared + 1)
        waves += self.astigmatism * (x**2 - y**2) + self.coma * (3 * squared - 2) * x
        pupil = np.exp(2j * np.pi * waves)
        tried = depth * self.immersion_index / index + np.linspace(-1, 1, 201) * (1 + depth / 4)
        focus = tried[np.abs(np.exp(-2j * np.pi * np.outer(tried, axial)) @ pupil).argmax()]
        fields = np.zeros((len(defocus), *inside.shape), np.complex64)
        fields[:, inside] = pupil * np.exp(-2j * np.pi * np.outer(focus + defocus, axial))
        spread = np.abs(fft.ifft2(fields, overwrite_x=True)) ** 2
        area = np.outer(*(np.sinc(line * size) for line, size in zip(lines, pixel, strict=True)))
        area = area[:, : area.shape[1] // 2 + 1].astype(np.float32)
        pixels = fft.irfft2(fft.rfft2(spread) * area, inside.shape)[:, ::fine, ::fine]
        return fft.rfft2(pixels / pixels.sum(axis=(1, 2), keepdims=True))

    def _spoil(self, counts: Array, photons: float, rng: np.random.Generator) -> Array:
        """Add the defects to the counts, and return their mask."""
        flawed = np.zeros(counts.shape, bool)
        rows, columns = counts.shape[-2:]
        hot, dead = (
            (..., rng.integers(rows, size=count), rng.integers(columns, size=count))
            for count in (self.hot_pixels, self.dead_pixels)
        )
        lines = (..., rng.integers(columns, size=self.dead_columns))
        counts[hot] += self.gain * photons * 10 ** rng.uniform(0, 1.5, self.hot_pixels)
        for where in dead, lines:
            counts[where] = self.offset
        edges: Any = np.s_[..., : self.border, :], np.s_[..., : self.border]
        for where in edges:
            counts[where], flawed[where] = 0, True
        for where in hot, dead, lines:
            flawed[where] = True
        return flawed
