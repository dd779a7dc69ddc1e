"""The member of the blend that suits PIV: a plane's own eddies, seen through its windows."""

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.field import Field
from napari_sparse.priors.eddies import BANDS, Process, Spectrum
from napari_sparse.solvers.kriging import Covariance, Weights
from napari_sparse.solvers.neighbours import Neighbours, neighbours
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.intermittency import adapt, error_variances

# A body of fluid with fewer vectors keeps them as they are.
_FEWEST = 30
# Steep gradients and faint light add noise that windows share less. The weights see all of that,
# and so overstate what competes with the eddies, by up to this factor.
_WHITER = 1.5
# Noise hardly ever has this many times its power throughout a window, and a wall's residual has.
_WALL = 6.0
# The error that is left, in deviations of the noise, for each unit of `tol`.
_PRECISION = 20
# The same error for the posterior, which only sets the sharpening and the expected error.
_ROUGH = 0.075
# The multiples of the noise that are solved for. Below the first, the result fades into the data.
_SCALES = (0.1, 1e6)


class Body(NamedTuple):
    """One connected body of fluid in one frame. Nothing passes from one to another."""

    box: tuple[Any, ...]
    inside: Array
    grid: Neighbours
    mean: Array
    data: Array
    """The vectors less their mean."""


class Posterior(NamedTuple):
    """The expected means over the windows and values at their centres, with error variances."""

    blurred: Array
    sharp: Array
    blurred_variance: Array
    variance: Array


def bodies(field: Field) -> list[Body]:
    """Return the bodies of fluid that hold enough vectors."""
    found = []
    for frame in np.ndindex(field.domain.shape[:-2]):
        labels = ndimage.label(field.domain[frame])[0]
        for label, window in enumerate(ndimage.find_objects(labels), 1):
            box, inside = (*frame, *window), labels[window] == label
            if (known := inside & (field.weights[box] > 0)).sum() >= _FEWEST:
                values = field.values[:, *box]
                mean = values[:, known].mean(axis=1)[:, None, None]
                found.append(Body(box, inside, neighbours(known), mean, (values - mean) * known))
    return found


def with_process(field: Field, spectrum: Spectrum) -> Field:
    """Return the field with its statistics, starting from its spectrum and its weights."""
    trusted = field.weights > 0
    gains = np.ones((len(BANDS), *trusted.shape), np.float32)
    level = field.weights[*field.nearest] ** -0.5
    if spectrum.window > 1:
        level /= np.clip(level**0.5, 1, _WHITER)
    process = Process(spectrum, gains, level, np.zeros(trusted.shape, np.float32))
    for body in bodies(field):
        checkpoint("Measuring the eddies and the noise")
        found = adapt(process.crop(body.box), body.data, body.grid, body.inside, field.steps)
        np.copyto(process.level[body.box], found.level, where=body.inside)
        np.copyto(process.gains[:, *body.box], found.gains, where=body.inside)
        np.copyto(process.excess[body.box], found.excess, where=body.inside)
    if field.window > 1:
        # The other members of a blend must distrust the same vectors.
        field = replace(field, weights=trusted / (process.level**2 + process.excess))
    return replace(field, process=process)


def expect(field: Field, sharpen: float | Literal["auto"]) -> tuple[Field, Posterior]:
    """Return the field with its share of sharpening, found unless given, and its posterior.

    That is NaN in bodies of fluid that are left out.
    """
    out, run = np.full((4, *field.values.shape), np.nan, np.float32), Kriged(field, field.noise, 0)
    for body, solver in zip(run.bodies, run.solvers, strict=True):
        checkpoint("Estimating the errors")
        solver.solve(_ROUGH)
        means = [solver.flow(share)[0] + body.mean for share in (0, 1)]
        found = np.array([*means, *error_variances(solver.covariance)])
        np.copyto(out[:, :, *body.box], found, where=body.inside)
    expected = Posterior(*out)
    share = _safe_sharpening(field, expected) if sharpen == "auto" else sharpen
    field = replace(field, sharpen=share)
    field.shared["solvers"] = run.solvers
    return field, expected


def _safe_sharpening(field: Field, expected: Posterior) -> float:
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
    rest = rest[:, *body.grid.nearest]
    power = ndimage.median_filter(np.sum(rest**2, axis=0), max(field.grain | 1, 3))
    rest = rest * np.maximum(1 - _WALL * variance / (power + 1e-30), 0)
    total, count = (
        ndimage.gaussian_filter(each * body.grid.known, 0.7, axes=(-2, -1)) for each in (rest, 1.0)
    )
    return np.where(body.grid.known, rest, total / (count + 1e-3))


class Kriged(Run):
    """Solves each body of fluid by `solvers.kriging`. τ is the noise level that is assumed."""

    def __init__(self, field: Field, tau: float, tol: float) -> None:
        super().__init__(tau, tol)
        self._field, self.bodies = field, bodies(field)
        # `expect` has begun the same solves.
        self.solvers: list[Weights] = field.shared.pop("solvers", [])
        if not (self.solvers and math.isclose(tau, field.noise, rel_tol=1e-6)):
            self._retune(tau)

    @property
    def estimate(self) -> Array:
        """The expected flow."""
        field = self._field
        out, scale = field.values.copy(), self.tau / field.noise
        for body, solver in zip(self.bodies, self.solvers, strict=True):
            flow = solver.flow(field.sharpen * min(scale, 1))[0]
            flow += _unexplained(field, body, body.data - flow, scale)
            np.copyto(out[:, *body.box], flow + body.mean, where=body.inside)
        return out

    def _retune(self, previous: float) -> None:
        field = self._field
        assert field.process is not None
        scale = float(np.clip(self.tau / field.noise, *_SCALES))
        self.solvers = [
            Weights(Covariance(field.process.crop(box), grid, field.steps, scale), data[None])
            for box, _, grid, _, data in self.bodies
        ]

    def _advance(self) -> float:
        for solver in self.solvers:
            if solver.error > _PRECISION * self.tol:
                solver.step()
        return max((solver.error for solver in self.solvers), default=0) / _PRECISION
