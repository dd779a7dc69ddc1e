"""A sinogram as a measurement."""

from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_sparse.core.arrays import Array
from napari_sparse.methods.inversion import cg_iterations
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.radon import Radon, root_ramp_filter
from napari_sparse.priors.registry import Prior
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.iterative import IterativeStep
from napari_sparse.tuning.noise.white import noise_level
from napari_sparse.tuning.risk import held_out
from napari_sparse.tuning.validation import Validated

_HOLD_OUT_EVERY = 6


class Projections(Validated):
    """Line integrals, of which whole projections are held out."""

    first_epsilon = 0.025

    def __init__(self, sinogram: Array, angles: Array, size: int, centre: float) -> None:
        self._angles, self._geometry = angles, (size, sinogram.shape[1], centre)
        # With few angles the image settles later, and each step is cheaper.
        self.trial_steps = min(max(1200 // len(angles), 20), 60)
        blurred = gaussian_filter(self._radon().filtered_back_projection(sinogram), 2)
        self.scale = float(np.abs(blurred).max()) or 1.0
        self.data = sinogram / np.float32(self.scale)
        noise = noise_level(self.data, [1])
        self.variance = noise**2
        # Back-projected noise grows as the root of the number of angles.
        self.first_tau = max(noise, 0.01) * len(angles) ** 0.5

    def predict(self, x: Array) -> Array:
        """Return the sinogram of an image."""
        return self._radon().forward(x)

    def data_step(self, prior: Prior) -> tuple[DataStep, Array]:
        """Return the CG step and the filtered back-projection."""
        radon = self._radon()
        start = radon.filtered_back_projection(self.data)
        basis = Periodic(radon.input_shape)
        back, gram = radon.adjoint(self.data), _nearest_convolution(radon, basis)
        step = IterativeStep(
            radon.normal, back, prior, basis, gram, start, cg_iterations(prior), radon.support
        )
        return step, start

    def without(self, hidden: Array) -> Self:
        """Drop the projections that are `hidden`, a mask over the angles."""
        rest = self.with_data(self.data[~hidden])
        rest._angles = self._angles[~hidden]
        return rest

    def risk(self, prior: Prior, tau: float) -> float:
        """Return the misfit of held-out projections."""
        rank = np.argsort(np.argsort(self._angles % 180))
        held = rank % _HOLD_OUT_EVERY == min(_HOLD_OUT_EVERY, len(rank)) // 2
        return held_out(self, held, lambda rest: rest.trial(prior, tau))

    def weigh(self, errors: Array) -> Array:
        """Weigh the power by |f|, which makes the error of projections that of the image."""
        return root_ramp_filter(errors)

    def _radon(self) -> Radon:
        size, detectors, centre = self._geometry
        return Radon(size, self._angles, detectors, centre)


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
