"""Terms that act pixel by pixel, split off so that ADMM's linear step stays diagonal.

Splitting w = Ax off the data term lets it skip the pixels that were not observed (Almeida and
Figueiredo 2013), or be a Poisson likelihood. Splitting p = x off keeps x non-negative. As in
`priors.splits`, each stores only v, the point at which its proximal map is taken.
"""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs

_RELAXATION = 1.8
# Rows this long are summed in single precision.
_ROW = 1024


class Observed:
    """The data term ``Σ f(w, y)`` over the observed pixels, for arrays of any shape.

    f is ``½(w − y)²``, or with `poisson` ``w − y·log w``. With ρ the `penalty`, one step is::

        solve (ρAᵀA + μLᵀL)x = ρ·Aᵀtarget + μ·pull
        target = observed.update(A(x))

    Parameters
    ----------
    data
        y in float32, NaN where it was not observed. It is not copied.
    predicted
        A·start, from which the first `target` follows.
    penalty
        ρ. A tenth of the curvature of f is a good value.
    """

    def __init__(
        self, data: Array, predicted: Array, penalty: float, *, poisson: bool = False
    ) -> None:
        self.data, self.penalty, self.poisson = data, penalty, poisson
        self.change = np.inf
        """How far the last update moved w and its multiplier: ‖Ax − previous w‖."""
        # The multiplier starts at zero, as the prior's does; one without the other throws x off.
        self.state = np.array(predicted, np.float32, order="C")

    def target(self, penalty: float | None = None) -> Array:
        """Return w − u, which the linear step fits Ax to. A new ρ may be set with it."""
        return self._pass(np.zeros_like(self.state), 0.0, penalty or self.penalty)

    def update(self, predicted: Array, penalty: float | None = None) -> Array:
        """Take in Ax, and return the next target in the same array. A new ρ may be set with it."""
        return self._pass(predicted, _RELAXATION, penalty or self.penalty)

    def _pass(self, image: Array, relaxation: float, penalty: float) -> Array:
        image = np.ascontiguousarray(image, np.float32)
        flat = [each.reshape(-1) for each in (image, self.state, self.data)]
        numbers = map(np.float32, (relaxation, self.penalty, self.penalty / penalty))
        sums = over_slabs(_fit, image.size, image.size, *flat, *numbers, self.poisson)
        self.penalty = penalty
        if relaxation:
            self.change = sum(sums) ** 0.5
        return image


class Floor:
    """The constraint x ≥ `level`. With ν the `penalty`, it adds ν·I to the linear step."""

    def __init__(self, start: Array, level: float, penalty: float) -> None:
        self.level, self.penalty = level, penalty
        self.change = np.inf
        """How far the last update moved p and its multiplier: ‖x − previous p‖."""
        self.state = np.maximum(start - np.float32(level), 0, order="C")

    def add_target(self, pull: Array, prior_penalty: float) -> None:
        """Add ``ν/μ·(p − u)`` to `pull`."""
        numbers = np.float32(self.penalty / prior_penalty), np.float32(self.level)
        flat = pull.reshape(-1), self.state.reshape(-1)
        over_slabs(_add_reflection, pull.size, pull.size, *flat, *numbers)

    def update(self, x: Array) -> None:
        """Take in the linear step's x."""
        numbers = map(np.float32, (self.level, _RELAXATION))
        sums = over_slabs(_clip, x.size, x.size, x.reshape(-1), self.state.reshape(-1), *numbers)
        self.change = sum(sums) ** 0.5

    def retune(self, penalty: float) -> None:
        """Set a new ν, keeping the multiplier νu."""
        if penalty != self.penalty:
            self.state += np.float32(self.penalty / penalty - 1) * np.minimum(self.state, 0)
            self.penalty = penalty


@kernel
def _prox(v: float, y: float, penalty: float, poisson: bool) -> float:
    one, two = np.float32(1), np.float32(2)
    if poisson:
        b = penalty * v - one
        root = np.sqrt(b * b + two * two * penalty * y)
        # Two forms of the same root, each free of cancellation on its side.
        w = (b + root) / (two * penalty) if b >= 0 else two * y / (root - b)
    else:
        w = (y + penalty * v) / (one + penalty)
    return w if y == y else v


@kernel
def _fit(
    start: int,
    stop: int,
    image: Array,
    state: Array,
    data: Array,
    relaxation: float,
    penalty: float,
    rescale: float,
    poisson: bool,
) -> float:
    total = 0.0
    for first in range(start, stop, _ROW):
        last = min(first + _ROW, stop)
        a, v, y = image[first:last], state[first:last], data[first:last]
        row = np.float32(0)
        for i in range(len(a)):
            gap = a[i] - _prox(v[i], y[i], penalty, poisson)
            moved = v[i] + relaxation * gap
            w = _prox(moved, y[i], penalty, poisson)
            u = rescale * (moved - w)
            v[i], a[i] = w + u, w - u
            row += gap * gap
        total += float(row)
    return total


@kernel
def _add_reflection(
    start: int, stop: int, pull: Array, state: Array, weight: float, level: float
) -> None:
    out, v = pull[start:stop], state[start:stop]
    for i in range(len(out)):
        out[i] += weight * (abs(v[i]) + level)


@kernel
def _clip(
    start: int, stop: int, image: Array, state: Array, level: float, relaxation: float
) -> float:
    total, zero = 0.0, np.float32(0)
    for first in range(start, stop, _ROW):
        last = min(first + _ROW, stop)
        x, v = image[first:last], state[first:last]
        row = zero
        for i in range(len(x)):
            gap = x[i] - level - max(v[i], zero)
            v[i] += relaxation * gap
            row += gap * gap
        total += float(row)
    return total
