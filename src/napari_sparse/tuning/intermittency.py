"""Where a plane's eddies are strong, and how far each vector is to be trusted.

The symbols are those of `solvers.kriging`. The likelihood is greatest where the estimate of each
band's wᵍ has the power that the model expects, so each gain's square is multiplied by the local
ratio of the two (MacKay 1992). The expectation comes from a random field that is drawn from the
model and solved beside the data. Two damped rounds leave the gains smooth.

The likelihood has heavy tails: a vector that its neighbours do not predict is given as much
further variance as makes it plausible, and so loses its own weight.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.priors.eddies import BANDS, SIZES, Process
from napari_sparse.solvers.kriging import Covariance, Weights, blurred
from napari_sparse.solvers.neighbours import Neighbours

_ROUNDS, _TOL = 2, 0.15
# MacKay's update falls short, so its ratio is raised to this power, and kept within this factor.
_OVERSHOOT, _MOST_CHANGE = 1.4, 16
# In degrees of freedom: the weight of the present gain against the evidence for another.
_DAMPING = 2.0
# A gain is even over this many of its band's eddies.
_REACH = 1.6
# The mean squared error of prediction, in variances, at which the tail of the likelihood starts.
_TAIL = 3.0
# A wall bends the field with this many times the median power, over at least this many windows.
_SHARP, _LONG = 100.0, 5
_ERROR_DRAWS = 4
# The noise beside a window that failed, over that which its neighbours show.
_UNSEEN = 1.5


def adapt(
    process: Process, data: Array, grid: Neighbours, fluid: Array, steps: Sequence[float]
) -> Process:
    """Return the statistics of one plane, fitted point by point. `data` has a mean of 0."""
    known = grid.known
    least, rng = max(process.spectrum.window, 2), np.random.default_rng(0)
    widths = np.array([max(_REACH * SIZES[band][0], least) / np.array(steps) for band in BANDS])
    if process.spectrum.window > 1 and (failed := fluid & ~known).any():
        process = _beside_failures(process, data, grid, failed, steps)
    free = ~walls(data, known / process.level**2, process.spectrum.window)
    for _ in range(_ROUNDS):
        process = _discount(process, data, grid, free, steps)
        covariance = Covariance(process, grid, steps)
        weights = (
            Weights(covariance, np.array([data, *covariance.draw(1, rng)[1]])).solve(_TOL).found
        )
        strengths = covariance.strengths(weights)[..., : known.shape[0], : known.shape[1]]
        seen, drawn = np.square(strengths).sum(axis=2)
        process = replace(process, gains=_updated(seen, drawn, process.gains, widths))
    return _discount(process, data, grid, free, steps)


def walls(values: Array, weights: Array, window: float) -> Array:
    """Return the long lines in a plane, or a stack of them, across which the flow jumps.

    No sum of eddies follows those, and their vectors must not be taken for wild ones.
    """
    power = np.zeros(weights.shape)
    for axis in -2, -1:
        trust = ndimage.minimum_filter1d(weights, 3, axis, mode="constant")
        bend = ndimage.correlate1d(values, [1, -2, 1], axis)
        power = np.maximum(power, trust * np.sum(bend**2, axis=0))
    sharp = power > _SHARP * np.median(power[power > 0]) if power.any() else power > 0
    plane = np.pad(
        np.ones((1,) * (power.ndim - 2) + (3, 3)), [(1, 1)] * (power.ndim - 2) + [(0, 0)] * 2
    )
    lines = ndimage.label(ndimage.maximum_filter(sharp, 3, axes=(-2, -1)), plane)[0]
    long = [
        max(lines[box].shape) > _LONG * max(window, 2) + 2 for box in ndimage.find_objects(lines)
    ]
    return np.array([False, *long])[lines]


def error_variances(covariance: Covariance) -> Array:
    """Return those of the expected H·f and f, found by solving random fields of the model."""
    flows, measured = covariance.draw(_ERROR_DRAWS, np.random.default_rng(1))
    weights = Weights(covariance, measured).solve(_TOL)
    errors = np.array([weights.flow(share) - covariance.image(flows, share) for share in (0, 1)])
    squares = np.square(errors).mean(axis=1)
    # The components differ in their level, and share its pattern over the plane.
    levels = squares[..., covariance.grid.known].mean(axis=-1)[..., None, None] + 1e-30
    return levels * ndimage.gaussian_filter(
        (squares / levels).mean(1, keepdims=True), 1, axes=(2, 3)
    )


def _beside_failures(
    process: Process, data: Array, grid: Neighbours, failed: Array, steps: Sequence[float]
) -> Process:
    """Raise the noise of windows that overlap one that failed, as far as the data bear out.

    They lack the same particles. Their errors are alike, so neighbours show only a part of them.
    """
    window, known = process.spectrum.window, grid.known
    # What is wider than a few windows is a mask or a shadow, and the flow beside it may be sound.
    failed = failed & ~ndimage.grey_opening(failed, int(3 * window) | 1)
    near = ndimage.gaussian_filter(failed.astype(np.float32), window / 2)
    power = np.mean(Covariance(process, grid, steps).left_out(data)[0] ** 2, axis=0)
    rates = np.append(0, np.geomspace(0.5, 16, 31)).astype(np.float32)
    factors = (1 + rates[:, None] * near[known]) ** 2
    # Noise that is stronger everywhere says nothing of the failures.
    factors *= np.maximum(np.mean(power / factors, axis=1, keepdims=True), 1)
    rate = rates[np.argmin(np.sum(power / factors + np.log(factors), axis=1))]
    return replace(process, level=process.level * (1 + _UNSEEN * rate * near))


def _updated(seen: Array, drawn: Array, gains: Array, widths: Array) -> Array:
    """Return the bands' next gains, from the powers that the data and the random field give."""
    areas = 4 * np.pi * widths.prod(axis=1, dtype=np.float32)[:, None, None]
    found, expected = (
        blurred(np.array([seen, blurred(drawn, 2 * widths)]) * gains**2, widths) * areas
    )
    change = ((found + _DAMPING) / (expected + _DAMPING)) ** _OVERSHOOT
    return gains * np.sqrt(change.clip(1 / _MOST_CHANGE, _MOST_CHANGE))


def _discount(
    process: Process, data: Array, grid: Neighbours, free: Array, steps: Sequence[float]
) -> Process:
    """Give further variance to those vectors in the mask `free` that are not as predicted."""
    errors, variances = Covariance(process, grid, steps).left_out(data)
    excess = np.zeros(grid.known.shape, np.float32)
    usual = np.mean(variances / process.spectrum.noise[:, None], axis=0)
    excess[grid.known] = usual * np.maximum(np.mean(errors**2, axis=0) / _TAIL - 1, 0)
    return replace(process, excess=excess * free)
