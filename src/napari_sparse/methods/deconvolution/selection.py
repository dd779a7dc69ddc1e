"""Choosing the prior and τ: each candidate is tuned on crops, and the least risk wins."""

import math

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.deconvolution.guesses import guess
from napari_sparse.methods.deconvolution.problem import Problem
from napari_sparse.methods.deconvolution.risk import Trials
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings
from napari_sparse.priors.dictionaries.atoms import PRIORS as DICTIONARIES
from napari_sparse.tuning.search import search

# The first is also the one for images on which the risk cannot be estimated.
_CANDIDATES = ("hybrid", "tv", "hessian", "laplacian")
# TV's staircases are finer than the PSF, so the risk misses them. Over varied pictures, blurs and
# noise levels, they cost about this much.
_UNSEEN_RISK = {"tv": 0.015, "hybrid": 0.003}
# Nor does it see the contrast that TV takes from sharp edges, so it asks for too much of it.
_TV_SHARE = 0.75
# With fewer pixels, the risk estimate is noisier than the first guess.
_FEWEST_PIXELS = 400
_FIRST_STEPS, _NEXT_STEPS = 40, 18
# What a fit leaves unexplained, relative to the noise: at a good τ; at most, if the PSF and the
# noise are right; and where they are plainly not.
_USUAL_MISFIT, _DOUBTFUL_MISFIT, _WRONG_MISFIT = 0.55, 1.2, 2.0
# In doubt, τ stays above this share of the first guess. Less would fit the PSF's error.
_LEAST_SHARE = 0.2
_DICTIONARY_OVER_TV = 2.0


def choose(
    problem: Problem, crops: Array, settings: DeconvolutionSettings, notes: list[str]
) -> DeconvolutionSettings:
    """Return the settings with a prior, its parameters and τ. A given τ does not sway the prior."""
    if settings.prior != "auto" and settings.tau != "auto":
        return guess(problem, crops, settings)
    if settings.prior in DICTIONARIES:
        # A search would cost several runs, and end near this.
        tv = choose(problem, crops, settings.model_copy(update={"prior": "tv"}), notes)
        return settings.model_copy(update={"tau": _DICTIONARY_OVER_TV * float(tv.tau)})
    names = _candidates(problem, crops) if settings.prior == "auto" else [settings.prior]
    open_settings = (settings.model_copy(update={"prior": name, "tau": "auto"}) for name in names)
    guesses = [guess(problem, crops, each) for each in open_settings]
    best, tau = guesses[0], float(guesses[0].tau)
    if np.isfinite(crops).sum() >= _FEWEST_PIXELS and problem.spectrum.noise:
        best, tau = _least_risk(Trials(problem, crops), guesses, notes)
    return best.model_copy(update={"tau": tau if settings.tau == "auto" else settings.tau})


def _candidates(problem: Problem, crops: Array) -> list[str]:
    black = np.nanmedian(crops) - problem.background < problem.spectrum.noise
    return [*_CANDIDATES, "sparse"] if black and problem.nonnegative else list(_CANDIDATES)


def _least_risk(
    trials: Trials, guesses: list[DeconvolutionSettings], notes: list[str]
) -> tuple[DeconvolutionSettings, float]:
    if guesses[0].prior == RICHARDSON_LUCY:
        checkpoint("Choosing the number of steps")
        return guesses[0], 1 / _best_step(trials, guesses[0])
    results: list[tuple[float, DeconvolutionSettings, float]] = []
    for settings in guesses:
        checkpoint(f"Choosing τ for {settings.prior}")
        tau, risk, misfit = _search(trials, settings)
        if not results and misfit > _WRONG_MISFIT and settings.prior != "sparse":
            # The risk would reward fitting the model's error, so that error is counted as noise.
            notes.append("The PSF and the noise do not fully explain the image, so τ is cautious.")
            return settings, float(settings.tau) * min(math.sqrt(misfit / _USUAL_MISFIT), 4)
        results.append((risk + _UNSEEN_RISK.get(settings.prior, 0), settings, tau))
    return min(results, key=lambda each: each[0])[1:]


def _search(trials: Trials, settings: DeconvolutionSettings) -> tuple[float, float, float]:
    """Return a prior's best τ, its risk, and the least misfit that any trial reached."""
    run, misfits = trials.start(settings), []
    # Student's t begins with the steps of TV.
    run.solve(_FIRST_STEPS * (3 if settings.prior == "student" else 1))
    least = _LEAST_SHARE * run.tau

    def risk(tau: float) -> float:
        run.tau = tau
        value, misfit = trials.risk(run.solve(_NEXT_STEPS).estimate)
        misfits.append(misfit)
        return value

    tau, value, _ = search(risk, run.tau)
    tau *= _TV_SHARE if settings.prior == "tv" else 1
    return max(tau, least * (min(misfits) > _DOUBTFUL_MISFIT)), value, min(misfits)


def _best_step(trials: Trials, settings: DeconvolutionSettings) -> int:
    run, risks, best = trials.start(settings), {}, 0
    while run.iterations < min(settings.max_iter, 2 * best + 6):
        run.solve(min(run.iterations // 4 + 1, settings.max_iter - run.iterations))
        risks[run.iterations] = trials.risk(run.estimate)[0]
        best = min(risks, key=risks.__getitem__)
    return best
