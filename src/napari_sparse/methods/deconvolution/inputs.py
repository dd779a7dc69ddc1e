"""From what the user hands in to an image with its gaps marked, and a PSF on its grid."""

import math
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_mask, as_numbers
from napari_sparse.methods.deconvolution.settings import DeconvolutionSettings
from napari_sparse.psf import confocal, from_beads, gaussian, measured, widefield
from napari_sparse.psf.optics import Optics
from napari_sparse.tuning.noise.white import noise_level

COMPUTED = ("widefield", "confocal", "gaussian")
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]
# No computed PSF reaches further than this many voxels, unless its shape is given.
_FURTHEST = 128
_NOISE_SAMPLES = 30_000


def observed(
    data: Any, mask: Any, saturation: float | str, notes: list[str]
) -> tuple[Array, float | str]:
    """Return a copy of the image with NaN at the pixels to leave out, and the saturation level."""
    image = as_numbers(data, "the image", finite=False)
    if not 1 <= image.ndim <= 3:
        raise ValueError(f"The image has shape {image.shape}, but one frame has 1 to 3 axes.")
    image[np.isinf(image)] = np.nan
    if mask is not None:
        image[~as_mask(mask, "the mask", image.shape)] = np.nan
    if saturation == "auto" and not np.isnan(image).all():
        saturation = _saturation(image)
    if not isinstance(saturation, str) and (count := np.count_nonzero(image >= saturation)):
        image[image >= saturation] = np.nan
        notes.append(f"Left out {count} pixel(s) saturated at {saturation:g}.")
    if np.isnan(image).all():
        raise ValueError(
            "Every pixel of the image is NaN, saturated or masked. The mask marks those to use."
        )
    return image, saturation


def _saturation(image: Array) -> float | str:
    """Return the highest value if pixels pile up on it, as they do on no noisy peak."""
    top = np.nanmax(image)
    below = image < top
    count = np.count_nonzero(image == top)
    if not 3 < count < np.count_nonzero(below):
        return "none"
    following = np.count_nonzero(image == image.max(where=below, initial=-np.inf))
    if count <= 2 * following:
        return "none"
    if top in _FULL_SCALES:
        return float(top)
    rows = image.reshape(-1, image.shape[-1])[:: image.size // _NOISE_SAMPLES | 1]
    noisy = noise_level(rows, [-1]) > 1e-3 * (top - np.nanmin(image))
    return float(top) if noisy else "none"


def spacing_of(settings: DeconvolutionSettings, ndim: int) -> tuple[float, ...]:
    """Return the frame's voxel size. The planes of a stack take the last two of three."""
    given = settings.spacing or 1.0
    planes = ndim == 2 and np.size(given) == 3
    return measured.per_axis(np.array(given)[1:].tolist() if planes else given, ndim, "spacing")


def psf_for(
    shape: tuple[int, ...], settings: DeconvolutionSettings, given: Any, notes: list[str]
) -> Array:
    """Return the PSF of a frame: on its voxels, with as many axes, centred and of sum one."""
    if is_computed(settings.psf_model, given):
        return _computed(shape, settings)
    if given is None:
        raise ValueError("psf_model is 'beads', so pass the image of the beads as psf.")
    psf = as_numbers(given, "the PSF")
    psf = psf.reshape(psf.shape[-rank(psf.shape) :] or 1)
    if psf.ndim > len(shape):
        raise ValueError(
            f"The PSF, of shape {psf.shape}, has more axes than the image, of shape {shape}. "
            "For a single plane, pass the PSF's focal plane."
        )
    if settings.psf_model == "beads":
        psf = from_beads(psf, None if settings.psf_shape == "auto" else settings.psf_shape)
    else:
        psf = _cleaned(psf, settings, notes)
    if settings.psf_spacing is not None:
        if settings.spacing is None:
            raise ValueError("psf_spacing needs the image's spacing too. Give both, in one unit.")
        steps = spacing_of(settings, len(shape))[-psf.ndim :]
        before, psf = psf.shape, measured.resample(psf, settings.psf_spacing, steps)
        if psf.shape != before:
            notes.append("Resampled the PSF to the image's voxel size.")
    return psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape)


def is_computed(model: str, given: Any) -> bool:
    """Return whether the PSF comes from the optics."""
    return model in COMPUTED or (model == "auto" and given is None)


def rank(shape: tuple[int, ...]) -> int:
    """Return the number of a PSF's axes, without leading ones of length 1 before the last two."""
    return rank(shape[1:]) if len(shape) > 2 and shape[0] == 1 else len(shape)


def _cleaned(psf: Array, settings: DeconvolutionSettings, notes: list[str]) -> Array:
    level = settings.psf_background
    if level == "auto":
        level = measured.background_of(psf)
    if level:
        notes.append(f"Subtracted a background of {level:.4g} from the PSF.")
        psf = measured.without_background(psf, level)
    psf = measured.normalised(psf)
    if settings.centre_psf and any(shift := measured.displacement(psf)):
        notes.append(f"Centred the PSF, whose core was {shift} voxels off.")
        psf = measured.centred(psf, shift)
    return psf


def _computed(shape: tuple[int, ...], settings: DeconvolutionSettings) -> Array:
    if settings.na is None or settings.wavelength is None or settings.spacing is None:
        missing = [key for key in ("na", "wavelength", "spacing") if getattr(settings, key) is None]
        raise ValueError(f"Give a PSF, or {' and '.join(missing)} to compute one from the optics.")
    if np.size(settings.wavelength) > 1 or np.size(settings.excitation or 0) > 1:
        raise ValueError("Several wavelengths need an image with a channel axis: name its axes.")
    spacing, wavelength = spacing_of(settings, len(shape)), np.ravel(settings.wavelength).item()
    lens = settings.na, wavelength, settings.immersion_index
    sample: dict[str, Any] = {"sample_index": settings.sample_index, "depth": settings.depth}
    size = settings.psf_shape
    if size == "auto":
        size = _extent(shape, spacing, Optics.create(*lens, **sample), settings.psf_model)
    if len(size) != len(shape):
        raise ValueError(
            f"psf_shape is {size}, but needs one length for each of {len(shape)} axes."
        )
    if settings.psf_model == "gaussian":
        return gaussian(
            size, spacing=spacing, na=lens[0], wavelength=lens[1], immersion_index=lens[2]
        )
    if settings.psf_model == "confocal":
        laser = float(np.ravel(settings.excitation)[0]) if settings.excitation else None
        return confocal(size, spacing, *lens, excitation=laser, pinhole=settings.pinhole, **sample)
    return widefield(size, spacing, *lens, **sample)


def _extent(
    shape: tuple[int, ...], spacing: tuple[float, ...], optics: Optics, model: str
) -> tuple[int, ...]:
    """Return a shape that holds the rings, and for a widefield stack its cone of haze."""
    radius = 8 * optics.wavelength / optics.na
    half_depth = 4 * optics.axial_width + optics.depth * abs(
        1 - optics.immersion_index / optics.sample_index
    )
    if len(shape) == 3 and model not in ("confocal", "gaussian"):
        half_depth = min(shape[0] // 2, _FURTHEST) * spacing[0]
        radius += half_depth * math.tan(math.asin(optics.na / optics.immersion_index))
    lengths = (half_depth, radius, radius)[-len(shape) :]
    return tuple(
        2 * min(round(length / step) + 1, max(n // 2, 8), _FURTHEST) + 1
        for length, step, n in zip(lengths, spacing, shape, strict=True)
    )
