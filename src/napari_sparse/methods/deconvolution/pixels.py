"""From what the camera read to an image with its gaps marked by NaN."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.methods.base import Values
from napari_sparse.methods.deconvolution.settings import DeconvolutionSettings
from napari_sparse.solvers.run import Remarks
from napari_sparse.tuning import defects
from napari_sparse.tuning.noise.camera import clipped_at_black

# Where the flat image is darker than this share of its level, nothing is seen.
_DIMMEST = 0.05


def as_image(data: Any, mask: Any) -> Array:
    """Return a copy of a frame, with NaN where it is masked or infinite."""
    image = as_numbers(data, "the image", finite=False)
    if not 1 <= image.ndim <= 3:
        raise ValueError(f"The image has shape {image.shape}, but one frame has 1 to 3 axes.")
    image[np.isinf(image)] = np.nan
    if mask is not None:
        image[~as_mask(mask, "the mask", image.shape)] = np.nan
    return image


def flat_level(inputs: Values) -> float:
    """Return the mean of the flat image, less that of the dark one."""
    flat, dark = (np.nanmean(np.asarray(inputs.get(name, 0), float)) for name in ("flat", "dark"))
    if not flat > dark:
        raise ValueError("The flat image is no brighter than the dark one. Check that they differ.")
    return float(flat - dark)


def correct(
    image: Array, psf: Array, settings: DeconvolutionSettings, inputs: Values, remarks: Remarks
) -> Array | None:
    """Mark the bad pixels of an image and apply the dark and flat ones, in place.

    Return the mask of its border of zeros, if any. Saturation and flat level must not be "auto".
    """
    if not isinstance(level := settings.saturation, str) and (clipped := image >= level).any():
        image[clipped] = np.nan
        remarks.notes.append(f"Left out {clipped.sum()} pixel(s) saturated at {level:g}.")
        if (clipped[..., 2:] & clipped[..., 1:-1] & clipped[..., :-2]).any():
            remarks.warn(
                "Parts of the image are saturated, so their brightness in the result is a guess. "
                "Leave those objects out of measurements, or record with less light."
            )
    border = defects.padding(image) if settings.defects == "on" else None
    if border is not None:
        image[border] = np.nan
        remarks.notes.append(f"Left out {border.sum()} pixels in borders or lines of zeros.")
        border = _wide_parts(border)
    if settings.defects == "on" and (share := clipped_at_black(image)):
        remarks.warn(
            f"The image is clipped at black: {share:.0%} of its pixels have the lowest value, so "
            "faint light is lost and the ground comes out too bright. Use the data before any "
            "background was subtracted, or record with a higher offset."
        )
    dark = _aligned(inputs, "dark", image.shape)
    if dark is not None:
        image -= dark
    if (flat := _aligned(inputs, "flat", image.shape)) is not None:
        flat = (flat - (0 if dark is None else dark)) / np.float32(settings.flat_level)
        image /= np.where(flat > _DIMMEST, flat, np.nan)
    if settings.defects == "on" and not np.isnan(image).all():
        _leave_out_defects(image, psf, remarks)
    return border


def _aligned(inputs: Values, name: str, shape: tuple[int, ...]) -> Array | None:
    if inputs.get(name) is None:
        return None
    values = as_numbers(inputs[name], f"the {name} image", finite=False)
    if values.shape != shape[len(shape) - values.ndim :]:
        raise ValueError(
            f"The {name} image has shape {values.shape}, but the image {shape}. Record it with "
            "the same region of the camera and the same binning."
        )
    return values


def _wide_parts(border: Array) -> Array:
    """Return the border without single lines inside the image, which are filled in."""
    size = (1,) * (border.ndim - 2) + (3, 3)
    return ndimage.maximum_filter(ndimage.minimum_filter(border, size, mode="nearest"), size)


def _leave_out_defects(image: Array, psf: Array, remarks: Remarks) -> None:
    peak = np.unravel_index(psf.argmax(), psf.shape)
    plane = np.pad(np.atleast_2d(psf[peak[:-2]]), 1)
    y, x = np.unravel_index(plane.argmax(), plane.shape)
    beside = min(plane[y, x - 1] + plane[y, x + 1], plane[y - 1, x] + plane[y + 1, x]) / 2
    sharpness = float(plane[y, x]) / max(float(beside), 1e-9)
    if (spikes := defects.spikes(image, sharpness)).any():
        image[spikes] = np.nan
        count = spikes.reshape(-1, *image.shape[-2:]).any(axis=0).sum()
        remarks.notes.append(f"Left out {count} hot or dead pixel(s).")
    rows, columns = defects.bad_lines(image, sharpness)
    if rows.size or columns.size:
        image[..., rows, :] = image[..., columns] = np.nan
        remarks.notes.append(f"Left out {columns.size} hot or dead column(s), {rows.size} row(s).")
