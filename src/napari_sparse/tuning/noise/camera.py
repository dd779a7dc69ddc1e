"""The camera's noise, estimated from detail finer than the PSF lets through."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.tuning.samples import some_rows

_FEWEST_SAMPLES = 200
# A squared difference this many times its expected value is structure or a hot pixel.
_OUTLIER = 25
# Neighbouring differences overlap: about this many count as one independent sample.
_OVERLAP = 8
# Photon noise is assumed once the variance grows by this factor from dark to bright.
_GROWTH = 1.5
# Noise that is cut off is black in one of this share of all pairs of neighbours, or more.
_SPECKLED = 0.05


@dataclass(frozen=True)
class Camera:
    """Noise of variance ``read_noise² + gain·(brightness − offset)``; Gaussian has no gain."""

    gain: float
    offset: float
    read_noise: float

    @property
    def zero(self) -> float:
        """The level above which the image, read noise included, varies as photon counts do."""
        return self.offset - self.read_noise**2 / self.gain

    def averaged(self, pixels: int) -> "Camera":
        """Return the noise in the mean of that many pixels."""
        return Camera(self.gain / pixels, self.offset, self.read_noise / pixels**0.5)

    def variance(self, image: Array) -> Array:
        """Return the variance of each pixel, estimated from the pixel itself."""
        if self.gain:
            return self.gain * (image.astype(np.float64) - self.zero).clip(0)
        return np.full(image.shape, self.read_noise**2)


@dataclass(frozen=True)
class _Line:
    """The variance as a straight line over the brightness, with its standard errors."""

    slope: float
    intercept: float
    slope_error: float = math.inf
    intercept_error: float = math.inf


def photon_camera(
    crops: Array,
    gain: float | None = None,
    offset: float | None = None,
    read_noise: float | None = None,
    *,
    sure: bool = False,
) -> Camera | None:
    """Return the camera, with what is not given estimated from crops along a first axis.

    Unless a gain is given or the caller is `sure`, it is None if the noise is not Poisson's.
    """
    if gain is not None and offset is not None and read_noise is not None:
        return Camera(gain, offset, read_noise)
    brightness, squares = _samples(crops, 4)
    line = _fit(brightness, squares)
    if not sure and gain is None and not _grows(crops, line, brightness, squares):
        return None
    darkest, mean = float(np.quantile(brightness, 0.001)), float(brightness.mean())
    variance = max(line.intercept + line.slope * mean, 0)
    if gain is not None:
        # The dark pixels tell most about what is left beside the photons.
        weights = (line.intercept + line.slope * brightness).clip(variance / 30 or 1) ** -2
        rest = float(np.average(squares - gain * brightness, weights=weights))
        line = _Line(gain, rest, 0, math.sqrt(2 * _OVERLAP / weights.sum()))
    elif line.slope < 4 * line.slope_error:
        # Too even a brightness to tell gain from offset: all the noise is put down to photons.
        dark = min(darkest, 0) if offset is None else offset
        slope = variance / (mean - dark) if mean > dark else 0
        slope = slope or 1e-6 * (abs(mean) or 1)
        line = _Line(slope, -slope * dark)
    if offset is None:
        clear = -line.intercept > 3 * line.intercept_error
        offset = max(min(-line.intercept / line.slope, darkest), 0) if clear else 0.0
        # An image from which a background was subtracted may be truly negative.
        noise = math.sqrt(max(line.intercept + line.slope * darkest, 0))
        offset = darkest if darkest < -2 * noise else offset
    excess = line.intercept + line.slope * offset
    if read_noise is None:
        read_noise = math.sqrt(excess) if excess > 3 * line.intercept_error else 0.0
    return Camera(line.slope, offset, read_noise)


def finest_variance(crops: Array) -> float:
    """Return the mean variance of the finest detail: the noise, and whatever signal gets there."""
    return float(_samples(crops, 4)[1].mean())


def clipped_at_black(image: Array) -> float:
    """Return the share of the pixels at the lowest value, if the noise is cut off there, or 0.

    They are kept: that the light was no brighter says more than a gap would.
    """
    rows = some_rows(image)
    black = rows == np.fmin.reduce(rows, axis=None)
    if rows.shape[1] < 2 or np.mean(black[:, 1:] != black[:, :-1]) < _SPECKLED:
        return 0.0
    # Counts of single photons thin out from each value to the next; cut-off noise does not.
    counts = np.unique(rows[np.isfinite(rows)], return_counts=True)[1]
    cut = len(counts) > 3 and counts[0] > 4 * counts[1] and 2 * counts[3] > counts[1]
    return float(black.mean()) if cut else 0.0


def _samples(crops: Array, order: int) -> tuple[Array, Array]:
    """Return local means, and squared differences of an even order that estimate the variance."""
    means = detail = crops.astype(np.float64)
    # Each pixel's variance enters a difference with the square of its weight.
    shares = np.array([math.comb(order, i) ** 2 for i in range(order + 1)]) / math.comb(
        2 * order, order
    )
    for axis in range(1, crops.ndim):
        if crops.shape[axis] > 2 * order:
            detail = np.diff(detail, order, axis) / math.comb(2 * order, order) ** 0.5
            means = ndimage.correlate1d(means, shares, axis)
            means = means.take(range(order // 2, means.shape[axis] - order // 2), axis)
    seen = np.isfinite(detail)
    if detail.shape != crops.shape and seen.sum() >= _FEWEST_SAMPLES:
        return means[seen], detail[seen] ** 2
    if order > 2:
        return _samples(crops, order - 2)
    # Too small, or too full of holes: the remaining pixels are taken as one line.
    line = crops[np.isfinite(crops)].astype(np.float64)
    return (line[1:-1], np.diff(line, 2) ** 2 / 6) if line.size > 2 else (line, 0 * line)


def _fit(brightness: Array, squares: Array) -> _Line:
    """Fit the line by reweighted least squares: a squared sample's error grows with its mean."""
    mean = float(squares.mean())
    if len(squares) < _FEWEST_SAMPLES or not mean or np.ptp(brightness) == 0:
        return _Line(0.0, mean)
    expected = np.full_like(squares, mean)
    for attempt in range(6):
        weights = np.where(squares < _OUTLIER * expected if attempt > 1 else True, expected**-2, 0)
        centre = np.average(brightness, weights=weights)
        spread = np.sum(weights * (brightness - centre) ** 2) or math.inf
        slope = np.sum(weights * (brightness - centre) * squares) / spread
        intercept = np.average(squares, weights=weights) - slope * centre
        expected = (intercept + slope * brightness).clip(mean / 30)
    errors = 2 * _OVERLAP * np.array([1 / spread, 1 / weights.sum() + centre**2 / spread])
    return _Line(float(slope), float(intercept), *np.sqrt(errors).tolist())


def _grows(crops: Array, line: _Line, brightness: Array, squares: Array) -> bool:
    """Return whether the variance grows with the brightness in the way of photon noise."""
    dark, bright = np.quantile(brightness, [0.02, 0.995])
    low, high = (line.intercept + line.slope * level for level in (dark, bright))
    if line.slope < 5 * line.slope_error or high < _GROWTH * low:
        return False
    # Rounding errors grow with the brightness too.
    if high < (1e-4 * bright) ** 2:
        return False
    # Noise is white, whereas the specimen's own detail is weaker in differences of higher order.
    if not 0.5 < _fit(*_samples(crops, 6)).slope / line.slope < 2:
        return False
    # Gaussian noise that was clipped at black is weaker there, but level from there on.
    lit = brightness > dark + 3 * math.sqrt(max(low, 0))
    upper = _fit(brightness[lit], squares[lit]) if lit.any() else line
    return upper.slope + 3 * upper.slope_error > line.slope / 2
