"""The shift-invariant wavelet prior."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.wavelets import Wavelets
from napari_sparse.priors.splits import Split, Sums

# Coarser bands are larger, and oversampled: each level weighs this much of the one before.
_LEVEL_WEIGHT = 1 / 3
_CHUNK = 1024


class WaveletSplit(Split):
    """``Σ 3⁻ʲ·|Wⱼx|`` over the levels j = 0, 1, … of an undecimated transform, and over pixels.

    The magnitude spans a level's orientations, so that no direction of an edge is favoured. The
    coarse band is free. LᵀL is ``transform.symbol(basis)``, in a periodic basis.
    """

    def __init__(self, transform: Wavelets) -> None:
        self.transform = transform
        self._weights = _LEVEL_WEIGHT ** np.arange(transform.levels)

    def value(self, x: Array) -> float:
        """Return the prior's value at x."""
        sizes = np.linalg.norm(self.transform.forward(x), axis=1).reshape(len(self._weights), -1)
        return float(self._weights @ sizes.sum(axis=1, dtype=np.float64))

    def reset(self, x: Array) -> float:
        """Start from z = Lx and u = 0. The state is v, and z − u."""
        v = self.transform.forward(x)
        self.state = v, v.copy()
        return float(np.linalg.norm(v[0], axis=0).mean())

    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Move v and shrink it, level by level."""
        slabs = []
        levels = zip(self._weights, self.transform.forward(x), *self.state, strict=True)
        for weight, *bands in levels:
            flat = [each.reshape(len(each), -1) for each in bands]
            numbers = np.float32(relaxation), np.float32(weight * threshold)
            slabs += over_slabs(_update, x.size, bands[0].size, *flat, *numbers)
        return Sums(*map(sum, zip(*slabs, strict=True)))

    def pull(self, out: Array) -> None:
        """Write Lᵀ(z − u)."""
        out[...] = self.transform.adjoint(self.state[1])

    def rescale(self, factor: float) -> None:
        """Multiply u by `factor` and keep z."""
        v, reflection = self.state
        change = (v - reflection) * np.float32((factor - 1) / 2)
        v += change
        reflection -= change


@kernel
def _update(
    start: int,
    stop: int,
    bands: Array,
    state: Array,
    reflection: Array,
    relaxation: float,
    threshold: float,
) -> tuple[float, float, float, float]:
    zero, half, one, tiny = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-30)
    shrink = np.empty(_CHUNK, np.float32)
    primal = dual = signal = multiplier = 0.0
    for first in range(start, stop, _CHUNK):
        last = min(first + _CHUNK, stop)
        shrink[:] = 0
        for c in range(len(bands)):
            lx, v, r = bands[c, first:last], state[c, first:last], reflection[c, first:last]
            for i in range(len(v)):
                r[i] = half * (v[i] + r[i])
                v[i] += relaxation * (lx[i] - r[i])
                shrink[i] += v[i] * v[i]
        for i in range(_CHUNK):
            shrink[i] = max(one - threshold / np.sqrt(shrink[i] + tiny), zero)
        for c in range(len(bands)):
            lx, v, r = bands[c, first:last], state[c, first:last], reflection[c, first:last]
            p = d = s = m = zero
            for i in range(len(v)):
                z = shrink[i] * v[i]
                p += (lx[i] - z) * (lx[i] - z)
                d += (r[i] - z) * (r[i] - z)
                s += lx[i] * lx[i]
                m += (v[i] - z) * (v[i] - z)
                r[i] = z + z - v[i]
            primal += float(p)
            dual += float(d)
            signal += float(s)
            multiplier += float(m)
    return primal, dual, signal, multiplier
