"""Finite differences of a vector field that stop at walls.

Unlike a `Stencil`, these mix channels, span any number of axes, and assume nothing beyond an edge:
a difference that would reach outside the domain is left out. The grid is flattened, so that each
tap is one long loop at a constant shift, switched on and off by a gate.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.scratch import aligned_zeros
from napari_sparse.core.threads import over_slabs

Offset = tuple[int, ...]
Row = Mapping[tuple[int, Offset], float]
"""One output component: the weight of each channel at each offset."""


class Parts(dict[tuple[int, Offset], float]):
    """A row that loses only the taps of one channel where they reach outside the domain."""


# Grid points per pass over the taps: few enough to stay in the first-level cache.
RUN = 1024


def derivative(channel: int, orders: Sequence[int], gain: float = 1.0) -> Row:
    """Return the shortest difference of the given order along each axis; odd ones look forward."""
    lines = [
        [(k - n // 2, (-1) ** (n - k) * math.comb(n, k)) for k in range(n + 1)] for n in orders
    ]
    return {
        (channel, tuple(at for at, _ in taps)): gain * math.prod(w for _, w in taps)
        for taps in product(*lines)
    }


def shifted(array: Array, offset: Offset, periodic: Sequence[bool] = ()) -> Array:
    """Return at each point the value `offset` away, or zero beyond an edge that is not periodic."""
    out = np.roll(array, [-step for step in offset], range(len(offset)))
    for axis, step in enumerate(offset):
        if step and not (periodic and periodic[axis]):
            out.swapaxes(0, axis)[slice(-step, None) if step > 0 else slice(-step)] = 0
    return out


def second_differences(values: Array, inside: Array, ndim: int) -> Iterator[tuple[Array, Array]]:
    """Yield those of each channel along the last `ndim` axes, and where their taps are inside."""
    for unit in np.eye(inside.ndim, dtype=int)[-ndim:]:
        ahead, behind = tuple(unit), tuple(-unit)
        bend = shifted(values, (0, *ahead)) - 2 * values + shifted(values, (0, *behind))
        yield bend, inside & shifted(inside, ahead) & shifted(inside, behind)


class MaskedDifferences:
    """A map from ``(channels, *grid)`` to ``(rows, *grid)``.

    Parameters
    ----------
    rows
        The differences.
    channels
        The number of channels of the field.
    domain
        Where the field exists. A row is zero wherever one of its taps falls outside.
    periodic
        For each axis, whether the field repeats along it.

    Attributes
    ----------
    tables
        What the kernels take: each tap's row, channel, shift and gate; its weight; the gates.
    """

    def __init__(
        self, rows: Sequence[Row], channels: int, domain: Array, periodic: Sequence[bool]
    ) -> None:
        self.rows, self.channels, self.grid = list(rows), channels, domain.shape
        self._domain, self._periodic = domain, periodic
        gates: dict[tuple[frozenset[Offset], Offset | None], list[tuple[int, int]]] = {}
        masks: list[Array] = []
        taps, weights = [], []
        for index, row in enumerate(rows):
            for (channel, offset), weight in row.items():
                reach = frozenset(o for c, o in row if c == channel or not isinstance(row, Parts))
                key = reach, offset if any(periodic) else None
                if key not in gates:
                    gates[key] = []
                    for wrap, mask in self._gates(reach, offset):
                        gates[key].append((wrap, len(masks)))
                        masks.append(mask.reshape(-1))
                for wrap, gate in gates[key]:
                    taps.append((index, channel, self._shift(offset) + wrap, gate))
                    weights.append(weight)
        self.tables = (
            np.array(taps, np.int64).reshape(-1, 4),
            np.array(weights, np.float32),
            np.array(masks, np.uint8).reshape(-1, domain.size),
        )

    def forward(self, field: Array, out: Array | None = None) -> Array:
        """Return Lx."""
        if out is None:
            out = np.empty((len(self.rows), *self.grid), np.float32)
        return self._apply(field, self.tables, False, out)

    def adjoint(self, differences: Array) -> Array:
        """Return Lᵀ of an array shaped like Lx."""
        out = np.empty((self.channels, *self.grid), np.float32)
        return self._apply(differences, self.tables, True, out)

    def diagonal(self) -> Array:
        """Return the diagonal of LᵀL."""
        taps, weights, gates = self.tables
        ones = np.ones((1, *self.grid), np.float32)
        out = np.empty((self.channels, *self.grid), np.float32)
        return self._apply(ones, (taps * [0, 1, 1, 1], weights**2, gates), True, out)

    def bound(self) -> float:
        """Return Gershgorin's bound on ‖L‖², which is 4·Σ 1/h² for a gradient."""
        totals = np.zeros(self.channels)
        for row in self.rows:
            size = sum(map(abs, row.values()))
            for (channel, _), weight in row.items():
                totals[channel] += abs(weight) * size
        return float(totals.max())

    def _apply(self, source: Array, tables: tuple[Array, ...], back: bool, out: Array) -> Array:
        source = np.ascontiguousarray(source, np.float32).reshape(len(source), -1)
        runs = -(-source.shape[1] // RUN)
        work = source.size + out.size
        over_slabs(_apply, runs, work, source, *tables, back, out.reshape(len(out), -1))
        return out

    def _shift(self, offset: Sequence[int]) -> int:
        return sum(step * math.prod(self.grid[axis + 1 :]) for axis, step in enumerate(offset))

    def _gates(self, reach: frozenset[Offset], offset: Offset) -> Iterator[tuple[int, Array]]:
        """Yield where a tap applies, once for each further shift that wrapping around adds."""
        inside = self._domain.copy()
        for each in reach:
            inside &= shifted(self._domain, each, self._periodic)
        if not any(self._periodic):
            if inside.any():
                yield 0, inside
            return
        lines: tuple[Array, ...] = np.ix_(*map(np.arange, self.grid))
        laps = [
            (line + step) // line.size * periodic
            for line, step, periodic in zip(lines, offset, self._periodic, strict=True)
        ]
        for counts in product(*map(np.unique, laps)):
            mask = inside
            for lap, count in zip(laps, counts, strict=True):
                mask = mask & (lap == count)
            if mask.any():
                yield -self._shift(np.multiply(counts, self.grid).tolist()), mask


@kernel
def add_taps(
    source: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    back: bool,
    first: int,
    length: int,
    out: Array,
) -> None:
    """Add Lx, or with `back` Lᵀx, at `length` points from `first` to the flat array `out`."""
    size = source.shape[1]
    for t in range(len(weights)):
        row, channel, shift, gate = taps[t, 0], taps[t, 1], taps[t, 2], taps[t, 3]
        read, write, shift = (row, channel, -shift) if back else (channel, row, shift)
        low, high = max(first, -shift), min(first + length, size, size - shift)
        # Unsigned indices need no check for wrapping around, so the loop vectorises.
        at_out, at_source = np.uint64(write * length + low - first), np.uint64(low + shift)
        at_gate, weight = np.uint64(low + shift if back else low), weights[t]
        for i in range(np.uint64(max(high - low, 0))):
            scale = weight * np.float32(gates[gate, at_gate + i])
            out[at_out + i] += scale * source[read, at_source + i]


@kernel
def _apply(
    start: int,
    stop: int,
    source: Array,
    taps: Array,
    weights: Array,
    gates: Array,
    back: bool,
    out: Array,
) -> None:
    sums = aligned_zeros(len(out) * RUN, np.float32)
    for first in range(start * RUN, stop * RUN, RUN):
        sums[:] = 0
        add_taps(source, taps, weights, gates, back, first, RUN, sums)
        for row in range(len(out)):
            target, values = out[row, first : first + RUN], sums[row * RUN :]
            for i in range(len(target)):
                target[i] = values[i]
