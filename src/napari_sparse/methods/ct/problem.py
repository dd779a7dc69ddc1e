"""A sinogram as a regularised least-squares problem."""

from copy import copy

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_sparse.core.arrays import Array, inner
from napari_sparse.methods.linear import LinearProblem, Prior
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.radon import Radon, ramp_filter
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.iterative import IterativeStep
from napari_sparse.tuning.noise.white import noise_level

_HOLD_OUT_EVERY = 6


class CtProblem(LinearProblem):
    """Line integrals, of which whole projections are held out."""

    first_epsilon = 0.025

    def __init__(self, sinogram: Array, angles: Array, size: int, centre: float) -> None:
        self._angles, self._size, self._centre = angles, size, centre
        self._detectors = sinogram.shape[1]
        # With few angles the image settles later, and each step is cheaper.
        self.trial_steps = min(max(1200 // len(angles), 20), 60)
        self.stencil = Stencil.gradient((1, 1), periodic=True)
        blurred = gaussian_filter(self._radon(angles).filtered_back_projection(sinogram), 2)
        self.scale = float(np.abs(blurred).max()) or 1.0
        self._sinogram = sinogram / np.float32(self.scale)
        # Back-projected noise grows as the root of the number of angles.
        self.first_tau = max(noise_level(self._sinogram, [1]), 0.01) * len(angles) ** 0.5

    def fit(self, iterations: int) -> tuple[DataStep, Array]:
        """Return the CG step and the filtered back-projection."""
        radon, sinogram = self._radon(self._angles), self._sinogram
        start = radon.filtered_back_projection(sinogram)
        basis = Periodic(radon.input_shape)
        back, gram = radon.adjoint(sinogram), _nearest_convolution(radon, basis)
        step = IterativeStep(
            radon.normal, back, self.stencil, basis, gram, start, iterations, radon.support
        )
        return step, start

    def risk(self, prior: Prior, tau: float) -> float:
        """Return the misfit of held-out projections, which a weight |f| makes that of the image."""
        rank = np.argsort(np.argsort(self._angles % 180))
        held = rank % _HOLD_OUT_EVERY == min(_HOLD_OUT_EVERY, len(rank)) // 2
        rest = copy(self)
        rest._angles, rest._sinogram = self._angles[~held], self._sinogram[~held]
        image = rest.trial(prior, tau)
        misfit = self._radon(self._angles[held]).forward(image) - self._sinogram[held]
        return inner(misfit, ramp_filter(misfit))

    def output(self, x: Array) -> Array:
        """Return the attenuation per pixel."""
        return x * np.float32(self.scale)

    def _radon(self, angles: Array) -> Radon:
        return Radon(self._size, angles, self._detectors, self._centre)


def _nearest_convolution(radon: Radon, basis: Periodic) -> Array:
    """Return the spectrum of AᵀA's response to the central pixel: a star with one ray per angle."""
    size = radon.input_shape[0]
    impulse = np.zeros(radon.input_shape, np.float32)
    impulse[size // 2, size // 2] = 1
    # A triangular window has a positive spectrum, so it cuts the rays off without ringing.
    window = 1 - np.abs(np.arange(size, dtype=np.float32) - size // 2) / (size / 2)
    gram = basis.forward(np.fft.ifftshift(radon.normal(impulse) * window * window[:, None])).real
    # Between the rays, the gain varies over the image, and must not be trusted to be 0.
    return np.maximum(gram, 0.1 * gram.mean())
