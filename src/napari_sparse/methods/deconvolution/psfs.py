"""From a given PSF, or the optics, to PSFs on the image's grid."""

import math
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.deconvolution.settings import ADAPTIVE, DeconvolutionSettings
from napari_sparse.operators.convolution import core_widths
from napari_sparse.psf import confocal, from_beads, gaussian, measured, widefield
from napari_sparse.psf.beads import shows_several
from napari_sparse.psf.optics import Optics

COMPUTED = ("widefield", "confocal", "gaussian")
# No computed PSF reaches further than this many voxels, unless its shape is given.
_FURTHEST = 128
_SHOWN = 33
# PSFs that differ by this many waves, peak to valley, blend well. Each costs two transforms a step.
_WAVES_APART, _MOST_DEPTHS = 0.15, 7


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
        return _computed(shape, settings, float(np.median(depths(shape, settings))))
    if given is None:
        raise ValueError("psf_model is 'beads', so pass the image of the beads as psf.")
    psf = as_numbers(given, "the PSF")
    if is_colour(psf.shape):
        notes.append("The PSF is a colour image, so its colours were averaged.")
        psf = psf[..., :3].mean(axis=-1)
    psf = psf.reshape(psf.shape[-rank(psf.shape) :] or 1)
    if psf.ndim > len(shape):
        raise ValueError(
            f"The PSF, of shape {psf.shape}, has more axes than the image, of shape {shape}. "
            "For a single plane, pass the PSF's focal plane."
        )
    if settings.centre_psf and (axes := measured.wrapped_axes(psf)):
        notes.append("Centred the PSF, which was in FFT order, with its core in the corners.")
        psf = np.fft.fftshift(psf, axes)
    if settings.psf_model == "beads":
        psf = from_beads(psf, settings.given("psf_shape"))
    elif settings.centre_psf and shows_several(psf):
        notes.append("The image given as the PSF shows several beads, which were averaged.")
        psf = from_beads(psf, settings.given("psf_shape"))
    else:
        psf = _cleaned(psf, settings, notes)
    if settings.psf_spacing is not None:
        if settings.spacing is None:
            raise ValueError("psf_spacing needs the image's spacing too. Give both, in one unit.")
        steps = spacing_of(settings, len(shape))[-psf.ndim :]
        before, psf = psf.shape, measured.resample(psf, settings.psf_spacing, steps)
        if psf.shape != before:
            notes.append("Resampled the PSF to the image's voxel size.")
    if (width := settings.given("psf_width") or 1) != 1:
        psf = measured.stretched(psf, width)
    return psf.reshape((1,) * (len(shape) - psf.ndim) + psf.shape)


def psfs_for(
    shape: tuple[int, ...], settings: DeconvolutionSettings, given: Any, most: int = _MOST_DEPTHS
) -> list[Array]:
    """Return the PSFs of planes at even steps through the frame, or one that serves them all."""
    if not is_computed(settings.psf_model, given):
        return [psf_for(shape, settings, given, [])]
    if spans_stack(shape, settings):
        size = _size(shape, settings)
        settings = settings.but(psf_shape=(2 * min(shape[0] - 1, _FURTHEST) + 1, *size[1:]))
    psfs = [_computed(shape, settings, depth) for depth in depths(shape, settings, most)]
    if len(psfs) > 1 and settings.psf_model != "confocal":
        # A point sends the same light into each plane at any depth, whatever the PSF's edges cut.
        light = [each.sum(axis=(1, 2)).max() for each in psfs]
        psfs = [each * (light[len(psfs) // 2] / own) for each, own in zip(psfs, light, strict=True)]
    return psfs


def spans_stack(shape: tuple[int, ...], settings: DeconvolutionSettings) -> bool:
    """Return whether `psfs_for` extends a computed PSF from any plane to all the others.

    Widefield light reaches every plane. With a shorter PSF only the middle plane could light them
    all, and a prior that adapts would put a bright sheet there.
    """
    free = settings.psf_shape == "auto" or len(settings.psf_shape) == 2
    widefield = settings.psf_model in ("auto", "widefield")
    return len(shape) == 3 and free and widefield and settings.prior == ADAPTIVE


def depths(
    shape: tuple[int, ...], settings: DeconvolutionSettings, most: int = _MOST_DEPTHS
) -> list[float]:
    """Return the distances from the coverslip at which the PSF is computed: an odd number."""
    varies = settings.prior in ("auto", ADAPTIVE) and settings.psf_model != "gaussian"
    if not varies or len(shape) < 3 or settings.sample_index is None:
        return [settings.depth]
    optics = _optics(settings)
    # The focus moves through the sample by this much for each step of the objective.
    step = spacing_of(settings, 3)[0] * optics.sample_index / optics.immersion_index
    half = step * (shape[0] - 1) / 2
    pairs = min(round(half * optics.waves_per_depth() / _WAVES_APART + 0.3), most // 2)
    offsets = np.linspace(-half, half, 2 * pairs + 1) if pairs else np.zeros(1)
    # Light beyond the critical angle, which only the first half wavelength emits, is left out.
    return np.maximum((settings.depth or half) + offsets, optics.wavelength / 2).tolist()


def core_sections(
    shape: tuple[int, ...], settings: DeconvolutionSettings, given: Any, psf: Array | None = None
) -> list[tuple[str, Array, tuple[float, float]]]:
    """Return the xy and xz sections of the PSF's core: a title, shares of the peak, the steps."""
    if psf is None:
        if is_computed(settings.psf_model, given):
            settings = settings.but(psf_shape=(_SHOWN,) * len(shape))
        psf = psf_for(shape, settings, given, [])
    steps = (1, 1, *spacing_of(settings, len(shape)))[-3:]
    halves = np.minimum(np.ceil(6 * core_widths(psf)).astype(int) + 2, np.array(psf.shape) // 2)
    box = tuple(slice(n // 2 - h, n // 2 + h + 1) for n, h in zip(psf.shape, halves, strict=True))
    core = (psf[box] / psf.max())[(None,) * (3 - psf.ndim)]
    xy = "PSF, xy", core[len(core) // 2], (steps[1], steps[2])
    xz = "PSF, xz", core[:, core.shape[1] // 2], (steps[0], steps[2])
    return [xy, xz] if len(core) > 1 else [xy]


def is_colour(shape: tuple[int, ...]) -> bool:
    """Return whether an array looks like an RGB or RGBA picture: its last axis is that short."""
    return len(shape) >= 3 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 8


def is_computed(model: str, given: Any) -> bool:
    """Return whether the PSF comes from the optics."""
    return model in COMPUTED or (model == "auto" and given is None)


def rank(shape: tuple[int, ...]) -> int:
    """Return the number of a PSF's axes, without leading ones of length 1 before the last two."""
    if is_colour(shape):
        return rank(shape[:-1])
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


def _optics(settings: DeconvolutionSettings) -> Optics:
    if settings.na is None or settings.wavelength is None or settings.spacing is None:
        missing = [key for key in ("na", "wavelength", "spacing") if getattr(settings, key) is None]
        raise ValueError(f"Give a PSF, or {' and '.join(missing)} to compute one from the optics.")
    if np.size(settings.wavelength) > 1 or np.size(settings.excitation or 0) > 1:
        raise ValueError("Several wavelengths need an image with a channel axis: name its axes.")
    media = settings.immersion_index, settings.sample_index, settings.depth
    return Optics.create(settings.na, np.ravel(settings.wavelength).item(), *media)


def _size(shape: tuple[int, ...], settings: DeconvolutionSettings) -> tuple[int, ...]:
    spacing = spacing_of(settings, len(shape))
    extent = _extent(shape, spacing, _optics(settings), settings.psf_model)
    size = settings.given("psf_shape") or extent
    if len(size) == 2:
        size = (*extent[:-2], *size)
    if len(size) != len(shape):
        raise ValueError(
            f"psf_shape is {size}, but needs one length for each of {len(shape)} axes."
        )
    return size


def _computed(shape: tuple[int, ...], settings: DeconvolutionSettings, depth: float) -> Array:
    optics, size = _optics(settings), _size(shape, settings)
    spacing = spacing_of(settings, len(shape))
    spacing = tuple(step / (settings.given("psf_width") or 1) for step in spacing)
    lens: dict[str, Any] = {"spacing": spacing, "na": optics.na, "wavelength": optics.wavelength}
    lens["immersion_index"] = optics.immersion_index
    if settings.psf_model == "gaussian":
        return gaussian(size, **lens)
    lens |= {"sample_index": optics.sample_index, "depth": depth}
    lens["na"] *= settings.given("aperture") or 1
    lens["aberration"] = settings.given("aberration") or 0
    if settings.psf_model == "confocal":
        laser = float(np.ravel(settings.excitation)[0]) if settings.excitation else None
        return confocal(size, excitation=laser, pinhole=settings.pinhole, **lens)
    return widefield(size, **lens)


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
