"""Limited-memory BFGS with a preconditioner (Nocedal and Wright 2006, algorithm 7.4)."""

from collections import deque
from collections.abc import Callable

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.watch import checkpoint

_MEMORY = 5
_BACKTRACKS = 4


def lbfgs(
    objective: Callable[[Array], tuple[float, Array]],
    precondition: Callable[[Array], Array],
    x: Array,
    steps: int,
    size: Callable[[Array], float],
) -> tuple[Array, Array]:
    """Return x after up to `steps` steps downhill, and the gradient there.

    `objective` returns its value and gradient g, and `precondition` applies an approximate inverse
    Hessian M. Each step is ``x ← x − t·Hg``. H is γM, corrected to map each of the last few changes
    of the gradient y to the move s that caused it, with γ = ⟨s, y⟩/⟨y, My⟩. The length t is 1,
    or is shortened along a parabola until the value falls. The descent ends early once the `size`s
    of three successive moves add up to less than 1.
    """
    value, gradient = objective(x)
    scaled = precondition(gradient)
    history: deque[tuple[Array, Array, Array, float]] = deque(maxlen=_MEMORY)
    gamma, sizes = 1.0, [1.0]
    for step in range(steps):
        checkpoint()
        rest, direction, shares = gradient.copy() if history else gradient, scaled.copy(), []
        for s, y, my, sy in reversed(history):
            shares.append(share := np.float32(inner(s, rest) / sy))
            rest -= share * y
            direction -= share * my
        direction *= np.float32(gamma)
        for (s, y, _, sy), share in zip(history, reversed(shares), strict=True):
            direction += np.float32(share - inner(y, direction) / sy) * s
        slope, length = inner(direction, gradient), 1.0
        if not slope > 0:
            break
        for _ in range(_BACKTRACKS):
            move = np.float32(-length) * direction
            new_value, new_gradient = objective(moved := x + move)
            if new_value < value:
                break
            length *= max(0.1, slope * length / (2 * (new_value - value + slope * length)))
        else:
            break
        sizes.append(size(move))
        if step == steps - 1 or sum(sizes[-3:]) < 1:
            return moved, new_gradient
        new_scaled = precondition(new_gradient)
        y, my = new_gradient - gradient, new_scaled - scaled
        if (sy := inner(move, y)) > 0 and (ymy := inner(y, my)) > 0:
            history.append((move, y, my, sy))
            gamma = sy / ymy
        x, value, gradient, scaled = moved, new_value, new_gradient, new_scaled
    return x, gradient
