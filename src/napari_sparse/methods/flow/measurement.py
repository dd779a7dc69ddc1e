"""From the user's array, masks and units to a `Field` with its noise, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.flow import inputs as given
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.noise import with_hint, with_noise
from napari_sparse.methods.flow.risk import Observed
from napari_sparse.methods.flow.settings import FlowSettings
from napari_sparse.methods.flow.unwrapping import unwrap
from napari_sparse.tuning.median_test import median_test
from napari_sparse.tuning.spurious import find_spurious

# A cluster of spurious vectors is taken by the median test from its rim inwards.
_MEDIAN_PASSES = 3


class Prepared:
    """A field as measured: checked, unwrapped, rid of spurious vectors and brought to unit scale.

    A `quick` one skips all that takes long, and takes its noise to be white and even.

    Attributes
    ----------
    field
        What the solvers take, cut to the box around the domain.
    spectrum
        That of a plane which has enough vectors, or None.
    speed, length
        The units of the field's values and of its steps.
    domain
        On the user's grid, where there is fluid.
    spurious
        The vectors that are left out of the field.
    unwrapped
        On the user's grid, the vectors that exceeded the VENC; None without one.
    """

    def __init__(
        self, data: Any, settings: FlowSettings, inputs: Values, *, quick: bool = False
    ) -> None:
        array, self.layout = given.components_last(data, settings)
        space = "ZYX" if "Z" in self.layout else "YX"
        spacing = given.per_axis(settings.spacing, "spacing", space)
        self.length = float(spacing.min())
        self.domain, weights = given.trust(array, inputs)
        values = np.where(weights > 0, np.moveaxis(array, -1, 0), np.float32(0)).copy()
        self.unwrapped = None
        if settings.venc is not None:
            venc = given.per_axis(settings.venc, "venc", (space + "W")[: len(values)])
            self.unwrapped = unwrap(values, weights > 0, venc, len(space))
        steps, periodic = tuple((spacing / self.length).tolist()), settings.boundary == "periodic"
        self._box = ndimage.find_objects((self.domain | periodic).view(np.uint8))[0]
        raw = Field(values, weights, self.domain, steps, "V" in self.layout, periodic)
        raw = raw.crop(self._box)
        hint, doubtful = given.quality(inputs, weights > 0, self.layout)
        field = self._without_spurious(raw, doubtful[self._box], settings, quick)
        mapped = not quick and settings.noise_map and field.velocity
        if mapped and hint is not None:
            field = with_hint(field, hint[self._box])
        overlap = None if settings.overlap == "auto" else settings.overlap
        self.field, self.spectrum = with_noise(
            field, 0 if quick else overlap, self._noise(settings), local=mapped and settings.blends
        )

    @property
    def size(self) -> float:
        """The root mean square of a component, the mean flow included, in the field's units."""
        return float(np.sqrt(1 + np.mean(np.square(self._mean / self.speed))))

    def on_grid(self, values: Array, outside: Any) -> Array:
        """Return one value for each vector on the user's grid."""
        out = np.full(self.domain.shape, outside, values.dtype)
        np.copyto(out[self._box], values, where=self.field.domain)
        return out

    def in_layout(self, values: Array, outside: float = np.nan) -> Array:
        """Return one value for each component of each vector in the user's layout."""
        parts = [self.on_grid(part.astype(np.float32, copy=False), outside) for part in values]
        return np.stack(parts, given.component_axis(self.layout))

    def restore(self, values: Array) -> Array:
        """Return a solver's estimate in the user's layout and units, NaN outside the domain."""
        return self.in_layout(values * self.speed + self._mean)

    def _noise(self, settings: FlowSettings) -> float | None:
        return None if settings.noise == "auto" else settings.noise / self.speed

    def _without_spurious(
        self, raw: Field, doubtful: Array, settings: FlowSettings, quick: bool
    ) -> Field:
        search, limit = settings.outliers and raw.velocity, settings.outlier_threshold
        self.spurious = given.absurd(raw.values) if search else np.zeros_like(raw.domain)
        field = self._normalise(raw)
        median = settings.outlier_test == "median"
        for _ in range((search and not quick) * (_MEDIAN_PASSES if median else 1)):
            checkpoint("Looking for spurious vectors")
            if median:
                noise = with_noise(field, 0, self._noise(settings))[0].noise
                found = median_test(field.values, field.weights, len(field.steps), noise, limit)
            else:
                arrays = field.values, field.weights, field.domain
                found = find_spurious(*arrays, len(field.steps), 2 * limit, doubtful)
            if not found.any() or found.sum() == np.count_nonzero(field.weights):
                break
            self.spurious |= found
            field = self._normalise(raw)
        return field

    def _normalise(self, raw: Field) -> Field:
        weights = raw.weights * ~self.spurious
        kept = (
            raw.values.reshape(len(raw.values), -1).compress(weights.ravel() > 0, 1).astype(float)
        )
        self._mean = kept.mean(axis=1).astype(np.float32).reshape(-1, *(1,) * weights.ndim)
        self.speed = float(np.sqrt(kept.var(axis=1).mean()) or np.abs(kept).max() or 1)
        values = (np.where(weights > 0, raw.values, self._mean) - self._mean) / np.float32(
            self.speed
        )
        return replace(raw, values=values, weights=weights)


class FlowMeasurement(Observed):
    """The whole field, with the way back to the user's grid.

    Attributes
    ----------
    far, empty
        The points out of reach of any measured vector, and those that the result leaves empty.
    """

    def __init__(self, prepared: Prepared, field: Field, settings: FlowSettings) -> None:
        super().__init__(field)
        reach = field.window + 2 if settings.reach == "auto" else settings.reach
        self.prepared, self.far = prepared, field.depth > reach
        self.empty = self.far & settings.leave_empty

    def output(self, x: Array) -> Array:
        """Return the result in the user's layout and units."""
        return self.prepared.restore(np.where(self.empty, np.nan, x) if self.empty.any() else x)

    def tau_unit(self, prior: Any) -> float:
        """Return the user's τ for a τ of 1 here."""
        return float(prior.tau_unit(self.prepared.speed, self.prepared.length))

    def residual(self, x: Array) -> Array:
        """Return what was removed from each measured vector, in its noise's deviations."""
        return self.prepared.in_layout(super().residual(x) * (self.field.weights > 0), 0)
