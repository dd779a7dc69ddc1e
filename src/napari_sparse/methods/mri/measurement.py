"""Undersampled k-space as a measurement.

Inside, k-space and the image have their origin at index 0, as the FFT has. The prior is periodic
and does not notice, so only the output is shifted.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from napari_sparse.core.arrays import Array
from napari_sparse.methods.inversion import cg_iterations
from napari_sparse.operators.channels import ComplexPeriodic, from_channels
from napari_sparse.operators.encoding import Encoding
from napari_sparse.priors.registry import Prior
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.solvers.iterative import IterativeStep
from napari_sparse.tuning.noise.white import robust_deviation
from napari_sparse.tuning.risk import held_out
from napari_sparse.tuning.validation import Validated

_HELD_SHARE = 0.1
# No prior can predict the lowest frequencies, and their errors would drown all others.
_KEPT_CYCLES = 8
_DENSITY_WINDOW = 15


class KSpace(Validated):
    """Centred k-space ``(coil, y, x)``, of which scattered samples are held out."""

    weight: Array
    first_tau = 3e-3

    def __init__(self, kspace: Array, mask: Array, maps: Array | None) -> None:
        self.weight = mask = np.fft.ifftshift(mask)
        # Several coils determine the image better, and it settles sooner.
        self.trial_steps = 40 if maps is None else 20
        self._maps = None
        if maps is not None:
            self.gain = float(np.linalg.norm(maps.astype(np.complex128), axis=0).max())
            self._maps = np.fft.ifftshift(maps, (1, 2)) / np.float32(self.gain)
        kspace = np.fft.ifftshift(kspace, (1, 2)) * mask
        peak = float(np.hypot(*Encoding(mask, self._maps).adjoint(kspace)).max()) or 1.0
        self.scale = peak / self.gain
        self.data = kspace / np.float32(peak)
        self._density = uniform_filter(mask.astype(np.float32), _DENSITY_WINDOW, mode="wrap")
        # The outermost tenth of the samples holds the least signal.
        radius = _cycles(mask.shape)
        outer = self.data[:, mask & (radius >= np.quantile(radius[mask], 0.9))]
        self.variance = 2 * robust_deviation(np.stack([outer.real, outer.imag])) ** 2

    def predict(self, x: Array) -> Array:
        """Return the sampled k-space of an image."""
        return Encoding(self.weight, self._maps).forward(x)

    def data_step(self, prior: Prior) -> tuple[DataStep, Array]:
        """Return the direct Fourier step, or CG with coils, and the zero-filled image."""
        mask, basis = self.weight, ComplexPeriodic(self.weight.shape)
        encoding = Encoding(mask, self._maps)
        back = encoding.adjoint(self.data)
        if self._maps is None:
            return DiagonalStep(basis, mask, self.data[0] * mask, prior.symbol(basis)), back
        gram, iterations = encoding.gram(), cg_iterations(prior)
        return IterativeStep(encoding.normal, back, prior, basis, gram, back, iterations), back

    def risk(self, prior: Prior, tau: float) -> float:
        """Return the misfit of held-out samples."""
        return held_out(self, _scattered(self.weight.shape), lambda rest: rest.trial(prior, tau))

    def weigh(self, errors: Array) -> Array:
        """Let each sample stand for the unsampled ones around it."""
        return errors[:, self.weight] / np.sqrt(self._density[self.weight])

    def residual(self, x: Array) -> Array:
        """Return the residual with the zero frequency in the middle, as the user's k-space has."""
        residual = np.fft.fftshift(super().residual(x), (1, 2))
        return residual[0] if len(residual) == 1 else residual

    def output(self, x: Array) -> Array:
        """Return the centred complex image."""
        return np.fft.fftshift(from_channels(x)) * np.float32(self.scale)


def _cycles(shape: tuple[int, ...]) -> Array:
    """Return each sample's distance from the zero frequency, in cycles per field."""
    return np.hypot(*np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in shape)))


def _scattered(shape: tuple[int, ...]) -> Array:
    """Pick frequencies at random, in opposite pairs: in a real image each gives the other away."""
    picked = np.random.default_rng(0).random(shape) < _HELD_SHARE / 2
    picked |= np.roll(picked[::-1, ::-1], 1, (0, 1))
    return picked & (_cycles(shape) > min(_KEPT_CYCLES, max(shape) / 8))
