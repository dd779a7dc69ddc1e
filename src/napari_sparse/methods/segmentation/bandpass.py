"""The model "bandpass": a watershed from the peaks of a band-pass, as format-1 recipes used it.

Every length is a share of the cell's diameter and every level a share of the cells' height, so
the result depends on neither the magnification nor the unit of the values.
"""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu
from skimage.segmentation import relabel_sequential, watershed
from skimage.transform import downscale_local_mean

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint

# Shares of the diameter.
_DENOISE, _OUTLINE, _CORE, _SURROUND, _SEPARATION = 1 / 30, 1 / 20, 0.12, 0.25, 0.5
# How much of the surround is subtracted, which brings out a cell on its neighbour's flank.
_SHARPENING = 0.65
# Adherent cells thin out to almost nothing, so the edge lies far below Otsu's threshold.
_EDGE = 0.06
# A region below this share of a cell's area, or of its volume, is debris or part of another cell.
_SMALLEST_AREA, _SMALLEST_VOLUME = 0.15, 0.05
_SMALLEST_DIAMETER = 4.0
# A dome responds most to a Gaussian of about this many times less than its diameter.
_DIAMETERS_PER_SIGMA = 3.2


def background_level(phase: Array) -> tuple[float, float]:
    """Return the most common low value of an image, and the scatter below it."""
    values = np.sort(_sample(phase))
    dense = values[: max(len(values) // 2, 1)]
    while len(dense) > max(len(values) // 20, 2):  # Keep the densest half, again and again.
        half = len(dense) // 2
        start = np.argmin(dense[half : 2 * half] - dense[:half])
        dense = dense[start : start + half + 1]
    level = float(np.median(dense))
    return level, 1.48 * float(np.median(level - values[values <= level]))


def find_threshold(phase: Array, diameter: float) -> float:
    """Return the phase above which a pixel belongs to a cell."""
    smooth = ndimage.gaussian_filter(phase, _DENOISE * diameter)
    level, scatter = background_level(smooth)
    return level + max(_EDGE * _height(smooth - level), 3.5 * scatter)


def find_diameter(phase: Array) -> float:
    """Return a typical cell's diameter in pixels: the blobs' scale, checked by a first split."""
    diameter = _blob_diameter(phase)
    labels = split(phase, find_threshold(phase, diameter), diameter)
    areas = np.bincount(labels.ravel())[1:]
    return (
        max(float(np.sqrt(4 * np.median(areas) / np.pi)), _SMALLEST_DIAMETER)
        if areas.size
        else diameter
    )


def split(phase: Array, threshold: float, diameter: float, seeds: Array | None = None) -> Array:
    """Return the labels of the cells above `threshold`, one for each seed if there are any."""
    smooth = ndimage.gaussian_filter(phase, _DENOISE * diameter)
    cells = smooth > threshold
    smooth -= background_level(smooth)[0]
    # The square root lets a thin cell hold its own beside a rounded one.
    root = np.sqrt(smooth.clip(0))
    checkpoint()
    surround = _SHARPENING * _blurred(root, _SURROUND * diameter)
    valleys = surround - ndimage.gaussian_filter(root, _OUTLINE * diameter)
    if seeds is not None:
        markers = np.zeros(phase.shape, np.int32)
        markers[tuple(seeds.T)] = np.arange(1, len(seeds) + 1)
        return watershed(valleys, markers, mask=cells | (markers > 0))
    cores = _blurred(root, _CORE * diameter) - surround
    peaks = cores == ndimage.maximum_filter(cores, int(_SEPARATION * diameter) | 1)
    markers = ndimage.label(peaks & cells, np.ones((3, 3)))[0]
    checkpoint()
    labels = watershed(valleys, markers, mask=cells).ravel()
    area = np.pi / 4 * diameter**2
    small = np.bincount(labels) < _SMALLEST_AREA * area
    small |= np.bincount(labels, smooth.ravel()) < _SMALLEST_VOLUME * area * _height(smooth)
    markers[small[markers]] = 0
    return relabel_sequential(watershed(valleys, markers, mask=cells))[0].astype(np.int32)


def _height(phase: Array) -> float:
    """Return the typical phase in the body of a cell, on a background of zero."""
    if np.ptp(phase) == 0:
        return 0.0
    values = _sample(phase)
    return float(np.median(values[values >= threshold_otsu(values.astype(float))]))


def _sample(phase: Array) -> Array:
    """Return enough pixels for a statistic, at an odd stride so that they share no column."""
    return phase.ravel()[:: phase.size // 100_000 | 1]


def _blurred(image: Array, sigma: float) -> Array:
    return ndimage.gaussian_filter(image, sigma, truncate=3)


def _blob_diameter(phase: Array) -> float:
    """Return the diameter at which the image is most like round bumps.

    The Hessian's determinant is used because, unlike its trace, it ignores chains and edges.
    """
    image = (phase - background_level(phase)[0]).clip(0)
    # The determinant squares the values, which single precision may not hold.
    image /= image.max() or 1
    strengths, binning = {}, 1
    while min(image.shape) >= 12:
        for sigma in 1.5 * 2 ** (np.arange(3) / 3):
            checkpoint()
            yy, xy, xx = (ndimage.gaussian_filter(image, sigma, (2 - k, k)) for k in range(3))
            bumps = (yy * xx - xy**2).clip(0) * (yy + xx < 0)
            strengths[sigma * binning] = sigma**4 * float(bumps.mean())
        image, binning = (
            downscale_local_mean(image[: len(image) // 2 * 2, : image.shape[1] // 2 * 2], 2),
            2 * binning,
        )
    if not strengths:
        return _SMALLEST_DIAMETER
    return _DIAMETERS_PER_SIGMA * max(strengths, key=strengths.__getitem__)
