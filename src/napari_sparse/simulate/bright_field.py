"""A bright-field microscope with its flaws. It shares no forward code with the solvers.

Each point s of the condenser's aperture sends a plane wave through a thin specimen t. The
objective passes the directions within its own aperture, and the intensities add (Abbe's sum):

    I_z = mean over s of |F⁻¹[ t̂(f − s) · P(f) · exp(2πj·z·√(λ⁻² − |f|²)) ]|².
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_numbers

_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_SOURCE_PAIRS = (16, 250)


@dataclass(frozen=True)
class BrightField:
    """A microscope in Köhler illumination, with a dry objective and a camera.

    Parameters
    ----------
    z, wavelength, pixel_size
        The planes' defocus, the light's wavelength and the camera's pixel at the sample, in µm.
    na, condenser_na
        The numerical apertures of the objective and of the light.
    photons
        The mean count of a pixel in the empty beam.
    margin
        The camera's pixels on each side of the specimen that lie outside the field of view.
    oversampling
        Each pixel integrates this many samples of the light along each axis.
    flicker
        The standard deviation of a plane's brightness, as a share of it.
    drift
        How far the worst plane has moved, in pixels: partly steadily, partly at random.
    dust
        The number of specks near the camera, whose shadows are the same in every plane.
    vignetting
        The share of the light that the corners lose.
    read_noise
        The camera's own noise, in photons.
    """

    z: Sequence[float] = (-10, -2, 0, 2, 10)
    wavelength: float = 0.55
    pixel_size: float = 0.325
    na: float = 0.75
    condenser_na: float = 0.3
    photons: float = 1e4
    margin: int = 0
    oversampling: int = 2
    flicker: float = 0.0
    drift: float = 0.0
    dust: int = 0
    vignetting: float = 0.0
    read_noise: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.na < 1 and 0 <= self.condenser_na < 1):
            raise ValueError("na and condenser_na must lie between 0 and 1, as they do in air.")
        if not 1 <= self.oversampling <= 8:
            raise ValueError(f"oversampling must be from 1 to 8, not {self.oversampling}.")

    @property
    def optics(self) -> dict[str, object]:
        """What a user knows of the instrument, as options of `retrieve_phase`."""
        known = {"wavelength": self.wavelength, "pixel_size": self.pixel_size, "na": self.na}
        return {"z": tuple(self.z), **known}

    def crop(self, image: Array) -> Array:
        """Return the field of view of an image on the specimen's grid."""
        height, width = image.shape[-2:]
        if 2 * self.margin >= min(height, width):
            raise ValueError(f"A margin of {self.margin} leaves nothing. Give a larger specimen.")
        return image[..., self.margin : height - self.margin, self.margin : width - self.margin]

    def record(self, phase: ArrayLike, absorbance: ArrayLike = 0.0, seed: int = 0) -> Array:
        """Return the camera's counts, ``(plane, y, x)``, for a specimen as `light` takes it."""
        return self.expose(self.light(phase, absorbance), seed)

    def light(self, phase: ArrayLike, absorbance: ArrayLike = 0.0, focus: float = 0) -> Array:
        """Return the oversampled intensity in each plane, with the true focus at z = `focus`.

        The specimen ``exp(j·phase − absorbance/2)`` is given on the camera's grid, and repeats
        beyond its edges. This is the slow half of `record`.
        """
        delay = as_numbers(phase, "the phase")
        if delay.ndim != 2:
            raise ValueError(f"The phase has shape {delay.shape}. Give one plane, (y, x).")
        loss = np.broadcast_to(as_numbers(absorbance, "the absorbance"), delay.shape)
        spectrum = scipy.fft.fft2(np.exp(1j * self._finer(delay) - self._finer(loss) / 2))
        shape = spectrum.shape
        # The direction sine of one step of the spectrum, along each axis.
        steps = self.wavelength / (self.pixel_size * np.array(delay.shape))
        reach = np.minimum(self.na / steps, (np.array(shape) - 1) // 2).astype(int)
        rows, columns = (np.arange(-r, r + 1) for r in reach)
        sines = np.add.outer((rows * steps[0]) ** 2, (columns * steps[1]) ** 2)
        path = 2j * np.pi / self.wavelength * np.sqrt((1 - sines).clip(0))
        pupils = [np.exp(path * (z - focus)) * (sines <= self.na**2) for z in self.z]
        pupils = [pupil.astype(np.complex64) for pupil in pupils]
        points = np.rint(self._source() / steps).astype(int)
        points, counts = np.unique(points, axis=0, return_counts=True)
        light = np.zeros((len(self.z), *shape), np.float32)
        for (dy, dx), share in zip(points, (counts / counts.sum()).tolist(), strict=True):
            tilted = spectrum[np.ix_((rows - dy) % shape[0], (columns - dx) % shape[1])]
            for plane, pupil in zip(light, pupils, strict=True):
                wave = scipy.fft.ifft(scipy.fft.ifft(tilted * pupil, shape[0], axis=0), shape[1])
                plane += share * np.abs(wave) ** 2
        return light

    def expose(self, light: Array, seed: int = 0, noise_seed: int | None = None) -> Array:
        """Return the counts for `light`. `seed` places the dust; the rest follows `noise_seed`."""
        rng = np.random.default_rng([seed if noise_seed is None else noise_seed, 1])
        factor, count = self.oversampling, len(light)
        moves = np.outer(np.linspace(-1, 1, count), rng.normal(size=2))
        moves += 0.3 * rng.normal(size=(count, 2))
        moves -= moves[np.argmin(np.abs(self.z))]
        moves *= factor * self.drift / max(np.hypot(*moves.T).max(), 1e-9)
        if self.drift:
            spectra = map(ndimage.fourier_shift, scipy.fft.fft2(light), moves)
            light = scipy.fft.ifft2(list(spectra)).real
        pixels = light.reshape(count, -1, factor, light.shape[2] // factor, factor).mean((2, 4))
        pixels = self.crop(pixels)
        lamp = self.photons * np.exp(self.flicker * rng.normal(size=(count, 1, 1)))
        counts = rng.poisson((lamp * pixels * self.flat(pixels.shape[1:], seed)).clip(0))
        return (counts + self.read_noise * rng.normal(size=counts.shape)).astype(np.float32)

    def flat(self, shape: tuple[int, ...], seed: int = 0) -> Array:
        """Return the empty beam's relative brightness: vignetting and the shadows of dust."""
        rng = np.random.default_rng([seed, 0])
        y, x = np.indices(shape)
        centre = np.array(shape) * rng.uniform(0.4, 0.6, 2)
        distance = np.hypot(y - centre[0], x - centre[1]) / (np.hypot(shape[0], shape[1]) / 2)
        beam = (1 - self.vignetting) ** distance**2
        for row, column in rng.uniform(0, shape, (self.dust, 2)):
            # The farther a speck is from the sensor, the wider and fainter is its shadow.
            radius = rng.uniform(2, 10)
            beam *= 1 - 0.6 / radius * np.exp(-((np.hypot(y - row, x - column) / radius) ** 4))
        return beam

    def _finer(self, image: Array) -> Array:
        if self.oversampling == 1 or not image.any():
            return np.kron(image, np.ones((self.oversampling,) * 2, np.float32))
        return ndimage.zoom(image, self.oversampling, mode="grid-wrap", grid_mode=True)

    def _source(self) -> Array:
        """Return direction sines on a spiral, whose images lie less than a wavelength apart."""
        spread = np.abs(self.z).max() * np.tan(np.arcsin(self.condenser_na)) / self.wavelength
        index = np.arange(int(np.clip(4 * spread**2, *_SOURCE_PAIRS)))
        spiral = np.sqrt((index + 0.5) / len(index)) * np.exp(1j * _GOLDEN_ANGLE * index)
        points = self.condenser_na * np.concatenate([spiral, -spiral])
        return np.stack([points.real, points.imag], axis=1)
