"""The bare substrate: where the phase has no curvature and lies lowest, it is zero.

Springs hold the phase at zero there. Their map and the smooth field that they take away are found
in turns, as in a robust regression.
"""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic

C = dict(pf=.3, steps=(6, 8, 8, 8), rings=1, exact=(1, 3), calm=2.5, narrow=.2, floor=.003, tail=0, head=12, basin=0, ball=0, bl=0, size=1.5, f0=.04, neg=0, all=0, pw=1, cap=1, oracle=0, held=0, width=28,
  first=[(1, 0), (1, 1.5), (10, 1.5)], later=[(10, 1.5), (10, 1.5),(10,1.5)], last=[(0, 2.5)], top=100)
_CALMEST = 5
# Where there is less substrate than this, the gaps are too narrow to look calm.
_SCARCE = 0.2


class Substrate:
    def __init__(self, basis: Periodic, inside: Array, curvature, noise: float, marked=None) -> None:
        self._basis, self._inside, self._curvature, self._noise = basis, inside, curvature, noise
        width = curvature.period / C["width"]
        self._blur = np.exp(np.float32(-2 * (np.pi * width) ** 2) * basis.squared_frequency())
        self.sign, self.bare, self.springs = 1, None, 0

    def look(self, phase: Array) -> None:
        self.level = self._basis.filter(phase, self._blur)
        hessian = Stencil.hessian((1, 1), periodic=True).forward(self.level)
        energy = self._basis.filter(np.einsum("cyx,cyx->yx", hessian, hessian), self._blur).clip(0)
        self.floor, self.typical = np.percentile(self.sample(energy), [_CALMEST, 90]) ** 0.5 + 1e-12
        self.height = float(np.ptp(np.percentile(self.sample(self.level), [1, 99]))) + 1e-6
        self.calm = self._inside / (1 + (energy / np.float32(C["calm"] * self.floor) ** 2) ** 2)

    def sample(self, image: Array) -> Array:
        """Return some 50,000 of an image's values in the field."""
        step = max(1, round(image.size**0.5 / 256))
        inside = self._inside[::step, ::step]
        return image[::step, ::step][inside] if inside.any() else image[self._inside]

    def scatter(self, level: Array) -> float:
        """Return the substrate's standard deviation, from its lower half, which no cell raises."""
        values, weights = self.sample(level), self.sample(self.bare)
        weights = weights * (values < 0)
        return float(np.sum(weights * values**2) / (weights.sum() + 1e-30)) ** 0.5 + C["floor"] * self.height

    def settle(self, phase: Array, stages) -> Array:
        self.look(phase)
        if self.bare is None:
            self.bare = self.calm
        change = np.zeros((), np.float32)
        held = C["held"] * self.springs * phase
        for stiffness, tolerance in stages:
            extra = 0
            if tolerance:
                level = self.level + change
                narrow = np.float32(C["narrow"] * max(0, 1 - self.sample(self.bare).mean() / _SCARCE))
                above = np.square(np.maximum(level, 0) / np.float32(tolerance * (s := min(self.scatter(level), C['cap'] * self.height))))
                low = 1 / (1 + above**2) ** 2
                self.bare = (self.calm + narrow * self._inside) * low
                if stiffness:
                    below = np.square(np.minimum(level, 0) / np.float32(s))
                    extra = C["neg"] * (self.calm + C["narrow"] * self._inside) * below / (1 + below)
                    extra += C['tail'] * (self.calm**2 + C['all'] * self._inside) * (1 - low) / (1 + above) ** C['pw']
                if C['basin'] and (stiffness or C['bl']):
                    from scipy import ndimage
                    lowest = ndimage.minimum_filter(np.where(self._inside, level, np.inf), int(C['size'] * self._curvature.period), mode='wrap')
                    over = np.square(np.nan_to_num((level - lowest.clip(0,1e3)).clip(0,1e3)) / np.float32(2 * tolerance * s))
                    extra = extra + C['basin'] * (self.calm**2 + C['ball'] * self._inside) * (1 - low) / (1 + over**2) ** 2
                if C['oracle']: self.bare = self.truth
            stiffness = stiffness * self._noise**2 or max(self._curvature.stiffness, C["top"] * self._noise**2)
            self.springs = np.float32(stiffness) * (self.bare + extra)
            change = self._curvature.hold(self.springs)(held - self.springs * phase)
        return change
