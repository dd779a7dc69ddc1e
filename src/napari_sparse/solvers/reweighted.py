"""Deconvolution under the adaptive prior, by preconditioned L-BFGS with reweighting.

It minimises ``F(u) = Σ loss(H·x(u), y) + τ·R(u)``; `solvers.counts` defines x(u) and the loss, and
`priors.adaptive` R. Since R is not convex, the start matters. The first steps are therefore
Richardson and Lucy's, with momentum, from a flat image:

    p = x·(x/previous x)^((k − 1)/(k + 2)),    x ← p + p·Hᵀ(y/Hp − 1)/Hᵀ1.

After them, every few steps R is replaced by the quadratic that touches it from above. With g = ∇F,
s the last step, d the change of g over it, and B from `solvers.two_level`, a step is

    α = s·g/s·d,    r = γ·B(g − αd),    u ← u − t·(r + (α − d·r/s·d)·s),

with t = 1, or less if F would rise. γ follows the length that would have been best.

The residual is the larger of F's fall per sample under the last two quadratics, and of the relative
change of x under the last one, which is how a few bright points in an empty field show.
"""

import math

import numpy as np

from napari_sparse.core.arrays import Array, norm
from napari_sparse.core.jit import kernel
from napari_sparse.operators.blocks import block_sums
from napari_sparse.operators.convolution import Blur
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.solvers.counts import Counts
from napari_sparse.solvers.run import Run
from napari_sparse.solvers.streams import add, combine, difference, dot, stream
from napari_sparse.solvers.two_level import TwoLevel

# Richardson-Lucy steps for a PSF that is all core. One with a haze needs more.
_FIRST_STEPS = 5
_REWEIGH_EVERY = 5
_FIRST_LENGTH, _MOST_TRIALS = 0.3, 8
_DARKEST = 1e-3
# At the default tolerance, x may change by 2%.
_CHANGE_WEIGHT = 0.1
# The tolerance grows by this times the excess per sample: more steps would fit a model's error.
_EXCESS_WEIGHT = 20.0


class Reweighted(Run):
    """The solver. Its estimate is x on the blur's support.

    Given an x to `start` from, it takes no Richardson-Lucy steps, and if `hurried` only two.
    """

    def __init__(
        self,
        counts: Counts,
        blur: Blur,
        prior: AdaptivePrior,
        tau: float,
        tol: float,
        *,
        start: Array | None = None,
        hurried: bool = False,
    ) -> None:
        super().__init__(tau, tol)
        self._counts, self._blur, self._prior = counts, blur, prior
        known = np.isfinite(counts.data)
        self._samples, seen = np.count_nonzero(known), blur.adjoint(known.astype(np.float32))
        self._inverse = TwoLevel(blur, prior, self._volume(seen)[::2, ::2, ::2].clip(0.1))
        self._last: tuple[Array, Array, float] | None = None
        self._age, self._length = 0, _FIRST_LENGTH
        self._before: tuple[Array, float] | None = None
        # Until L-BFGS takes over: x, its growth in the last step, and 1/Hᵀ1.
        self._start: tuple[Array, ...] = (
            (start,)
            if start is not None
            else (
                np.full_like(seen, max(float(np.nanmean(counts.data)), _DARKEST)),
                np.ones_like(seen),
                np.reciprocal(np.maximum(seen, 0.01, out=seen), out=seen),
            )
        )
        steps = min(_FIRST_STEPS / blur.core_share**0.5, 4 * _FIRST_STEPS)
        self._first_steps = 0 if start is not None else 2 if hurried else steps

    @property
    def estimate(self) -> Array:
        """The present x."""
        return self._start[0] if self._start else self._counts.image(self._u)

    def evidence(self) -> tuple[float, float, float]:
        """Return the fit, the prior's complexity, and the part of the fit that is in doubt.

        The fit is the loss plus the prior's quadratic. At τ = 1, it and the complexity add up to
        Laplace's approximation of ``−log p(y)``. In doubt are its excess, and its fall to come.
        """
        doubt = self._excess + 2 * max(self._reweighed - self._value, 0)
        return self._value, self._prior.complexity(self._curvature()), doubt

    @property
    def _excess(self) -> float:
        """By how much the fit exceeds half the samples, which is what a true model leaves."""
        return max(self._value - self._samples / 2, 0)

    def warm_start(self, previous: Run) -> None:
        """Begin at the u of a run of the same shape."""
        if not isinstance(previous, Reweighted) or previous._start:
            return
        if previous._prior.shape == self._prior.shape:
            self._begin(previous._u.copy())

    def _retune(self, previous: float) -> None:
        self._last, self._before, self._age = None, None, _REWEIGH_EVERY

    def _advance(self) -> float:
        if self._start and self.iterations < self._first_steps:
            self._multiply(*self._start)
            return 1.0
        if self._start:
            self._start = self._start[:1]
            self._begin(self._counts.stabilised(self._start[0]))
        elif self._age == _REWEIGH_EVERY:
            # The quadratic's gradient is linear in u, so this takes the old one's out again.
            self._prior.add_gradient(-self._u, self._gradient)
            stream(_fold, self._u, self._gradient)
            self._reweigh()
        self._age += 1
        self._descend()
        return self._judge() if self._age == _REWEIGH_EVERY else min(self.residual, 1.0)

    def _judge(self) -> float:
        """Return the residual, at the end of the steps under one quadratic."""
        x, before = self._counts.image(self._blur.support.crop(self._u)), self._before
        fall = (self._reweighed - self._value) / self._samples
        self._before = x, fall
        if before is None:
            return 1.0
        change = norm(np.subtract(x, before[0], out=before[0])) / math.sqrt(x.size)
        change *= _CHANGE_WEIGHT / (float(x.std()) + self._counts.noise)
        return max(fall + before[1], change) / (1 + _EXCESS_WEIGHT * self._excess / self._samples)

    def _volume(self, image: Array) -> Array:
        return image.reshape(self._prior.shape)

    def _multiply(self, x: Array, growth: Array, rate: Array) -> None:
        """Take a step of Richardson and Lucy's iteration."""
        counts = self._counts
        np.power(growth, np.float32(max(self.iterations - 1, 0) / (self.iterations + 2)), growth)
        x *= growth
        dark = counts.noise**2 / counts.gain if counts.gain else 3 * counts.noise
        stream(_compare, errors := self._blur.forward(x), counts.data, dark)
        stream(_grow, x, growth, self._blur.adjoint(errors), rate)

    def _begin(self, u: Array) -> None:
        self._u, self._start, counts = u, (), self._counts
        mean = self._blur.forward(counts.image(u))
        # Hᵀ(1/variance) changes little from here on.
        self._trust = block_sums(self._volume(self._blur.adjoint(counts.weights(mean)))).clip(0)
        self._trust /= np.float32(self._prior.block_size**2)
        self._misfit, self._gradient = self._data_term(mean)
        self._reweigh()

    def _data_term(self, mean: Array) -> tuple[float, Array]:
        """Return the loss and its gradient in u, given Hx, which is used up."""
        loss = self._counts.loss(mean)
        gradient = self._blur.adjoint(mean)
        self._counts.chain(self._u, gradient)
        return loss, gradient

    def _reweigh(self) -> None:
        """Renew the prior's quadratic, add its gradient, and renew the preconditioner."""
        prior, u, self._age = self._prior, self._volume(self._u), 0
        prior.reweigh(u, self.tau)
        self._value = self._reweighed = self._misfit + prior.add_gradient(u, self._gradient)
        self._inverse.renew(u[::2, ::2, ::2], self._curvature())

    def _curvature(self) -> Array:
        """Return the mean of ``x′(u)²·Hᵀ(1/variance)`` in each block."""
        self._counts.chain(self._u, slopes := np.ones_like(self._u))
        return block_sums(self._volume(np.square(slopes, out=slopes))) * self._trust

    def _direction(self) -> tuple[Array, float]:
        """Return the step for t = 1, and its product with g. The last step's arrays are used up."""
        gradient, last, self._last = self._gradient, self._last, None
        if not last:
            self._inverse.apply(self._volume(step := gradient.copy()), -self._length)
            return step, dot(step, gradient)
        step, change, curvature = last
        share, work = dot(step, gradient) / curvature, np.empty_like(gradient)
        stream(combine, work, gradient, change, -share)
        self._inverse.apply(self._volume(work), -self._length)
        stream(combine, change, work, step, -share - dot(change, work) / curvature)
        return change, dot(change, gradient)

    def _descend(self) -> None:
        """Take a step of L-BFGS."""
        (step, slope), u, length, taken = self._direction(), self._u, 1.0, 0.0
        for _ in range(_MOST_TRIALS):
            stream(add, u, step, length - taken)
            taken = length
            misfit, gradient = self._data_term(self._blur.forward(self._counts.image(u)))
            value = misfit + self._prior.add_gradient(u, gradient)
            if (rise := value - self._value) <= 1e-6 * abs(self._value):
                break
            length *= min(0.5, max(0.1, -slope * length / (2 * (rise + abs(slope) * length))))
        if taken != 1:
            step *= np.float32(taken)
        if (curvature := stream(difference, self._gradient, gradient, step)) > 0:
            self._last = step, self._gradient, curvature
            self._length *= min(max(-(taken**2) * slope / curvature, 0.25), 4) ** 0.5
        self._misfit, self._value, self._gradient = misfit, value, gradient


@kernel
def _fold(start: int, stop: int, values: Array, gradient: Array) -> None:
    """Make u positive: x is even in u, and a negative patch would be ringed by a dark line."""
    u, g = values[start:stop], gradient[start:stop]
    for i in range(len(u)):
        g[i], u[i] = -g[i] if u[i] < 0 else g[i], abs(u[i])


@kernel
def _compare(start: int, stop: int, mean: Array, data: Array, dark: float) -> None:
    """Replace Hx by ``y/Hx − 1``, with `dark` added to both. It is 0 where there is no y."""
    m, y, zero = mean[start:stop], data[start:stop], np.float32(0)
    for i in range(len(m)):
        error = max(y[i] + dark, zero) / (max(m[i], zero) + dark) - np.float32(1)
        m[i] = error if y[i] == y[i] else zero


@kernel
def _grow(start: int, stop: int, image: Array, growth: Array, error: Array, rate: Array) -> None:
    x, g, e, r = image[start:stop], growth[start:stop], error[start:stop], rate[start:stop]
    for i in range(len(x)):
        moved = max(x[i] + x[i] * e[i] * r[i], np.float32(_DARKEST))
        g[i] *= moved / x[i]
        x[i] = moved
