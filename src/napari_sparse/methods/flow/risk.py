"""Judging a solver without the truth: Stein's risk estimate, and cross-validation."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, inner
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.noise import noisy_points
from napari_sparse.methods.flow.priors import QUADRATIC, Prior, filled
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.search import search as search_along

NOISELESS = 1e-4
"""Of the field's variation: below this noise level, single precision cannot measure a risk."""

# Automatic choices are made on at most this many grid points, and this many frames.
_SAMPLE, _SAMPLE_FRAMES = 120_000, 8
_TRIAL_GAP, _TRIAL_STEPS = 0.01, 150
# The probe's size in noise levels: small enough for a derivative, large against solvers' errors.
_PROBE = 0.25
# One probe is as uncertain as the estimate itself, so a small field, which is cheap, gets more.
_MOST_PROBES, _PROBED_VALUES = 4, 100_000
_HIDDEN_SHARE = 0.12
_ENOUGH_HIDDEN, _MOST_FOLDS = 4000, 8
_TIME_WEIGHTS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)


class Stein:
    """Stein's unbiased estimate of the squared error, with random probes (Ramani et al. 2008).

    It judges `answers`: what one estimator makes of the data, stacked with what it makes of the
    data with each probe added.
    """

    def __init__(self, field: Field) -> None:
        count = min(max(_PROBED_VALUES // field.values.size, 1), _MOST_PROBES)
        signs = np.random.default_rng(0).choice(
            np.array([-1, 1], np.float32), (count, *field.values.shape)
        )
        if field.grain > 1:
            # A probe must be correlated as the noise is, by windows that overlap.
            space = range(-len(field.steps), 0)
            signs = ndimage.uniform_filter(signs, field.grain, mode="wrap", axes=space)
            signs *= field.grain ** (len(space) / 2)
        noisy = noisy_points(field)
        signs *= noisy
        self.field, self.count = field, len(field.values) * np.count_nonzero(noisy)
        self._root = np.sqrt(field.weights)
        probes = _PROBE * field.noise * signs / np.maximum(self._root, 1e-6)
        self._fields = [field, *(replace(field, values=field.values + each) for each in probes)]
        self._signs = signs * self._root / (_PROBE * field.noise * count)

    def misfit(self, answers: Array) -> Array:
        """Return the residual in noise levels."""
        return (answers[0] - self.field.values) * self._root / self.field.noise

    def freedom(self, answers: Array) -> float:
        """Return the estimator's degrees of freedom."""
        return inner(self._signs, answers[1:] - answers[0])

    def risk(self, answers: Array) -> float:
        """Return the squared error, in units of the noise's variance."""
        misfit = self.misfit(answers)
        return inner(misfit, misfit) + 2 * self.freedom(answers) - self.count

    def tune(self, prior: Prior, tau: float, *, search: bool = True) -> tuple[float, Array]:
        """Return the τ of least risk, looked for from `tau`, with its answers."""
        runs = [trial(prior, field, tau) for field in self._fields]

        def solve(tau: float) -> Array:
            for run in runs:
                run.tau = tau
            runs[0].solve(_TRIAL_STEPS)
            # The same number of steps leaves the same error in all, which then cancels.
            for run in runs[1:]:
                while run.iterations < runs[0].iterations:
                    run.step()
            return np.array([run.estimate for run in runs])

        if search and self.field.noise > NOISELESS:
            factor, trials = (2.0 + prior.order, 14) if prior.name in QUADRATIC else (1.7, 7)
            tau, *_ = search_along(
                lambda t: self.risk(solve(t)), tau, factor=factor, max_trials=trials
            )
        runs[0].tol /= 2
        return tau, solve(tau)


def trial(prior: Prior, field: Field, tau: float) -> Run:
    """Return a solver whose tolerance is just enough to judge it by."""
    if prior.name in QUADRATIC:
        return prior.start(field, tau, min(max(0.03 * field.noise, 1e-3), 5e-3))
    return prior.start(field, tau, _TRIAL_GAP)


def predict(prior: Prior, field: Field, tau: float) -> Array:
    """Return a trial's estimate."""
    return trial(prior, field, tau).solve(_TRIAL_STEPS).estimate


def sample(field: Field) -> Field:
    """Return the field, or where it is large the part of it in which most goes on."""
    if field.domain.size <= _SAMPLE:
        return field
    size = list(field.domain.shape)
    if field.series:
        size[0] = min(size[0], _SAMPLE_FRAMES)
    while math.prod(size) > _SAMPLE:
        size[int(np.argmax(size))] -= 1
    speed = np.linalg.norm(field.values, axis=0)
    activity = ndimage.uniform_filter((1 + speed) * (field.weights > 0), size, mode="constant")
    centre = np.unravel_index(activity.argmax(), activity.shape)
    corner = np.clip(centre - np.array(size) // 2, 0, np.subtract(activity.shape, size))
    return field.crop(tuple(slice(low, low + n) for low, n in zip(corner, size, strict=True)))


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

            tau, least, _ = search_along(error, tau, factor=4, max_trials=5)
            if least >= best[0]:
                break
            tau, best = max(tau, 0.01), (least, weight)
    return best[1]


def _measured_frames(field: Field) -> Array:
    return np.flatnonzero(field.weights.reshape(len(field.weights), -1).any(axis=1))
