"""A field as a measurement for `tuning`, and the estimates of error that choices are made by."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, Self

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, inner
from napari_sparse.methods.flow.field import NOISELESS, Field
from napari_sparse.methods.flow.priors import QUADRATIC, Prior, filled
from napari_sparse.operators.fourier import Periodic
from napari_sparse.priors.eddies import shared_noise
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.measurement import Measurement
from napari_sparse.tuning.noise.vectors import noisy_points
from napari_sparse.tuning.risk import Stein, solve_in_step
from napari_sparse.tuning.samples import fitting_shape, typical_boxes
from napari_sparse.tuning.search import Found, search

# Automatic choices are made on about this many vectors, in at most so many times as many grid
# points and so many frames.
_SAMPLE, _SPARSEST, _SAMPLE_FRAMES = 18_000, 3.5, 8
_TRIAL_GAP, _TRIAL_STEPS = 0.01, 150
# One probe is as uncertain as the estimate itself, so a small field, which is cheap, gets more.
_MOST_PROBES, _PROBED_VALUES = 3, 20_000
_HIDDEN_SHARE = 0.12
_ENOUGH_HIDDEN, _MOST_FOLDS = 4000, 8
_TIME_WEIGHTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)


class Observed(Measurement):
    """A field whose estimates predict it as they are. Priors are `Prior` or `Blend`."""

    def __init__(self, field: Field) -> None:
        self.field, self.data = field, field.values
        levels = field.noise * np.reshape(field.balance, (-1, *(1,) * field.domain.ndim))
        self.variance = (levels**2 / np.where(field.weights, field.weights, 1)).astype(np.float32)

    def predict(self, x: Array) -> Array:
        """Return x."""
        return x

    def solver(self, prior: Any, tau: float, tol: float) -> Run:
        """Start the prior's own solver."""
        run: Run = prior.start(self.field, tau, tol)
        return run

    def with_data(self, data: Array) -> Self:
        """Return the same measurement with other vectors."""
        other = super().with_data(data)
        other.field = replace(self.field, values=data)
        return other

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """Return noise that is correlated as the windows make it, where the field has any."""
        field, ndim = self.field, len(self.field.steps)
        noise = rng.choice(np.array([-1, 1], np.float32), self.data.shape)
        if field.window > 1:
            basis = Periodic(noise.shape[-ndim:])
            noise = basis.filter(noise, np.sqrt(shared_noise(basis.shape, field.window)))
        noise *= np.sqrt(self.variance) * noisy_points(field.values, field.weights, ndim)
        return noise

    def weigh(self, errors: Array) -> Array:
        """Return errors in local noise levels, with all components in the same unit."""
        return errors * (np.sqrt(self.field.weights) / np.float32(self.field.noise))


class Trials(Stein[Observed]):
    """Stein's risk of a field's priors. Their answers are a solution for each measurement.

    The field may be a part of a `whole`, for which the answers are to hold.

    Attributes
    ----------
    count
        The number of independent values in the noise.
    """

    def __init__(self, field: Field, whole: Field | None = None) -> None:
        probes = min(max(_PROBED_VALUES // field.values.size, 1), _MOST_PROBES)
        super().__init__(Observed(field), probes)
        self.field = field
        shapes = (each.domain.shape[field.series :] for each in (field, whole or field))
        sides = zip(*shapes, field.steps, strict=True)
        self._side = min((n * step for n, full, step in sides if n < full), default=math.inf)
        noisy = np.count_nonzero(noisy_points(field.values, field.weights, len(field.steps)))
        self.count = max(len(field.values) * noisy / field.window ** len(field.steps), 1)

    def tune(self, prior: Prior, tau: float, *, fixed: bool = False) -> tuple[Found, Any]:
        """Return the τ of least risk, looked for from `tau` unless `fixed`, with its answers."""
        # A spline halves the period 2π·(2τ)^(1/2n), at the order n. A part cannot show what a
        # longer one than itself would do to the whole: a polynomial fits any bit of an eddy.
        cutoff = (self._side / (2 * math.pi)) ** (2 * prior.order) / 2
        most = cutoff if prior.name in QUADRATIC else math.inf
        tau = min(tau, most)
        runs = [trial(prior, each.field, tau) for each in self.measurements]

        def solve(tau: float) -> Any:
            return np.array(solve_in_step(runs, min(tau, most), _TRIAL_STEPS))

        found = Found(tau)
        if not fixed and self.field.noise > NOISELESS:
            factor, trials = (2.0 + prior.order, 14) if prior.name in QUADRATIC else (1.7, 7)
            found = search(lambda t: self.risk(solve(t)), tau, factor=factor, max_trials=trials)
        runs[0].tol /= 2
        return found._replace(value=min(found.value, most)), solve(found.value)


def trial(prior: Prior, field: Field, tau: float) -> Run:
    """Return a solver whose tolerance is just enough to judge it by."""
    if prior.name in QUADRATIC:
        return prior.start(field, tau, min(max(0.03 * field.noise, 1e-3), 5e-3))
    return prior.start(field, tau, 2e-3 if prior.name == "eddies" else _TRIAL_GAP)


def predict(prior: Prior, field: Field, tau: float) -> Array:
    """Return a trial's estimate."""
    return trial(prior, field, tau).solve(_TRIAL_STEPS).estimate


def sample(field: Field, budget: int = _SAMPLE) -> Field:
    """Return the field, or where it is large a part of it that is typical of its detail.

    Detail is where priors differ: the fast core of a wide vessel would hide that it has walls.
    """
    budget = int(budget * min(field.domain.size / np.count_nonzero(field.weights), _SPARSEST))
    if field.domain.size <= budget:
        return field
    shape = field.domain.shape
    size = fitting_shape(
        (min(shape[0], _SAMPLE_FRAMES), *shape[1:]) if field.series else shape, budget
    )
    space = range(-len(field.steps), 0)
    smooth = ndimage.uniform_filter(field.values, 5, axes=space)
    smooth -= ndimage.uniform_filter(smooth, 9, axes=space)
    detail = np.where(field.weights > 0, np.einsum("c...,c...->...", smooth, smooth), np.nan)
    return field.crop(typical_boxes(shape, detail.__getitem__, size)[0])


def folds(field: Field, depth: float) -> Iterator[tuple[Field, Array]]:
    """Yield copies of the field with gaps about `depth` deep cut into them, and those gaps."""
    shape, trusted = field.domain.shape, field.weights > 0
    sides = [max(1, min(round(3 * depth - 2), n // 3)) for n in shape]
    if field.series:
        sides[0] = 1
    lines = np.ix_(*(np.arange(n) // side for n, side in zip(shape, sides, strict=True)))
    blocks = np.ravel_multi_index(tuple(np.broadcast_arrays(*lines)), shape)
    order = np.random.default_rng(0).permutation(np.unique(blocks[trusted]))
    each = math.ceil(_HIDDEN_SHARE * len(order))
    total = 0
    for fold in range(min(_MOST_FOLDS, len(order) // each) if len(order) > 1 else 0):
        hidden = trusted & np.isin(blocks, order[fold * each : (fold + 1) * each])
        yield filled(field.without(hidden), 1), hidden
        total += int(hidden.sum())
        if total > _ENOUGH_HIDDEN:
            return


def choose_time_weight(field: Field) -> float:
    """Return the coupling of frames under which a spline best predicts hidden vectors."""
    lacks_frame = len(_measured_frames(field)) < len(field.weights)
    field, weights = sample(field), _TIME_WEIGHTS[lacks_frame:]
    spline, tau, best = Prior("smooth", 2), 0.3, (math.inf, weights[0])
    for rest, hidden in islice(folds(field, 1), 1):
        # A frame without any vector can only be filled from the others, so that is tried too.
        if lacks_frame and len(frames := _measured_frames(rest)) > 2:
            middle = frames[len(frames) // 2]
            hidden[middle] = field.weights[middle] > 0
            rest = field.without(hidden)
        for weight in weights:
            run = trial(spline, replace(rest, time_weight=weight), tau)

            def error(tau: float, run: Run = run, hidden: Array = hidden) -> float:
                run.tau = tau
                miss = (run.solve(_TRIAL_STEPS).estimate - field.values)[:, hidden]
                return inner(miss, miss * field.weights[hidden])

            tau, least, _ = search(error, tau, factor=4, max_trials=5)
            if least >= best[0]:
                break
            tau, best = max(tau, 0.01), (least, weight)
    return best[1]


def _measured_frames(field: Field) -> Array:
    return np.flatnonzero(field.weights.reshape(len(field.weights), -1).any(axis=1))
