"""From an object's field to the field in the hologram's plane."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.operators.base import Operator
from napari_sparse.operators.coherent import (
    as_positive,
    as_shape,
    central,
    centred,
    convolve,
    fft,
    ifft,
)


class FourierHologram(Operator):
    """The middle of the field's centred, orthonormal Fourier transform: Fraunhofer diffraction.

    Parameters
    ----------
    shape
        The field's shape.
    band
        The hologram's shape, at most `shape`; or a boolean array of that shape, true where the
        hologram was measured. Zero frequency is at index ``n // 2``.
    """

    def __init__(self, shape: Sequence[int], band: ArrayLike) -> None:
        self.input_shape = shape = as_shape(shape)
        band = np.asarray(band)
        if band.ndim <= 1 and band.dtype != bool:
            band = np.ones(as_shape(band.tolist(), "band"), bool)
        self.output_shape = band.shape
        if band.ndim != len(shape) or np.greater(band.shape, shape).any():
            raise ValueError(
                f"A hologram of shape {band.shape} does not fit the spectrum of a field of shape "
                f"{shape}. Give a shape that is at least as large along each axis."
            )
        mask = as_mask(band, "the band", band.shape)
        self._block = central(band.shape, shape)
        # This ramp moves the origin to the field's centre, which saves shifting it on every call.
        turns = sum(k * (n // 2) / n for k, n in zip(self._block, shape, strict=True))
        self._weights = (mask * np.exp(2j * np.pi * turns)).astype(np.complex64)
        self._passed = np.zeros(shape, np.float32)
        self._passed[self._block] = mask

    def forward(self, image: Array) -> Array:
        """Return the hologram."""
        return fft(image)[self._block] * self._weights

    def adjoint(self, data: Array) -> Array:
        """Return the conventional reconstruction: the inverse transform, padded with zeros."""
        spectrum = np.zeros(self.input_shape, np.complex64)
        spectrum[self._block] = data * self._weights.conj()
        return ifft(spectrum)

    def normal(self, image: Array) -> Array:
        """Return the band-limited field."""
        return convolve(image, self._passed)


class Propagation(Operator):
    """Free-space propagation from the object to the camera, without the phase of the plane wave.

    Parameters
    ----------
    shape
        The shape of both fields, which are taken to repeat beyond their edges.
    wavelength, distance, pixel_size
        In one unit of length: the wavelength in the medium, the distance from the object to the
        camera, and the camera's pixel (one number, or one per axis).
    model
        "angular-spectrum" is exact. "fresnel" multiplies the spectrum by ``exp(−jπλz|f|²)``; beyond
        the distance ``n·pixel_size²/λ``, where that aliases, it is the one-transform Fresnel
        integral, and the object's pixel grows to ``λ|z|/(n·pixel_size)``.
    band
        A boolean array of `shape`, true for the frequencies that reach the camera, with zero at
        index ``n // 2``. The one-transform integral has no use for it.

    Attributes
    ----------
    spacing
        The object's pixel along each axis.
    """

    def __init__(
        self,
        shape: Sequence[int],
        *,
        wavelength: float,
        distance: float,
        pixel_size: ArrayLike,
        model: str = "angular-spectrum",
        band: ArrayLike | None = None,
    ) -> None:
        self.input_shape = self.output_shape = shape = as_shape(shape, ndim=2)
        if model not in ("angular-spectrum", "fresnel"):
            raise ValueError(f"model is {model!r}, but should be 'angular-spectrum' or 'fresnel'.")
        pixel = as_positive(pixel_size, "pixel_size", 2)
        wavelength = as_positive(wavelength, "wavelength", 1).item()
        distance = as_numbers(distance, "distance", np.float64).item()
        far = far_spacing(shape, pixel, wavelength * distance) if model == "fresnel" else None
        self.spacing = far or tuple(pixel.tolist())
        self._chirps = None
        if far:
            self._chirps = _fresnel_chirps(shape, far, pixel, wavelength * distance)
            self._forwards = distance > 0
            return
        passed = np.fft.ifftshift(as_mask(True if band is None else band, "the band", shape))
        response = angular_spectrum(shape, wavelength, distance, pixel, paraxial=model == "fresnel")
        self._response = response * passed
        self._passed = (self._response != 0).astype(np.float32)

    def forward(self, image: Array) -> Array:
        """Return the field at the camera."""
        if self._chirps is None:
            return convolve(image, self._response)
        before, after = self._chirps
        return after * (fft if self._forwards else ifft)(image * before)

    def adjoint(self, data: Array) -> Array:
        """Return the field propagated back to the object."""
        if self._chirps is None:
            return convolve(data, self._response.conj())
        before, after = self._chirps
        return before.conj() * (ifft if self._forwards else fft)(data * after.conj())

    def normal(self, image: Array) -> Array:
        """Return the part of the field that reaches the camera."""
        if self._chirps is None and not self._passed.all():
            return convolve(image, self._passed)
        return image.astype(np.complex64)


def angular_spectrum(
    shape: Sequence[int],
    wavelength: float,
    distance: float,
    pixel: Array,
    *,
    paraxial: bool = False,
) -> Array:
    """Return the factor by which propagation multiplies each frequency of an FFT."""
    fy, fx = np.ix_(*map(np.fft.fftfreq, shape, pixel))
    sine2 = wavelength**2 * (fy**2 + fx**2)
    # 1 − cos θ, in a form that keeps its digits. Evanescent waves do not arrive.
    lag = sine2 / (2 if paraxial else 1 + np.sqrt(np.maximum(1 - sine2, 0)))
    arrives = (sine2 <= 1) | (paraxial or distance == 0)
    return (arrives * np.exp(-2j * np.pi * distance / wavelength * lag)).astype(np.complex64)


def far_spacing(shape: Sequence[int], pixel: Array, reach: float) -> tuple[float, ...] | None:
    """Return the object's pixel in the one-transform Fresnel integral, with `reach` = λz.

    Returns None at distances where that would be finer than the camera's.
    """
    spacing = abs(reach) / np.multiply(shape, pixel)
    return tuple(spacing.tolist()) if (spacing > pixel).all() else None


def _fresnel_chirps(
    shape: Sequence[int], spacing: Sequence[float], pixel: Array, reach: float
) -> tuple[Array, Array]:
    """Return the factors before and after the transform, with the ramps that centre both grids."""
    sign = np.sign(reach)
    before, after = [], []
    for n, step, camera_step in zip(shape, spacing, pixel, strict=True):
        index, slope = centred(n), sign * (n // 2) / n
        before.append(np.exp(1j * np.pi * ((index * step) ** 2 / reach + 2 * slope * index)))
        turns = (index * camera_step) ** 2 / (2 * reach) + slope * np.arange(n) - sign / 8
        after.append(np.exp(2j * np.pi * turns))
    return np.outer(*before).astype(np.complex64), np.outer(*after).astype(np.complex64)
