"""The background: the bare substrate between the cells, whose phase is zero by definition.

Slow changes of the illumination look like a phase of long period, which defocus amplifies into
clouds. A smooth surface through the background alone removes them and spares the cells, where a
high-pass filter would take part of their height.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, sparse
from scipy.interpolate import BSpline
from scipy.linalg import cho_factor, cho_solve
from scipy.stats import rankdata

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.coarse import CoarseGrid, texture

_INTERVALS = 18
# Background lies within this share of the objects' height above the surface.
_TOLERANCE = 0.04
# Bending stiffness, from one that leaves little but a plane to one that follows clouds.
_STIFF, _PLIANT, _SUPPLE = 1e3, 1.0, 0.1
_ROUNDS = 10
_FLAT_ENOUGH = 0.003
_HEIGHT_KEPT = 0.75
_TEXTURE_WITH_HEIGHT = 0.35  # rank correlation
# A scene has a background if this share of it is flat to this share of the objects' height.
_SMALLEST_SHARE = 0.1
_FLATNESS = 0.1


class Surface:
    """Cubic splines over the field, fitted on the coarse grid with a penalty on bending."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.grid = CoarseGrid(shape)
        self._down, self._across = (_splines(n, round(_INTERVALS * n / max(shape))) for n in shape)
        self._rows = self.grid.rows @ self._down
        self._columns = self.grid.columns @ self._across
        self._design = sparse.kron(self._rows, self._columns, "csr").astype(np.float64)
        eyes = np.eye(self._down.shape[1]), np.eye(self._across.shape[1])
        self._bending = np.zeros((self._design.shape[1],) * 2)
        for weight, orders in (1, (2, 0)), (2, (1, 1)), (1, (0, 2)):
            steps = [np.diff(eye, order, axis=0) for eye, order in zip(eyes, orders, strict=True)]
            self._bending += weight * np.kron(*(step.T @ step for step in steps))

    def fitter(self, where: Array, stiffness: float) -> Callable[[Array], Array]:
        """Return the linear map from a coarse image to spline coefficients."""
        weighted = sparse.csr_array(self._design.T.multiply(where.ravel()))
        normal = (weighted @ self._design).toarray() + stiffness * self._bending
        factor = cho_factor(normal + 1e-8 * np.eye(len(normal)))
        return lambda image: cho_solve(factor, weighted @ image.ravel())

    def coarse(self, image: Array, where: Array, stiffness: float) -> Array:
        """Return the surface through a coarse image's cells `where`, on the coarse grid."""
        return (self._design @ self.fitter(where, stiffness)(image)).reshape(image.shape)

    def full(self, coefficients: Array) -> Array:
        """Return a surface on the image's own grid."""
        table = coefficients.reshape(self._down.shape[1], -1).astype(np.float32)
        return self._down @ (table @ self._across.T)


class Background:
    """Finds the background once, in a pilot estimate, and removes it from any later estimate.

    Parameters
    ----------
    pilot
        An estimate of the phase.
    lit
        Where there is light.
    marked
        The background as the user marked it, if they did.

    Attributes
    ----------
    exists
        Whether the scene is objects on a flat background, rather than structure everywhere.
    uneven
        Whether the background varies enough to be worth flattening.
    negative
        Whether the objects lie below the background.
    """

    def __init__(self, pilot: Array, lit: Array, marked: Array | None) -> None:
        self._surface = Surface(pilot.shape)
        grid = self._surface.grid
        self._marked = marked
        phase = grid.reduce(pilot)
        inside = ndimage.binary_erosion(grid.reduce(lit) > 0.99, border_value=1)
        inside = inside if inside.any() else np.ones_like(inside)
        detail = texture(pilot, grid)
        if marked is None:
            self._where, stiffness = self._search(phase, detail, inside)
        else:
            self._where, stiffness = grid.reduce(marked) > 0, _SUPPLE
        self._fit = self._surface.fitter(self._where, stiffness)
        level = self._level(phase, self._where, stiffness)
        low, high = np.percentile(level[inside], [0.5, 99.5])
        height = max(high, -low, 1e-30)
        spread = np.ptp(np.percentile(level[self._where], [5, 95])) / height
        # In cells, texture comes with height. In a scene that is structure all over, it does not.
        ranks = [rankdata(each[inside]) / inside.sum() - 0.5 for each in (np.abs(level), detail)]
        cellular = 12 * np.mean(ranks[0] * ranks[1]) > _TEXTURE_WITH_HEIGHT
        self.uneven = bool(np.ptp(np.percentile(phase[self._where], [5, 95])) > _TOLERANCE * height)
        self.negative = bool(-low > 2 * high)
        self.exists = bool(
            self._where.sum() > _SMALLEST_SHARE * inside.sum()
            and spread < (_FLATNESS if cellular else _FLATNESS / 10)
            and min(high, -low) < 3 * _FLATNESS * height
        )

    def flatten(self, phase: Array) -> Array:
        """Return `phase` less the surface through its background."""
        return phase - self._surface.full(self._fit(self._reduced(phase)))

    def offset(self, phase: Array) -> Array:
        """Return `phase` less the level of its background."""
        return phase - np.float32(np.median(self._reduced(phase)[self._where]))

    def _reduced(self, phase: Array) -> Array:
        grid = self._surface.grid
        if self._marked is None:
            return grid.reduce(phase)
        # A thin brush stroke fills only part of a cell of the grid, and the rest may be sample.
        return grid.reduce(phase * self._marked) / grid.reduce(self._marked).clip(1e-6)

    def _level(self, phase: Array, where: Array, stiffness: float) -> Array:
        return phase - self._surface.coarse(phase, where, stiffness)

    def _search(self, phase: Array, detail: Array, inside: Array) -> tuple[Array, float]:
        """Return the background's cells on the coarse grid, and the stiffness that fits them.

        A surface that starts supple takes every smooth hill for a cloud, and one that starts stiff
        takes it for an object. The first is right if it leaves the objects most of their height.
        """
        quiet, typical = np.percentile(detail[inside], [10, 40])
        calm = inside & (detail <= max(2.5 * quiet, typical))
        sign = _sign_of_objects(phase, inside)
        firm = self._sink(sign * phase, calm, inside, _STIFF)
        level = sign * self._level(phase, *firm)[inside]
        height = np.percentile(level, 99)
        if np.std(sign * phase[inside] - level) < _TOLERANCE * height:  # There are no clouds.
            return firm
        loose = self._sink(sign * phase, calm, inside, _PLIANT)
        kept = np.percentile(sign * self._level(phase, *loose)[inside], 99)
        return loose if kept > _HEIGHT_KEPT * height else firm

    def _sink(self, phase: Array, calm: Array, inside: Array, first: float) -> tuple[Array, float]:
        """Return the calm cells that a surface of falling stiffness settles on from above."""
        where = calm
        for stiffness in np.geomspace(first, _SUPPLE, _ROUNDS):
            level = self._level(phase, where, stiffness)
            height = np.percentile(level[inside], 99.5)
            if level[where].std() < _FLAT_ENOUGH * height:
                break  # A more supple surface would only climb the feet of the objects.
            scatter = np.sqrt(np.mean(np.minimum(level[where], 0) ** 2) * 2)
            # Far above the floor, only the lower half is kept, so that the surface sinks quickly.
            tolerance = min(2.5 * scatter, _TOLERANCE * height)
            slope = np.hypot(*np.gradient(level))
            gentle = slope <= max(4 * np.percentile(slope[calm], 25), _TOLERANCE * height / 2)
            found = calm & gentle & (level <= tolerance)
            where = found if found.sum() > 0.02 * inside.sum() else where
        return where, float(stiffness)


def _sign_of_objects(phase: Array, inside: Array) -> float:
    """Return 1 if the detail of an image is mostly bumps, −1 if it is mostly dents."""
    weight = ndimage.gaussian_filter(inside.astype(np.float32), len(phase) / 6).clip(1e-6)
    detail = (phase - ndimage.gaussian_filter(phase * inside, len(phase) / 6) / weight)[inside]
    return 1.0 if np.mean((detail - detail.mean()) ** 3) >= 0 else -1.0


def _splines(length: int, intervals: int) -> sparse.csr_array:
    knots = np.arange(-3, max(intervals, 1) + 4) * length / max(intervals, 1)
    return BSpline.design_matrix(np.arange(length) + 0.5, knots, 3).astype(np.float32)
