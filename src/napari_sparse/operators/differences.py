"""Finite differences as stencils, which one pair of compiled kernels applies.

A stencil is a list of taps. Each adds a weighted neighbour, at most one sample away along each
axis, to one output component. Beyond an edge the image repeats, or keeps its last value, which
makes LᵀL diagonal in the periodic or in the mirrored basis.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.scratch import aligned_empty
from napari_sparse.core.threads import FLOATS_PER_ELEMENT, over_slabs
from napari_sparse.core.vectors import (
    LANES,
    filled,
    first_lanes,
    inlined,
    load,
    load_between,
    store_some,
)
from napari_sparse.operators.fourier import Basis

Component = Mapping[tuple[int, ...], float]
Weights = tuple[tuple[Any, ...], ...]


class Stencil:
    """A map from ``(*channels, *grid)`` to ``(*channels, components, *grid)``, on 1 to 3 axes.

    Parameters
    ----------
    components
        For each output component, the weight at each offset.
    periodic
        Whether the image repeats beyond its edges.
    """

    # A simpler stencil whose symbol, squared, is this one's.
    _root: "Stencil | None" = None

    def __init__(self, components: Sequence[Component], *, periodic: bool) -> None:
        self.components = list(components)
        self.periodic = periodic
        self.ndim = len(next(iter(components[0])))
        lead, width = (0,) * (3 - self.ndim), max(map(len, components))
        padded = [[*taps.items(), *[((0,) * self.ndim, 0)] * width][:width] for taps in components]
        self.taps = np.array([(*lead, *offset) for taps in padded for offset, _ in taps])
        """The offsets in z, y and x, for one component after the other."""
        if np.abs(self.taps).max() > 1:
            raise ValueError("A stencil's taps must be at most one sample away along each axis.")
        self.weights = tuple(tuple(np.float32(w) for _, w in taps) for taps in padded)
        """As many for each component, in tuples, whose lengths let the compiler unroll loops."""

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
        stencil = cls(components, periodic=periodic)
        stencil._root = cls.gradient(spacing, periodic=periodic)
        return stencil

    def volumes(self, image: Array) -> Array:
        """View an image as the ``(channels, z, y, x)`` array that the kernels take."""
        return image.reshape(-1, *(1,) * (3 - self.ndim), *image.shape[-self.ndim :])

    def forward(self, image: Array) -> Array:
        """Return Lx."""
        x = self.volumes(np.ascontiguousarray(image, np.float32))
        out = aligned_empty((len(x), len(self.components), *x.shape[1:]))
        rows, size = x.shape[1] * x.shape[2], out.size // FLOATS_PER_ELEMENT
        over_slabs(_forward, rows, size, x, self.taps, self.weights, self.periodic, out)
        return out.reshape(*image.shape[: -self.ndim], -1, *image.shape[-self.ndim :])

    def adjoint(self, field: Array, gain: Array | None = None, out: Array | None = None) -> Array:
        """Return Lᵀ(gain·field), where `gain` has one value per grid point."""
        grid = field.shape[-self.ndim :]
        if out is None:
            out = aligned_empty((*field.shape[: -self.ndim - 1], *grid))
        if out.size * len(self.components) != field.size or out.shape[-self.ndim :] != grid:
            raise ValueError(f"A field of {field.shape} does not fit an image of {out.shape}.")
        if not out.flags.carray or out.dtype != np.float32:
            out[...] = self.adjoint(field, gain).reshape(out.shape)
            return out
        x = self.volumes(out)
        v = np.ascontiguousarray(field, np.float32).reshape(-1)
        gain = np.ones(grid[-1], np.float32) if gain is None else gain.reshape(math.prod(grid))
        gain = np.ascontiguousarray(gain, np.float32)
        rows, size = x.shape[1] * x.shape[2], v.size // FLOATS_PER_ELEMENT
        over_slabs(_adjoint, rows, size, v, gain, self.taps, self.weights, self.periodic, x)
        return out

    def symbol(self, basis: Basis) -> Array:
        """Return the eigenvalues of LᵀL in `basis`, which spans the stencil's last axes."""
        if self._root:
            return self._root.symbol(basis) ** 2
        frequencies = [f.astype(np.float64) for f in basis.frequencies()]
        total = np.zeros(np.broadcast_shapes(*(f.shape for f in frequencies)), np.float32)
        for taps in self.components:
            response = np.zeros((), complex)
            for offset, weight in taps.items():
                along = zip(offset[::-1], frequencies[::-1], strict=False)
                response = response + weight * np.exp(
                    2j * np.pi * sum(d * f for d, f in along if d)
                )
            total += (response.real**2 + response.imag**2).astype(np.float32)
        return total


def _steps(spacing: Sequence[float]) -> list[tuple[Array, float]]:
    units = np.eye(len(spacing), dtype=int)
    return [(e, float(h)) for e, h in zip(units, spacing, strict=True) if np.isfinite(h)]


def _at(offset: Array) -> tuple[int, ...]:
    return tuple(offset.tolist())


@inlined
def _neighbour(index: int, offset: int, length: int, periodic: bool) -> int:
    if 0 <= index + offset < length:
        return index + offset
    return length - 1 - index if periodic else index


@inlined
def locate_taps(x: Array, index: int, taps: Array, periodic: bool, places: Array) -> None:
    """Write to `places` the offset, in a channel, at which each tap of row `index` starts."""
    _, nz, ny, nx = x.shape
    for t in range(len(taps)):
        k = _neighbour(index // ny, taps[t, 0], nz, periodic)
        j = _neighbour(index % ny, taps[t, 1], ny, periodic)
        places[t] = (k * ny + j) * nx + taps[t, 2]


@inlined
def component(
    x: Array, c: int, d: int, i: int, taps: Array, weights: Weights, periodic: bool, places: Array
) -> Any:
    """Return a vector, from column i, of component d of Lx in channel c. Beyond the row it is 0."""
    _, nz, ny, nx = x.shape
    value, channel, width = filled(0.0), c * nz * ny * nx, len(weights[0])
    if i > 0 and i + LANES < nx:
        for t in range(width):
            value = value + weights[d][t] * load(x, channel + places[d * width + t] + i)
        return value
    for t in range(width):
        first, dx = channel + places[d * width + t], taps[d * width + t, 2]
        beyond = x.flat[first - dx + (nx - 1 if (dx < 0) == periodic else 0)]
        value = value + weights[d][t] * load_between(x, first + i, -i - dx, nx - i - dx, beyond)
    return first_lanes(value, nx - i)


@kernel
def _forward(
    start: int, stop: int, x: Array, taps: Array, weights: Weights, periodic: bool, out: Array
) -> None:
    channels, nz, ny, nx = x.shape
    places = np.empty(len(taps), np.intp)
    for index in range(start, stop):
        locate_taps(x, index, taps, periodic, places)
        for c in range(channels):
            for i in range(0, nx, LANES):
                for d in range(len(weights)):
                    value = component(x, c, d, i, taps, weights, periodic, places)
                    row = (c * len(weights) + d) * nz * ny + index
                    store_some(out, row * nx + i, nx - i, value)


@inlined
def _readers(index: int, offset: int, length: int, periodic: bool) -> tuple[int, int]:
    """Return the at most two positions whose neighbour at `offset` is `index`; -1 for none."""
    if periodic:
        return _neighbour(index, -offset, length, periodic), -1
    inside = index - offset if 0 <= index - offset < length else -1
    return inside, -1 if 0 <= index + offset < length else index


@kernel
def _adjoint(
    start: int,
    stop: int,
    field: Array,
    gain: Array,
    taps: Array,
    weights: Weights,
    periodic: bool,
    out: Array,
) -> None:
    """Gather each row's terms, then sum them. `field` is flat, and `gain` may be a single row."""
    channels, nz, ny, nx = out.shape
    size, stride = nz * ny * nx, nx if len(gain) > nx else 0
    width = len(weights[0])
    usual = len(weights) * width
    sources, gains = np.empty(4 * usual, np.intp), np.empty(4 * usual, np.intp)
    shifts, factors = np.empty(4 * usual, np.intp), np.empty(4 * usual, np.float32)
    for index in range(start, stop):
        k, j, count = index // ny, index % ny, 0
        for t in range(usual):
            planes = _readers(k, taps[t, 0], nz, periodic)
            lines = _readers(j, taps[t, 1], ny, periodic)
            for a in range(2):
                for b in range(2):
                    if planes[a] >= 0 and lines[b] >= 0:
                        row, dx = planes[a] * ny + lines[b], taps[t, 2]
                        sources[count] = t // width * size + row * nx - dx
                        gains[count], shifts[count] = row * stride - dx, dx
                        factors[count] = weights[t // width][t % width]
                        count += 1
        for c in range(channels):
            channel = c * (len(field) // channels)
            for i in range(0, nx, LANES):
                value, inside = filled(0.0), i > 0 and i + LANES < nx
                if inside and count == usual:
                    for n in range(usual):
                        term = load(field, channel + sources[n] + i) * load(gain, gains[n] + i)
                        value = value + factors[n] * term
                else:
                    for n in range(count):
                        f, g, dx = channel + sources[n], gains[n], shifts[n]
                        term = load_between(field, f + i, dx - i, nx + dx - i, 0.0)
                        term = term * load_between(gain, g + i, dx - i, nx + dx - i, 0.0)
                        if dx and not inside:
                            # The sample at the edge that the tap points to has read this lane.
                            edge = nx - 1 if dx > 0 else 0
                            lane = (nx - 1 - edge if periodic else edge) - i
                            product = field[f + dx + edge] * gain[g + dx + edge]
                            alone = first_lanes(filled(product), lane + 1)
                            term = term + (alone - first_lanes(alone, lane))
                        value = value + factors[n] * term
                store_some(out, c * size + index * nx + i, nx - i, value)
