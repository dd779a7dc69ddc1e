"""The bare substrate: where the phase has no curvature and lies lowest, it is zero.

Springs hold the phase at zero there. Their map, and the smooth field that they take away, are
found in turns, as in a robust regression. A pixel counts as substrate as far as it is *calm*,
with no more curvature than noise gives, and *low*, within the substrate's own scatter of zero.

The constants were chosen on the scenes of benchmarks/ground_phase.py, with seeds below 20.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.grid import doubled, gaussian
from napari_sparse.operators.bright_field import SQUARES
from napari_sparse.operators.differences import Stencil

if TYPE_CHECKING:
    from napari_sparse.methods.phase.fit import Fit

# Curvature is noise up to this many times that of the calmest twentieth of the field.
_CALM, _CALMEST = 2.5, 0.05
# Where there is less substrate than this share, its gaps are too narrow to look calm.
_SCARCE = 0.2
# The weights, beside 1 for calm substrate, of a narrow gap, of a calm hollow at any level, of what
# lies below the substrate, and of what the user marked.
_NARROW, _HOLLOW, _BELOW, _MARKED = 0.2, 0.3, 2.0, 30.0
# The model's own errors scatter the substrate by this share of the objects' height, and by up to
# three times that among tall ones.
_MODEL_SCATTER = 0.003
# The springs, in noise variances: a pixel of substrate is known to about 0.1 rad on its own.
_STIFF = 100.0
# Substrate is this much flatter than the objects on it, and takes this share of the field.
_FLATTER, _LEAST_SHARE = 0.15, 0.01
# Or it is narrow gaps: within this share of the height of zero, over this share of the field.
_GAP, _LEAST_GAPS = 0.02, 0.06
# Holding a true substrate makes calm regions at most as steep as they were: 0.98 times, on the
# scenes above. On photographs with flat regions at several levels it is 1.2 to 3.3 times.
_STEEPER = 1.2
# Nothing in those scenes lies below the substrate by more than 3% of the height.
_DEEPEST = 0.05


class Substrate:
    """The substrate in the phase of a fit, which it moves.

    Attributes
    ----------
    level, calm, bare
        The smoothed phase, and how surely each pixel is calm, and is substrate.
    height
        The range of the level.
    """

    calm: Array

    def __init__(self, fit: "Fit", marked: Array | None) -> None:
        self._fit, self._marked = fit, marked is not None
        self._width = fit.curvature.period / 28
        self._sign, self._soft = 1, 0.0
        self.look()
        self.bare, self._first_slopes = self.calm, self._slopes()
        if marked is not None:
            self.bare = np.zeros_like(self.calm)
            step = fit.grid.step
            self.bare[fit.grid.window] = ndimage.maximum_filter(marked, step)[::step, ::step]

    @property
    def _inside(self) -> Array:
        return self._fit.grid.inside

    def look(self) -> None:
        """Measure the level and the calm of the fit's present phase."""
        grid = self._fit.grid
        self.level = grid.basis.filter(self._fit.x[0], grid.radial(gaussian(self._width)))
        hessian = Stencil.hessian((1, 1), periodic=True).forward(self.level)
        energy = np.einsum("cyx,cyx->yx", hessian, hessian) / grid.step**4
        # A blur of the spectrum would ring, and a cell's edge would show in the calm beside it.
        energy = ndimage.gaussian_filter(energy, self._width / grid.step, mode="wrap")
        floor, typical = np.percentile(self._sample(energy), [5, 95]) ** 0.5 + 1e-9
        self._flat = bool(floor < _FLATTER * typical)
        self.height = float(np.ptp(np.percentile(self._sample(self.level), [1, 99]))) + 1e-6
        # In a crowded field even the calmest twentieth is cells.
        floor = np.clip(floor, _MODEL_SCATTER * typical, max(_CALMEST * typical, self._noise()))
        energy = (energy / np.float32(_CALM * floor) ** 2).clip(max=1e3)
        self.calm = (
            self._inside / (1 + energy**2) * _within(energy, 4) + np.float32(1e-4) * self._inside
        )
        # Smoothing would fill in the narrow gaps, when there are no others.
        self._crowded = float(np.clip(1.5 - self._sample(self.calm).mean() / _CALMEST, 0, 1))
        self.level += 0.8 * self._crowded * (self._fit.x[0] - self.level)

    def _noise(self) -> float:
        """Return the curvature that noise alone gives the smoothed phase."""
        fit, squared = self._fit, 4 * np.pi**2 * SQUARES
        passed = (squared * gaussian(self._width)) ** 2 * fit.curvature.error_power()
        return fit.noise * float(np.pi * np.sum(passed * np.gradient(SQUARES))) ** 0.5

    def negative(self) -> bool:
        """Return whether the objects lie below a truly flat substrate."""
        level, calm = self._sample(self.level), self._sample(self.calm)
        level = (level - np.median(level[calm >= calm.max() / 2])) * (1 - calm)
        return self._flat and bool(level.mean() < -0.6 * np.abs(level).mean())

    def exists(self) -> bool:
        """Return whether the field has bare substrate, or hardly anything else."""
        share = self._sample(self.bare * self.calm).mean()
        gaps = np.mean(np.abs(self._sample(self._fit.x[0])) < _GAP * self.height)
        return bool(share > (_LEAST_SHARE if self._flat else 2 * _SCARCE) or gaps > _LEAST_GAPS)

    def tilts(self) -> bool:
        """Return whether holding it has tilted the calm regions, which are then not one level."""
        self.look()
        calm, before, after = self._sample(self.calm), self._first_slopes, self._slopes()
        first, last = (
            np.average(each, weights=calm) / (each.mean() + 1e-30) for each in (before, after)
        )
        return bool(last > _STEEPER * max(first, _FLATTER))

    def two_sided(self) -> bool:
        """Return whether the objects have parts that lie well on the substrate's other side."""
        level, bare = self._sign * self._sample(self.level), self._sample(self.bare)
        scatter = (np.sum(bare * level**2) / (bare.sum() + 1e-30)) ** 0.5
        return bool(-np.percentile(level, 0.5) > _DEEPEST * self.height + 3 * scatter)

    def _slopes(self) -> Array:
        return self._sample(np.hypot(*np.gradient(self.level)))

    def begin(self) -> None:
        """Find on which side the objects lie, and a first substrate, with ever stiffer springs."""
        fit, curvature = self._fit, self._fit.curvature
        # The first springs bend nothing smaller than the field.
        period = max(fit.stack.seen.shape[1:]) / 2
        soft = np.interp(period**-2, SQUARES, np.maximum.accumulate(curvature.gram))
        self._soft = soft = min(float(soft) / fit.noise**2, 1) + 1e-12
        fit.x[0] += self._hold(soft, self.bare)
        self.look()
        self._sign = -1 if self.negative() else 1
        self._search([(soft, 1.5), ((soft * _STIFF / 10) ** 0.5, 1.5), (_STIFF / 10, 1.5)])

    def renew(self) -> None:
        """Search again, after the fit has moved."""
        self.look()
        # Soft springs let the substrate of a crowded field sink to its few gaps.
        sinking = [(_STIFF / 100, 1.0)] * round(3 * self._crowded)
        self._search([*sinking, (_STIFF / 10, 1.5), (_STIFF, 1.5), (_STIFF, 2)])

    def finish(self) -> None:
        """Take away what is left, evenly from both sides, down to the period of a small cell."""
        fit = self._fit
        if self.bare.shape != self._inside.shape:
            self.bare = doubled(self.bare)
        stiffness = max(fit.curvature.stiffness / fit.noise**2, _STIFF)
        # Two planes cannot tell a cloud from a change of the light, so the substrate may spread.
        for tolerance in (2.5,) if len(fit.gains) > 2 else (6, 6, 2.5):
            self.look()
            if not self._marked:
                self._weigh(self.level, tolerance)
            fit.x[0] += self._hold(stiffness, (_MARKED if self._marked else 1) * self.bare)

    def _search(self, stages: list[tuple[float, float]]) -> None:
        """Go through stages of a stiffness, and a tolerance in units of the scatter."""
        change = np.zeros((), np.float32)
        for stiffness, tolerance in stages[-1:] if self._marked else stages:
            marked = _MARKED * self.bare
            weights = marked if self._marked else self._weigh(self.level + change, tolerance)
            change = self._hold(max(stiffness, self._soft), weights)
        self._fit.x[0] += change

    def _hold(self, stiffness: float, weights: Array) -> Array:
        """Set the fit's springs, and return the field by which they move its phase."""
        fit = self._fit
        fit.springs = np.float32(stiffness * fit.noise**2) * weights
        return fit.curvature.hold(fit.springs)(-fit.springs * fit.x[0])

    def _weigh(self, level: Array, tolerance: float) -> Array:
        """Renew `bare` for this level, and return the weights with which to search on."""
        values, weights = self._sign * self._sample(level), self._sample(self.bare)
        share = float(weights.mean()) / _SCARCE
        # The lower half of the substrate shows its scatter, since no cell raises that.
        weights = weights * (values < 0)
        scatter = (np.sum(weights * values**2) / (weights.sum() + 1e-30)) ** 0.5
        scatter += _MODEL_SCATTER * self.height * np.clip(self.height / 2, 1, 3)
        level = level * np.float32(self._sign / scatter)
        low, narrow = _within(level.clip(0), tolerance), np.float32(_NARROW) * self._inside
        self.bare = (self.calm + max(0, 1 - share) * narrow) * low
        below = np.square(level.clip(max=0))
        # The harmonic functions that the planes leave open can lift the substrate, but cannot make
        # a hollow. Where substrate is plentiful, all that is calm is likely to be more of it.
        lowest = self._lowest(np.where(self._inside, level, np.float32(1e6))).clip(0)
        lifted = _HOLLOW * _within((level - lowest).clip(0), 2 * tolerance)
        lifted += min(max(2 * share - 1.7, 0), 1) / (1 + np.square(level / tolerance))
        lifted *= self.calm**2 * (1 - low)
        return self.bare + lifted + _BELOW * (self.calm + narrow) * below / (1 + below)

    def _lowest(self, level: Array) -> Array:
        """Return the least level within about half a period."""
        size = round(self._fit.curvature.period / 4) | 1
        step = 4 // self._fit.grid.step
        lowest = ndimage.minimum_filter(level[::step, ::step], size, mode="wrap")
        return lowest.repeat(step, 0).repeat(step, 1)[: len(level), : level.shape[1]]

    def _sample(self, image: Array) -> Array:
        """Return some 50,000 of an image's values in the field."""
        step = max(1, round(image.size**0.5 / 256))
        inside = self._inside[::step, ::step]
        return image[::step, ::step][inside] if inside.any() else image[self._inside]


def _within(level: Array, tolerance: float) -> Array:
    """Return a weight that falls smoothly from 1 to 0 as the level passes the tolerance."""
    ratio = (level / np.float32(tolerance)).clip(max=1e3)
    return np.square(1 / (1 + np.square(np.square(ratio))))
