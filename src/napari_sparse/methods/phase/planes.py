"""From a camera's stack to planes of relative intensity."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.solvers.run import Remarks
from napari_sparse.tuning.noise.white import noise_level

_SMALLEST_SIDE = 8
# Light below this fraction of the typical level is taken for a field stop.
_DARK = 0.25
_MOST_SATURATED = 0.05
_RIM = 3  # pixels
# A plane is the focus only if the one at z = 0 has this much more contrast.
_CLEARLY_SHARPER = 1.15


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

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of one plane."""
        return self.intensity.shape[1:]

    def variances(self) -> Array:
        """Return each plane's variance, on 2 × 2 bins, which hold a quarter of the noise."""
        lit = self.lit
        inside = lit if lit.all() else ndimage.binary_erosion(lit, iterations=8)
        height, width = (length // 2 * 2 for length in lit.shape)
        corners = [np.s_[i:height:2, j:width:2] for i in (0, 1) for j in (0, 1)]
        inside = inside[corners[0]] if inside.any() else lit[corners[0]]
        binned = (reduce(np.add, (plane[at] for at in corners)) for plane in self.intensity)
        return np.array([plane[inside].var() for plane in binned])

    def seen(self) -> Array:
        """Return which pixels of each plane are lit and not saturated."""
        lit = np.broadcast_to(self.lit, self.intensity.shape)
        return lit if self.trusted is None else lit & self.trusted

    def contrast(self) -> float:
        """Return the variance, less noise, of the change from the nearest plane to the farthest."""
        order = np.argsort(np.abs(self.defocus), kind="stable")
        near, far = (self.intensity[k, ::2, ::2] for k in order[[0, -1]])
        return max(float((far - near)[self.lit[::2, ::2]].var()) - 2 * self.noise**2, 0.0)


def checked_stack(stack: Any, settings: PhaseSettings) -> Array:
    """Return a float32 copy of a stack that phase can be retrieved from."""
    counts = _one_colour(as_numbers(stack, "the stack"), settings)
    if _is_colour(counts):
        raise ValueError(
            f"The stack of shape {counts.shape} looks like RGB colour. Set colour to red, green "
            "or blue, and put the planes on the first axis."
        )
    if counts.ndim < 3 or len(counts) < 2:
        raise ValueError("The stack has only one plane. Give at least two planes at different z.")
    if counts.ndim > 3:
        raise ValueError(f"The stack has shape {counts.shape}. Give three axes: (plane, y, x).")
    if len(z := settings.positions(len(counts))) != len(counts):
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


def _is_colour(image: Array) -> bool:
    return image.ndim in (3, 4) and image.shape[-1] in (3, 4) and image.shape[-2] > 4


def _one_colour(image: Array, settings: PhaseSettings) -> Array:
    if settings.colour == "none" or not _is_colour(image):
        return image
    return np.ascontiguousarray(image[..., ("red", "green", "blue").index(settings.colour)])


def relative_intensity(counts: Array, settings: PhaseSettings, inputs: Values) -> Array:
    """Apply the dark and flat images in place, scale the planes to 1, and return their levels."""
    dark, flat = (_reference(inputs, name, counts.shape, settings) for name in ("dark", "flat"))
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
    if settings.brightness != "auto":
        levels = np.array(settings.per_plane("brightness", len(counts)))
    else:
        levels = np.round(means / means.mean(), 6) if settings.equalize else np.ones_like(means)
    counts /= (levels * np.mean(means / levels)).astype(np.float32)[:, None, None]
    return levels


def prepare(
    stack: Any, settings: PhaseSettings, inputs: Values, remarks: Remarks
) -> tuple[Planes, Array]:
    """Return the corrected planes with their defocus as the user gave it, and their brightness."""
    counts = checked_stack(stack, settings)
    saturated = _saturated(counts, settings.saturation)
    if saturated is not None:
        _fill(counts, saturated, remarks)
    levels = relative_intensity(counts, settings, inputs)
    mean = counts.mean(axis=0)
    lit = _lit(mean)
    counts /= mean[lit].mean()
    # The plane of least detail is the closest to bare noise.
    noise = min(plane_noise(plane, lit) for plane in counts)
    defocus = settings.defocus_per_micrometre * np.array(settings.positions(len(counts)))
    return Planes(counts, defocus, lit, None if saturated is None else ~saturated, noise), levels


def plane_noise(plane: Array, lit: Array) -> float:
    """Estimate the noise from some hundred bands of three rows."""
    rows = np.arange(len(plane) // 3 * 3).reshape(-1, 3)[:: max(1, len(plane) // 256)]
    return noise_level(np.where(lit[rows], plane[rows], np.nan))


def _reference(
    inputs: Values, name: str, shape: tuple[int, ...], settings: PhaseSettings
) -> Array | None:
    if name not in inputs:
        return None
    image = _one_colour(as_numbers(inputs[name], f"the {name} image"), settings)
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


def _fill(counts: Array, saturated: Array, remarks: Remarks) -> None:
    """Continue the planes smoothly over their saturated pixels, in place."""
    if saturated.mean(axis=(1, 2)).max() > _MOST_SATURATED:
        remarks.warn(f"{saturated.mean():.0%} of the pixels are saturated: shorten the exposure.")
        return
    for plane, holes in zip(counts, saturated, strict=True):
        if holes.any():
            # The library clips to the range that it is shown, and a peak must rise beyond it.
            shown = plane.copy()
            corner = np.unravel_index(
                np.argmax(ndimage.distance_transform_cdt(~holes)), holes.shape
            )
            shown[corner] = 4 * plane.max()
            plane[holes] = inpaint_biharmonic(shown, holes)[holes]
    remarks.notes.append(f"{np.count_nonzero(saturated)} saturated pixels were left out.")


def _lit(mean: Array) -> Array:
    """Return the field inside a stop: dark specks within it are sample, and count as lit."""
    dark = mean < _DARK * np.percentile(mean[::4, ::4], 90)
    if not dark.any():
        return ~dark
    lit = ndimage.binary_fill_holes(ndimage.minimum_filter(ndimage.maximum_filter(~dark, 5), 5))
    return lit if 0.02 < lit.mean() < 0.99 else np.ones_like(lit)


def find_focus(planes: Planes, z: Array) -> float:
    """Return the z of least contrast if that is clearly not z = 0; else 0."""
    z, first = np.unique(z, return_index=True)
    if len(z) < 3:
        return 0.0
    variance = planes.variances()[first]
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


def marked_background(inputs: Values, planes: Planes) -> Array | None:
    """Return the bare substrate as the user marked it, if they did."""
    if "background_region" not in inputs:
        return None
    region = inputs["background_region"]
    if np.ndim(region) == 3:  # Labels that were painted on any plane of the stack.
        region = np.any(region, axis=0)
    marked = as_mask(region, "background_region", planes.shape) & planes.lit
    if not marked.any():
        raise ValueError("background_region is empty. Mark some bare background in it.")
    return marked


def behind_the_stop(lit: Array) -> Array:
    """Return where a result is 0: behind a field stop, and on its rim, which diffracts."""
    return ~lit if lit.all() else ndimage.maximum_filter(~lit, 2 * _RIM + 1)
