"""Marker-based watershed on the depth that the network gives each pixel within its cell.

The image is resampled so that a typical cell has the network's diameter, and `normalised`, so the
result depends on neither the magnification nor the unit of the values.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import relabel_sequential, watershed

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.segmentation.checks import FAINTEST
from napari_sparse.methods.segmentation.measures import field_stop
from napari_sparse.methods.segmentation.network import DIAMETER, normalised, predict
from napari_sparse.tuning.noise.white import robust_deviation

SMALLEST_DIAMETER = 10.0
# The scales at which the network looks, in octaves of the cell size.
_OCTAVES = (-0.5, 0.0, 0.5, 1.0)
# A cell's depth peaks at 1. A peak is a cell if it reaches the first, and stands this far above
# the pass that leads to a higher one. Simulated cultures score alike from 0.5 to 0.6, and from 0.1
# to 0.25.
_LOWEST_PEAK, _PROMINENCE = 0.6, 0.16
# How far a low threshold can take a cell beyond the network's outline, in the network's pixels.
_MARGIN = 2
# From trough to crest, noise spans fewer standard deviations than this.
_SIGNIFICANCE = 10
# The side of the part of the image that the search for the size looks at.
_SAMPLE = 320


def resized(image: Array, shape: tuple[int, ...]) -> Array:
    """Resample an image, averaging where it shrinks."""
    picture = Image.fromarray(image.astype(np.float32, copy=False))
    return np.asarray(picture.resize((shape[1], shape[0]), Image.Resampling.BICUBIC))


def find_diameter(phase: Array, smallest: float = SMALLEST_DIAMETER) -> float | None:
    """Return a typical cell's diameter in pixels, or None if no scale shows cells.

    The network says how far off its own diameter is, and the image is resampled until it agrees.
    The search begins at full resolution, since from afar a colony looks like one cell.
    """
    diameter, found = DIAMETER, None
    for _ in range(8):
        checkpoint("Finding the cell size")
        inside, depth, octaves = predict(_richest(_scaled(phase, diameter)))
        # Large cells must not outvote small ones by their area, nor granules by their number.
        weight = (inside > 0.5) * depth * 2.0 ** (-1.5 * octaves)
        if weight.any():
            step = float(np.average(octaves, weights=weight))
            found = diameter = max(diameter * 2**step, smallest)
            if abs(step) < 0.2 or found == smallest:
                break
        elif found:
            break
        else:
            diameter *= 3
        if diameter > 1.5 * max(phase.shape):
            return None
    return found


@dataclass(frozen=True)
class Landscape:
    """What the network sees in an image, on that image's grid.

    Attributes
    ----------
    smooth
        The phase without its finest noise.
    depth
        From 0 on a cell's outline to 1 in its middle.
    inside, near
        Where there are cells, and that with a margin.
    peaks
        One (y, x) in each cell.
    """

    diameter: float
    smooth: Array
    depth: Array
    inside: Array
    near: Array
    peaks: Array

    @classmethod
    def of(cls, phase: Array, diameter: float, *, radians: bool = False) -> "Landscape":
        """Look for cells of about this diameter.

        They must rise by `FAINTEST`, or far above the substrate if the unit may not be `radians`.
        """
        diameter = max(min(diameter, 2 * max(phase.shape)), SMALLEST_DIAMETER)
        images = (_scaled(phase, diameter * 2**octave) for octave in _OCTAVES)
        inside, depth, peaks = _network_maps(tuple((each.tobytes(), each.shape) for each in images))
        near = ndimage.binary_dilation(inside > 0.5, iterations=_MARGIN)
        smooth = ndimage.gaussian_filter(phase, min(diameter / 40, 2))
        peaks = ((peaks + 0.5) * np.divide(phase.shape, depth.shape)).astype(int)
        inside, near = (resized(each, phase.shape) > 0.5 for each in (inside, near))
        rise = FAINTEST
        if not radians:
            bare = smooth[::3, ::3][~near[::3, ::3]]
            scatter = robust_deviation(bare - np.median(bare)) if bare.size else 0
            rise = min(rise, _SIGNIFICANCE * scatter)
        peaks = peaks[smooth[tuple(peaks.T)] >= np.percentile(smooth[::3, ::3], 5) + rise]
        lit = ~field_stop(phase)
        return cls(diameter, smooth, resized(depth, phase.shape), inside, near & lit, peaks)

    def threshold(self) -> float:
        """Return the phase just outside the network's outlines, in their lowest quarter."""
        rim = self.smooth[ndimage.binary_dilation(self.inside) & ~self.inside]
        return float(np.percentile(rim, 25) if rim.size else self.smooth.min())

    def cells(self, threshold: float, seeds: Array | None = None) -> Array:
        """Return the labels of the cells above `threshold`.

        Seeds take the first labels. They replace the markers of the cells that they lie in, and
        those that lie in none add a cell.
        """
        checkpoint()
        above = self.smooth > threshold
        mask = above & self.near
        markers = np.zeros(mask.shape, np.int32)
        markers[tuple(self.peaks.T)] = np.arange(1, len(self.peaks) + 1)
        labels = watershed(-self.depth, markers, mask=mask)
        if seeds is None:
            return relabel_sequential(labels)[0]
        hit = labels[tuple(seeds.T)]
        seeded = np.zeros_like(markers)
        seeded[tuple(seeds.T)] = np.arange(1, len(seeds) + 1)
        distance = ndimage.distance_transform_edt(seeded == 0)
        free = np.isin(labels, [0, *hit]) & (mask | above & (distance < self.diameter))
        # Where the network saw one cell or none, its depth does not tell two seeds apart.
        valleys = distance / self.diameter - self.depth
        seeded = watershed(valleys, seeded, mask=free | (seeded > 0))
        others = relabel_sequential(labels * ~np.isin(labels, hit), len(seeds) + 1)[0]
        return np.where(seeded > 0, seeded, others).astype(np.int32)


def peaks_of(depth: Array, prominence: float) -> Array:
    """Return one (y, x) on each peak that stands `prominence` above its pass to a higher one."""
    tops = local_maxima(reconstruction(depth - prominence, depth))
    numbered, count = ndimage.label(tops, np.ones((3, 3)))
    where = np.argwhere(tops)
    order = np.argsort(-depth[tops], kind="stable")
    return where[order[np.unique(numbered[tops][order], return_index=True)[1]]].reshape(count, 2)


@lru_cache(maxsize=1)  # A new threshold or seed needs no new look at the image.
def _network_maps(images: tuple[tuple[bytes, tuple[int, ...]], ...]) -> tuple[Array, Array, Array]:
    """Return the maps inside and depth, and the peaks, from the image at each of the scales.

    Each pixel trusts most the scale at which its own cell is nearest to the network's diameter, so
    the size may vary across the field. Every other view is turned over, which averages out errors.
    """
    shape = images[_OCTAVES.index(0)][1]
    total, trust = np.zeros((2, *shape), np.float32), np.zeros(shape, np.float32)
    for index, (content, size) in enumerate(images):
        checkpoint("Finding the cells")
        turn = np.s_[..., :: (-1) ** (index // 2), :: (-1) ** index]
        maps = predict(np.frombuffer(content, np.float32).reshape(size)[turn])[turn]
        inside, depth, octaves = (resized(each, shape) for each in maps)
        weight = 0.02 + np.exp(-2 * (inside * octaves) ** 2)
        total += weight * np.array([inside, depth])
        trust += weight
    inside, depth = total / trust
    peaks = peaks_of(depth.clip(_LOWEST_PEAK - 2 * _PROMINENCE), _PROMINENCE)
    return inside, depth, peaks[depth[tuple(peaks.T)] > _LOWEST_PEAK]


def _scaled(phase: Array, diameter: float) -> Array:
    shape = tuple(max(round(length * DIAMETER / diameter), 1) for length in phase.shape)
    return normalised(resized(phase, shape))


def _richest(image: Array) -> Array:
    """Return the square of an image that holds the most material."""
    coarse = image[::8, ::8].clip(0, 1) ** 2
    content = ndimage.uniform_filter(coarse, _SAMPLE // 8, mode="constant")
    centre = 8 * np.array(np.unravel_index(content.argmax(), content.shape))
    top, left = np.minimum(centre - _SAMPLE // 2, np.subtract(image.shape, _SAMPLE)).clip(0)
    return image[top : top + _SAMPLE, left : left + _SAMPLE]
