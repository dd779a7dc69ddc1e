"""From detector counts to line integrals, and where the rotation axis is."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from napari_sparse.core.arrays import Array, as_numbers

# The axis stays in the middle unless it is found this many standard errors, and pixels, away.
_SIGNIFICANT_ERRORS = 3
_SIGNIFICANT_SHIFT = 0.2
# An edge of the detector that is darker than this share of the peak lies in the object's shadow.
_SHADOW = 0.1
# Projections further than this from opposite, in degrees, are not mirror images any more.
_OPPOSITE = 5.0


def line_integrals(counts: Array, flat: Any, dark: Any) -> tuple[Array, int]:
    """Return ``−log((counts − dark) / (flat − dark))``, and how many values had to be filled in.

    Where either difference is not positive, the value is interpolated along the detector.
    """
    dark = 0 if dark is None else _field(dark, "the dark field", counts.shape)
    beam = np.broadcast_to(_field(flat, "the flat field", counts.shape) - dark, counts.shape)
    signal = counts - dark
    good = (beam > 0) & (signal > 0)
    if good.mean() < 0.5 or not good.any(axis=1).all():
        raise ValueError(
            "Most counts or flat values, or a whole projection, are no brighter than the dark "
            "field. Check that the sinogram holds raw counts, and flat and dark are not swapped."
        )
    sinogram = np.log(np.where(good, beam, 1) / np.where(good, signal, 1))
    for row, known in zip(sinogram, good, strict=True):
        row[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), row[known])
    return sinogram, int(np.count_nonzero(~good))


def _field(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Return one value per detector pixel, or per measurement if that is how it is given."""
    field = as_numbers(value, name)
    if field.ndim > 2 or field.shape[-1:] not in ((), (1,), shape[-1:]):
        raise ValueError(
            f"The shape of {name} is {field.shape}, but ({shape[-1]},) or (exposures, {shape[-1]}) "
            "is needed: the same detector row as the sinogram."
        )
    return field.mean(axis=0) if field.ndim == 2 and field.shape != shape else field


def is_truncated(sinogram: Array) -> bool:
    """Return whether the object's shadow reaches beyond the detector."""
    edges = gaussian_filter1d(sinogram[:, [0, -1]], 3, axis=0)
    noise = np.diff(sinogram[:, [0, -1]], axis=0).std()
    return bool(edges.max() > _SHADOW * np.quantile(sinogram, 0.99) + noise)


def find_centre(sinogram: Array, angles: Array) -> float | None:
    """Return the detector position of the rotation axis, or None if the data do not tell."""
    middle = sinogram.shape[1] // 2
    ways = [_from_opposites] if is_truncated(sinogram) else [_from_opposites, _from_moments]
    found = [estimate for way in ways if (estimate := way(sinogram, angles))]
    if not found:
        return None
    centres, errors = np.transpose(found)
    weights = 1 / np.maximum(errors, 1e-3) ** 2
    centre, error = float(np.average(centres, weights=weights)), weights.sum() ** -0.5
    if abs(centre - middle) < max(_SIGNIFICANT_ERRORS * error, _SIGNIFICANT_SHIFT):
        return float(middle)
    return round(centre, 2) if 0 <= centre <= sinogram.shape[1] - 1 else None


def _from_moments(sinogram: Array, angles: Array) -> tuple[float, float] | None:
    """Fit c + a·cos θ + b·sin θ to the projections' centres of mass; return c and its error."""
    theta = np.deg2rad(angles)
    design = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], axis=1)
    # An offset of the air's level would pull every centre of mass towards the detector's middle.
    shadow = sinogram.astype(np.float64) - np.median(sinogram[:, [0, -1]])
    mass = shadow.sum(axis=1)
    if len(angles) < 5 or mass.min() <= 0 or np.linalg.matrix_rank(design) < 3:
        return None
    positions = shadow @ np.arange(shadow.shape[1]) / mass
    inverse = np.linalg.pinv(design)
    fit = inverse @ positions
    scatter = np.std(positions - design @ fit, ddof=3)
    # Beam hardening and drift make the mass vary with the angle, and move its centre as much.
    drift = max(mass.var() - np.diff(mass[np.argsort(angles)]).var() / 2, 0) ** 0.5 / mass.mean()
    error = np.linalg.norm(inverse[0]) * np.hypot(scatter, drift * shadow.shape[1])
    return float(fit[0]), float(error)


def _from_opposites(sinogram: Array, angles: Array) -> tuple[float, float] | None:
    """Find where the two most nearly opposite projections mirror each other, and the error."""
    misses = np.abs((angles[:, None] - angles) % 360 - 180)
    first, second = np.unravel_index(misses.argmin(), misses.shape)
    length = sinogram.shape[1]
    if misses.min() > _OPPOSITE or length < 8:
        return None
    a, b = gaussian_filter1d(sinogram[[first, second]].astype(np.float64), 1)
    ones = np.ones(length)
    # Element k of a convolution pairs pixel i with pixel k − i, its mirror image about k/2.
    overlap = np.convolve(ones, ones)
    misfit = (np.convolve(a**2 + b**2, ones) - 2 * np.convolve(a, b)) / overlap
    spread = (
        np.convolve(a**2 + b**2, ones) - np.convolve(a + b, ones) ** 2 / overlap / 2
    ) / overlap
    score = misfit / (spread + 0.01 * spread.max() + 1e-300)
    candidates = np.flatnonzero(overlap >= length / 2)
    best = candidates[score[candidates].argmin()]
    if best in candidates[[0, -1]]:
        return None
    below, here, above = score[best - 1 : best + 2]
    curvature = below - 2 * here + above
    # What is left of the misfit blurs the minimum, and the missing angle moves every feature.
    blur, turn = (abs(here) / curvature) ** 0.5 / 2, np.deg2rad(misses.min()) * length / 32
    return float(best + (below - above) / (2 * curvature)) / 2, float(np.hypot(blur, turn))
