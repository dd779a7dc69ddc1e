"""Making a measured PSF fit for use: its background, its centre and its voxel size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.interpolate import CubicSpline

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.operators.convolution import core_widths

# Two frames of the focal plane, as shares of the way from the peak to the border. Diffraction
# falls by about two between them, and a background not at all.
_INNER_FRAME, _OUTER_FRAME = (0.6, 0.8), (0.8, 1.0)
_FLAT = 1.2
_SMALLEST_PLANE = 7
MOST_VOXELS = 2**27
"""The size of the largest PSF that is computed or resampled."""
# The samples of a narrower core, in pixels, do not tell how it would look if it were stretched.
_NARROWEST = 0.6


def per_axis(values: float | Sequence[float], ndim: int, name: str) -> tuple[float, ...]:
    """Return one positive length for each axis, from as many or from one for all."""
    lengths = np.atleast_1d(np.asarray(values, float))
    if lengths.shape not in ((1,), (ndim,)) or not np.all((lengths > 0) & (lengths < np.inf)):
        raise ValueError(f"{name} is {values}. Give a positive number for each of {ndim} axes.")
    return tuple(np.broadcast_to(lengths, ndim).tolist())


def normalised(psf: Array) -> Array:
    """Return a PSF in float32 with sum one."""
    total = float(psf.sum())
    if not total > 1e-6 * float(np.abs(psf).sum()):
        fault = "sums to zero or less" if psf.any() else "is all zeros"
        raise ValueError(f"The PSF {fault}. Pass the image of a bright point on a dark ground.")
    return np.ascontiguousarray(psf / total, np.float32)


def background_of(psf: Array) -> float:
    """Return the level of the flat floor that a PSF stands on, or 0 if it has none."""
    peak = np.unravel_index(psf.argmax(), psf.shape)
    plane, peak = psf[peak[:-2]], peak[-2:]
    if min(plane.shape) < _SMALLEST_PLANE:
        return 0.0
    distance = np.zeros(plane.shape)
    for index, centre, n in zip(np.indices(plane.shape), peak, plane.shape, strict=True):
        distance = np.maximum(distance, np.abs(index - centre) / max(centre, n - 1 - centre))
    inner, outer = (
        float(np.median(plane[(distance > low) & (distance <= high)]))
        for low, high in (_INNER_FRAME, _OUTER_FRAME)
    )
    height = plane.max() - outer
    # The core must stand out and have died away, which rules out boxes and truncated Gaussians.
    settled = abs(inner - outer) < min((_FLAT - 1) * abs(outer), 0.02 * height)
    return outer if settled and np.median(plane) - outer < 0.1 * height else 0.0


def without_background(psf: Array, level: float) -> Array:
    """Subtract a background, and clear the voxels that hold only its noise.

    Clipping the noise at zero instead would leave a haze that can outweigh the PSF itself.
    """
    psf = psf - np.float32(level)
    smooth = ndimage.uniform_filter(psf, 3)
    below = smooth[smooth < 0]
    noise = math.sqrt(np.mean(below**2, dtype=np.float64)) if below.size else 0.0
    regions, _ = ndimage.label(smooth > 2 * noise)
    sure = np.unique(regions[smooth >= min(6 * noise, smooth.max())])
    return np.where(np.isin(regions, sure[sure > 0]), psf.clip(0), 0)


def wrapped_axes(psf: Array) -> list[int]:
    """Return the axes along which the core is split between the two ends, as in an FFT's order."""
    peak: Any = np.unravel_index(psf.argmax(), psf.shape)
    axes = []
    for axis, length in enumerate(psf.shape):
        line = psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] - psf.min()
        if length > 2 and peak[axis] in (0, length - 1):
            inward = line[1] if peak[axis] == 0 else line[-2]
            outward = min(line[0], line[-1])
            axes += [axis] * bool(outward >= inward / 3 and outward >= line[length // 2])
    return axes if not np.all(psf == psf.flat[0]) else []


def displacement(psf: Array) -> tuple[int, ...]:
    """Return by how many voxels a PSF's core is off the index ``n // 2``.

    A PSF that is merely lopsided, or has no single core, is where its maker put it.
    """
    middle = np.array(psf.shape) // 2
    peak = np.array(np.unravel_index(psf.argmax(), psf.shape))
    bright = psf >= psf.max() / 2
    core = np.array(ndimage.center_of_mass(psf * bright))
    whole = np.array(ndimage.center_of_mass(psf * (psf >= psf.max() / 50)))
    single = np.abs(peak - core).max() <= 1.5 and bright.mean() < 0.25
    moved = (np.abs(core - middle) > 0.75) & (peak != middle)
    moved &= np.abs(whole - core) < np.abs(whole - middle)
    return tuple(np.where(moved & single, np.round(core - middle), 0).astype(int).tolist())


def centred(psf: Array, shift: Sequence[int]) -> Array:
    """Pad a PSF on one side, so that the voxel `shift` away from its centre becomes the centre."""
    return np.pad(psf, [(max(-2 * each, 0), max(2 * each, 0)) for each in shift])


def can_stretch(psf: Array) -> bool:
    """Return whether `stretched` is exact for a PSF: it is well sampled, and dies away."""
    plane = np.atleast_2d(psf[np.unravel_index(psf.argmax(), psf.shape)[:-2]])
    rim = max(plane[[0, -1]].max(), plane[:, [0, -1]].max())
    return bool(core_widths(plane).min() >= _NARROWEST and rim < 0.1 * plane.max())


def stretched(psf: Array, factor: float) -> Array:
    """Return a PSF that is `factor` times as wide, on the same voxels."""
    for axis, length in enumerate(psf.shape):
        if length < 3:
            continue
        # Between its samples the PSF is taken as band-limited, up to its outermost ones.
        offsets = np.arange(length) - length // 2
        sources = offsets[:, None] / factor
        weights = np.sinc(sources - offsets) * np.sinc((sources - offsets) / 6)
        weights *= np.abs(sources - offsets) < 6
        psf = np.moveaxis(np.tensordot(weights.astype(np.float32), psf, (1, axis)), 0, axis)
    return normalised(psf.clip(0))


def resample(
    psf: ArrayLike, spacing: float | Sequence[float], new_spacing: float | Sequence[float]
) -> Array:
    """Redraw a PSF on voxels of another size, sharing out the light of each old voxel.

    Parameters
    ----------
    psf
        The PSF, with its centre at index ``n // 2``.
    spacing, new_spacing
        The PSF's step along each axis, and the image's, in the same unit.
    """
    values = as_numbers(psf, "the PSF", np.float64)
    old = per_axis(spacing, values.ndim, "The PSF's spacing")
    ratios = np.divide(per_axis(new_spacing, values.ndim, "The image's spacing"), old)
    if not np.all((ratios > 1 / 30) & (ratios < 300)) or values.size > MOST_VOXELS * ratios.prod():
        raise ValueError(
            f"The PSF's spacing {spacing} is far from the image's, {new_spacing}. "
            "Give both in the same unit."
        )
    for axis, (length, ratio) in enumerate(zip(values.shape, ratios, strict=True)):
        if math.isclose(ratio, 1, rel_tol=1e-3):
            continue
        edges = np.arange(length + 1) - length // 2 - 0.5
        half = math.ceil(-edges[0] / ratio - 0.5)
        new_edges = ((np.arange(2 * half + 2) - half - 0.5) * ratio).clip(edges[0], edges[-1])
        light = CubicSpline(edges, np.insert(values.cumsum(axis), 0, 0, axis), axis=axis)
        values = np.diff(light(new_edges), axis=axis)
    return normalised(values.clip(0))
