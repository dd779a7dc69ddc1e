"""Deconvolution under the adaptive prior, by preconditioned L-BFGS with reweighting.

It minimises ``F(u) = Σ loss(H·x(u), y) + τ·R(u)``; `solvers.counts` defines x(u) and the loss, and
`priors.adaptive` R. Since R is not convex, the start matters. The first steps are therefore
Richardson and Lucy's, with momentum, from a flat image:

    p = x·(x/previous x)^((k − 1)/(k + 2)),    x ← p + p·Hᵀ(y/Hp − 1)/Hᵀ1.

After them, every few steps R is replaced by the quadratic that touches it from above, and each step
is ``u ← u − t·B∇F``, with t halved until F falls. B is the inverse Hessian of L-BFGS (Nocedal 1980)
on top of ``D·(|H|² + λ₀S)⁻¹·D``. On the scale of u the data's curvature is about |H|² everywhere,
and the prior's is λS. λ₀ is a low quantile of λ, and the diagonal D makes up for a larger λ, and
for the little light that reaches the field from its margin.
"""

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

FIRST_STEPS = 4
REWEIGH_EVERY = 5
HISTORY = 1
_MOST_TRIALS = 8
QUANTILE = 0.2
WP = 1
DP = 1
RIDGE = 0.003
LEAST_SEEN = 0.1
_DARKEST = 1e-3


class Reweighted(Run):
    """The solver. Its estimate is x on the blur's support."""

    def __init__(
        self, counts: Counts, blur: Blur, prior: AdaptivePrior, tau: float, tol: float
    ) -> None:
        super().__init__(tau, tol)
        self._counts, self._blur, self._prior = counts, blur, prior
        support = blur.support
        seen = blur.adjoint(np.isfinite(support.embed(counts.data)).astype(np.float32))
        self._seen = seen.reshape(prior.shape)[::2, ::2, ::2].clip(LEAST_SEEN)
        self._rate = np.reciprocal(np.maximum(seen, 0.01, out=seen), out=seen)
        level = max(float(np.nanmean(counts.data)), 0.1)
        self._x: Array | None = np.full(support.shape, level, np.float32)
        self._growth = np.ones(support.shape, np.float32)
        self._history: deque[tuple[Array, Array, float]] = deque()
        self._changes: deque[float] = deque(maxlen=REWEIGH_EVERY)
        self._age, self._length = 0, 1.0

    @property
    def estimate(self) -> Array:
        """The present x."""
        return self._counts.image(self._u) if self._x is None else self._x

    def _retune(self, previous: float) -> None:
        self._changes.clear()
        self._history.clear()
        self._age = 0

    def _advance(self) -> float:
        if self._x is not None:
            if self.iterations < FIRST_STEPS / (self._blur.psf.max() * np.prod(2.5066 * core_widths(self._blur.psf))) ** 0.5:
                self._multiply(self._x)
                return 1.0
            del self._growth, self._rate
            self._u, self._x = self._counts.stabilised(self._x), None
            self._misfit, self._gradient = self._data_term(self._u)
        if self._age % REWEIGH_EVERY == 0:
            self._reweigh()
        self._age += 1
        self._changes.append(self._descend())
        return float(np.mean(self._changes)) if len(self._changes) == REWEIGH_EVERY else 1.0

    def _multiply(self, x: Array) -> None:
        """Take a step of Richardson and Lucy's iteration."""
        counts, growth, crop = self._counts, self._growth, self._blur.support.crop
        growth **= np.float32(max(self.iterations - 1, 0) / (self.iterations + 2))
        x *= growth
        ratio = self._blur.forward(x)
        dark = np.float32(counts.noise**2 / counts.gain if counts.gain else 3 * counts.noise)
        errors = np.maximum(counts.data + dark, 0) / (np.maximum(crop(ratio), 0) + dark) - 1
        ratio[...] = 0
        np.copyto(crop(ratio), errors, where=np.isfinite(errors))
        flat = (each.reshape(-1) for each in (x, growth, self._blur.adjoint(ratio), self._rate))
        over_slabs(_grow, x.size, x.size, *flat)

    def _data_term(self, u: Array) -> tuple[float, Array]:
        mean = self._blur.forward(self._counts.image(u))
        loss = self._counts.loss(mean)
        gradient = self._blur.adjoint(mean)
        self._counts.chain(u, gradient)
        return loss, gradient

    def _reweigh(self) -> None:
        """Renew the prior's quadratic, its part of the gradient, and the preconditioner."""
        prior = self._prior
        if hasattr(prior, "precision"):
            prior.add_gradient(-self._u, self._gradient)
        prior.reweigh(self._u, self.tau)
        self._value = self._misfit + prior.add_gradient(self._u, self._gradient)
        precision = prior.precision + np.float32(1e-12)
        picked = np.s_[:: precision.size // 9999 | 1]
        light = np.abs(self._u.reshape(prior.shape)[::2, ::2, ::2] * self._seen).ravel()[picked]
        sample = precision.ravel()[picked]
        low = np.quantile(sample, QUANTILE, weights=light**WP + 1e-9, method="inverted_cdf")
        self._diagonal = np.sqrt(np.minimum(low / precision, 1)**DP / self._seen)
        self._filter = np.abs(self._blur.transfer) ** 2
        self._filter += low * prior.symbol + np.float32(RIDGE / 4)
        np.reciprocal(self._filter, out=self._filter)

    def _direction(self) -> Array:
        """Return B∇F, by the two-loop recursion."""
        direction, shares = self._gradient.copy(), []
        for step, change, curvature in reversed(self._history):
            shares.append(inner(step, direction) / curvature)
            _add(direction, -shares[-1], change)
        scale_blocks(direction.reshape(self._prior.shape), self._diagonal)
        direction = self._blur.support.filter(direction, self._filter)
        scale_blocks(direction.reshape(self._prior.shape), self._diagonal * np.float32(self._length))
        for step, change, curvature in self._history:
            _add(direction, shares.pop() - inner(change, direction) / curvature, step)
        return direction

    def _descend(self) -> float:
        """Take a step of L-BFGS, and return its size in the field, relative to u's contrast."""
        step, u, crop = self._direction(), self._u, self._blur.support.crop
        if len(self._history) == HISTORY:
            self._history.popleft()
        slope, length, taken = inner(step, self._gradient), 1.0, 0.0
        for _ in range(_MOST_TRIALS):
            _add(u, taken - length, step)
            taken = length
            misfit, gradient = self._data_term(u)
            value = misfit + self._prior.add_gradient(u, gradient)
            self.evals = getattr(self, "evals", 0) + 1
            if (rise := value - self._value) <= 1e-6 * self._value:
                break
            length *= min(0.5, max(0.1, slope * length / (2 * (rise + slope * length))))
        step *= np.float32(-taken)
        change = np.subtract(gradient, self._gradient, out=self._gradient)
        if (curvature := inner(step, change)) > 0:
            self._history.append((step, change, curvature))
            best = taken**2 * slope / curvature
            self._length *= min(max(best, 0.25), 4) ** 0.5
        self._misfit, self._value, self._gradient = misfit, value, gradient
        field, moved = crop(u), crop(step)
        return (inner(moved, moved) / field.size / (float(field[..., ::3].var()) + 1)) ** 0.5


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
