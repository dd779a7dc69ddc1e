"""The mixed images as a measurement, and a solver for each prior."""

from typing import cast

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.dictionaries import dictionary_run
from napari_sparse.methods.unmixing.prior import Prior
from napari_sparse.methods.unmixing.settings import UnmixingSettings
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.mixing import Modes, multiply, source_cosines, source_symbol
from napari_sparse.priors.dictionaries.atoms import PRIORS as DICTIONARIES
from napari_sparse.priors.registry import make_prior
from napari_sparse.priors.sources import Combined, StackedTv, SymmletSplit
from napari_sparse.priors.splits import Split
from napari_sparse.solvers.admm import Admm, DataStep, Quadratic
from napari_sparse.solvers.mixed import MixedStep, PartlyObservedStep
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.measurement import Measurement

# For sources that are alike, the weight of their differences against what they have in common.
_LIKENESS = 2.0
# Linear steps that fill the margin before the prior takes over, and their first weight.
_MARGIN_STEPS = 16
_FIRST_SMOOTHING = 0.1
# Levels of the sources that the kernels pass more weakly than this are lost in the model's errors.
_FAINTEST_LEVEL = 1e-3


class Mixture(Measurement):
    """The measurements on their support, and the factored kernels.

    Parameters
    ----------
    measurements, kernels
        ``(K, y, x)`` and ``(K, S, ky, kx)``, scaled to about 1.
    prior, settings
        What to solve with.
    noise, smoothing
        The deviation of the measurements' noise, and the weight of their best linear solution.
    """

    def __init__(
        self,
        measurements: Array,
        kernels: Array,
        prior: Prior,
        settings: UnmixingSettings,
        noise: float,
        smoothing: float,
    ) -> None:
        self.data, self.variance, self._kernels = measurements, noise**2, kernels
        self._settings, self._smoothing = settings, smoothing
        self.support = Support.around(measurements.shape[1:], kernels, settings.boundary)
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

    def predict(self, x: Array) -> Array:
        """Return the images that these sources give."""
        spectra = multiply(self.support.transfer(self._kernels), self.support.forward(x))
        return self.support.crop(self.support.inverse(spectra))

    def output(self, x: Array) -> Array:
        """Return the sources within the field."""
        return super().output(self.support.crop(x))

    def solver(self, prior: Prior, tau: float, tol: float) -> Run:
        """Start from the linear solution, with the prior that the kernels were factored for."""
        smoothing = self._smoothing
        filled = self.support.extend(self.data)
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
        if prior.name == "tikhonov":
            return Quadratic(linear, start, tau, tol)
        if isinstance(linear, PartlyObservedStep):
            filled = linear.predicted
        cosines = np.sqrt(1 + _LIKENESS * self._across[:, 0]) * source_cosines(len(start))
        if prior.name in DICTIONARIES:
            return dictionary_run(
                prior.name,
                self._step(1.0, filled),
                start,
                tau,
                self._settings,
                prior.dictionary,
                layout="bands" if prior.deep else "plane",
                spacing=(1 if prior.sources == "stacked" else np.inf, 1, 1),
                unit=self.scale,
                combinations=cosines if prior.on_cosines else None,
            )
        split, symbol = self._transform(prior)
        split = Combined(cosines, split) if prior.on_cosines else split
        return Admm(self._step(symbol, filled), split, start, tau, tol)

    def _transform(self, prior: Prior) -> tuple[Split, Array | float]:
        """Return the split of an analysis prior, and the part of its LᵀL that the modes lack."""
        if self._volume:
            return StackedTv(), 1.0
        if prior.name == "wavelet-dct":
            wavelets = SymmletSplit(self.support)
            return wavelets, wavelets.symbol
        # A stencil on two axes takes its magnitude over all sources; one on three, over each.
        alone = prior.name != "nuclear" and not prior.on_cosines
        named = make_prior(prior.name, (np.inf, 1, 1) if alone else (1, 1), periodic=True)
        return cast(Split, named.split()), named.symbol(self.support)

    def _step(self, symbol: Array | float, filled: Array) -> DataStep:
        if self.support.shape == self.support.field:
            return MixedStep(self.support, self._modes, symbol, self.data)
        embedded = self.support.embed(self.data)
        return PartlyObservedStep(self.support, self._modes, symbol, embedded, filled)
