"""Checks of what the user hands in: the layout, the masks and what is known of each vector."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.methods.base import Values
from napari_sparse.methods.flow.settings import FlowSettings

_COMPONENTS = {"YX": (2, 3), "TYX": (2, 3), "ZYX": (3,), "TZYX": (3,)}
# Below a fifth of the typical magnitude, the phase is no longer a velocity with Gaussian noise.
_FAINTEST = 0.04
# Files mark missing vectors with numbers such as 9.99e9. No flow spans this many times its median.
_ABSURD = 1e6
# The usual bound below which a correlation peak is not told from the next (Keane and Adrian 1990).
_DETECTABLE = 1.2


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


def per_axis(value: Any, name: str, axes: str) -> Array:
    """Return one positive number for each of `axes`, from one for all, one each, or None for 1."""
    numbers = np.ravel(1.0 if value is None else value).astype(float)
    if numbers.size not in (1, len(axes)) or not np.all((numbers > 0) & np.isfinite(numbers)):
        raise ValueError(
            f"{name} is {value!r}, but one positive value is needed, or one for each of "
            f"{', '.join(axes.lower())}."
        )
    return np.broadcast_to(numbers, len(axes))


def components_last(data: Any, settings: FlowSettings) -> tuple[Array, str]:
    """Return a copy of the field with its components last, and its own layout."""
    array = as_numbers(data, "the field", finite=False)
    layout = find_layout(array.shape, settings.layout, settings.spacing)
    return np.moveaxis(array, component_axis(layout), -1), layout


def trust(array: Array, inputs: Values) -> tuple[Array, Array]:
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


def quality(inputs: Values, trusted: Array, layout: str) -> tuple[Array | None, Array]:
    """Return a hint of each vector's relative error, if any, and the vectors that are in doubt."""
    hint, doubtful = None, np.zeros_like(trusted)
    for name in "peak_ratio", "uncertainty":
        if name not in inputs:
            continue
        array = np.abs(as_numbers(inputs[name], name, finite=False))
        if array.ndim == len(layout):
            array = np.hypot.reduce(array, axis=component_axis(layout))
        known = as_mask(np.isfinite(array) & (array > 0), name, trusted.shape) & trusted
        if not known.any():
            continue
        array = np.broadcast_to(array, trusted.shape)
        relative = np.where(known, array / np.median(array[known]), 1).clip(0.1, 100)
        hint = relative if name == "uncertainty" else 1 / relative
        if name == "peak_ratio":
            doubtful = known & (array < _DETECTABLE) & (relative < 1)
    return hint, doubtful


def absurd(values: Array) -> Array:
    """Return the vectors that hold a file's mark for a missing value."""
    size = np.abs(values).max(axis=0)
    moving = size[size > 0]
    limit = _ABSURD * float(np.median(moving)) if moving.size else np.inf
    # A flow that fades smoothly to nothing spans any range, but leaves no decade empty.
    if np.any((moving > limit / 100) & (moving <= limit)):
        return np.zeros(size.shape, bool)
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
