"""The automatic choices of phase retrieval: the model, the prior and τ."""

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.phase.linear import LinearProblem
from napari_sparse.methods.phase.planes import Planes
from napari_sparse.operators.fourier import Mirrored
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.solvers.regularised import regularised, stencil_for
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.search import search

_SAMPLE_SIDE = 256
_STEPS_PER_TRIAL = 20
_PROBE = 0.2
_WELL_SEEN = 0.3
# Where the search starts, in units of the noise variance.
_FIRST_TAU = {"tikhonov": 100.0, "tv": 15.0, "hessian": 20.0}
# The Hessian prior does nothing against clouds of noise, so it competes only where their
# variance is below this share of the phase's, or TV does harm.
_FAINT_CLOUDS = 0.015
_CLOUDS = 1 / 32  # cycles per pixel
# Removing the clouds moves the large scales by their variance. Beyond this many times that, the
# prior has done more harm than the noise.
_LARGEST_MOVE = 2.2
# On a smooth phase TV flattens real slopes along with the clouds, so it is given less weight.
_ON_SMOOTH = 0.5


def linear_run(
    problem: LinearProblem,
    prior: str,
    start: Array,
    tau: float,
    tol: float,
    epsilon: float | None = None,
) -> Run:
    """Start a solver of a linear problem."""
    stencil = stencil_for(prior, (1, 1), periodic=problem.basis.periodic)
    step = DiagonalStep(problem.basis, problem.gram, problem.back, stencil.symbol(problem.basis))
    return regularised(prior, step, stencil, start, tau, tol, epsilon)


def is_nonlinear(planes: Planes) -> bool:
    """Return whether the contrast's second-order terms show, and enough planes can tell so."""
    defocused = np.unique(planes.defocus[planes.defocus != 0])
    return len(defocused) > 1 and planes.contrast() > 0.05 * planes.noise


def explains(misfit: float, planes: Planes) -> bool:
    """Return whether a model with this mean squared residual accounts for the planes."""
    return misfit < 1.5 * planes.noise**2 + 0.03 * planes.contrast()


def shows_fringes(planes: Planes) -> bool:
    """Return whether the CTF of coherent light holds, judged by its first zero.

    In partially coherent light the farthest plane's spectrum does not rise again beyond it.
    """
    far = int(np.argmax(np.abs(planes.defocus)))
    image, variance = planes.intensity[far], planes.noise**2
    opposite = np.flatnonzero(np.isclose(planes.defocus, -planes.defocus[far], rtol=0.05))
    if opposite.size:  # The difference is free of absorption, which would fill the zero in.
        image, variance = image - planes.intensity[opposite[0]], 2 * variance
    basis = Mirrored(image.shape)
    turns = abs(planes.defocus[far]) * basis.squared_frequency() / np.pi
    power = basis.forward(image) ** 2
    zero, lobe = power[np.abs(turns - 1) < 0.06], power[np.abs(turns - 1.4) < 0.15]
    if not (zero.size and lobe.size):
        return bool(turns.max() < 2)
    rise = lobe.mean() - zero.mean()
    return bool(rise > 0.5 * (lobe.mean() - variance) and rise > 5 * zero.mean() / zero.size**0.5)


def choose_prior(problem: LinearProblem, prior: str, lit: Array) -> tuple[str, float]:
    """Return the prior, if it is "auto", and the τ of least estimated risk."""
    checkpoint("Choosing τ")
    pilot = problem.pilot()
    sample = _sample(problem, pilot, lit)
    first = "tv" if prior == "auto" else prior
    tau, risk = _least_risk(sample, first)
    if first == "hessian":
        return first, tau
    # The planes barely show the large scales, so their risk misses what a prior does there.
    clouds, moved = _large_scales(problem, linear_run(problem, first, pilot, tau, 3e-3))
    biased = moved > _LARGEST_MOVE * clouds
    if first == "tv":
        smooth_tau, smooth_risk = _least_risk(sample, "hessian")
        if smooth_risk < risk:
            if prior == "auto" and (biased or clouds < _FAINT_CLOUDS * pilot.var()):
                return "hessian", smooth_tau
            tau *= _ON_SMOOTH
    return first, tau * max(clouds / moved, 0.1) ** 0.8 if biased else tau


def _large_scales(problem: LinearProblem, run: Run) -> tuple[float, float]:
    """Return the variance that noise adds at large scales, and how far the prior moves them."""
    basis, squared = problem.basis, problem.basis.squared_frequency()
    # Near the CTF's zeros the priors fill in, so the response counts as at least its envelope.
    envelope = np.maximum(problem.gram, np.minimum(problem.rising(), 1)).clip(1e-30)
    inverse = ((squared > 0) & (squared < _CLOUDS**2)) / envelope
    spectrum = basis.forward(run.solve(2 * _STEPS_PER_TRIAL).estimate)
    move = basis.inverse((problem.gram * spectrum - problem.back) * inverse)
    return problem.noise**2 * float(inverse.mean()), float(move.var())


def _sample(problem: LinearProblem, pilot: Array, lit: Array) -> LinearProblem:
    """Return the same problem on a lit window with a typical amount of detail."""
    if pilot.size <= 1.5 * _SAMPLE_SIDE**2:
        return problem
    basis, root = problem.basis, np.sqrt(problem.gram)
    size = [min(_SAMPLE_SIDE, length) for length in lit.shape]
    tops, lefts = (
        np.linspace(0, n - m, 6).astype(int) for n, m in zip(lit.shape, size, strict=True)
    )
    windows = [np.s_[a : a + size[0], b : b + size[1]] for a in tops for b in lefts]
    shares = np.array([lit[window].mean() for window in windows])
    windows = [w for w, share in zip(windows, shares, strict=True) if share >= shares.max()]
    explained = root * basis.forward(pilot)
    contrast = basis.inverse(explained)
    detail = np.array([contrast[window].var() for window in windows])
    window = windows[int(np.argmin(np.abs(detail - detail.mean())))]
    residual = basis.inverse(problem.back / root.clip(1e-15) - explained)
    small = Mirrored(size)
    radii = np.sqrt(basis.squared_frequency())
    pitch = 1 / (4 * max(size))
    ring = np.rint(radii / pitch).astype(np.int32).ravel()
    count = np.bincount(ring)
    knots, levels = (
        np.bincount(ring, v.ravel())[count > 0] / count[count > 0] for v in (radii**2, root)
    )
    root = np.interp(small.squared_frequency(), knots, levels).astype(np.float32)
    data = root * small.forward(pilot[window]) + small.forward(residual[window])
    return LinearProblem(small, root**2, root * data, problem.noise)


def _least_risk(problem: LinearProblem, prior: str) -> tuple[float, float]:
    """Minimise Stein's unbiased estimate of the error, and return τ and that risk.

    The error is that of the phase at the frequencies that are well seen, and that of the planes
    at the others, where the phase's own cannot be estimated.
    The degrees of freedom come from a second solve with a little more noise.
    """
    basis, root, noise = problem.basis, np.sqrt(problem.gram), problem.noise
    probe = np.random.default_rng(0).standard_normal(basis.shape, np.float32) * np.float32(noise)
    shaken = problem.back + _PROBE * root * basis.forward(probe)
    weight = 1 / np.sqrt(1 + problem.gram / _WELL_SEEN)
    data = basis.inverse(weight * problem.back / root.clip(1e-15))
    probe, root = basis.filter(probe, weight), weight * root
    first = _FIRST_TAU[prior] * noise**2
    runs = [
        linear_run(each, prior, each.pilot(), first, 1e-4)
        for each in (problem, LinearProblem(basis, problem.gram, shaken, noise))
    ]
    for run in runs:
        run.solve(_STEPS_PER_TRIAL)

    def risk(tau: float) -> float:
        for run in runs:
            run.tau = tau
        fit, other = (basis.filter(run.solve(_STEPS_PER_TRIAL).estimate, root) for run in runs)
        return inner(fit - data, fit - data) + 2 * inner(other - fit, probe) / _PROBE

    return search(risk, first, max_trials=5)[:2]
