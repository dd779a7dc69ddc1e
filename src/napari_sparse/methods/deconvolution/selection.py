"""Choosing the prior and τ by Stein's unbiased risk estimate.

The error of the prediction Hx is weighted by a regularised inverse of H, so that it stands for
the error of x wherever the data can tell (Xue, Luisier and Blu 2013). The estimate needs the
solver's response to noise, which one random probe measures (Ramani, Blu and Unser 2008).
"""

import math
from dataclasses import replace

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.deconvolution.problem import Prior, Problem
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.methods.deconvolution.spectrum import fit_spectrum, laplacian, taper
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.fourier import fast_shape
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.regularised import stencil_for
from napari_sparse.solvers.run import Mapped
from napari_sparse.solvers.tuning import search_tau

CANDIDATES = ("hybrid", "tv", "hessian", "laplacian")
K = dict(soft=0.1, first=30, next=15, q=0.1, c=0.15, taper=0.1)
# The probe's size, in standard deviations of the noise.
_PROBE = 0.1
# With fewer pixels, the risk estimate is noisier than the first guess.
_FEWEST_PIXELS = 400
_MOST_RICHARDSON_LUCY = 500


class Trials:
    """Solves of a few crops, each with the probe added and subtracted, side by side in one image.

    The gaps between them are unobserved, like the margin of any field. Both copies then meet the
    same solver with the same penalties, so their difference is due to the probe alone.
    """

    def __init__(self, whole: Problem, crops: Array) -> None:
        self._whole, self._crops = whole, crops
        field = crops.shape[1:]
        roomy = Support.around(field, whole.psf).shape
        shape = [min(size, n + max(16, n // 4)) for n, size in zip(field, roomy, strict=True)]
        self._cell = cell = Support(field, fast_shape(shape))
        signs = np.random.default_rng(0).integers(2, size=crops.shape).astype(np.float32) * 2 - 1
        self._probe = signs * np.sqrt(whole.camera.variance(crops))
        pairs = np.concatenate([crops + _PROBE * self._probe, crops - _PROBE * self._probe])
        mosaic = np.concatenate(list(cell.embed(pairs)), axis=-1)
        self._problem = replace(whole, image=mosaic, support=Support(mosaic.shape))
        self._transfer = self._problem.support.transfer(whole.psf)
        self._window = taper(field, K["taper"])
        gram = np.abs(cell.transfer(whole.psf)) ** 2
        damping = K["soft"] * whole.spectrum.damping(laplacian(cell, whole.spacing))
        self._inverse = np.sqrt(gram) / (gram + damping + 1e-12)
        self._seen_probe = self._weighted(self._probe)
        self._pilot = cell.crop(self._cells(self._problem.wiener()))

    def choose(self, settings: DeconvolutionSettings) -> tuple[Prior, float]:
        """Return the prior and τ of least risk, among those that the settings leave open."""
        names = self._candidates() if settings.prior == "auto" else [settings.prior]
        found = [self._guess(name, settings) for name in names]
        if settings.tau != "auto":
            # Weights of different degree cannot be compared, so a given τ is one of TV's.
            return found[0][0], settings.tau
        if np.isfinite(self._crops).sum() < _FEWEST_PIXELS or not self._whole.spectrum.noise:
            return found[0]
        results = []
        for prior, tau in found:
            checkpoint(f"Trying {prior.name}" if len(found) > 1 else "Choosing τ")
            tau, risk = self._search(prior, tau, settings.max_iter)
            results.append((risk, prior, tau))
        self.results = results
        return min(results, key=lambda each: each[0])[1:]

    def _candidates(self) -> list[str]:
        camera = self._whole.camera
        dark = np.nanmedian(self._crops) - camera.offset < self._whole.spectrum.noise
        return [*CANDIDATES, "sparse"] if dark and self._whole.nonnegative else list(CANDIDATES)

    def _guess(self, name: str, settings: DeconvolutionSettings) -> tuple[Prior, float]:
        """Return a prior's parameters and a first τ, by matching it to the fitted spectrum."""
        whole = self._whole
        order = 1.0 if name == "tikhonov" else None if settings.order == "auto" else settings.order
        spectrum = whole.spectrum
        if order is not None:
            spectrum = fit_spectrum(self._crops, whole.psf, whole.spacing, order)
        variance = float(np.nanmean(whole.camera.variance(self._crops)))
        # The Poisson term is the negative log-likelihood times the gain, the Gaussian times σ².
        unit = whole.camera.gain or variance
        quadratic = spectrum.weight / 2 * (unit / variance if variance else 1)
        stencil = stencil_for(name, whole.spacing, periodic=False)
        sizes = [StencilSplit(stencil).magnitude(x - whole.camera.offset) for x in self._pilot]
        typical = float(np.mean(sizes, dtype=np.float64)) or 1.0
        tau = K["c"] * (unit or typical**2) / typical
        epsilon = settings.epsilon
        if epsilon == "auto":
            epsilon = tau / (K["q"] * quadratic) if name == "hybrid" else 4 * typical
        first = {
            "tikhonov": quadratic,
            "laplacian": quadratic,
            "student": tau * epsilon,
            RICHARDSON_LUCY: 1 / 20,
        }
        return Prior(name, spectrum.order, epsilon, settings.wavelet), first.get(name, tau)

    def _search(self, prior: Prior, tau: float, max_iter: int) -> tuple[float, float]:
        if prior.name == RICHARDSON_LUCY:
            return self._count_steps(prior, min(max_iter, _MOST_RICHARDSON_LUCY))
        run = self._problem.start(prior, tau, 1e-2 if prior.name == "student" else 1e-6)
        run.solve(K["first"])

        def risk(tau: float) -> float:
            run.tau = tau
            return self._risk(run.solve(K["next"]).estimate)

        return search_tau(risk, tau)

    def _count_steps(self, prior: Prior, limit: int) -> tuple[float, float]:
        run, risks = self._problem.start(prior, 0, 0), {}
        while run.iterations < limit:
            run.solve(min(run.iterations // 4 + 1, limit - run.iterations))
            risks[run.iterations] = self._risk(run.estimate)
            best = min(risks, key=risks.__getitem__)
            if run.iterations > 2 * best + 5:
                break
        return 1 / best, risks[best]

    def _risk(self, estimate: Array) -> float:
        """Return the weighted squared error of Hx, up to a constant."""
        mean = estimate.mean()
        blurred = self._problem.support.filter(estimate - mean, self._transfer) + mean
        plus, minus = np.split(self._cell.crop(self._cells(blurred)), 2)
        misfit = self._weighted((plus + minus) / 2 - self._crops)
        response = self._weighted((plus - minus) / (2 * _PROBE))
        return inner(misfit, misfit) + 2 * inner(self._seen_probe, response)

    def _cells(self, mosaic: Array) -> Array:
        return np.stack(np.split(mosaic, 2 * len(self._crops), axis=-1))

    def _weighted(self, errors: Array) -> Array:
        """Return errors of the crops as they would show in the specimen, in units of the noise."""
        errors = np.where(np.isnan(self._crops), 0, errors) / (self._whole.spectrum.noise or 1)
        return self._cell.filter(
            np.nan_to_num(self._cell.embed(errors * self._window)), self._inverse
        )
