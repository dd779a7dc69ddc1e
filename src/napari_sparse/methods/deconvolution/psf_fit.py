"""The PSF's aperture, spherical aberration and width, fitted to the image by their evidence.

A narrower PSF always fits better, since the specimen can take on the rest of the blur. The evidence
``E = misfit + complexity`` charges for the detail that this lets in (`Reweighted.evidence`). It is
computed for a few values θ, in steps from the given PSF. No specimen is quite like the prior and no
PSF quite the model's, so E has an error: a share of the complexity, and of the misfit beyond the
noise's. The fit minimises ``E/error + θ²/3``. If that gains g over the given PSF, θ is shrunk by
the factor ``1 − (g₀/g)²``, so the given PSF stays unless the image speaks clearly against it.

The width and the aberration show in the detail of a crop. The aperture sets the cone of a
widefield stack's haze, which shows in a larger part, binned.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.deconvolution.first_tau import guess
from napari_sparse.methods.deconvolution.measurement import Stabilised, fine_part
from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.psfs import (
    depths,
    is_computed,
    psfs_for,
    spacing_of,
    spans_stack,
)
from napari_sparse.methods.deconvolution.settings import DeconvolutionSettings
from napari_sparse.operators.convolution import Blur, Support, core_widths
from napari_sparse.operators.fourier import fast_shape
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.psf.measured import can_stretch, stretched
from napari_sparse.solvers.reweighted import Reweighted
from napari_sparse.tuning.checks import misfit
from napari_sparse.tuning.samples import typical_boxes
from napari_sparse.tuning.survey import BLOCK


class _Range(NamedTuple):
    """A step of θ, in waves for the aberration and else logarithmic; the ends of θ; and g₀."""

    step: float
    lowest: int
    highest: int
    least_gain: float


_RANGES = {
    "aperture": _Range(0.11, -2, 0, 2.5),
    "aberration": _Range(0.2, -2, 2, 0.2),
    "psf_width": _Range(0.12, -2, 2, 0.2),
}
# The shares in E's error, and the weight of the complexity in E: flat regions, which tell nothing,
# make up part of it. See `benchmarks.fit_deconvolution`.
_PRIOR_ERROR, _MODEL_ERROR, _COMPLEXITY = 0.05, 0.15, 0.8
# The PSF is doubted if the narrowest tried lowers E by this many errors, or the widest by that.
# In a stack, the short runs leave E less certain.
_TOO_WIDE, _TOO_NARROW = {2: 0.2, 3: 1.0}, 3.0
# On sharp points, E falls gently below the true width and rises steeply above it. So this share of
# the rise to the next wider PSF counts for the given one.
_WALL = 0.1
_MARGIN, _BINNED_MARGIN = 24, 16
_LARGEST_CROP = {2: (160, 160), 3: (24, 48, 48)}
_LARGEST_BINNED = (48, 32, 32)
_FEWEST_PIXELS = 2000
# The steps of a trial from a flat image, binned or not, and of one from an earlier trial's result.
_HAZE_STEPS, _FRESH_STEPS, _WARM_STEPS = 45, 35, 15


class Fit(NamedTuple):
    """What the image says about its PSF."""

    settings: Mapping[str, float] = {}
    """Those of aperture, aberration and psf_width that were "auto" and could be fitted."""
    misfit: float = 1.0
    """The fine variance that the best PSF leaves unexplained, over that of the noise."""
    doubt: int = 0
    """−1 if a far narrower PSF explains the image better, 1 if a far wider one does."""


def fit_psf(seen: Observation, settings: DeconvolutionSettings, given: Any) -> Fit:
    """Fit the aperture, then the aberration, and then the width."""
    computed, psf = is_computed(settings.psf_model, given), seen.psf
    found: dict[str, float] = {}
    hazy = computed and spans_stack(seen.image.shape, settings)
    free = hazy and settings.aperture == settings.psf_width == "auto"
    if free and (part := _part(seen, settings, computed, binned=True)) is not None:
        costs = _Trials(seen, settings, computed, part, binned=True).costs("aperture", {})
        found["aperture"] = _fitted("aperture", costs)
    diffracts = computed and settings.psf_model != "gaussian" and psf.ndim == 3
    possible = {"aberration": diffracts, "psf_width": computed or can_stretch(psf)}
    names = [name for name in possible if possible[name] and getattr(settings, name) == "auto"]
    if not names or psf.ndim == 1 or (part := _part(seen, settings, computed)) is None:
        return Fit(found)
    trials = _Trials(seen, settings.but(**found), computed, part)
    values = {name: _value(name, 0) for name in names}
    for name in names:
        values[name] = _fitted(name, costs := trials.costs(name, values))
    if "psf_width" not in names:
        return Fit(found | values, trials.misfit)
    too_wide = costs.get(-2, 0) < -_TOO_WIDE[psf.ndim] - _WALL * max(costs[1], 0)
    doubt = -1 if too_wide else int(costs.get(2, 0) < -_TOO_NARROW)
    return Fit(found | values, trials.misfit, doubt)


def _part(
    seen: Observation, settings: DeconvolutionSettings, computed: bool, *, binned: bool = False
) -> Array | None:
    """Return a typical crop of the frame or of its blocks' means, if one can tell the PSF."""
    whole, frame = seen.blocks if binned else seen.crops[len(seen.crops) // 2], seen.image.shape
    if whole.size < _FEWEST_PIXELS:
        return None
    size = tuple(map(min, whole.shape, _LARGEST_BINNED if binned else _LARGEST_CROP[len(frame)]))
    # A part does not know its depth, unless it holds all planes.
    if computed and len(depths(frame, settings)) > 1:
        if len(whole) < frame[0]:
            return None
        size = frame[0], *size[1:]
    part = whole[typical_boxes(whole.shape, whole.__getitem__, size)[0]]
    return part if np.isfinite(part).sum() >= _FEWEST_PIXELS else None


class _Trials:
    """Short runs on a part of the frame, with one PSF after another.

    Attributes
    ----------
    misfit
        The least fine variance that any of them left, over that of the noise.
    """

    def __init__(
        self,
        seen: Observation,
        settings: DeconvolutionSettings,
        computed: bool,
        part: Array,
        *,
        binned: bool = False,
    ) -> None:
        self._seen, self._computed, self._part, self._binned = seen, computed, part, binned
        tau = float(guess(seen, settings).tau)
        self._support = Support.tight(part.shape, seen.psf, _MARGIN)
        self._spacing, self._core = seen.spacing, None if binned else core_widths(seen.psf)
        if binned:
            margins = len(part), _BINNED_MARGIN, _BINNED_MARGIN
            self._support = Support(part.shape, fast_shape(np.add(part.shape, margins).tolist()))
            steps = np.multiply(spacing_of(settings, 3), (1, BLOCK, BLOCK))
            self._spacing = tuple(steps / steps.min())
            settings = settings.but(spacing=tuple(steps.tolist()))
        self._spans = computed and spans_stack(seen.image.shape, settings)
        shape = [min(n, side | 1) for n, side in zip(seen.psf.shape, part.shape, strict=True)]
        if self._spans:
            shape = [(n - 1) | 1 for n in self._support.shape]
        # The evidence holds for τ = 1, but points would pass for a narrower PSF under that much.
        self._settings = settings.but(psf_shape=tuple(shape), tau=min(tau, 1))
        self._first: Reweighted | None = None
        self.misfit = math.inf

    def costs(self, name: str, others: dict[str, float]) -> dict[int, float]:
        """Walk downhill along one setting, and return the rise of E/error at each θ tried."""
        span, tried, best = _RANGES[name], dict[int, tuple[float, float]](), 0
        allowed = set(range(span.lowest, span.highest + 1))
        while new := {best - 1, best, best + 1} & allowed - set(tried):
            for theta in sorted(new, key=abs):
                tried[theta] = self._evidence(others | {name: _value(name, theta)}, name)
            lowest = min(tried, key=tried.__getitem__)
            if tried[best][0] - tried[lowest][0] > span.least_gain * tried[lowest][1]:
                best = lowest
        return {each: (tried[each][0] - tried[0][0]) / tried[best][1] for each in sorted(tried)}

    def _evidence(self, values: dict[str, float], varied: str) -> tuple[float, float]:
        """Return E and its error."""
        data, run = self._start(values)
        # A run is slow to forget another PSF's haze, so only the widths share their start.
        if varied == "psf_width":
            self._first = self._first or self._start(values)[1].solve(_FRESH_STEPS)
            run.warm_start(self._first)
            run.solve(_WARM_STEPS)
        else:
            run.solve(_HAZE_STEPS if self._binned else _FRESH_STEPS)
        self.misfit = min(self.misfit, misfit(fine_part(data.residual(run.estimate))) ** 2)
        fit, complexity, doubt = run.evidence()
        return fit + _COMPLEXITY * complexity, _PRIOR_ERROR * complexity + _MODEL_ERROR * doubt + 1

    def _start(self, values: dict[str, float]) -> tuple[Stabilised, Reweighted]:
        checkpoint("Fitting the PSF")
        seen, settings, support = self._seen, self._settings, self._support
        if self._computed:
            psfs = psfs_for(seen.image.shape, settings.but(**values), None, most=3)
        else:
            psfs = [stretched(seen.psf, values["psf_width"])]
        if self._spans:
            psfs = [_with_far_haze(each, support) for each in psfs]
        blur, pixels = Blur(support, psfs), BLOCK**2 if self._binned else 1
        data = Stabilised(seen, settings, blur, self._part, pixels)
        prior = AdaptivePrior(blur, self._spacing, self._core)
        return data, Reweighted(data.counts, blur, prior, float(settings.tau), 0)


def _fitted(name: str, costs: dict[int, float]) -> float:
    """Return a setting's value, given the rise of E/error at some θ."""
    thetas = np.linspace(min(costs), max(costs), 20 * len(costs) - 19)
    # Too wide a PSF meets a wall, beside which a spline would dip.
    kind = PchipInterpolator if name == "psf_width" else CubicSpline
    curve = kind(list(costs), list(costs.values()))(thetas) + thetas**2 / 3
    least, gain = _RANGES[name].least_gain, -curve.min()
    return _value(name, thetas[curve.argmin()] * (1 - (least / gain) ** 2) if gain > least else 0)


def _value(name: str, theta: float) -> float:
    step = float(theta) * _RANGES[name].step
    return round(step if name == "aberration" else math.exp(step), 3) + 0.0


def _with_far_haze(psf: Array, support: Support) -> Array:
    """Return a widefield PSF as wide as the support, with the light that it lacks spread evenly."""
    psf = np.pad(psf, [(0, 0), *((1 - n % 2, 0) for n in support.shape[1:])])
    light = psf.sum(axis=(1, 2), keepdims=True)
    psf += (light.max() - light) / psf[0].size
    return psf * (light.sum() / psf.sum())
