"""Deconvolution under the adaptive prior, by preconditioned L-BFGS with reweighting.

It minimises ``F(u) = Σ loss(H·x(u), y) + τ·R(u)``; `solvers.counts` defines x(u) and the loss, and
`priors.adaptive` R. Since R is not convex, the start matters. The first steps are therefore
Richardson and Lucy's, with momentum, from a flat image:

    p = x·(x/previous x)^((k − 1)/(k + 2)),    x ← p + p·Hᵀ(y/Hp − 1)/Hᵀ1.

After them, every few steps R is replaced by the quadratic that touches it from above, and each step
is ``u ← u − t·B∇F``, with t = 1, or less if F would rise. B is the inverse Hessian of L-BFGS, from
the last step alone, on top of ``D·(|H|² + λ₀S)⁻¹·D``. On the scale of u the data's curvature is
about |H|² everywhere, and the prior's is λS. λ₀ is a typical λ, and the diagonal D makes up for a
larger λ, and for the little light that reaches the field from its margin.
"""

import math
from collections import deque

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.convolution import Blur, core_widths
from napari_sparse.operators.directional import scale_blocks
from napari_sparse.priors.adaptive import AdaptivePrior
from napari_sparse.solvers.counts import Counts
from napari_sparse.solvers.run import Run

# Richardson-Lucy steps for a PSF that is all core. One with a haze needs more.
_FIRST_STEPS = 5
_REWEIGH_EVERY = 5
_MOST_TRIALS = 8
# In the preconditioner: added to |H|² for a PSF that is all haze, and the least Hᵀ1. Bolder
# steps into what the data hardly determine leave ripples, to which the prior then adapts.
_RIDGE, _LEAST_SEEN = 0.005, 0.1
_DARKEST = 1e-3
# Beyond this many deviations of contrast, a step is measured against the noise as well.
_CONTRAST = 4.0


class Reweighted(Run):
    """The solver. Its estimate is x on the blur's support. A `hurried` one shortens the start."""

    def __init__(
        self,
        counts: Counts,
        blur: Blur,
        prior: AdaptivePrior,
        tau: float,
        tol: float,
        *,
        hurried: bool = False,
    ) -> None:
        super().__init__(tau, tol)
        self._counts, self._blur, self._prior = counts, blur, prior
        seen = blur.adjoint(np.isfinite(counts.data).astype(np.float32))
        self._seen = seen.reshape(prior.shape)[::2, ::2, ::2].clip(_LEAST_SEEN)
        # Until L-BFGS takes over: x, its growth in the last step, and 1/Hᵀ1.
        self._start: tuple[Array, ...] = (
            np.full_like(seen, max(float(np.nanmean(counts.data)), _DARKEST)),
            np.ones_like(seen),
            np.reciprocal(np.maximum(seen, 0.01, out=seen), out=seen),
        )
        core = blur.psf.max() * np.prod(math.sqrt(2 * math.pi) * core_widths(blur.psf))
        self._first_steps = 2 if hurried else min(_FIRST_STEPS / core**0.5, 4 * _FIRST_STEPS)
        self._ridge = np.float32(_RIDGE * max(1 - core, 0.3) ** 3)
        # Under a haze, late steps move light between planes in ways that the data cannot judge.
        self._strictness = 2.5 * min(max(core, 0.2), 1)
        self._contrast = _CONTRAST / min(core, 1) ** 2
        self._filter = np.empty_like(prior.symbol)
        self._last: tuple[Array, Array, float] | None = None
        self._changes: deque[float] = deque(maxlen=_REWEIGH_EVERY)
        self._age, self._length = 0, 1.0

    @property
    def estimate(self) -> Array:
        """The present x."""
        return self._start[0] if self._start else self._counts.image(self._u)

    def evidence(self) -> tuple[float, float, float]:
        """Return the loss, the value of the prior's quadratic, and the prior's complexity.

        At τ = 1 their sum is Laplace's approximation of ``−log p(y)``, by which PSFs compare.
        """
        return self._misfit, self._value - self._misfit, self._prior.complexity()

    def warm_start(self, previous: Run) -> None:
        """Begin at the u of a run of the same shape."""
        if not isinstance(previous, Reweighted) or previous._start:
            return
        if previous._prior.shape == self._prior.shape:
            self._begin(previous._u.copy())

    def _retune(self, previous: float) -> None:
        self._changes.clear()
        self._last, self._age = None, _REWEIGH_EVERY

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
            # x is even in u, and a patch of the other sign would be ringed by a dark line.
            np.negative(self._gradient, out=self._gradient, where=self._u < 0)
            np.abs(self._u, out=self._u)
            self._reweigh()
        self._age += 1
        self._changes.append(self._descend())
        settled = len(self._changes) == _REWEIGH_EVERY
        return self._strictness * float(np.mean(self._changes)) if settled else 1.0

    def _multiply(self, x: Array, growth: Array, rate: Array) -> None:
        """Take a step of Richardson and Lucy's iteration."""
        counts = self._counts
        np.power(growth, np.float32(max(self.iterations - 1, 0) / (self.iterations + 2)), growth)
        x *= growth
        dark = np.float32(counts.noise**2 / counts.gain if counts.gain else 3 * counts.noise)
        ratio = np.maximum(counts.data + dark, 0) / (self._blur.forward(x).clip(0) + dark)
        errors = self._blur.adjoint(np.where(np.isnan(ratio), np.float32(0), ratio - 1))
        over_slabs(_grow, x.size, x.size, *(each.reshape(-1) for each in (x, growth, errors, rate)))

    def _begin(self, u: Array) -> None:
        self._u, self._start = u, ()
        self._misfit, self._gradient = self._data_term(u)
        self._reweigh()

    def _data_term(self, u: Array) -> tuple[float, Array]:
        mean = np.ascontiguousarray(self._blur.forward(self._counts.image(u)))
        loss = self._counts.loss(mean)
        gradient = np.ascontiguousarray(self._blur.adjoint(mean))
        self._counts.chain(u, gradient)
        return loss, gradient

    def _reweigh(self) -> None:
        """Renew the prior's quadratic, add its gradient, and renew the preconditioner."""
        prior, self._age = self._prior, 0
        prior.reweigh(self._u, self.tau)
        self._value = self._misfit + prior.add_gradient(self._u, self._gradient)
        precision = prior.precision + np.float32(1e-12)
        light = (np.abs(self._u.reshape(prior.shape)[::2, ::2, ::2]) * self._seen) ** 0.5 + 1e-6
        typical = np.float32(np.exp(inner(light, np.log(precision)) / light.sum()))
        # Where λ is below λ₀, the data's curvature remains, so D follows it only in part.
        softer = typical / precision
        self._diagonal = np.sqrt(np.minimum(softer, np.sqrt(softer)) / self._seen)
        flat = (each.reshape(-1) for each in (self._filter, self._blur.transfer, prior.symbol))
        over_slabs(_invert, prior.symbol.size, prior.symbol.size, *flat, typical, self._ridge)

    def _direction(self) -> Array:
        """Return B∇F. The last step's arrays are used up."""
        gradient, last, self._last = self._gradient, self._last, None
        # The gradient is changed in place and restored, which saves an array.
        if last:
            step, change, curvature = last
            share = inner(step, gradient) / curvature
            _add(gradient, -share, change)
        scale_blocks(gradient.reshape(self._prior.shape), self._diagonal)
        direction = np.ascontiguousarray(self._blur.support.filter(gradient, self._filter))
        scale_blocks(gradient.reshape(self._prior.shape), 1 / self._diagonal)
        scale_blocks(direction.reshape(self._prior.shape), self._diagonal * self._length)
        if last:
            _add(gradient, share, change)
            _add(direction, share - inner(change, direction) / curvature, step)
        return direction

    def _descend(self) -> float:
        """Take a step of L-BFGS, and return its size in the field, relative to u's contrast."""
        step, u, crop = self._direction(), self._u, self._blur.support.crop
        slope, length, taken = inner(step, self._gradient), 1.0, 0.0
        for _ in range(_MOST_TRIALS):
            _add(u, taken - length, step)
            taken = length
            misfit, gradient = self._data_term(u)
            value = misfit + self._prior.add_gradient(u, gradient)
            if (rise := value - self._value) <= 1e-6 * abs(self._value):
                break
            length *= min(0.5, max(0.1, slope * length / (2 * (rise + abs(slope) * length))))
        step *= np.float32(-taken)
        change = np.subtract(gradient, self._gradient, out=self._gradient)
        if (curvature := inner(step, change)) > 0:
            self._last = step, change, curvature
            # The next step is scaled towards the length that would have been best for this one.
            self._length *= min(max(taken**2 * slope / curvature, 0.25), 4) ** 0.5
        self._misfit, self._value, self._gradient = misfit, value, gradient
        field, moved = crop(u), crop(step)
        contrast = float(field[..., ::3].std()) + 1
        return (
            inner(moved, moved) / field.size / (contrast * min(contrast, self._contrast))
        ) ** 0.5


@kernel
def _invert(
    start: int, stop: int, gains: Array, transfer: Array, symbol: Array, weight: float, ridge: float
) -> None:
    out, h, s = gains[start:stop], transfer[start:stop], symbol[start:stop]
    for i in range(len(out)):
        gram = h[i].real * h[i].real + h[i].imag * h[i].imag
        out[i] = np.float32(1) / (gram + weight * s[i] + ridge)


def _add(target: Array, factor: float, values: Array) -> None:
    flat = target.reshape(-1), values.reshape(-1)
    over_slabs(_add_multiple, target.size, target.size, *flat, np.float32(factor))


@kernel
def _add_multiple(start: int, stop: int, target: Array, values: Array, factor: float) -> None:
    out, v = target[start:stop], values[start:stop]
    for i in range(len(out)):
        out[i] += factor * v[i]


@kernel
def _grow(start: int, stop: int, image: Array, growth: Array, error: Array, rate: Array) -> None:
    x, g, e, r = image[start:stop], growth[start:stop], error[start:stop], rate[start:stop]
    for i in range(len(x)):
        moved = max(x[i] + x[i] * e[i] * r[i], np.float32(_DARKEST))
        g[i] *= moved / x[i]
        x[i] = moved
