"""The data term of a deconvolution, and the solver that suits each prior."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.dictionaries import dictionary_run
from napari_sparse.operators.convolution import Blur
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.priors.registry import PRIORS, Prior, make_prior
from napari_sparse.solvers.blurred import BlurredStep
from napari_sparse.solvers.coarse_first import CoarseFirst
from napari_sparse.solvers.counts import Counts
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.solvers.hybrid import Hybrid, HybridAdmm
from napari_sparse.solvers.regularised import solver_for
from napari_sparse.solvers.reweighted import Reweighted
from napari_sparse.solvers.richardson_lucy import RichardsonLucy
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.measurement import Measurement

# The deviation at the floor is at least this many photons, which keeps the likelihood smooth.
_LEAST_NOISE = 0.5
_LEAST_TO_BIN = 32
_MOST_CHECKED = 1_000_000


def fine_part(residual: Array) -> Array:
    """Return some planes of a residual without their smooth part and their wildest values.

    A smooth remainder, as of haze that is not quite the PSF's, does little harm to the detail.
    """
    planes = residual.reshape(-1, *residual.shape[-2:])
    planes = planes[:: planes.size // _MOST_CHECKED + 1]
    return np.where(planes, planes - ndimage.uniform_filter(planes, (1, 7, 7)), 0).clip(-6, 6)


class Blurred(Measurement):
    """An image of the blur's field, as ``(image − base)/scale``, with NaN where there is none.

    The settings have numbers for the background and whatever the prior needs.
    """

    base: float

    def __init__(self, seen: Observation, settings: DeconvolutionSettings, blur: Blur) -> None:
        self.seen, self.settings, self.blur = seen, settings, blur
        self.floor = float(settings.background) if settings.nonnegative == "on" else None

    def prior(self) -> Any:
        """Return the prior in the solver's units, or None for a solver that makes its own."""

    def predict(self, x: Array) -> Array:
        """Return the blurred field."""
        return self.blur.forward(x)

    def output(self, x: Array) -> Array:
        """Return the field in the image's units. A border of zeros stays one."""
        image = self.blur.support.crop(x) * np.float32(self.scale)
        image += np.float32(self.base)
        if self.floor is not None:
            np.maximum(image, np.float32(self.floor), out=image)
        if self.seen.border is not None:
            image[self.seen.border] = 0
        return image

    def residual(self, x: Array) -> Array:
        """Return the misfit in deviations of the noise at the predicted level."""
        camera, mean = self.seen.camera, self.predict(x)
        residual = self.data - mean
        if gain := camera.gain / self.scale:
            mean += np.float32((self.base - camera.zero) / self.scale)
            np.maximum(mean, np.float32(_LEAST_NOISE**2 * gain), out=mean)
            residual /= np.sqrt(np.multiply(mean, np.float32(gain), out=mean), out=mean)
        else:
            residual /= np.float32(math.hypot(camera.read_noise / self.scale, 1e-7))
        residual[np.isnan(residual)] = 0
        return residual


class Stabilised(Blurred):
    """The measurement for the adaptive prior: counted from the floor, in photons or deviations.

    Each sample of the image is the mean of `binned` pixels.
    """

    hurried = False
    recorded = 1.0
    """The light that a point of x gives in all planes of the stack, if the PSF spans them."""

    def __init__(
        self,
        seen: Observation,
        settings: DeconvolutionSettings,
        blur: Blur,
        image: Array,
        binned: int = 1,
    ) -> None:
        super().__init__(seen, settings, blur)
        camera = seen.camera.averaged(binned)
        low, high = float(np.nanmin(image)), float(np.nanmax(image))
        # Without a floor, one is put where it has no effect.
        free = camera.zero if camera.gain else low - 2 * (high - low) - 20 * camera.read_noise
        self.base = free if self.floor is None else self.floor
        least = 1e-5 * (high - low or abs(high) or 1)
        self.scale = camera.gain or max(camera.read_noise, least)
        self.data = (image - np.float32(self.base)) / np.float32(self.scale)
        deviation = float(camera.variance(np.asarray(self.base))) ** 0.5 / self.scale
        noise = max(deviation, _LEAST_NOISE) if camera.gain else 1.0
        self.counts = Counts(self.data, float(bool(camera.gain)), noise)

    def output(self, x: Array) -> Array:
        """Return the field, with all that is above its darkest level as bright as recorded."""
        if self.recorded != 1:
            darkest = np.quantile(self.blur.support.crop(x)[..., ::4, ::4], 0.001)
            x = darkest + np.float32(self.recorded) * (x - darkest)
        return super().output(x)

    def tau_unit(self, prior: Any) -> float:
        """Return 1: the objective is a log-probability, which has no unit."""
        return 1.0

    def solver(self, prior: Any, tau: float, tol: float) -> Run:
        """Start the reweighted solver, which makes its own prior."""
        blur, spacing = self.blur, self.seen.spacing
        if not self.hurried and self.data.ndim == 3 and min(self.data.shape[1:]) >= _LEAST_TO_BIN:
            return CoarseFirst(self.counts, blur, spacing, tau, tol, self.settings.max_iter)
        prior = AdaptivePrior(blur, spacing)
        return Reweighted(self.counts, blur, prior, tau, tol, hurried=self.hurried)


class Convolved(Blurred):
    """The measurement for the named priors, with values of about one."""

    dictionary: Any = None

    def __init__(
        self, seen: Observation, settings: DeconvolutionSettings, blur: Blur, image: Array
    ) -> None:
        super().__init__(seen, settings, blur)
        self._counts = bool(seen.photons) or settings.prior == RICHARDSON_LUCY
        self.weight = np.isfinite(image)
        known = None if self.weight.all() else self.weight
        self._complete = blur.support.shape == image.shape and known is None
        if self._counts:
            self.base = seen.photons.zero if seen.photons else seen.offset
        elif settings.prior == "sparse":
            self.base = float(settings.background)
        else:
            self.base = _mean(image, known)
        self.data = image - np.float32(self.base)
        if self._counts:
            np.maximum(self.data, 0, out=self.data)
        self.scale = _mean(np.abs(self.data), known) or abs(self.base) or 1.0
        self.data /= np.float32(self.scale)

    def prior(self) -> Prior | None:
        """Return the prior, or None for a dictionary or Richardson-Lucy."""
        settings, spacing = self.settings, self.seen.spacing
        epsilon = (settings.given("epsilon") or self.scale) / self.scale
        own = {"order": settings.order, "epsilon": epsilon, "wavelet": settings.wavelet}
        if settings.prior == "hybrid":
            return Hybrid(spacing, float(settings.order), epsilon, periodic=True)
        known = settings.prior in PRIORS
        return make_prior(settings.prior, spacing, periodic=True, **own) if known else None

    def tau_unit(self, prior: Prior | None) -> float:
        """Return the unit of τ. The Poisson term grows as the image does, not as its square."""
        return float(self.scale ** ((1 if self._counts else 2) - (prior.degree if prior else 1)))

    def solver(self, prior: Prior | None, tau: float, tol: float) -> Run:
        """Start ADMM, or Richardson and Lucy's iteration."""
        settings, support = self.settings, self.blur.support
        if settings.prior == RICHARDSON_LUCY:
            return RichardsonLucy(support, self.blur.transfer, self._on_support(), tau, tol)
        symbol = prior.symbol(support) if prior else np.ones((), np.float32)
        step, start = self._step(symbol, tau)
        if isinstance(prior, Hybrid):
            return HybridAdmm(step, prior, start, tau, tol)
        if prior:
            return solver_for(prior, step, start, tau, tol)
        return dictionary_run(
            settings.prior,
            step,
            start,
            tau,
            settings,
            self.dictionary,
            layout="volume" if start.ndim == 3 else "plane",
            spacing=np.nan_to_num(self.seen.spacing, posinf=1).tolist(),
            unit=self.scale,
        )

    def _on_support(self) -> Array:
        if self._complete:
            return self.data
        data = self.blur.support.embed(self.data)
        return np.maximum(data, 0, out=data) if self._counts else data

    def _step(self, symbol: Array, tau: float) -> tuple[DiagonalStep | BlurredStep, Array]:
        """Return the data step and the first estimate."""
        support, transfer, poisson = self.blur.support, self.blur.transfer, bool(self.seen.photons)
        if poisson or self.floor is not None or not self._complete:
            start, data = self._wiener(), self._on_support()
            floor = None if self.floor is None else (self.floor - self.base) / self.scale
            if floor is not None:
                np.maximum(start, floor, out=start)
            step = BlurredStep(support, transfer, data, symbol, start, poisson=poisson, floor=floor)
            return step, start
        gram, back = transfer.real**2 + transfer.imag**2, support.forward(self.data)
        back *= transfer.conj()
        if self.settings.prior != "tv":
            return DiagonalStep(support, gram, back, symbol), self._wiener()
        # TV acts about as a quadratic of weight τ/|∇x| does, which saves fitting the spectrum.
        rows = self.data.reshape(-1, self.data.shape[-1])[::7]
        weight = max(tau / (float(np.abs(np.diff(rows)).sum()) / rows.size + 1e-6), 1e-6)
        start = support.inverse(back * (1 / (gram + np.float32(weight) * symbol)), overwrite=True)
        return DiagonalStep(support, gram, back, symbol), start

    def _wiener(self) -> Array:
        return self.seen.wiener(self.data, self.blur.support, self.blur.transfer)


def _mean(values: Array, known: Array | None) -> float:
    """Return the mean of the known values. NumPy sums in pairs, so single precision is enough."""
    return float((values if known is None else values[known]).mean())
