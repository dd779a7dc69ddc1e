"""From a scene's reflectivity to the spectra of its echoes: radar and ultrasound.

An echo that arrives after a time t has the spectrum ``exp(−2πj·frequency·t)``, as NumPy's FFT
gives it. Lengths are metres and frequencies hertz.
"""

from collections.abc import Sequence
from functools import cached_property

import finufft
import numpy as np
import psutil
import scipy.fft
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.core.threads import workers
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.base import Operator
from napari_sparse.operators.coherent import as_positive, as_shape, convolve, fft

SPEED_OF_LIGHT = 299_792_458.0
_NUFFT_ACCURACY = 1e-7


def polar_grid(frequencies: Array, angles: Array) -> Array:
    """Return the cycles per metre, across and along the range, of each (angle, frequency)."""
    theta = np.radians(angles)[:, None]
    return 2 * frequencies / SPEED_OF_LIGHT * np.stack([np.sin(theta), np.cos(theta)])


class SpotlightSar(Operator):
    """Spotlight synthetic-aperture radar: the scene's Fourier transform on a polar grid.

    The data are the phase history, of shape (angles, frequencies), with the scene's centre as the
    reference. At angle 0 the range grows along the scene's columns, at 90° along its rows.

    Parameters
    ----------
    shape
        The scene's shape. Its centre is at index ``n // 2``.
    frequencies
        The frequencies of each pulse, in Hz.
    angles
        The direction of each pulse, in degrees.
    spacing
        The scene's pixel in metres: one number, or one per axis.
    """

    def __init__(
        self, shape: Sequence[int], *, frequencies: ArrayLike, angles: ArrayLike, spacing: ArrayLike
    ) -> None:
        self.input_shape = as_shape(shape, ndim=2)
        angles = as_numbers(angles, "angles", np.float64).ravel()
        cycles = polar_grid(as_positive(frequencies, "frequencies"), angles)
        self.output_shape = cycles.shape[1:]
        turns = cycles.reshape(2, -1) * as_positive(spacing, "spacing", 2)[:, None]
        self._rows, self._columns = 2 * np.pi * (turns - np.round(turns))

    def forward(self, image: Array) -> Array:
        """Return the phase history."""
        image = np.ascontiguousarray(image, np.complex128)
        # Left to itself, finufft starts a thread on every core of the machine.
        history = finufft.nufft2d2(
            self._rows,
            self._columns,
            image,
            isign=-1,
            eps=_NUFFT_ACCURACY,
            nthreads=workers(image.size),
        )
        return history.astype(np.complex64).reshape(self.output_shape)

    def adjoint(self, data: Array) -> Array:
        """Return the matched filter's image."""
        return self._gather(data, self.input_shape)

    def normal(self, image: Array) -> Array:
        """Convolve with the point response, which is quicker than the two transforms."""
        return convolve(image, self._response)

    @cached_property
    def _response(self) -> Array:
        doubled = tuple(scipy.fft.next_fast_len(2 * n) for n in self.input_shape)
        psf = self._gather(np.ones(self.output_shape), doubled)
        return fft(np.fft.ifftshift(psf)).real * psf.size**0.5

    def _gather(self, data: Array, shape: tuple[int, ...]) -> Array:
        values = np.ascontiguousarray(data, np.complex128).ravel()
        # One thread, as several would add their parts in an order that differs from run to run.
        image = finufft.nufft2d1(
            self._rows, self._columns, values, shape, isign=1, eps=_NUFFT_ACCURACY, nthreads=1
        )
        return image.astype(np.complex64)


class Ultrasound(Operator):
    """Echoes at evenly spaced positions on a line, in the Born approximation.

    The data have the shape (frequencies, positions). Each way between a transducer and a scatterer
    is the Green's function ``exp(−jkr)/r``, scaled to 1 at the middle depth, times the transducer's
    directivity. The scene's rows are the depths; its columns start below the first position.

    Parameters
    ----------
    frequencies
        In Hz: one or many.
    positions, pitch
        The number of positions, and the distance between them in metres.
    depths
        The depth of each row of the scene, in metres.
    columns_per_pitch
        How many columns the scene has for each position.
    sound_speed
        In metres per second.
    transmit
        "monostatic": each position hears its own echo. "plane-wave": all transmit at once.
    element_width
        The transducer's width in metres. 0 is a point.
    pulse
        The pulse's complex amplitude at each frequency. By default it is 1.
    last_echo
        The time in seconds at which the recording ends.
    """

    def __init__(
        self,
        *,
        frequencies: ArrayLike,
        positions: int,
        pitch: float,
        depths: ArrayLike,
        columns_per_pitch: int = 1,
        sound_speed: float = 1540.0,
        transmit: str = "monostatic",
        element_width: float = 0.0,
        pulse: ArrayLike | None = None,
        last_echo: float = np.inf,
    ) -> None:
        if transmit not in ("monostatic", "plane-wave"):
            raise ValueError(f"transmit is {transmit!r}, but should be monostatic or plane-wave.")
        hertz, z = as_positive(frequencies, "frequencies"), as_positive(depths, "depths")[:, None]
        speed = as_positive(sound_speed, "sound_speed", 1)
        positions, self._stride = as_shape((positions, columns_per_pitch), "The counts")
        amplitudes = as_numbers(np.ones(len(hertz)) if pulse is None else pulse, "pulse", complex)
        if amplitudes.shape != hertz.shape:
            raise ValueError(f"pulse needs one value for each of the {len(hertz)} frequencies.")
        self.input_shape = len(z), positions * self._stride
        self.output_shape = len(hertz), positions

        # The response depends only on the lateral offset, so each lateral frequency has its own
        # small matrix from depths to temporal frequencies.
        length = scipy.fft.next_fast_len(2 * self.input_shape[1])
        self._matrices = _allocate((length, len(hertz), len(z)))
        x = np.fft.fftfreq(length, 1 / length) * as_positive(pitch, "pitch", 1) / self._stride
        r = np.hypot(x, z)
        ways, path = (2, 2 * r) if transmit == "monostatic" else (1, r + z)
        for row, wavelength in enumerate(speed / hertz):
            checkpoint()
            gain = z.mean() / r * np.sinc(element_width / wavelength * x / r)
            green = gain**ways * np.exp(-2j * np.pi / wavelength * path)
            green[path > speed * last_echo] = 0
            self._matrices[:, row] = amplitudes[row] * scipy.fft.fft(green).T

    def forward(self, image: Array) -> Array:
        """Return the echoes' spectra."""
        lateral = scipy.fft.fft(np.asarray(image, np.complex64).T, len(self._matrices), axis=0)
        echoes = scipy.fft.ifft((self._matrices @ lateral[:, :, None])[:, :, 0], axis=0)
        return np.ascontiguousarray(echoes[: self.input_shape[1] : self._stride].T)

    def adjoint(self, data: Array) -> Array:
        """Return the delay-and-sum image."""
        echoes = np.zeros(self._matrices.shape[:2], np.complex64)
        echoes[: self.input_shape[1] : self._stride] = data.T
        lateral = (scipy.fft.fft(echoes, axis=0).conj()[:, None] @ self._matrices)[:, 0].conj()
        return np.ascontiguousarray(scipy.fft.ifft(lateral, axis=0)[: self.input_shape[1]].T)


def _allocate(shape: tuple[int, int, int]) -> Array:
    size = 8 * np.prod(shape, dtype=float)
    if size > psutil.virtual_memory().available / 2:
        raise ValueError(
            f"The ultrasound model would take {size / 1e9:.1f} GB. Check the units (metres, hertz, "
            "seconds), or use fewer depths, a coarser grid or a narrower band."
        )
    return np.empty(shape, np.complex64)
