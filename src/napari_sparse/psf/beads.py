"""A PSF averaged from an image of beads."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.psf.measured import normalised, without_background

# A bead is this many noise deviations bright, and at least this share of the brightest.
_CLEAR_OF_NOISE = 8
_FAINTEST = 0.15
# A spot this much brighter, or wider, than the typical one is a clump.
_CLUMP, _WIDEST = 1.8, 1.3
# The default PSF reaches this many full widths at half maximum to each side.
_WIDTHS = 2.5
_SMALLEST_FIELD = 24


def from_beads(image: ArrayLike, shape: Sequence[int] | None = None) -> Array:
    """Find the beads in an image, align them to a fraction of a voxel and average them.

    The background is subtracted. Clumps, saturated beads, and beads with a close neighbour or at
    the border are left out. The beads should be well below the resolution in size.

    Parameters
    ----------
    image
        A 2D image or a 3D stack of beads.
    shape
        The PSF's shape. By default it spans five times the beads' width at half maximum.
    """
    values = as_numbers(image, "the image of beads")
    if values.ndim not in (2, 3) or (shape is not None and len(shape) != values.ndim):
        raise ValueError(
            f"The beads have shape {values.shape}. Give a 2D or 3D image, and a PSF shape with "
            "as many axes."
        )
    values -= np.median(values)
    smooth = ndimage.gaussian_filter(values, 1)
    # Where pixels are whole counts, the median is up to half a count off the dark level.
    dark = float(values[smooth <= np.quantile(smooth, 0.7)].mean())
    peaks, widths = _find(smooth - dark)
    if shape is None:
        shape = np.minimum(2 * np.ceil(_WIDTHS * widths).astype(int) + 1, values.shape).tolist()
    beads = _usable(peaks, widths, values, smooth)
    if not len(beads):
        raise ValueError(
            f"Each of the {len(peaks)} bead(s) is saturated, at the border or next to another. "
            "Image a sparser field of beads, with less light."
        )
    total, count = np.zeros(shape), np.zeros(shape)
    for peak in beads:
        others = peaks[(peaks != peak).any(axis=1)]
        window = _window(values, _centre(smooth, peak, widths), shape, others)
        total += np.nan_to_num(window)
        count += np.isfinite(window)
    return normalised(without_background(np.where(count, total / count.clip(1), dark), dark))


def shows_several(image: Array) -> bool:
    """Return whether an image has small bright spots that lie far apart, as no PSF does."""
    if image.ndim < 2 or min(image.shape[-2:]) < _SMALLEST_FIELD:
        return False
    plane = ndimage.gaussian_filter(image.reshape(-1, *image.shape[-2:]).max(axis=0), 1)
    plane -= np.median(plane)
    labels, count = ndimage.label(plane > _FAINTEST * plane.max())
    if count < 2 or np.mean(labels > 0) > 0.2:
        return False
    boxes = ndimage.find_objects(labels)
    sizes = [max(side.stop - side.start for side in box) for box in boxes]
    centres = np.array([[side.start + side.stop for side in box] for box in boxes]) / 2
    return bool(np.linalg.norm(np.ptp(centres, axis=0)) > 2 * max(sizes))


def _find(smooth: Array) -> tuple[Array, Array]:
    """Return the position of each spot, and the typical width at half maximum on each axis."""
    noise = 1.48 * np.median(np.abs(smooth - np.median(smooth)))
    threshold = max(_CLEAR_OF_NOISE * noise, _FAINTEST * smooth.max())
    peaks = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > threshold))
    if not len(peaks):
        raise ValueError("Found no beads: nothing stands out from the background's noise.")
    peaks = peaks[np.argsort(-smooth[tuple(peaks.T)], kind="stable")]
    brighter = peaks[: (len(peaks) + 1) // 2]
    # Touching beads look wide, and nothing makes one look narrow.
    widths = np.quantile([_widths(smooth, peak) for peak in brighter], 0.25, axis=0)
    # Noise and diffraction rings put lesser maxima on a bead's flanks.
    kept = peaks[:1]
    for peak in peaks[1:]:
        if np.linalg.norm((kept - peak) / widths, axis=1).min() > 1:
            kept = np.vstack([kept, peak])
    return kept, widths


def _widths(smooth: Array, peak: Array) -> list[int]:
    widths = []
    for axis, at in enumerate(peak):
        line = smooth[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        runs, _ = ndimage.label(line >= line[at] / 2)
        widths.append(int(np.count_nonzero(runs == runs[at])))
    return widths


def _usable(peaks: Array, widths: Array, values: Array, smooth: Array) -> Array:
    heights, top = smooth[tuple(peaks.T)], values.max()
    usable = heights < _CLUMP * np.median(heights)
    usable &= np.all((peaks >= widths / 2) & (peaks < values.shape - widths / 2), axis=1)
    for index, peak in enumerate(peaks):
        alone = np.count_nonzero(np.linalg.norm((peaks - peak) / widths, axis=1) < 2) == 1
        flat_top = np.mean(values[_box(peak, np.ones_like(peak))] == top) > 0.5
        slim = np.all(_widths(smooth, peak) <= _WIDEST * widths + 1)
        usable[index] &= alone and slim and not flat_top
    return peaks[usable]


def _box(centre: Array, half: Array) -> tuple[slice, ...]:
    return tuple(slice(max(c - h, 0), c + h + 1) for c, h in zip(centre, half, strict=True))


def _centre(smooth: Array, peak: Array, widths: Array) -> Array:
    """Return the centre of mass of what rises above half the peak."""
    box = _box(peak, np.ceil(widths).astype(int))
    cap = (smooth[box] - smooth[tuple(peak)] / 2).clip(0)
    return np.add(ndimage.center_of_mass(cap), [each.start for each in box])


def _window(values: Array, centre: Array, shape: Sequence[int], others: Array) -> Array:
    """Cut a bead out, with NaN outside the image and where another bead is nearer."""
    box = _box(np.round(centre).astype(int), np.array(shape) // 2 + 4)
    points = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2 + centre
    inside = np.moveaxis(points - [each.start for each in box], -1, 0)
    window = ndimage.map_coordinates(values[box], inside, cval=np.nan)
    for other in others[np.all(np.abs(others - centre) < shape, axis=1)]:
        window[(points - (other + centre) / 2) @ (other - centre) > 0] = np.nan
    return window
