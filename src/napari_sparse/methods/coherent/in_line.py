"""In-line holograms, whose reference is the light that passes the object undisturbed.

Without the phase, propagating back gives the object and a defocused twin. The twin is spread over
many fringes, so a prior on the complex transmission removes it.
"""

import math
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.coherent.holograms import as_background, optics_of
from napari_sparse.methods.coherent.settings import CoherentSettings
from napari_sparse.operators.channels import ComplexPeriodic, from_channels
from napari_sparse.operators.coherent import convolve
from napari_sparse.operators.fourier import fast_shape
from napari_sparse.operators.holography import angular_spectrum, far_spacing
from napari_sparse.priors.registry import Prior, make_prior
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.amplitude import AmplitudeStep
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.measurement import Measurement
from napari_sparse.tuning.noise.white import noise_level, spectral_floor
from napari_sparse.tuning.search import Found
from napari_sparse.tuning.start import start_run

# τ over the noise's deviation, and the least deviation: that which the model's own errors match.
_TAU_PER_NOISE = 0.5
_LEAST_NOISE = 0.003


class InLine(Measurement):
    """The amplitude on the camera, of a transmission 1 + x that extends beyond its edges."""

    def __init__(self, intensity: Array, wavelength: float, pixel: float, distance: float) -> None:
        self.data = np.sqrt(np.maximum(intensity, 0))
        self.variance = min(noise_level(self.data), spectral_floor(self.data)) ** 2
        # How many pixels sideways the finest fringes travel on their way to the camera.
        walk = wavelength * abs(distance) / (2 * pixel**2)
        grid = fast_shape([n + math.ceil(min(2 * walk, n)) for n in self.data.shape])
        self._response = angular_spectrum(grid, wavelength, distance, np.full(2, pixel))
        for axis, (length, size) in enumerate(zip(self.data.shape, grid, strict=True)):
            # Waves that travel farther than this would wrap around the grid.
            lost = 2 * walk * np.abs(np.fft.fftfreq(size)) > max(size - length, size / 2)
            np.moveaxis(self._response, axis, 0)[lost] = 0
        self._camera = tuple(map(slice, self.data.shape))

    def predict(self, x: Array) -> Array:
        """Return the amplitude on the camera."""
        return np.abs(1 + convolve(from_channels(x), self._response)[self._camera])

    def data_step(self, prior: Prior) -> tuple[DataStep, Array]:
        """Return the step for an amplitude, and the conventional image."""
        symbol = prior.symbol(ComplexPeriodic(self._response.shape))
        step = AmplitudeStep(self._response, self.data, symbol)
        return step, step.back_propagation()

    def output(self, x: Array) -> Array:
        """Return the transmission in front of the camera, with the empty field at phase 0."""
        field = 1 + from_channels(x)[self._camera]
        empty = complex(np.median(field.real), np.median(field.imag))
        return field * np.complex64(np.exp(-1j * np.angle(empty)))


def in_line_run(hologram: Array, settings: CoherentSettings, background: Any) -> Run:
    """Start the reconstruction of the transmission, which is 1 where there is no object."""
    _check(hologram, settings)
    light = np.median(hologram) if background is None else as_background(background, hologram)
    if np.min(light) <= 0:
        raise ValueError(
            "An in-line hologram is an intensity, and its empty field must be above 0. Pass the "
            "camera's image, with no background subtracted."
        )
    measurement = InLine(hologram / light, *optics_of(settings), settings.distance)
    name = "tv" if settings.prior == "auto" else settings.prior
    prior = make_prior(name, (1, 1), periodic=True)
    tau = Found(_TAU_PER_NOISE * math.hypot(measurement.variance**0.5, _LEAST_NOISE))
    run = start_run(measurement, prior, settings.tau, settings.tol, lambda: tau)
    run.choices |= {"prior": name} if settings.prior == "auto" else {}
    run.notes.append("With no side band, this is taken as an in-line hologram.")
    return run


def _check(hologram: Array, settings: CoherentSettings) -> None:
    if np.iscomplexobj(hologram) or settings.operator == "fourier" or not settings.distance:
        raise ValueError(
            "A sideband of 0, 0 means an in-line hologram: real values, for the operator "
            "angular-spectrum with a distance. Give those, or leave out sideband."
        )
    wavelength, pixel = optics_of(settings)
    far = far_spacing(hologram.shape, np.full(2, pixel), wavelength * settings.distance)
    if far and settings.operator == "fresnel":
        raise ValueError("So distant an in-line hologram needs the operator angular-spectrum.")
    if settings.prior == "tv-anisotropic" or settings.shape not in (None, hologram.shape):
        raise ValueError("An in-line hologram takes the prior tv or sparse, and no other shape.")
