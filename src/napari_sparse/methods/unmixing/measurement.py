"""One unmixing problem, scaled to about 1, and a solver for each prior."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.dictionaries import dictionary_run
from napari_sparse.methods.unmixing.prior import Prior
from napari_sparse.methods.unmixing.settings import UnmixingSettings
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.mixing import Modes, source_cosines, source_symbol
from napari_sparse.priors.dictionaries.atoms import PRIORS as DICTIONARIES
from napari_sparse.priors.schatten import schatten_prox
from napari_sparse.priors.sources import Combined, StackedTv, SymmletSplit
from napari_sparse.priors.splits import ProxSplit, Split
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.admm import Admm, DataStep, Quadratic
from napari_sparse.solvers.mixed import MixedStep, PartlyObservedStep
from napari_sparse.solvers.run import Run

# For sources that are alike, the weight of their differences against what they have in common.
_LIKENESS = 2.0
# Linear steps that fill the margin before the prior takes over, and their first weight.
_MARGIN_STEPS = 16
_FIRST_SMOOTHING = 0.1
# Levels of the sources that the kernels pass more weakly than this are lost in the model's errors.
_FAINTEST_LEVEL = 1e-3


class Problem:
    """The measurements on their support, and the factored kernels.

    Parameters
    ----------
    measurements, kernels
        ``(K, y, x)`` and ``(K, S, ky, kx)``.
    prior, boundary
        What to solve with.
    noise
        The deviation of the measurements' noise.
    """

    def __init__(
        self,
        measurements: Array,
        kernels: Array,
        prior: Prior,
        boundary: str,
        noise: float,
    ) -> None:
        self.prior, self._measurements = prior, measurements
        self.support = Support.around(measurements.shape[1:], kernels, boundary)
        self._gradient = Stencil.gradient((1, 1), periodic=True).symbol(self.support)
        self._across = source_symbol(kernels.shape[1])
        self._volume = prior.deep and prior.name not in DICTIONARIES
        coupling: Array | float = 1 + _LIKENESS * self._across if prior.on_cosines else 1.0
        if self._volume:
            coupling = self._gradient + self._across
        self._modes = Modes(self.support.transfer(kernels), coupling)
        # The priors leave each source's mean free, so one that the noise hides must be held.
        unseen = np.zeros(self._modes.gains.shape, bool)
        faintest = min(max(noise**2 / measurements[0].size, _FAINTEST_LEVEL**2), 1e-3)
        unseen[:, 0, 0] = self._modes.gains[:, 0, 0] < faintest
        self._modes.ignore(unseen)
        self.levels_seen = not unseen.any()
        """Whether the measurements tell the mean of every source."""

    def solver(self, tau: float, smoothing: float, settings: UnmixingSettings, unit: float) -> Run:
        """Start a solver from the linear solution with the weight `smoothing`.

        `unit` is the user's value of a source of 1.
        """
        filled = self.support.extend(self._measurements)
        linear = self._step(1.0 if self._volume else self._gradient, filled)
        first = Quadratic(
            linear, np.zeros((len(self._across), *self.support.shape), np.float32), 0, 0
        )
        # A weak prior would amplify the first guess of the margin, so it is weakened gradually.
        steps = _MARGIN_STEPS if isinstance(linear, PartlyObservedStep) else 1
        for weight in np.geomspace(smoothing, max(smoothing, _FIRST_SMOOTHING), steps)[::-1]:
            first.tau = float(weight) / 2
            first.step()
        start = first.estimate
        prior = self.prior
        if prior.name == "tikhonov":
            return Quadratic(linear, start, tau, settings.tol)
        if isinstance(linear, PartlyObservedStep):
            filled = linear.predicted
        cosines = np.sqrt(1 + _LIKENESS * self._across[:, 0]) * source_cosines(len(start))
        if prior.name in DICTIONARIES:
            return dictionary_run(
                prior.name,
                self._step(1.0, filled),
                start,
                tau,
                settings,
                prior.dictionary,
                layout="bands" if prior.deep else "plane",
                spacing=(1 if prior.sources == "stacked" else np.inf, 1, 1),
                unit=unit,
                combinations=cosines if prior.on_cosines else None,
            )
        split, symbol = self._transform()
        split = Combined(cosines, split) if prior.on_cosines else split
        return Admm(self._step(symbol, filled), split, start, tau, settings.tol)

    def _transform(self) -> tuple[Split, Array | float]:
        """Return the split of an analysis prior, and the part of its LᵀL that the modes lack."""
        if self._volume:
            return StackedTv(), 1.0
        if self.prior.name == "wavelet-dct":
            wavelets = SymmletSplit(self.support)
            return wavelets, wavelets.symbol
        # A stencil on two axes takes its magnitude over all sources; one on three, over each.
        alone = self.prior.name == "tv" and not self.prior.on_cosines
        gradient = Stencil.gradient((np.inf, 1, 1) if alone else (1, 1), periodic=True)
        if self.prior.name == "nuclear":
            return ProxSplit(gradient.forward, gradient.adjoint, schatten_prox), self._gradient
        return StencilSplit(gradient), self._gradient

    def _step(self, symbol: Array | float, filled: Array) -> DataStep:
        if self.support.shape == self.support.field:
            return MixedStep(self.support, self._modes, symbol, self._measurements)
        embedded = self.support.embed(self._measurements)
        return PartlyObservedStep(self.support, self._modes, symbol, embedded, filled)
