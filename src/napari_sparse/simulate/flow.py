"""Flow phantoms, with walls and without. Each is ``(*grid, components)`` and free of divergence.

Coordinates run from −1 to 1 across the longest axis. A `seed` turns a phantom to a random
orientation, so that nothing in it follows the grid.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.stats import special_ortho_group

from napari_sparse.core.arrays import Array

Shape = Sequence[int]


def tube(shape: Shape, seed: int | None = None, *, bluntness: float = 2) -> Array:
    """Return laminar flow along a tube, or in 2D a channel; a large `bluntness` makes it a plug."""

    def velocity(along: Array, *across: Array) -> list[Array]:
        radius = np.sqrt(sum(each**2 for each in across)) / 0.4
        return [np.maximum(1 - radius**bluntness, 0), *(0 * each for each in across)]

    return _sample(velocity, shape, seed)


def tube_and_torus(shape: Shape = (48, 48, 48), seed: int | None = None) -> Array:
    """Return a tube of laminar flow encircled by a torus of constant speed (Bostan 2012)."""

    def velocity(z: Array, y: Array, x: Array) -> list[Array]:
        radius = np.hypot(y, x)
        swirl = 0.6 * (np.hypot(radius - 0.68, z) < 0.2) / np.maximum(radius, 0.1)
        return [np.maximum(1 - (radius / 0.36) ** 2, 0), swirl * x, -swirl * y]

    return _sample(velocity, shape, seed)


def ring(shape: Shape, seed: int | None = None) -> Array:
    """Return laminar flow around a ring: a curved vessel in 3D, an annulus in 2D."""

    def velocity(y: Array, x: Array, *height: Array) -> list[Array]:
        radius = np.hypot(y, x)
        off_centre = (radius - 0.55) ** 2 + sum(z**2 for z in height)
        swirl = np.maximum(1 - off_centre / 0.3**2, 0) / np.maximum(radius, 0.1)
        return [swirl * x, -swirl * y, *(0 * z for z in height)]

    return _sample(velocity, shape, seed)


def abc_flow(shape: Shape, seed: int | None = None, wavenumber: float = 3.7) -> Array:
    """Return the Arnold-Beltrami-Childress flow: smooth everywhere, and not periodic here."""

    def velocity(*position: Array) -> list[Array]:
        z, y, x = (wavenumber * each for each in position)
        a, b, c = 1, 0.82, 0.58
        return [
            a * np.sin(x) + c * np.cos(y),
            b * np.sin(z) + a * np.cos(x),
            c * np.sin(y) + b * np.cos(z),
        ]

    return _sample(velocity, shape, seed)


def vortices(shape: Shape = (64, 96), seed: int = 0, count: int = 7) -> Array:
    """Return Lamb-Oseen vortices of random size and sense in a plane stream."""
    rng = np.random.default_rng(seed)

    def velocity(y: Array, x: Array) -> list[Array]:
        field = np.stack([0 * y, 0 * x + 0.3])
        for index in range(count):
            dy, dx = (each - 0.85 * rng.uniform(-1, 1) * each.max() for each in (y, x))
            core = rng.uniform(0.1, 0.25)
            square = (dy**2 + dx**2) / core**2 + 1e-12
            field += (-1) ** index * -np.expm1(-square) / (square * core) * np.stack([dx, -dy])
        return list(field)

    return _sample(velocity, shape, None)


def eddies(shape: Shape, seed: int = 0, shortest: float = 0.35) -> Array:
    """Return random eddies with Kolmogorov's spectrum, down to the wavelength `shortest`."""
    rng = np.random.default_rng(seed)

    def velocity(*position: Array) -> list[Array]:
        field = np.zeros((len(position), *position[0].shape))
        for wavelength in np.geomspace(shortest, 3, 80):
            heading, swing = special_ortho_group.rvs(len(position), random_state=rng)[:2]
            phase = np.tensordot(heading, position, 1) / wavelength + rng.random()
            field += np.multiply.outer(swing * wavelength ** (1 / 3), np.cos(2 * np.pi * phase))
        return list(field / 6)

    return _sample(velocity, shape, None)


def _sample(velocity: Callable[..., list[Array]], shape: Shape, seed: int | None) -> Array:
    lines = [(np.arange(n) - (n - 1) / 2) * 2 / max(shape) for n in shape]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    turn = np.eye(len(shape))
    if seed is not None:
        turn = special_ortho_group.rvs(len(shape), random_state=seed)
    field = np.stack(velocity(*np.moveaxis(points @ turn, -1, 0)), axis=-1)
    return (field @ turn.T).astype(np.float32)
