"""Undersampled k-space as a regularised least-squares problem.

Inside, k-space and the image have their origin at index 0, as the FFT has. The prior is periodic
and does not notice, so only the output is shifted.
"""

from copy import copy

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.threads import workers
from napari_sparse.methods.linear import LinearProblem, Prior
from napari_sparse.operators.channels import ComplexPeriodic, from_channels, to_channels
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.linear import Operator
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.solvers.iterative import IterativeStep

_HELD_SHARE = 0.1
# No prior can predict the lowest frequencies, and their errors would drown all others.
_KEPT_CYCLES = 8
_DENSITY_WINDOW = 15


class Encoding(Operator):
    """Maps an image, as two channels, to the k-space of each coil where `mask` is set."""

    def __init__(self, mask: Array, maps: Array | None) -> None:
        self._mask = mask.astype(np.float32)
        self._maps = np.ones((1, *mask.shape), np.complex64) if maps is None else maps
        self._conjugates = self._maps.conj()
        self._undersampled = tuple(1 + axis for axis in (0, 1) if np.diff(mask, axis=axis).any())
        self.input_shape, self.output_shape = (2, *mask.shape), self._maps.shape

    def forward(self, image: Array) -> Array:
        """Return the masked k-space."""
        return self._encode(image, (1, 2))

    def adjoint(self, data: Array) -> Array:
        """Return the zero-filled images, combined."""
        return self._combine(data * self._mask, (1, 2))

    def normal(self, image: Array) -> Array:
        """Return AᴴAx, in which the transforms along a fully sampled readout cancel."""
        return self._combine(self._encode(image, self._undersampled), self._undersampled)

    def gram(self) -> Array:
        """Return the diagonal of AᴴA in k-space: the mask, blurred by the maps' power spectrum."""
        power = np.sum(np.abs(scipy.fft.fft2(self._maps, norm="forward")) ** 2, axis=0)
        blurred = scipy.fft.ifft2(scipy.fft.fft2(self._mask) * scipy.fft.fft2(power).conj())
        return np.maximum(blurred.real, 0)

    def _encode(self, image: Array, axes: tuple[int, ...]) -> Array:
        views = self._maps * from_channels(image)
        count = workers(views.size)
        kspace = scipy.fft.fftn(views, axes=axes, norm="ortho", overwrite_x=True, workers=count)
        kspace *= self._mask
        return kspace

    def _combine(self, kspace: Array, axes: tuple[int, ...]) -> Array:
        count = workers(kspace.size)
        views = scipy.fft.ifftn(kspace, axes=axes, norm="ortho", overwrite_x=True, workers=count)
        views *= self._conjugates
        return to_channels(views.sum(axis=0))


class MriProblem(LinearProblem):
    """Centred k-space ``(coil, y, x)``, of which scattered samples are held out."""

    first_tau = 3e-3

    def __init__(self, kspace: Array, mask: Array, maps: Array | None) -> None:
        self._mask = np.fft.ifftshift(mask)
        # Several coils determine the image better, and it settles sooner.
        self.trial_steps = 40 if maps is None else 20
        self._maps = None
        if maps is not None:
            self.gain = float(np.linalg.norm(maps.astype(np.complex128), axis=0).max())
            self._maps = np.fft.ifftshift(maps, (1, 2)) / np.float32(self.gain)
        kspace = np.fft.ifftshift(kspace, (1, 2)) * self._mask
        peak = float(np.hypot(*Encoding(self._mask, self._maps).adjoint(kspace)).max()) or 1.0
        self.scale = peak / self.gain
        self._kspace = kspace / np.float32(peak)
        self.stencil = Stencil.gradient((1, 1), periodic=True)
        self._basis = ComplexPeriodic(mask.shape)

    def fit(self, iterations: int) -> tuple[DataStep, Array]:
        """Return the direct Fourier step, or CG with coils, and the zero-filled image."""
        mask = self._mask
        encoding = Encoding(mask, self._maps)
        back = encoding.adjoint(self._kspace)
        if self._maps is None:
            symbol = self.stencil.symbol(self._basis)
            return DiagonalStep(self._basis, mask, self._kspace[0] * mask, symbol), back
        gram = encoding.gram()
        step = IterativeStep(
            encoding.normal, back, self.stencil, self._basis, gram, back, iterations
        )
        return step, back

    def risk(self, prior: Prior, tau: float) -> float:
        """Return the misfit of held-out samples, each standing for the unsampled ones around it."""
        held = self._mask & _scattered(self._mask.shape)
        rest = copy(self)
        rest._mask = self._mask & ~held
        predicted = Encoding(held, self._maps).forward(rest.trial(prior, tau))
        misfit = (predicted - self._kspace)[:, held]
        density = uniform_filter(self._mask.astype(np.float32), _DENSITY_WINDOW, mode="wrap")
        return inner(misfit, misfit / density[held])

    def output(self, x: Array) -> Array:
        """Return the centred complex image."""
        return np.fft.fftshift(from_channels(x)) * np.float32(self.scale)


def _scattered(shape: tuple[int, ...]) -> Array:
    """Pick frequencies at random, in opposite pairs: in a real image each gives the other away."""
    picked = np.random.default_rng(0).random(shape) < _HELD_SHARE / 2
    picked |= np.roll(picked[::-1, ::-1], 1, (0, 1))
    down, across = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in shape))
    return picked & (np.hypot(down, across) > min(_KEPT_CYCLES, max(shape) / 8))
