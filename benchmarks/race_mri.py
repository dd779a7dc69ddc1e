"""MRI against SigPy, on the same objective."""

import time
from functools import partial

import numpy as np

from benchmarks.common import real_data, table
from napari_sparse.methods.mri import METHOD
from napari_sparse.methods.mri.coils import calibration_region, estimate_sensitivities
from napari_sparse.simulate import mri
from napari_sparse.simulate.measures import add_noise

try:
    import sigpy
    import sigpy.mri
except ImportError:
    sigpy = None

WITHIN = 1e-3
PATIENCE = 6.0
"""Seconds that one set-up of a peer is given."""


class Problem:
    """½‖M·F(S·x) − y‖² + τ·TV(x) with the automatic τ, and its minimum."""

    def __init__(self, name, kspace, maps):
        self.name, self.kspace, self.maps = name, kspace, maps
        self.mask = (kspace != 0).any(0)
        self.inputs = {"sensitivities": maps} if len(maps) > 1 else {}
        run = METHOD.start(kspace, METHOD.settings.create({"tol": 0}), self.inputs)
        self.tau = run.tau
        self.minimum = self.cost(run.solve(400).estimate)

    def cost(self, x):
        misfit = self.mask * mri.to_kspace(self.maps * x) - self.kspace
        steps = np.hypot(*(np.abs(np.roll(x, -1, axis) - x) for axis in (0, 1)))
        return np.sum(np.abs(misfit) ** 2, dtype=float) / 2 + self.tau * steps.sum(dtype=float)


def turned(array):
    """Turn an image or k-space by 180° about index n // 2: SigPy's differences are backward."""
    shift = [1 - length % 2 for length in array.shape[-2:]]
    return np.ascontiguousarray(np.roll(array[..., ::-1, ::-1], shift, (-2, -1)))


def ours(problem):
    settings = METHOD.settings.create({"tau": problem.tau, "tol": 0})
    run = METHOD.start(problem.kspace, settings, problem.inputs)
    return run.step, lambda: run.estimate


def theirs(problem, **options):
    """Set SigPy up as its TotalVariationRecon does, but with the isotropic norm."""

    class GroupShrink(sigpy.prox.Prox):
        def _prox(self, alpha, v):
            size = np.sqrt(np.sum(v.real**2 + v.imag**2, axis=0)) + np.float32(1e-30)
            return v * np.maximum(1 - np.float32(alpha * problem.tau) / size, 0)

    weights, kspace = turned(problem.mask).astype(np.float32), turned(problem.kspace)
    encode = sigpy.mri.linop.Sense(turned(problem.maps), weights=weights)
    gradient = sigpy.linop.FiniteDifference(encode.ishape)
    options |= {"G": gradient, "proxg": GroupShrink(gradient.oshape), "show_pbar": False}
    app = sigpy.app.LinearLeastSquares(encode, kspace, x=encode.H(kspace), **options)
    return app.alg.update, lambda: turned(app.x)


def race(problem, solver, patience=PATIENCE):
    """Return the seconds until the target or the patience is reached, the steps, and the excess."""
    start = time.perf_counter()
    step, estimate = solver(problem)
    elapsed, steps, excess = time.perf_counter() - start, 0, np.inf
    while excess > WITHIN and elapsed < patience:
        start = time.perf_counter()
        step()
        elapsed += time.perf_counter() - start
        steps += 1
        excess = problem.cost(estimate()) / problem.minimum - 1
    return elapsed, steps, excess


def best_of(problem, set_ups):
    """Race each set-up, giving up on it once it is slower than the best so far."""
    best, patience = None, PATIENCE
    for label, options in set_ups.items():
        elapsed, steps, excess = race(problem, partial(theirs, **options), patience)
        entry = max(excess, WITHIN), elapsed, steps, label
        best = min(best or entry, entry)
        if excess <= WITHIN:
            patience = min(patience, elapsed)
    return best


def rows(problem):
    race(problem, ours)
    mine, steps, _ = race(problem, ours)
    yield [problem.name, "napari-sparse", steps, 1e3 * mine / steps, f"{mine:.2f}", ""]
    # ‖A‖² + ‖∇‖² ≤ 9, which spares SigPy its power iteration.
    primal_dual = {f"σ = {s}": {"sigma": s, "tau": 1 / (9 * s)} for s in (0.03, 0.01, 0.1, 0.3)}
    admm = {
        f"ρ = {rho}, {count} CG": {"solver": "ADMM", "rho": rho, "max_cg_iter": count}
        for count in (3, 2, 6)
        for rho in (0.1, 0.03, 0.01, 0.3)
    }
    for name, set_ups in ("primal-dual", primal_dual), ("ADMM", admm):
        excess, elapsed, steps, label = best_of(problem, set_ups)
        over = "> " * bool(excess > WITHIN)
        times = 1e3 * elapsed / steps, f"{over}{elapsed:.2f}", f"{over}{elapsed / mine:.1f}"
        yield [problem.name, f"SigPy {name}, {label}", steps, *times]


def report():
    if sigpy is None:
        return "## MRI against SigPy\n\nNot measured: SigPy is not installed.\n"
    kspace = add_noise(mri.to_kspace(mri.brain_phantom()), 30) * mri.radial_mask(256, 35)
    problems = [Problem("Phantom, 35 lines", kspace[None], np.ones((1, 256, 256), np.complex64))]
    if folder := real_data("mri-sigpy"):
        kspace = np.load(folder / "cartesian_ksp.npy")
        centre = kspace[:, *calibration_region(kspace[0] != 0)]
        maps = estimate_sensitivities(centre, kspace.shape[1:])
        problems.append(Problem("Real brain, 8 coils", kspace, maps))
    header = ["Data", "Solver", "Steps", "ms per step", "Seconds to 0.1%", "Times ours"]
    return f"""## MRI against SigPy

The time, set-up included, until the same isotropic TV objective is within 0.1% of its minimum, from
the zero-filled image, with the same τ and coil maps, in complex64.
SigPy {sigpy.__version__} runs each of its two solvers with the best of 4 to 12 set-ups; ours is
not tuned.

{table(header, [row for problem in problems for row in rows(problem)])}
"""


if __name__ == "__main__":
    print(report())
