"""Priors Σ Φ(|Lx|) with a stencil L, fused into one pass: TV, Hessian, L1 and Student's t."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.scratch import aligned_empty
from napari_sparse.core.threads import FLOATS_PER_ELEMENT, over_slabs
from napari_sparse.core.vectors import (
    LANES,
    filled,
    load,
    load_some,
    positive,
    root,
    store,
    store_some,
    total,
)
from napari_sparse.operators.differences import Stencil, Weights, component, locate_taps
from napari_sparse.priors.potentials import Laplace, Potential
from napari_sparse.priors.splits import Split, Sums

_TABLE_SIZE = 2048
_NO_TABLE = np.empty(0, np.float32)


class StencilSplit(Split):
    """Σ Φ(|Lx|), where the magnitude at a grid point spans all components and channels.

    The proximal map only shrinks v, so z = s·v with one factor s per grid point. The state is v
    and the gain 2s − 1, which turns v into z − u. The Laplace potential is computed directly;
    any other through a look-up table.
    """

    def __init__(self, stencil: Stencil, potential: Potential | None = None) -> None:
        self.stencil = stencil
        self.potential = potential or Laplace()
        self.max_threshold = self.potential.max_threshold
        self._tabulated_at: float | None = None
        self._table = _NO_TABLE
        self._knee = 1.0

    def value(self, x: Array) -> float:
        """Return the prior's value at x."""
        return float(self.potential(self.magnitude(x)).sum(dtype=np.float64))

    def magnitude(self, x: Array) -> Array:
        """Return |Lx| at each grid point."""
        return self._length(self.stencil.forward(x))

    def reset(self, x: Array) -> float:
        """Start from z = Lx and u = 0."""
        lx = self.stencil.forward(x)
        gain = self._length(lx)
        typical, gain[...] = float(gain.mean()), 1
        self.state = lx, gain
        self._knee = typical or 1.0
        self._tabulated_at = None
        return typical

    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Move v, shrink it and sum the residuals, in one pass."""
        if not isinstance(self.potential, Laplace) and threshold != self._tabulated_at:
            self._tabulate(threshold)
        stencil, (v, gain) = self.stencil, self.state
        x = stencil.volumes(np.ascontiguousarray(x, np.float32))
        grid = x.shape[1:]
        slabs = over_slabs(
            _update,
            grid[0] * grid[1],
            v.size // FLOATS_PER_ELEMENT,
            x,
            stencil.taps,
            stencil.weights,
            stencil.periodic,
            v.reshape(len(x) * len(stencil.components), *grid),
            gain.reshape(grid),
            np.float32(relaxation),
            np.float32(threshold),
            self._table,
            np.float32(self._knee),
        )
        return Sums(*map(sum, zip(*slabs, strict=True)))

    def pull(self, out: Array) -> None:
        """Write Lᵀ(gain·v)."""
        v, gain = self.state
        self.stencil.adjoint(v, gain, out)

    def rescale(self, factor: float) -> None:
        """Multiply u = (1 − s)·v by `factor` and keep z = s·v."""
        v, gain = self.state
        flat = gain.reshape(-1)
        over_slabs(_rescale, flat.size, v.size, v.reshape(-1, flat.size), flat, np.float32(factor))

    def _length(self, lx: Array) -> Array:
        lx = lx.reshape(-1, *lx.shape[-self.stencil.ndim :])
        squares = np.einsum("i...,i...->...", lx, lx, out=aligned_empty(lx.shape[1:]))
        return np.sqrt(squares, out=squares)

    def _tabulate(self, threshold: float) -> None:
        """Sample the shrink factor evenly in m/(m + knee), which covers every magnitude m."""
        position = np.linspace(0, 1, _TABLE_SIZE + 1).clip(1e-4, 1 - 1e-4)
        magnitude = self._knee * position / (1 - position)
        factor = self.potential.prox(magnitude, threshold) / magnitude
        self._table = np.append(factor, factor[-1]).astype(np.float32)
        self._tabulated_at = threshold


@kernel
def _update(
    start: int,
    stop: int,
    x: Array,
    taps: Array,
    weights: Weights,
    periodic: bool,
    v: Array,
    gain: Array,
    relaxation: float,
    threshold: float,
    table: Array,
    knee: float,
) -> tuple[float, float, float, float]:
    """Move v and the gain, and return the `Sums`.

    With the error e = Lx − z before the move, the factor s before and s + δ after it, and the
    moved v, z changes by ``δ·v + s·relaxation·e`` and Lx − z becomes e less that change. So the
    sums follow from |v|², ⟨v, e⟩ and |e|², and no component has to be read twice.
    """
    channels, nz, ny, nx = x.shape
    size = nz * ny * nx
    half, one, tiny = np.float32(0.5), np.float32(1), np.float32(1e-30)
    places, lanes = np.empty(len(taps), np.intp), np.empty(LANES, np.float32)
    primal = dual = signal = multiplier = 0.0
    for index in range(start, stop):
        locate_taps(x, index, taps, periodic, places)
        p = d = s = m = filled(0.0)
        for i in range(0, nx, LANES):
            here, count = index * nx + i, nx - i
            before = half * (one + load_some(gain, here, count))
            squares, cross, errors = filled(tiny), filled(0.0), filled(0.0)
            for c in range(channels):
                for n in range(len(weights)):
                    new = component(x, c, n, i, taps, weights, periodic, places)
                    at = (c * len(weights) + n) * size + here
                    point = load_some(v, at, count)
                    error = new - before * point
                    point = point + relaxation * error
                    store_some(v, at, count, point)
                    squares, cross = squares + point * point, cross + point * error
                    errors, s = errors + error * error, s + new * new
            if len(table):
                cells = np.float32(len(table) - 2)
                store(lanes, 0, positive(cells - cells * knee / (knee + root(squares))))
                for lane in range(LANES):
                    cell = int(lanes[lane])
                    rise = table[cell + 1] - table[cell]
                    lanes[lane] = table[cell] + (lanes[lane] - np.float32(cell)) * rise
                shrink = load(lanes, 0)
            else:
                shrink = positive(one - threshold / root(squares))
            store_some(gain, here, count, shrink + shrink - filled(one))
            delta, of_error, rest = shrink - before, relaxation * before, one - shrink
            shared, mixed = delta * delta * squares, (delta + delta) * cross
            d = d + positive(shared + of_error * (mixed + of_error * errors))
            of_error = of_error - filled(one)
            p = p + positive(shared + of_error * (mixed + of_error * errors))
            m = m + rest * rest * squares
        primal, dual = primal + total(p), dual + total(d)
        signal, multiplier = signal + total(s), multiplier + total(m)
    return primal, dual, signal, multiplier


@kernel
def _rescale(start: int, stop: int, v: Array, gain: Array, factor: float) -> None:
    half, one = np.float32(0.5), np.float32(1)
    g = gain[start:stop]
    for c in range(len(v)):
        point = v[c, start:stop]
        for i in range(len(g)):
            point[i] *= factor + (one - factor) * half * (g[i] + one)
    for i in range(len(g)):
        g[i] = (g[i] + one) / (factor + (one - factor) * half * (g[i] + one)) - one
