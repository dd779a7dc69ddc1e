"""A prior's parameters and a first τ, from the Gaussian model that was fitted to the image."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.deconvolution.problem import Problem
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.deconvolution.spectrum import fit_spectrum, laplacian
from napari_sparse.operators.convolution import Support
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.regularised import stencil_for

# The best τ over that of the matching Gaussian prior, on average over varied pictures and blurs.
_SHARES = {"hybrid": 0.75, "hessian": 0.5, "wavelet": 2.0}
# The share of the fitted Gaussian prior in the hybrid one. TV does the rest of the smoothing.
_GAUSSIAN_SHARE = 0.25
# Student's t spares gradients that exceed the typical one by this much.
_EDGE = 4.0
_FIRST_STEPS = 20


def guess(problem: Problem, crops: Array, settings: DeconvolutionSettings) -> DeconvolutionSettings:
    """Return the settings of a named prior, with numbers for those that it needs and lacks."""
    name = settings.prior
    needs = {"laplacian": ["order"], "student": ["epsilon"], "hybrid": ["order", "epsilon"]}
    wanted = [key for key in ("tau", *needs.get(name, [])) if getattr(settings, key) == "auto"]
    if not wanted:
        return settings
    order = 1.0 if name == "tikhonov" else None if settings.order == "auto" else settings.order
    spectrum = (
        fit_spectrum(crops, problem.psf, problem.spacing, order) if order else problem.spectrum
    )
    variance = float(np.nanmean(problem.camera.variance(crops))) or 1.0
    # The Poisson term is the negative log-likelihood times the gain, the Gaussian times σ².
    unit = problem.camera.gain or variance
    quadratic = spectrum.weight / 2 * unit / variance
    support = Support(crops.shape[1:])
    tau = _SHARES.get(name, 1) * unit * (_weight(problem, support, name) / variance) ** 0.5
    found = {"tau": tau, "order": spectrum.order}
    if name in ("tikhonov", "laplacian"):
        found["tau"] = quadratic
    elif name == RICHARDSON_LUCY:
        found["tau"] = 1 / _FIRST_STEPS
    elif name == "hybrid":
        found["epsilon"] = tau / (_GAUSSIAN_SHARE * quadratic)
    elif name == "student":
        given = settings.epsilon
        found["epsilon"] = _EDGE * _typical_gradient(problem, crops) if given == "auto" else given
        found["tau"] = tau * found["epsilon"]
    return settings.model_copy(update={key: found[key] for key in wanted})


def _weight(problem: Problem, support: Support, prior: str) -> float:
    """Return the weight of ‖Lx‖² that damps as the fitted model does, where signal meets noise."""
    gram = np.abs(support.transfer(problem.psf)).astype(np.float64) ** 2
    damping = problem.spectrum.damping(laplacian(support, problem.spacing)).astype(np.float64)
    symbol = stencil_for(prior, problem.spacing, periodic=True).symbol(support)
    contested = gram * damping / (gram + damping + 1e-30) ** 2 * (symbol > 0)
    if not contested.any():
        return 1.0
    return float(np.exp(np.average(np.log((damping + 1e-30) / (symbol + 1e-30)), None, contested)))


def _typical_gradient(problem: Problem, crops: Array) -> float:
    gradient = StencilSplit(stencil_for("tv", problem.spacing, periodic=False))
    sizes = [gradient.magnitude(x).mean() for x in problem.pilots(crops)]
    return float(np.mean(sizes)) or 1.0
