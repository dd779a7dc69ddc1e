"""Preconditioned conjugate gradients, on arrays of any shape, real or complex."""

from collections.abc import Callable

from napari_sparse.core.arrays import Array, inner, norm
from napari_sparse.core.watch import checkpoint


def conjugate_gradient(
    apply: Callable[[Array], Array],
    rhs: Array,
    start: Array,
    *,
    max_iter: int,
    tol: float = 0.0,
    precondition: Callable[[Array], Array] | None = None,
    residual: Array | None = None,
) -> tuple[Array, float]:
    """Solve ``apply(x) = rhs`` for a Hermitian positive semi-definite map, from `start`.

    Every iteration lowers ``½⟨x, apply(x)⟩ − ⟨x, rhs⟩``, so stopping early is safe inside a descent
    method. Returns the solution and its residual relative to `rhs`.

    A caller that knows ``rhs − apply(start)`` passes it as `residual`; it is updated in place.
    """
    x = start.copy()
    if residual is None:
        residual = rhs - apply(x)
    scale = norm(rhs) or 1.0
    direction, previous = None, 1.0
    for _ in range(max_iter):
        if norm(residual) <= tol * scale:
            break
        checkpoint()
        descent = residual if precondition is None else precondition(residual)
        energy = inner(residual, descent)
        direction = descent.copy() if direction is None else descent + energy / previous * direction
        image = apply(direction)
        curvature = inner(direction, image)
        if curvature <= 0 or energy <= 0:
            break
        x += energy / curvature * direction
        residual -= energy / curvature * image
        previous = energy
    return x, norm(residual) / scale
