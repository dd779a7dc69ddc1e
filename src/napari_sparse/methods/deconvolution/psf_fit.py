"""The PSF's width and spherical aberration, fitted to the image by their evidence.

A narrower PSF always fits better, since the specimen can take on the rest of the blur. The evidence
``E = misfit + complexity`` charges for the detail that this lets in (`Reweighted.evidence`). It is
computed on a crop at a few values θ. No specimen is quite like the prior, which errs E by a share
of the complexity C. So the fit is the mean of θ under ``exp(−E/(c·C))`` and a Gaussian prior: it
stays at the given PSF unless the image speaks clearly against that.
"""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.deconvolution.first_tau import guess
from napari_sparse.methods.deconvolution.measurement import Stabilised, fine_part
from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.psfs import depths, is_computed, psfs_for, spans_stack
from napari_sparse.methods.deconvolution.settings import DeconvolutionSettings
from napari_sparse.operators.convolution import Blur, Support, core_widths
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.psf.measured import stretched
from napari_sparse.solvers.reweighted import Reweighted
from napari_sparse.tuning.checks import misfit
from napari_sparse.tuning.samples import typical_boxes

# The prior's deviation for the logarithm of the width, and for the aberration in waves.
_SPREADS = {"aberration": 0.25, "psf_width": 0.15}
_TRIED = np.array([-1.6, -0.8, 0, 0.8, 1.6])
# c, and the weight of C in E: flat regions, which tell nothing, make up part of it. See
# `benchmarks.fit_deconvolution`.
_TEMPERATURE, _COMPLEXITY = 0.07, 0.85
# A fit within this many of the prior's deviations is shrunk to the given PSF.
_INSIGNIFICANT = 0.12
# E/(c·C) rises by more than this to the widest PSF tried if that cuts off detail that is there.
_STEEP = 1.8
_MARGIN = 24
_LARGEST_CROP = {2: (160, 160), 3: (32, 56, 56)}
_FEWEST_PIXELS = 2000
# The samples of a narrower core, in pixels, do not tell how it would look if it were stretched.
_NARROWEST = 0.6
# By the number of axes: the steps with the given PSF, and from there with each other one.
_STEPS = {2: (60, 25), 3: (30, 12)}


class Fit(NamedTuple):
    """What the image says about its PSF."""

    settings: Mapping[str, float] = {}
    """The psf_width and the aberration, where they were "auto" and could be fitted."""
    misfit: float = 1.0
    """The fine variance that the best PSF leaves unexplained, over that of the noise."""
    too_wide: bool = False
    """Whether the image has detail that the given PSF could hardly have passed."""


def fit_psf(seen: Observation, settings: DeconvolutionSettings, given: Any) -> Fit:
    """Fit the aberration, and then the width."""
    computed, psf, frame = is_computed(settings.psf_model, given), seen.psf, seen.image.shape
    diffracts = computed and settings.psf_model != "gaussian" and psf.ndim == 3
    possible = {"aberration": diffracts, "psf_width": computed or _is_resolved(psf)}
    names = [name for name in _SPREADS if possible[name] and getattr(settings, name) == "auto"]
    if not names or psf.ndim == 1:
        return Fit()
    if (pixels := int(np.isfinite(crop := _crop(seen)).sum())) < _FEWEST_PIXELS:
        return Fit()
    # A crop does not know its depth, unless it holds most of the planes.
    if computed and len(depths(frame, settings)) > 1 and len(crop) < 0.75 * frame[0]:
        return Fit()
    shape = [min(n, side | 1) for n, side in zip(psf.shape, crop.shape, strict=True)]
    support, core = Support.tight(crop.shape, psf, _MARGIN), core_widths(psf)
    if computed and spans_stack(frame, settings):
        shape[0] = (support.shape[0] - 1) | 1
    # The evidence holds for τ = 1, but points would pass for a narrower PSF under that much.
    tau = min(float(guess(seen, settings.but(tau="auto")).tau), 1)

    def start(values: dict[str, float]) -> tuple[Stabilised, Reweighted]:
        checkpoint("Fitting the PSF")
        if computed:
            tried = psfs_for(frame, settings.but(psf_shape=tuple(shape), **values), None, most=3)
        else:
            tried = [stretched(psf, values.get("psf_width", 1))]
        data = Stabilised(seen, settings, Blur(support, tried), crop)
        return data, data.solver(AdaptivePrior(data.blur, seen.spacing, core), tau, 0)

    def value(name: str, deviations: float) -> float:
        step = deviations * _SPREADS[name]
        return round(math.exp(step) if name == "psf_width" else float(step), 3)

    @cache
    def trial(**values: float) -> tuple[float, ...]:
        data, run = start(values)
        run.warm_start(first)
        evidence = run.solve(_STEPS[psf.ndim][1]).evidence()
        return *evidence, misfit(fine_part(data.residual(run.estimate))) ** 2

    found = {name: value(name, 0) for name in names}
    first = start(found)[1].solve(_STEPS[psf.ndim][0])
    for name in names:
        tried = [trial(**found | {name: value(name, each)}) for each in _TRIED]
        loss, quadratic, complexity, unexplained = np.transpose(tried)
        if psf.ndim == 3 and name == "psf_width":
            # The crop's PSF lacks the far haze, which a narrower one would miss less. So the
            # smooth part of the misfit counts half.
            loss = (loss + unexplained * pixels / 2) / 2
        cost = loss + quadratic + _COMPLEXITY * complexity
        cost /= _TEMPERATURE * np.median(complexity) + 1
        found[name] = value(name, _posterior_mean(cost))
    too_wide = name == "psf_width" and cost[0] < cost[2] and cost[4] - cost[3] > _STEEP
    return Fit(found, float(unexplained.min()), bool(too_wide))


def _posterior_mean(cost: Array) -> float:
    """Return the fit in deviations of its prior, given ``E/(c·C)`` at `_TRIED`."""
    fine = np.linspace(_TRIED[0], _TRIED[-1], 65)
    cost = PchipInterpolator(_TRIED, cost)(fine) + fine**2 / 2
    mean = float(np.average(fine, weights=np.exp(cost.min() - cost)))
    return mean - _INSIGNIFICANT**2 / mean if abs(mean) > _INSIGNIFICANT else 0.0


def _crop(seen: Observation) -> Array:
    crop = seen.crops[len(seen.crops) // 2]
    size = tuple(map(min, crop.shape, _LARGEST_CROP[crop.ndim]))
    return crop[typical_boxes(crop.shape, crop.__getitem__, size)[0]]


def _is_resolved(psf: Array) -> bool:
    """Return whether a given PSF can be stretched: it is well sampled, and dies away."""
    plane = np.atleast_2d(psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]])
    rim = max(plane[[0, -1]].max(), plane[:, [0, -1]].max())
    return bool(core_widths(plane).min() >= _NARROWEST and rim < 0.1 * plane.max())
