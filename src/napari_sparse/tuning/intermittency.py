"""Where a plane's eddies are strong, and how far each vector is to be trusted.

The symbols are those of `solvers.kriging`. The likelihood is greatest where the estimate of each
band's wᵍ has the power that the model expects, so each gain's square is multiplied by the local
ratio of the two (MacKay 1992). The expectation comes from a random field that is drawn from the
model and solved beside the data. A few damped rounds leave the gains smooth.

The likelihood has heavy tails: a vector that its neighbours do not predict is given as much
further variance as makes it plausible, and so loses its own weight.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.priors.eddies import SIZES
from napari_sparse.solvers.kriging import BANDS, Covariance, Process, Weights

_ROUNDS, _TOL = 3, 0.15
# In degrees of freedom: the weight of the present gain against the evidence for another.
_DAMPING = 2.0
# A gain is even over this many of its band's eddies.
_REACH = 1.6
# The mean squared error of prediction, in variances, at which the tail of the likelihood starts.
_TAIL = 2.0
# A wall bends the field with this many times the median power, over at least this many windows.
_SHARP, _LONG = 100.0, 5
_ERROR_DRAWS = 6
# The noise beside a window that failed, over that which its neighbours show.
_UNSEEN = 1.5


def adapt(
    process: Process, data: Array, known: Array, fluid: Array, steps: Sequence[float]
) -> Process:
    """Return the statistics of one plane, fitted point by point. `data` has a mean of 0."""
    least, rng = max(process.spectrum.window, 2), np.random.default_rng(0)
    widths = [max(_REACH * SIZES[band][0], least) / np.array(steps) for band in BANDS]
    if process.spectrum.window > 1 and (failed := fluid & ~known).any():
        process = _beside_failures(process, data, known, failed, steps)
    free = ~walls(data, known / process.level**2, process.spectrum.window)
    for _ in range(_ROUNDS):
        process = _discount(process, data, known, free, steps)
        covariance = Covariance(process, known, steps)
        weights = Weights(covariance, np.array([data, *covariance.draw(1, rng)[2]])).solve(_TOL)
        strengths = covariance.strengths(weights)[..., : known.shape[0], : known.shape[1]]
        bands = zip(*np.square(strengths).sum(axis=2), process.gains, widths, strict=True)
        process = replace(process, gains=np.array([_updated(*band) for band in bands]))
    return _discount(process, data, known, free, steps)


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


def posterior(process: Process, data: Array, known: Array, steps: Sequence[float]) -> Array:
    """Return the expected H·f and f, and the variances of their errors, found on random fields."""
    covariance, rng = Covariance(process, known, steps), np.random.default_rng(1)

    def estimates(measured: Array) -> Array:
        weights = Weights(covariance, measured)
        weights.solve(_TOL / 2)
        return np.concatenate([weights.flow(0), weights.flow(1)])

    squares = np.zeros((2, *data.shape))
    for _ in range(_ERROR_DRAWS):
        blurred, sharp, measured = covariance.draw(1, rng)
        squares += (estimates(measured) - np.concatenate([blurred, sharp])) ** 2
    variances = ndimage.gaussian_filter(squares / _ERROR_DRAWS, 1, axes=(-2, -1))
    return np.concatenate([estimates(data[None]), variances])


def _beside_failures(
    process: Process, data: Array, known: Array, failed: Array, steps: Sequence[float]
) -> Process:
    """Raise the noise of windows that overlap one that failed, as far as the data bear out.

    They lack the same particles. Their errors are alike, so neighbours show only a part of them.
    """
    window = process.spectrum.window
    # What is wider than a few windows is a mask or a shadow, and the flow beside it may be sound.
    failed = failed & ~ndimage.grey_opening(failed, int(3 * window) | 1)
    near = ndimage.gaussian_filter(failed.astype(np.float32), window / 2)
    power = np.mean(Covariance(process, known, steps).left_out(data, known)[0] ** 2, axis=0)
    rates, beside = np.append(0, np.geomspace(0.5, 16, 31)), near[known] > 0.01
    usual = max(power[~beside].mean(), 1) if not beside.all() else 1
    factors = (1 + rates[:, None] * near[known][beside]) ** 2
    rate = rates[np.argmin(np.sum(power[beside] / usual / factors + np.log(factors), axis=1))]
    return replace(process, level=process.level * (1 + _UNSEEN * rate * near))


def _updated(seen: Array, drawn: Array, gain: Array, width: Array) -> Array:
    """Return a band's next gain, from the power that the data and the random field give it."""
    pair = np.array([seen, ndimage.gaussian_filter(drawn, 2 * width, truncate=3)]) * gain**2
    sums = ndimage.gaussian_filter(pair, (0, *width), truncate=3) * 4 * np.pi * width.prod()
    return gain * np.sqrt((sums[0] + _DAMPING) / (sums[1] + _DAMPING)).clip(1 / 3, 3)


def _discount(
    process: Process, data: Array, known: Array, free: Array, steps: Sequence[float]
) -> Process:
    """Give further variance to those vectors in the mask `free` that are not as predicted."""
    errors, variances = Covariance(process, known, steps).left_out(data, known)
    excess = np.zeros(known.shape, np.float32)
    usual = np.mean(variances / process.spectrum.noise[:, None], axis=0)
    excess[known] = usual * np.maximum(np.mean(errors**2, axis=0) / _TAIL - 1, 0)
    return replace(process, excess=excess * free)
