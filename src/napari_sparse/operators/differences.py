"""Finite differences as stencils, which one pair of compiled kernels applies.

A stencil is a list of taps. Each adds a weighted neighbour, at most one sample away along each
axis, to one output component. Beyond an edge the image repeats, or keeps its last value, which
makes LᵀL diagonal in the periodic or in the mirrored basis.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Self

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Basis

Component = Mapping[tuple[int, ...], float]


class Stencil:
    """A map from ``(*channels, *grid)`` to ``(*channels, components, *grid)``, on 1 to 3 axes.

    Parameters
    ----------
    components
        For each output component, the weight at each offset.
    periodic
        Whether the image repeats beyond its edges.
    """

    def __init__(self, components: Sequence[Component], *, periodic: bool) -> None:
        self.components = list(components)
        self.periodic = periodic
        self.ndim = len(next(iter(components[0])))
        lead = (0,) * (3 - self.ndim)
        self.taps = np.array(
            [(index, *lead, *offset) for index, taps in enumerate(components) for offset in taps]
        )
        self.weights = np.array([w for taps in components for w in taps.values()], np.float32)

    @classmethod
    def identity(cls, ndim: int) -> Self:
        """Return the image itself, as one component."""
        return cls([{(0,) * ndim: 1.0}], periodic=True)

    @classmethod
    def gradient(cls, spacing: Sequence[float], *, periodic: bool) -> Self:
        """Return forward differences. An axis of infinite spacing is not differentiated."""
        steps = _steps(spacing)
        return cls([{_at(0 * e): -1 / h, _at(e): 1 / h} for e, h in steps], periodic=periodic)

    @classmethod
    def hessian(cls, spacing: Sequence[float], *, periodic: bool) -> Self:
        """Return second differences, whose norm is the Hessian's Frobenius norm."""
        steps = _steps(spacing)
        components = [{_at(-e): h**-2, _at(0 * e): -2 * h**-2, _at(e): h**-2} for e, h in steps]
        for (e, h), (f, k) in combinations(steps, 2):
            w = 2**0.5 / (h * k)
            components.append({_at(0 * e): w, _at(e): -w, _at(f): -w, _at(e + f): w})
        return cls(components, periodic=periodic)

    def volumes(self, image: Array) -> Array:
        """View an image as the ``(channels, z, y, x)`` array that the kernels take."""
        return image.reshape(-1, *(1,) * (3 - self.ndim), *image.shape[-self.ndim :])

    def forward(self, image: Array) -> Array:
        """Return Lx."""
        x = self.volumes(np.ascontiguousarray(image, np.float32))
        out = np.empty((len(x), len(self.components), *x.shape[1:]), np.float32)
        rows = x.shape[1] * x.shape[2]
        over_slabs(_forward, rows, out.size, x, self.taps, self.weights, self.periodic, out)
        return out.reshape(*image.shape[: -self.ndim], -1, *image.shape[-self.ndim :])

    def adjoint(self, field: Array, gain: Array | None = None, out: Array | None = None) -> Array:
        """Return Lᵀ(gain·field), where `gain` has one value per grid point."""
        grid = field.shape[-self.ndim :]
        if out is None:
            out = np.empty((*field.shape[: -self.ndim - 1], *grid), np.float32)
        x = self.volumes(out)
        v = np.ascontiguousarray(field, np.float32).reshape(len(x), -1, *x.shape[1:])
        gain = (np.ones(grid, np.float32) if gain is None else gain).reshape(x.shape[1:])
        rows = x.shape[1] * x.shape[2]
        over_slabs(_adjoint, rows, v.size, v, gain, self.taps, self.weights, self.periodic, x)
        return out

    def symbol(self, basis: Basis) -> Array:
        """Return the eigenvalues of LᵀL in `basis`, which spans the stencil's last axes."""
        frequencies = [f.astype(np.float64) for f in basis.frequencies()]
        total = np.zeros(np.broadcast_shapes(*(f.shape for f in frequencies)), np.float32)
        for taps in self.components:
            response = np.zeros((), complex)
            for offset, weight in taps.items():
                along = zip(offset[::-1], frequencies[::-1], strict=False)
                response = response + weight * np.exp(
                    2j * np.pi * sum(d * f for d, f in along if d)
                )
            total += response.real**2 + response.imag**2
        return total


def _steps(spacing: Sequence[float]) -> list[tuple[Array, float]]:
    units = np.eye(len(spacing), dtype=int)
    return [(e, float(h)) for e, h in zip(units, spacing, strict=True) if np.isfinite(h)]


def _at(offset: Array) -> tuple[int, ...]:
    return tuple(offset.tolist())


@kernel
def _neighbour(index: int, offset: int, length: int, periodic: bool) -> int:
    if 0 <= index + offset < length:
        return index + offset
    return (index + offset) % length if periodic else index


@kernel
def forward_row(
    x: Array, k: int, j: int, taps: Array, weights: Array, periodic: bool, out: Array
) -> None:
    """Write row ``(k, j)`` of Lx to `out`, of shape ``(channels, components, x)``."""
    channels, nz, ny, nx = x.shape
    out[:] = 0
    for c in range(channels):
        for t in range(len(weights)):
            w, dx = weights[t], taps[t, 3]
            kk = _neighbour(k, taps[t, 1], nz, periodic)
            jj = _neighbour(j, taps[t, 2], ny, periodic)
            source, target = x[c, kk, jj], out[c, taps[t, 0]]
            # Slices that start at zero keep the loop free of index checks, so it vectorises.
            a, b = target[max(-dx, 0) :], source[max(dx, 0) :]
            for i in range(nx - abs(dx)):
                a[i] += w * b[i]
            if dx:
                edge = nx - 1 if dx > 0 else 0
                target[edge] += w * source[_neighbour(edge, dx, nx, periodic)]


@kernel
def _forward(
    start: int, stop: int, x: Array, taps: Array, weights: Array, periodic: bool, out: Array
) -> None:
    channels, components, _, ny, nx = out.shape
    row = np.empty((channels, components, nx), np.float32)
    for index in range(start, stop):
        k, j = divmod(index, ny)
        forward_row(x, k, j, taps, weights, periodic, row)
        for c in range(channels):
            for d in range(components):
                source, target = row[c, d], out[c, d, k, j]
                for i in range(nx):
                    target[i] = source[i]


@kernel
def _readers(index: int, offset: int, length: int, periodic: bool) -> tuple[int, int]:
    """Return the at most two positions whose neighbour at `offset` is `index`; -1 for none."""
    if periodic:
        return (index - offset) % length, -1
    inside = index - offset if 0 <= index - offset < length else -1
    return inside, -1 if 0 <= index + offset < length else index


@kernel
def _adjoint(
    start: int,
    stop: int,
    field: Array,
    gain: Array,
    taps: Array,
    weights: Array,
    periodic: bool,
    out: Array,
) -> None:
    channels, nz, ny, nx = out.shape
    for index in range(start, stop):
        k, j = divmod(index, ny)
        for c in range(channels):
            target = out[c, k, j]
            target[:] = 0
            for t in range(len(weights)):
                w, dx = weights[t], taps[t, 3]
                for kk in _readers(k, taps[t, 1], nz, periodic):
                    for jj in _readers(j, taps[t, 2], ny, periodic):
                        if kk < 0 or jj < 0:
                            continue
                        source, scale = field[c, taps[t, 0], kk, jj], gain[kk, jj]
                        a, b, g = target[max(dx, 0) :], source[max(-dx, 0) :], scale[max(-dx, 0) :]
                        for i in range(nx - abs(dx)):
                            a[i] += w * g[i] * b[i]
                        if dx:
                            edge = nx - 1 if dx > 0 else 0
                            read = _neighbour(edge, dx, nx, periodic)
                            target[read] += w * scale[edge] * source[edge]
