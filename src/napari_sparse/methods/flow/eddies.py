"""The member of the blend that suits PIV: a plane's own eddies, seen through its windows."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.field import Field
from napari_sparse.priors.eddies import Spectrum
from napari_sparse.solvers.kriging import BANDS, Covariance, Process, Weights
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.intermittency import adapt, posterior

# A body of fluid with fewer vectors keeps them as they are.
_FEWEST = 30
# Steep gradients and faint light add noise that windows share less. The weights see all of that,
# and so overstate what competes with the eddies, by up to this factor.
_WHITER = 1.5
# Noise hardly ever has this many times its power throughout a window, and a wall's residual has.
_WALL = 6.0
# The error that is left, in deviations of the noise, for each unit of `tol`.
_PRECISION = 20
# The multiples of the noise that are solved for. Below the first, the result fades into the data.
_SCALES = (0.1, 1e6)


class Body(NamedTuple):
    """One connected body of fluid in one frame. Nothing passes from one to another."""

    box: tuple[Any, ...]
    inside: Array
    known: Array
    mean: Array
    data: Array
    """The vectors less their mean."""


class Posterior(NamedTuple):
    """The expected means over the windows and values at their centres, with error variances."""

    blurred: Array
    sharp: Array
    blurred_variance: Array
    variance: Array


def bodies(field: Field) -> Iterator[Body]:
    """Yield the bodies of fluid that hold enough vectors."""
    for frame in np.ndindex(field.domain.shape[:-2]):
        labels = ndimage.label(field.domain[frame])[0]
        for label, window in enumerate(ndimage.find_objects(labels), 1):
            box, inside = (*frame, *window), labels[window] == label
            if (known := inside & (field.weights[box] > 0)).sum() >= _FEWEST:
                values = field.values[:, *box].astype(float)
                mean = values[:, known].mean(axis=1)[:, None, None]
                yield Body(box, inside, known, mean, (values - mean) * known)


def with_process(field: Field, spectrum: Spectrum) -> Field:
    """Return the field with its statistics, starting from its spectrum and its weights."""
    trusted = field.weights > 0
    nearest = ndimage.distance_transform_edt(~trusted, return_distances=False, return_indices=True)
    gains = np.ones((len(BANDS), *trusted.shape), np.float32)
    level = field.weights[tuple(nearest)] ** -0.5
    if spectrum.window > 1:
        level /= np.clip(level**0.5, 1, _WHITER)
    process = Process(spectrum, gains, level, np.zeros(trusted.shape, np.float32))
    for body in bodies(field):
        checkpoint("Measuring the eddies and the noise")
        found = adapt(process.crop(body.box), body.data, body.known, body.inside, field.steps)
        np.copyto(process.level[body.box], found.level, where=body.inside)
        np.copyto(process.gains[:, *body.box], found.gains, where=body.inside)
        np.copyto(process.excess[body.box], found.excess, where=body.inside)
    if field.window > 1:
        # The other members of a blend must distrust the same vectors.
        field = replace(field, weights=trusted / (process.level**2 + process.excess))
    return replace(field, process=process)


def expect(field: Field) -> Posterior:
    """Return what the statistics say of the flow; NaN in bodies of fluid that are left out."""
    assert field.process is not None
    out = np.full((4, *field.values.shape), np.nan, np.float32)
    for body in bodies(field):
        checkpoint("Estimating the errors")
        found = np.array(
            posterior(field.process.crop(body.box), body.data, body.known, field.steps)
        )
        found[:2] += body.mean
        np.copyto(out[:, :, *body.box], found, where=body.inside)
    return Posterior(*out)


def safe_sharpening(field: Field, expected: Posterior) -> float:
    """Return the share of the window's blur to undo.

    How a program weights its windows is not known, and some users want their means. So the change
    may use up only half of what denoising has gained: then the result is nearer than the data to
    the means over the windows, as well as to the flow at their centres.
    """
    assert field.process is not None
    seen = (field.weights > 0) & np.isfinite(expected.sharp[0])
    trust = field.process.level[seen] ** -2.0
    change = np.sum(trust * (expected.sharp - expected.blurred)[:, seen] ** 2, dtype=float)
    left = np.sum(trust * expected.blurred_variance[:, seen], dtype=float)
    gain = max(field.process.spectrum.noise.sum() * len(trust) - left, 0)
    return float(min(np.sqrt(gain / 2 / change), 1)) if change else 0.0


def _unexplained(field: Field, body: Body, rest: Array, scale: float) -> Array:
    """Return the part of a residual that is too strong for `scale` times the noise, as at a wall.

    Its power is a median over a window, so that single wild vectors stay out.
    """
    assert field.process is not None
    variance = field.process.spectrum.noise.sum() * (scale * field.process.level[body.box]) ** 2
    rest = rest[:, *ndimage.distance_transform_edt(~body.known, None, False, True)]
    power = ndimage.median_filter(np.sum(rest**2, axis=0), max(field.grain | 1, 3))
    rest = rest * np.maximum(1 - _WALL * variance / (power + 1e-30), 0)
    total, count = (
        ndimage.gaussian_filter(each * body.known, 0.7, axes=(-2, -1)) for each in (rest, 1.0)
    )
    return np.where(body.known, rest, total / (count + 1e-3))


class Kriged(Run):
    """Solves each body of fluid by `solvers.kriging`. τ is the noise level that is assumed."""

    def __init__(self, field: Field, tau: float, tol: float) -> None:
        super().__init__(tau, tol)
        self._field, self._bodies = field, list(bodies(field))
        self._solvers: list[Weights] = []
        self._retune(tau)

    @property
    def estimate(self) -> Array:
        """The expected flow."""
        field = self._field
        out, scale = field.values.copy(), self.tau / field.noise
        for body, solver in zip(self._bodies, self._solvers, strict=True):
            flow = solver.flow(field.sharpen * min(scale, 1))[0]
            flow += _unexplained(field, body, body.data - flow, scale)
            np.copyto(out[:, *body.box], flow + body.mean, where=body.inside)
        return out

    def _retune(self, previous: float) -> None:
        field = self._field
        assert field.process is not None
        scale = float(np.clip(self.tau / field.noise, *_SCALES))
        self._solvers = [
            Weights(Covariance(field.process.crop(box), known, field.steps, scale), data[None])
            for box, _, known, _, data in self._bodies
        ]

    def _advance(self) -> float:
        for solver in self._solvers:
            if solver.error > _PRECISION * self.tol:
                solver.step()
        return max((solver.error for solver in self._solvers), default=0) / _PRECISION
