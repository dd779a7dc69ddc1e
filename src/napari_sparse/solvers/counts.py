"""A robust likelihood of camera counts, as a function of the variance-stabilised image.

Units are such that a mean m ≥ 0 above the floor has the variance ``σ² + g·m``. The image is

    x(u) = g·u²/4 + σ·(√(u² + b²) − b),

which is never negative, and whose slope, for u well above b, is the deviation of the noise at x.
The misfit of a sample y to m = Hx is the deviance D: ``(m − y)²/σ²`` if g = 0, and otherwise that
of Poisson's law for the counts ``(y + σ²/g)/g``. Its loss is ``ν·(√(1 + D/ν) − 1)``: that is D/2
for ordinary samples, and grows only as √D for wild ones.
"""

from dataclasses import dataclass

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs

# ν: a sample that is five deviations off keeps 0.7 of its weight.
_TAIL = 25.0
# b: within a few deviations of the floor, x grows as u².
_BEND = 6.0
_SERIES_RANGE = 0.25


@dataclass(frozen=True)
class Counts:
    """The samples y of a field, NaN where there are none, with g the `gain` and σ the `noise`."""

    data: Array
    gain: float
    noise: float

    def binned(self) -> "Counts":
        """Return the sums of 2 × 2 pixels, of which the known ones stand in for the others."""
        *planes, rows, columns = self.data.shape
        total, count = np.zeros((2, *planes, (rows + 1) // 2, (columns + 1) // 2), np.float32)
        for y, x in np.ndindex(2, 2):
            part = self.data[..., y::2, x::2]
            known, box = np.isfinite(part), np.s_[..., : part.shape[-2], : part.shape[-1]]
            total[box] += np.where(known, part, 0)
            count[box] += known
        return Counts(4 * total / np.where(count, count, np.nan), self.gain, 2 * self.noise)

    def image(self, u: Array) -> Array:
        """Return x(u)."""
        x = np.empty(u.shape, np.float32)
        over_slabs(_image, x.size, x.size, u.ravel(), x.reshape(-1), *self._numbers)
        return x

    def stabilised(self, x: Array) -> Array:
        """Return the u ≥ 0 of an image x ≥ 0."""
        slope = self.noise + self.gain * _BEND / 2
        rise = 2 * x / (slope + np.sqrt(slope**2 + self.gain * x))
        return np.sqrt(rise * (rise + 2 * _BEND))

    def chain(self, u: Array, gradient: Array) -> None:
        """Turn a gradient in x into that in u."""
        over_slabs(_chain, u.size, u.size, u.reshape(-1), gradient.reshape(-1), *self._numbers)

    def weights(self, mean: Array) -> Array:
        """Return the inverse of each sample's variance at the means m, or 0 where there is none."""
        return np.isfinite(self.data) / (self.noise**2 + self.gain * mean.clip(0))

    def loss(self, mean: Array) -> float:
        """Return the loss of the means m, and replace each by the loss's slope."""
        m, y = (each.reshape(-1, each.shape[-1]) for each in (mean, self.data))
        return sum(over_slabs(_loss, len(m), m.size, m, y, *self._numbers[:2]))

    @property
    def _numbers(self) -> tuple[np.float32, ...]:
        return np.float32(self.gain), np.float32(self.noise), np.float32(_BEND)


@kernel
def _image(start: int, stop: int, us: Array, xs: Array, g: float, noise: float, b: float) -> None:
    u, x = us[start:stop], xs[start:stop]
    for i in range(len(u)):
        square = u[i] * u[i]
        x[i] = square * (g / np.float32(4) + noise / (np.sqrt(square + b * b) + b))


@kernel
def _chain(start: int, stop: int, us: Array, out: Array, g: float, noise: float, b: float) -> None:
    u, slope = us[start:stop], out[start:stop]
    for i in range(len(u)):
        slope[i] *= u[i] * (g / np.float32(2) + noise / np.sqrt(u[i] * u[i] + b * b))


@kernel
def _loss(start: int, stop: int, mean: Array, data: Array, g: float, noise: float) -> float:
    zero, one, two, tail = np.float32(0), np.float32(1), np.float32(2), np.float32(_TAIL)
    dark, total = noise * noise, 0.0
    third, fifth, faint = np.float32(1 / 3), np.float32(1 / 5), np.float32(1e-6)
    deviance = np.empty(data.shape[1], np.float32)
    ratio = np.empty_like(deviance)
    for row in range(start, stop):
        m, y, part = mean[row], data[row], zero
        for i in range(len(y)):
            # A sample's own variance is in proportion to its counts, which cannot be negative.
            variance, own = dark + g * max(m[i], zero), dark + g * y[i]
            error = (variance - faint * dark) / g if own < faint * dark else m[i] - y[i]
            own = max(own, faint * dark)
            m[i] = error / variance
            # This series in t has no cancellation, and holds for g = 0 too.
            t, ratio[i] = g * error / (variance + own), variance / own
            series = one - third * t + t * t * (third - fifth * t + fifth * t * t)
            deviance[i] = two * error * error / (variance + own) * series
        for i in range(len(y)):
            if abs(ratio[i] - one) > _SERIES_RANGE:
                own = max(dark + g * y[i], faint * dark)
                deviance[i] = two * own * (ratio[i] - one - np.log(ratio[i])) / (g * g)
        for i in range(len(y)):
            root, seen = np.sqrt(one + deviance[i] / tail), y[i] == y[i]
            part += deviance[i] / (root + one) if seen else zero
            m[i] = m[i] / root if seen else zero
        total += float(part)
    return total
