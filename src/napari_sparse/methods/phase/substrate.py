"""The bare substrate: where the phase has no curvature and lies lowest, it is zero.

Springs hold the phase at zero there. Their map, and the smooth field that they take away, are
found in turns, as in a robust regression. A pixel counts as substrate as far as it is *calm*,
with no more curvature than noise gives, and *low*, within the substrate's own scatter of zero.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.operators.bright_field import on_grid
from napari_sparse.operators.differences import Stencil

if TYPE_CHECKING:
    from napari_sparse.methods.phase.fit import Fit

C = dict(pf=.3, steps=(6, 8, 8, 8), rings=1, exact=(1, 3), calm=2.5, narrow=.2, floor=.003, width=28, neg=1, basin=.3, size=1, head=12, f0=.04,
  first=[(1, 1.5), (10, 1.5)], later=[(10, 1.5), (10, 1.5),(10,1.5)], last=[(0, 2.5)], top=100, kappa=1)
_CALMEST = 5
# Where there is less substrate than this, the gaps are too narrow to look calm.
_SCARCE = 0.2
# Substrate is this much flatter than the objects on it, and takes this share of the field.
_FLATTER, _LEAST_SHARE = 0.15, 0.01
_MARKED = 30


class Substrate:
    """The substrate in the phase of a fit.

    Attributes
    ----------
    sign
        1 if the objects lie above the substrate, −1 if below.
    bare
        How surely each pixel is substrate.
    """

    def __init__(self, fit: "Fit", marked: Array | None) -> None:
        self._fit, self._inside, self._marked = fit, fit.inside, marked is not None
        width = fit.curvature.period / C["width"]
        self._blur = np.exp(np.float32(-2 * (np.pi * width) ** 2) * fit.basis.squared_frequency())
        self.sign = 1
        self.look()
        self.bare = self.calm
        if marked is not None:
            self.bare = np.zeros_like(self.calm)
            self.bare[fit.window] = marked
        self._first = self._hold(np.float32(fit.noise**2) * self.bare)
        self._raw, self.level = self.level, self.level + self._first
        self.sign = -1 if self.negative() else 1

    def look(self) -> None:
        """Measure the level and the calm of the fit's present phase."""
        basis = self._fit.basis
        self.level = basis.filter(self._fit.x[0], self._blur)
        hessian = Stencil.hessian((1, 1), periodic=True).forward(self.level)
        energy = basis.filter(np.einsum("cyx,cyx->yx", hessian, hessian), self._blur).clip(0)
        self.floor, self.typical = np.percentile(self._sample(energy), [_CALMEST, 95]) ** 0.5 + 1e-9
        self.height = float(np.ptp(np.percentile(self._sample(self.level), [1, 99]))) + 1e-6
        self.calm = self._inside / (1 + (energy / np.float32(C["calm"] * self.floor) ** 2) ** 2)

    def negative(self) -> bool:
        """Return whether the objects lie below a truly flat substrate."""
        level, calm = self._sample(self.level), self._sample(self.calm)
        level = (level - np.median(level[calm >= calm.max() / 2])) * (1 - calm)
        return bool(self.floor < _FLATTER * self.typical and level.mean() < -0.6 * np.abs(level).mean())

    def share(self) -> float:
        """Return the share of the field that is calm substrate."""
        return float(self._sample(self.bare * self.calm).mean())

    def exists(self) -> bool:
        """Return whether the field has bare substrate, or hardly anything else."""
        flat = self.floor < _FLATTER * self.typical and self.share() > _LEAST_SHARE
        return bool(flat or self.share() > 2 * _SCARCE)

    def flat_but_for_noise(self) -> bool:
        """Return whether the calm parts of a periodic field differ by no more than its clouds."""
        fit, calm = self._fit, self._sample(self.calm)
        gram = on_grid(np.maximum.accumulate(fit.curvature.gram), fit.basis).ravel()[1:]
        slow = fit.basis.squared_frequency().ravel()[1:] < fit.curvature.period**-2
        clouds = fit.noise * np.sqrt(np.sum(slow / gram.clip(1e-20)) / gram.size)
        spread = np.ptp(np.percentile(self._sample(self._raw)[calm >= calm.max() / 2], [10, 90]))
        return bool(self.floor < _FLATTER * self.typical and spread < 4 * clouds + 0.02 * self.height)

    def settle(self, stages: list[tuple[float, float]]) -> None:
        """Renew the springs, and move the fit's phase by the field that they take away.

        Each stage has a stiffness in noise variances, and a tolerance in units of the scatter. A
        stiffness of 0 stands for the final one.
        """
        fit = self._fit
        fit.x[0] += self._first
        self._first = change = np.zeros((), np.float32)
        self.look()
        for stiffness, tolerance in stages[-1:] if self._marked else stages:
            weights = _MARKED * self.bare
            if not self._marked:
                weights = self._weigh(self.sign * (self.level + change), tolerance, bool(stiffness))
            final = max(fit.curvature.stiffness, C["top"] * fit.noise**2)
            fit.springs = np.float32(stiffness * fit.noise**2 or final) * weights
            change = self._hold(fit.springs)
        fit.x[0] += change

    def _hold(self, springs: Array) -> Array:
        return self._fit.curvature.hold(springs)(-springs * self._fit.x[0])

    def _weigh(self, level: Array, tolerance: float, searching: bool) -> Array:
        """Renew `bare` for this level, and return the springs' relative stiffness."""
        values, weights = self._sample(level), self._sample(self.bare)
        narrow = np.float32(C["narrow"] * max(0, 1 - weights.mean() / _SCARCE))
        # The lower half of the substrate shows its scatter, since no cell raises that.
        weights = weights * (values < 0)
        scatter = (np.sum(weights * values**2) / (weights.sum() + 1e-30)) ** 0.5 + C["floor"] * self.height
        level = level / np.float32(scatter)
        low = _within(level.clip(0), tolerance)
        self.bare = (self.calm + narrow * self._inside) * low
        if not searching:
            return self.bare
        # Nothing lies below the substrate. And a calm hollow is substrate at any level, because
        # the harmonic functions that the planes leave open cannot make one.
        below = np.square(level.clip(max=0))
        lowest = self._lowest(np.where(self._inside, level, np.float32(1e6))).clip(0)
        hollow = self.calm**2 * (1 - low) * _within((level - lowest).clip(0), 2 * tolerance)
        return self.bare + C["neg"] * (self.calm + np.float32(C["narrow"]) * self._inside) * below / (1 + below) + C["basin"] * hollow

    def _lowest(self, level: Array) -> Array:
        """Return the least level within about half a period."""
        size = round(C["size"] * self._fit.curvature.period / 4) | 1
        lowest = ndimage.minimum_filter(level[::4, ::4], size, mode="wrap")
        return lowest.repeat(4, 0).repeat(4, 1)[: len(level), : level.shape[1]]

    def _sample(self, image: Array) -> Array:
        """Return some 50,000 of an image's values in the field."""
        step = max(1, round(image.size**0.5 / 256))
        inside = self._inside[::step, ::step]
        return image[::step, ::step][inside] if inside.any() else image[self._inside]


def _within(level: Array, tolerance: float) -> Array:
    """Return a weight that falls smoothly from 1 to 0 as the level passes the tolerance."""
    return np.square(1 / (1 + np.square(np.square((level / np.float32(tolerance)).clip(max=1e3)))))
