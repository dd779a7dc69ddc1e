"""From the user's array, masks and units to a `Field`, and back."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.flow.cleaning import count_wraps, find_spurious
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.noise import estimate_grain, estimate_noise
from napari_sparse.methods.flow.priors import filled
from napari_sparse.methods.flow.risk import NOISELESS
from napari_sparse.methods.flow.settings import FlowSettings

_COMPONENTS = {"YX": (2, 3), "TYX": (2, 3), "ZYX": (3,), "TZYX": (3,)}
# Below a fifth of the typical magnitude, the phase is no longer a velocity with Gaussian noise.
_FAINTEST = 0.04
# A cluster of spurious vectors is taken from its rim inwards.
_OUTLIER_PASSES = 3
# Files mark missing vectors with numbers such as 9.99e9. No flow spans this many times its median.
_ABSURD = 1e6
# Of the field's variation, which includes the noise.
_MOSTLY_NOISE = 0.85


def find_layout(shape: tuple[int, ...], layout: str = "auto", spacing: Any = None) -> str:
    """Return the axes of a field, checked against its shape."""
    if layout == "auto":
        planes = shape[-1:] == (2,) or np.shape(spacing) == (2,)
        layout = {3: "YXV", 4: "TYXV" if planes else "ZYXV", 5: "TZYXV"}.get(len(shape), "")
    layout = layout.upper()
    grid = layout.replace("V", "").replace("C", "")
    fits = grid in _COMPONENTS and len(grid) + 1 == len(layout) == len(shape)
    if not fits or ("V" in layout and shape[layout.index("V")] not in _COMPONENTS[grid]):
        raise ValueError(
            f"A field of shape {shape} is not understood{f' as {layout}' * bool(layout)}. The "
            "components come last: (y, x, 2), stereo (y, x, 3) or (z, y, x, 3), each with or "
            "without time in front. For another order, or an image with channels, name the axes, "
            "as in layout='VYX' or layout='YXC'."
        )
    return layout


def component_axis(layout: str) -> int:
    """Return where the components or channels are."""
    return layout.replace("C", "V").index("V")


def quick_look(data: Any, settings: FlowSettings, inputs: Values) -> Array:
    """Return the local mean of the valid vectors."""
    array, layout = _components_last(data, settings)
    domain, weights = _trust(array, inputs)
    size = [1] * ("T" in layout) + [3] * (domain.ndim - ("T" in layout)) + [1]
    weights = weights[..., None]
    total = ndimage.uniform_filter(np.where(weights > 0, array, 0) * weights, size)
    count = ndimage.uniform_filter(weights, size)
    mean = total / np.where((count > 1e-3) & domain[..., None], count, np.nan)
    return np.moveaxis(mean, -1, component_axis(layout))


def per_axis(value: Any, name: str, axes: str) -> Array:
    """Return one positive number for each of `axes`, from one for all, one each, or None for 1."""
    numbers = np.ravel(1.0 if value is None else value).astype(float)
    if numbers.size not in (1, len(axes)) or not np.all((numbers > 0) & np.isfinite(numbers)):
        raise ValueError(
            f"{name} is {value!r}, but one positive value is needed, or one for each of "
            f"{', '.join(axes.lower())}."
        )
    return np.broadcast_to(numbers, len(axes))


class Measurement:
    """A field as measured: checked, unwrapped, rid of spurious vectors and brought to unit scale.

    Attributes
    ----------
    field
        What the solvers take, cut to the box around the domain.
    speed, length
        The units of its values and of its steps.
    notes, extras
        What was corrected, in words and as masks on the user's grid.
    """

    def __init__(self, data: Any, settings: FlowSettings, inputs: Values) -> None:
        array, self.layout = _components_last(data, settings)
        self.notes: list[str] = []
        self.extras: dict[str, Any] = {}
        space = "ZYX" if "Z" in self.layout else "YX"
        spacing = per_axis(settings.spacing, "spacing", space)
        self.length = float(spacing.min())
        self._domain, weights = _trust(array, inputs)
        values = np.where(weights > 0, np.moveaxis(array, -1, 0), np.float32(0)).copy()
        if settings.venc is not None:
            venc = per_axis(settings.venc, "venc", (space + "W")[: len(values)])
            self._unwrap(values, weights > 0, venc)
        whole = Field(
            values,
            weights,
            self._domain,
            tuple((spacing / self.length).tolist()),
            velocity="V" in self.layout,
            periodic=settings.boundary == "periodic",
        )
        self._box = ndimage.find_objects((self._domain | whole.periodic).view(np.uint8))[0]
        self.field = self._clean(whole.crop(self._box), settings)

    def restore(self, values: Array) -> Array:
        """Return a solver's estimate in the user's layout and units, NaN outside the domain."""
        out = np.full((*self._domain.shape, len(values)), np.nan, np.float32)
        for index, (part, mean) in enumerate(zip(values, self._mean, strict=True)):
            target = out[(*self._box, index)]
            np.copyto(target, part * self.speed + mean, where=self.field.domain)
        return np.moveaxis(out, -1, component_axis(self.layout))

    def _unwrap(self, values: Array, trusted: Array, venc: Array) -> None:
        checkpoint("Unwrapping")
        unwrapped = np.zeros_like(trusted)
        for frame in np.ndindex(trusted.shape[: "T" in self.layout]):
            velocity = values[:, *frame]
            limit = venc.reshape(-1, *(1,) * (velocity.ndim - 1))
            wraps = count_wraps(np.pi * velocity / limit, trusted[frame])
            velocity += 2 * limit * wraps
            unwrapped[frame] = wraps.any(axis=0)
        self.extras["unwrapped"] = unwrapped
        if unwrapped.any():
            self.notes.append(f"Unwrapped {unwrapped.sum()} vector(s) that exceeded the VENC.")

    def _clean(self, raw: Field, settings: FlowSettings) -> Field:
        search = settings.outliers and raw.velocity
        spurious = _absurd(raw) if search else np.zeros_like(raw.domain)
        field = self._normalise(raw, spurious, settings)
        for _ in range(_OUTLIER_PASSES * search):
            checkpoint("Looking for spurious vectors")
            found = find_spurious(field, settings.outlier_threshold)
            if not found.any() or found.sum() == np.count_nonzero(field.weights):
                break
            spurious |= found
            field = self._normalise(raw, spurious, settings)
        self.extras["spurious"], self.extras["filled"] = np.zeros((2, *self._domain.shape), bool)
        self.extras["spurious"][self._box], self.extras["filled"][self._box] = spurious, field.gaps
        kinds = [~self._domain, self.extras["spurious"], self.extras["filled"]]
        self.extras["status"] = np.select(kinds, [3, 1, 2]).astype(np.uint8)
        self.extras["domain"] = self._domain
        if spurious.any():
            self.notes.append(f"Replaced {spurious.sum()} spurious vector(s).")
        if missing := np.count_nonzero(raw.gaps):
            self.notes.append(f"Filled {missing} missing vector(s).")
        self.notes += _warnings(field)
        return filled(field.without(spurious), 1) if field.gaps.any() else field

    def _normalise(self, raw: Field, spurious: Array, settings: FlowSettings) -> Field:
        weights = raw.weights * ~spurious
        measured = raw.values[:, weights > 0].astype(np.float64)
        self._mean = measured.mean(axis=1).astype(np.float32)
        self.speed = float(np.sqrt(measured.var(axis=1).mean()) or np.abs(measured).max() or 1)
        values = np.zeros_like(raw.values)
        values[:, weights > 0] = (measured - self._mean[:, None]) / self.speed
        field = replace(raw, values=values, weights=weights)
        grain = estimate_grain(field) if settings.overlap == "auto" else 1 / (1 - settings.overlap)
        field = replace(field, grain=round(grain))
        if settings.noise != "auto":
            return replace(field, noise=max(settings.noise / self.speed, NOISELESS))
        return replace(field, noise=max(estimate_noise(field, field.grain), NOISELESS))


def _components_last(data: Any, settings: FlowSettings) -> tuple[Array, str]:
    array = as_numbers(data, "the field", finite=False)
    layout = find_layout(array.shape, settings.layout, settings.spacing)
    return np.moveaxis(array, component_axis(layout), -1), layout


def _trust(array: Array, inputs: Values) -> tuple[Array, Array]:
    """Return the domain, and each vector's weight."""
    grid = array.shape[:-1]
    domain, valid = (
        as_mask(inputs[name], name, grid) if name in inputs else np.ones(grid, bool)
        for name in ("domain", "valid")
    )
    if not domain.any():
        raise ValueError("The domain is empty. Mark where there is fluid, or leave it out.")
    trusted = domain & valid & np.isfinite(array).all(axis=-1)
    if not trusted.any():
        raise ValueError(
            "There is no valid vector in the field. Check that valid and domain are true "
            "where the data are good, and that the field is not all NaN."
        )
    if "magnitude" in inputs:
        return domain, _magnitude_weights(inputs["magnitude"], trusted, array.shape)
    return domain, trusted.astype(np.float32)


def _warnings(field: Field) -> Iterator[str]:
    if field.noise > _MOSTLY_NOISE:
        yield "The field is mostly noise. If it includes air, give a domain or a magnitude."
    if field.gaps.any():
        bodies, count = ndimage.label(field.domain)
        if empty := count - np.count_nonzero(np.bincount(bodies[field.weights > 0])):
            yield f"{empty} separate part(s) of the domain hold no valid vector: ignore them."


def _absurd(field: Field) -> Array:
    size = np.abs(field.values).max(axis=0)
    moving = size[size > 0]
    limit = _ABSURD * float(np.median(moving)) if moving.size else np.inf
    # A flow that fades smoothly to nothing spans any range, but leaves no decade empty.
    if np.any((moving > limit / 100) & (moving <= limit)):
        return np.zeros_like(field.domain)
    return size > np.float64(limit)


def _magnitude_weights(magnitude: Any, trusted: Array, shape: tuple[int, ...]) -> Array:
    """Return each vector's inverse variance, which in phase contrast goes with the magnitude²."""
    array = as_numbers(magnitude, "the magnitude", np.float64, finite=False)
    array = array.mean(axis=-1) if array.shape == shape else array
    known = as_mask(np.isfinite(array), "the magnitude", trusted.shape) & trusted
    power = np.where(known, array, 0) ** 2
    if not power.any():
        raise ValueError("The magnitude is zero wherever the field is valid. Leave it out.")
    weights = power * power.sum() / np.sum(power**2)
    return np.where(weights < _FAINTEST, 0, weights).astype(np.float32)
