"""From a camera's stack to planes of relative intensity."""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.tuning.noise.white import noise_level

_SMALLEST_SIDE = 8
# Light below this fraction of the typical level is taken for a field stop.
_DARK = 0.25
_MOST_SATURATED = 0.05
# A plane is the focus only if the one at z = 0 has this much more contrast.
_CLEARLY_SHARPER = 1.15
# Below this, a radian of the finest detail changes the brightness by under 0.1%.
_LEAST_DEFOCUS = 1e-3


@dataclass
class Planes:
    """A stack in the units of the models: intensity around 1, lengths in pixels.

    Attributes
    ----------
    intensity
        ``(planes, y, x)``.
    defocus
        πλz/pixel² for each plane: times |f|² in cycles per pixel, it is the phase of propagation.
    lit
        Where there is light, inside any field stop.
    trusted
        Which pixels are not saturated; None if all are.
    noise
        The standard deviation of a pixel.
    """

    intensity: Array
    defocus: Array
    lit: Array
    trusted: Array | None = None
    noise: float = 0.0
    notes: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of one plane."""
        return self.intensity.shape[1:]

    def contrast(self) -> float:
        """Return the variance, less noise, of the change from the nearest plane to the farthest."""
        order = np.argsort(np.abs(self.defocus), kind="stable")
        near, far = (self.intensity[k, ::2, ::2] for k in order[[0, -1]])
        return max(float((far - near)[self.lit[::2, ::2]].var()) - 2 * self.noise**2, 0.0)


def checked_stack(stack: Any, z: tuple[float, ...]) -> Array:
    """Return a float32 copy of a stack that phase can be retrieved from."""
    counts = as_numbers(stack, "the stack")
    if counts.ndim in (3, 4) and counts.shape[-1] in (3, 4) and counts.shape[-2] > 4:
        raise ValueError(
            f"The stack of shape {counts.shape} looks like RGB colour. "
            "Pick one channel, and put the planes on the first axis."
        )
    if counts.ndim < 3 or len(counts) < 2:
        raise ValueError("The stack has only one plane. Give at least two planes at different z.")
    if counts.ndim > 3:
        raise ValueError(f"The stack has shape {counts.shape}. Give three axes: (plane, y, x).")
    if len(z) != len(counts):
        raise ValueError(
            f"z has {len(z)} value(s), but the stack has {len(counts)} planes. "
            "Give one z for each plane."
        )
    if len(set(z)) < 2:
        raise ValueError("All planes have the same z, so there is no defocus. Give different z.")
    if min(counts.shape[1:]) < _SMALLEST_SIDE:
        raise ValueError(
            f"Planes of {counts.shape[1:]} pixels are too small. "
            f"Give at least {_SMALLEST_SIDE} pixels each way."
        )
    return counts


def relative_intensity(counts: Array, settings: PhaseSettings, inputs: Values) -> Array:
    """Apply the dark and flat images in place, and scale the planes to a mean of 1."""
    dark, flat = (_reference(inputs, name, counts.shape) for name in ("dark", "flat"))
    if dark is not None:
        counts -= dark
    if flat is not None:
        flat = flat if dark is None else flat - dark
        if flat.mean() <= 0:
            raise ValueError("The flat image is no brighter than dark. Give one of the empty beam.")
        # Dividing by next to nothing, behind a field stop, would turn noise into light.
        counts /= np.maximum(flat, _DARK * flat.mean())
    means = counts.mean(axis=(1, 2), dtype=np.float64)
    if (means <= 0).any():
        raise ValueError(
            f"Plane {int(np.argmin(means))} has no light: it is all zeros, or negative on average. "
            "Give raw bright-field intensities, and check any dark image."
        )
    levels = means if settings.equalize else np.full_like(means, means.mean())
    counts /= levels.astype(np.float32)[:, None, None]
    return counts


def defocus_of(settings: PhaseSettings, focus: float) -> Array:
    """Return πλz/pixel² for each plane."""
    z = (np.array(settings.z) - focus) * (-1 if settings.reverse_z else 1)
    return np.pi * settings.wavelength * z / settings.pixel_size**2


def prepare(stack: Any, settings: PhaseSettings, inputs: Values) -> tuple[Planes, float]:
    """Return the corrected planes, and the z of focus."""
    counts = checked_stack(stack, settings.z)
    notes = []
    saturated = _saturated(counts, settings.saturation)
    if saturated is not None:
        notes.append(_fill(counts, saturated))
    intensity = relative_intensity(counts, settings, inputs)
    lit = _lit(intensity.mean(axis=0))
    intensity /= intensity.mean(axis=0)[lit].mean()
    if settings.focus != "auto":
        focus = settings.focus
    elif focus := _find_focus(intensity, lit, np.array(settings.z)):
        notes.append(f"The focus is at z = {focus:.3g} µm.")
    stride = max(1, intensity.shape[1] // 256)
    rows = np.where(lit, intensity, np.nan) if not lit.all() else intensity
    # The plane of least detail is the closest to bare noise.
    noise = min(_plane_noise(plane, stride) for plane in rows)
    trusted = None if saturated is None else ~saturated
    defocus = defocus_of(settings, focus)
    if np.ptp(defocus) < _LEAST_DEFOCUS:
        notes.append("So little defocus shows no phase. Check that z and pixel_size are in µm.")
    return Planes(intensity, defocus, lit, trusted, noise, notes), focus


def _plane_noise(plane: Array, stride: int) -> float:
    """Estimate the noise from every `stride`-th band of three rows."""
    bands = plane[: len(plane) // 3 * 3].reshape(-1, 3, plane.shape[1])
    return noise_level(bands[::stride])


def _reference(inputs: Values, name: str, shape: tuple[int, ...]) -> Array | None:
    if name not in inputs:
        return None
    image = as_numbers(inputs[name], f"the {name} image")
    if image.ndim == 3 and image.shape[1:] == shape[1:] and len(image) != shape[0]:
        return image.mean(axis=0)
    if image.shape not in ((), shape, shape[1:]):
        raise ValueError(
            f"The {name} image has shape {image.shape}, but the planes have {shape[1:]}. "
            "Take it with the same camera region and binning."
        )
    return image


def _saturated(counts: Array, level: float | str) -> Array | None:
    """Find clipped pixels: those at a top value that is far more common than the next ones."""
    if level == "none":
        return None
    if level != "auto":
        clipped = counts >= level
        return clipped if clipped.any() else None
    top = counts.max()
    clipped = counts == top
    count = np.count_nonzero(clipped)
    if count < 3 or count > counts.size / 2:
        return None
    below = np.count_nonzero(counts == counts[~clipped].max())
    return clipped if count > 2 * below + 1 else None


def _fill(counts: Array, saturated: Array) -> str:
    """Continue the planes smoothly over their saturated pixels, in place, and return a note."""
    if saturated.mean(axis=(1, 2)).max() > _MOST_SATURATED:
        return f"{saturated.mean():.0%} of the pixels are saturated: shorten the exposure."
    for plane, holes in zip(counts, saturated, strict=True):
        if holes.any():
            # The library clips to the range that it is shown, and a peak must rise beyond it.
            shown = plane.copy()
            corner = np.unravel_index(
                np.argmax(ndimage.distance_transform_cdt(~holes)), holes.shape
            )
            shown[corner] = 4 * plane.max()
            plane[holes] = inpaint_biharmonic(shown, holes)[holes]
    return f"{np.count_nonzero(saturated)} saturated pixels were left out."


def _lit(mean: Array) -> Array:
    """Return the field inside a stop: dark specks within it are sample, and count as lit."""
    dark = mean < _DARK * np.percentile(mean[::4, ::4], 90)
    if not dark.any():
        return ~dark
    lit = ndimage.binary_fill_holes(ndimage.minimum_filter(ndimage.maximum_filter(~dark, 5), 5))
    return lit if 0.02 < lit.mean() < 0.99 else np.ones_like(lit)


def _find_focus(intensity: Array, lit: Array, z: Array) -> float:
    """Return the z of least contrast if that is clearly not z = 0; else 0."""
    z, first = np.unique(z, return_index=True)
    if len(z) < 3:
        return 0.0
    inside = lit if lit.all() else ndimage.binary_erosion(lit, iterations=8)
    # Contrast is measured on 2 × 2 bins, which hold a quarter of the noise.
    height, width = (length // 2 * 2 for length in lit.shape)
    corners = [np.s_[i:height:2, j:width:2] for i in (0, 1) for j in (0, 1)]
    inside = inside[corners[0]] if inside.any() else lit[corners[0]]
    binned = (reduce(np.add, (intensity[k][corner] for corner in corners)) for k in first)
    variance = np.array([plane[inside].var() for plane in binned])
    best = int(np.argmin(variance))
    if not 0 < best < len(z) - 1:
        return 0.0
    near = slice(best - 1, best + 2)
    offsets = z[near] - z[best]
    curvature, slope, _ = np.polyfit(offsets, variance[near], 2)
    if variance[near][[0, 2]].max() <= _CLEARLY_SHARPER * variance[best]:
        return 0.0
    shift = -slope / (2 * curvature)
    # Contrast is a parabola only roughly, so a small shift is no reason to leave a plane.
    found = z[best] + (shift if abs(shift) > 0.25 * np.abs(offsets[[0, 2]]).min() else 0)
    nominal = int(np.argmin(np.abs(z)))
    if nominal != best and variance[nominal] > _CLEARLY_SHARPER * variance[best]:
        return float(found)
    return 0.0
