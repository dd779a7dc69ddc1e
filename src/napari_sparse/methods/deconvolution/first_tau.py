"""A prior's parameters and a first τ, from the Gaussian model that was fitted to the image."""

import math

import numpy as np
from scipy import ndimage

from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.settings import (
    ADAPTIVE,
    RICHARDSON_LUCY,
    DeconvolutionSettings,
)
from napari_sparse.operators.convolution import Support, core_widths
from napari_sparse.operators.differences import Stencil
from napari_sparse.priors.registry import make_prior
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.tuning.spectrum import fit_spectrum, laplacian

# The adaptive prior's τ over the order of the specimen's spectrum, in a plane and in a stack: a
# steeper spectrum has less in the band that the noise hides. See `benchmarks.fit_deconvolution`.
_TAU_PER_ORDER = {1: 0.62, 2: 0.62, 3: 0.45}
# Beyond this order, a spectrum's fall is that of haze and of the specimen's outline.
_STEEPEST = {1: 2.6, 2: 2.6, 3: 1.8}
# The best τ over that of the matching Gaussian prior, on average over varied pictures and blurs.
_SHARES = {"hybrid": 0.75, "hessian": 0.5, "wavelet": 2.0}
# The share of the fitted Gaussian prior in the hybrid one. TV does the rest of the smoothing.
_GAUSSIAN_SHARE = 0.25
# Student's t spares gradients that exceed the typical one by this much.
_EDGE = 4.0
_FIRST_STEPS = 20
_SYMBOLS = {"hessian": "hessian", "sparse": "sparse"}


def guess(seen: Observation, settings: DeconvolutionSettings) -> DeconvolutionSettings:
    """Return the settings with numbers for those that it needs and lacks."""
    name = settings.prior
    needs = {"laplacian": ["order"], "student": ["epsilon"], "hybrid": ["order", "epsilon"]}
    wanted = [key for key in ("tau", *needs.get(name, [])) if getattr(settings, key) == "auto"]
    if not wanted:
        return settings
    if name == ADAPTIVE:
        return settings.but(tau=_adaptive_tau(seen, float(settings.background)))
    crops = seen.crops
    order = 1.0 if name == "tikhonov" else None if settings.order == "auto" else settings.order
    spectrum = fit_spectrum(crops, seen.psf, seen.spacing, order) if order else seen.spectrum
    variance = float(np.nanmean(seen.camera.variance(crops))) or 1.0
    # The Poisson term is the negative log-likelihood times the gain, the Gaussian times σ².
    unit = seen.camera.gain or variance
    quadratic = spectrum.weight / 2 * unit / variance
    support = Support(crops.shape[1:])
    tau = _SHARES.get(name, 1) * unit * (_weight(seen, support, name) / variance) ** 0.5
    found = {"tau": tau, "order": spectrum.order}
    if name in ("tikhonov", "laplacian"):
        found["tau"] = quadratic
    elif name == RICHARDSON_LUCY:
        found["tau"] = 1 / _FIRST_STEPS
    elif name == "hybrid":
        found["epsilon"] = tau / (_GAUSSIAN_SHARE * quadratic)
    elif name == "student":
        given = settings.epsilon
        found["epsilon"] = _EDGE * _typical_gradient(seen) if given == "auto" else given
        found["tau"] = tau * found["epsilon"]
    return settings.but(**{key: found[key] for key in wanted})


def _adaptive_tau(seen: Observation, background: float) -> float:
    """Return τ from the spectrum of the crops, on the scale where their noise should be 1."""
    camera, crops = seen.camera, seen.crops
    if camera.gain:
        crops = 2 * np.sqrt(((crops - camera.zero) / camera.gain).clip(0) + 3 / 8)
    else:
        crops = (crops - np.nanmean(crops)) / (camera.read_noise or np.inf)
    crops = Support(crops.shape[1:]).extend(crops) if np.isnan(crops).any() else crops
    # The few brightest objects are faded, since they would decide the spectrum alone.
    window = [0, *(4 * core_widths(seen.psf) + 1)]
    smooth = ndimage.gaussian_filter(crops, window)
    power = ndimage.gaussian_filter((crops - smooth) ** 2, window)
    fade = 1 / np.hypot(1, power / (4 * np.quantile(power, 0.9) + 1))
    faded = fade * crops + (1 - fade) * np.median(crops)
    fit = fit_spectrum(np.where(np.isnan(seen.crops), np.nan, faded), seen.psf, seen.spacing)
    # Noise that was smoothed is stronger than its finest detail, which gave the gain, shows.
    excess = float(np.clip(fit.noise, 1, 3)) ** 2
    # A spectrum flatter than that of edges is one of points. If they are clear of the noise and
    # lie on the floor, that alone keeps the noise down, and the prior would only widen them.
    noise = math.sqrt(camera.variance(np.asarray(background))) or 1e-30
    height = min(abs(float(np.nanmedian(seen.crops)) - background) / noise, 10)
    signal = max(float(np.var(crops)) - 1, 0)
    points = math.exp(-(height**2)) * signal / (signal + 1)
    order = min(max(fit.order, 1), _STEEPEST[seen.psf.ndim]) * min(fit.order, 1) ** (3 * points)
    return _TAU_PER_ORDER[seen.psf.ndim] * order * excess


def _weight(seen: Observation, support: Support, prior: str) -> float:
    """Return the weight of ‖Lx‖² that damps as the fitted model does, where signal meets noise."""
    gram = np.abs(support.transfer(seen.psf)).astype(np.float64) ** 2
    damping = seen.spectrum.damping(laplacian(support, seen.spacing)).astype(np.float64)
    symbol = make_prior(_SYMBOLS.get(prior, "tv"), seen.spacing, periodic=True).symbol(support)
    contested = gram * damping / (gram + damping + 1e-30) ** 2 * (symbol > 0)
    if not contested.any():
        return 1.0
    return float(np.exp(np.average(np.log((damping + 1e-30) / (symbol + 1e-30)), None, contested)))


def _typical_gradient(seen: Observation) -> float:
    gradient = StencilSplit(Stencil.gradient(seen.spacing, periodic=False))
    sizes = [gradient.magnitude(x).mean() for x in seen.pilots]
    return float(np.mean(sizes)) or 1.0
