"""Stein's unbiased estimate of a deconvolution's error, which needs no truth.

The error of the prediction Hx is weighted by a regularised inverse of H, so that it stands for
the error of x wherever the data can tell. The estimate needs the solver's response to noise,
which one random probe measures.
"""

import math

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.methods.deconvolution.problem import Problem
from napari_sparse.methods.deconvolution.settings import DeconvolutionSettings
from napari_sparse.methods.deconvolution.spectrum import WINDOW, laplacian, taper, windowed_gram
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.fourier import fast_shape
from napari_sparse.solvers.run import Run

# The probe's size, in standard deviations of the noise.
_PROBE = 0.1
# The inverse is damped this much less than the Wiener filter, so that it sees past its cut-off.
_DAMPING = 0.1
_TAPER = 0.1
_PLAIN_EXCESS = 1.25


def cell_for(field: tuple[int, ...], psf: Array) -> Support:
    """Return the support of one crop. Its margin is short, since the crop's rim counts little."""
    roomy = Support.around(field, psf).shape
    lengths = [min(size, n + max(16, n // 4)) for n, size in zip(field, roomy, strict=True)]
    return Support(field, fast_shape(lengths))


def _excess(whole: Problem, crops: Array) -> float:
    """Return by which factor the spectrum shows more variance than the camera's gain implies.

    The gain is read from the finest detail, which resampling or a slow detector weakens.
    """
    weights = np.isfinite(crops) * taper(crops.shape[1:], WINDOW) ** 2
    level = float(np.average(np.nan_to_num(whole.camera.variance(crops)), weights=weights))
    plain = whole.camera.gain and 0 < _PLAIN_EXCESS * level < whole.spectrum.noise**2
    return whole.spectrum.noise**2 / level if plain else 1.0


class Trials:
    """Solves of a few crops, each with the probe added and subtracted, side by side in one image.

    The gaps between them are unobserved, like the margin of any field. Both copies meet the same
    solver with the same penalties, so their difference is due to the probe alone.
    """

    def __init__(self, whole: Problem, crops: Array) -> None:
        self._crops, self._noise = crops, whole.spectrum.noise
        self._cell = cell = cell_for(crops.shape[1:], whole.psf)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), crops.shape)
        self._excess = _excess(whole, crops)
        probe = signs * np.sqrt(self._excess * whole.camera.variance(crops)).astype(np.float32)
        pairs = np.concatenate([crops + _PROBE * probe, crops - _PROBE * probe])
        mosaic = np.concatenate(list(cell.embed(pairs)), axis=-1)
        self._problem = whole.on(mosaic, Support(mosaic.shape))
        self._transfer = self._problem.support.transfer(whole.psf)
        self._window = taper(cell.field, _TAPER)
        gram = windowed_gram(cell, whole.psf, self._window)
        damping = _DAMPING * whole.spectrum.damping(laplacian(cell, whole.spacing))
        self._inverse = np.sqrt(gram) / (gram + damping + 1e-12)
        self._probe = self._weighted(probe)

    def start(self, settings: DeconvolutionSettings) -> Run:
        """Return a run on the crops that never stops by itself."""
        return self._problem.start(settings.model_copy(update={"tol": 0}))

    def risk(self, estimate: Array) -> tuple[float, float]:
        """Return an estimate's error, up to a constant, and its misfit over the camera's noise."""
        mean = estimate.mean()
        blurred = self._problem.support.filter(estimate - mean, self._transfer) + mean
        cells = np.stack(np.split(blurred, 2 * len(self._crops), axis=-1))
        plus, minus = np.split(self._cell.crop(cells), 2)
        errors = self._weighted((plus + minus) / 2 - self._crops)
        response = self._weighted((plus - minus) / (2 * _PROBE))
        misfit, noise = inner(errors, errors), inner(self._probe, self._probe) or math.inf
        # Only a solver that has not settled moves against the probe, and that is no merit.
        followed = abs(inner(self._probe, response))
        return (misfit + 2 * followed) / noise, self._excess * misfit / noise

    def _weighted(self, errors: Array) -> Array:
        """Return errors of the crops as they would show in the specimen, in units of the noise."""
        errors = np.where(np.isnan(self._crops), 0, errors / self._noise) * self._window
        return self._cell.filter(np.nan_to_num(self._cell.embed(errors)), self._inverse)
