"""Corrections of one plane of labels by a click, and how they outlast a new segmentation.

Each function returns new labels, and leaves those that it is given as they are.
"""

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from napari_sparse.core.arrays import Array
from napari_sparse.methods.segmentation.watershed import peaks_of

Pixel = tuple[int, int]


def delete(labels: Array, pixel: Pixel) -> Array:
    """Remove the cell under a pixel."""
    return np.where(_cell_at(labels, pixel), 0, labels)


def merge(labels: Array, pixel: Pixel) -> Array:
    """Join the cell under a pixel to the other cell that is nearest to that pixel."""
    cell = _cell_at(labels, pixel)
    reach = ndimage.maximum_filter(cell, 2 * int(cell.sum() ** 0.5 / 4) + 3)
    others = np.argwhere(reach & ~cell & (labels > 0))
    if not len(others):
        raise ValueError("This cell has no neighbour. Click beside the border between two cells.")
    nearest = others[np.argmin(np.hypot(*(others - pixel).T))]
    return np.where(labels == labels[tuple(nearest)], labels[pixel], labels)


def split(labels: Array, phase: Array, pixel: Pixel) -> Array:
    """Cut the cell under a pixel in two.

    If the cell has several bodies, by its thickness and its outline, the one under the pixel is
    cut off. Otherwise the cut is the shortest straight one through the pixel.
    """
    whole = _cell_at(labels, pixel)
    box = ndimage.find_objects(whole.astype(np.uint8))[0]
    cell, at = np.pad(whole[box], 1), np.subtract(pixel, [each.start - 1 for each in box])
    thickness = ndimage.gaussian_filter(np.pad(phase[box], 1) * cell, cell.sum() ** 0.5 / 14)
    width = ndimage.distance_transform_edt(cell)
    landscape = cell * (thickness / (np.abs(thickness).max() or 1) + width / width.max())
    peaks = peaks_of(landscape, 0.04)
    markers = np.zeros(cell.shape, np.int32)
    markers[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    bodies = watershed(-landscape, markers, mask=cell)
    part = cell & (bodies == bodies[tuple(at)])
    if part.sum() == cell.sum():
        part = _beyond_chord(cell, at)
    if not 0 < part.sum() < cell.sum():
        raise ValueError("There is nothing to cut off here. Click farther inside the cell.")
    result = labels.copy()
    result[box][part[1:-1, 1:-1]] = labels.max() + 1
    return result


def touched(before: Array, after: Array) -> Array:
    """Return the whole of every cell that an edit changed, as it was and as it is."""
    changed = before != after
    old, new = (np.isin(each, each[changed]) & (each > 0) for each in (before, after))
    return old | new


def carry_over(corrected: Array, held: Array, fresh: Array) -> Array:
    """Return `fresh` labels, but with the `held` pixels as they are in the `corrected` ones.

    A fresh cell that lies mostly on held pixels goes altogether, so no rim of it is left. A
    corrected cell keeps its number unless a fresh one has it.
    """
    numbers, cell = np.unique(fresh, return_inverse=True)
    covered = np.bincount(cell.ravel(), held.ravel()) > np.bincount(cell.ravel()) / 2
    result = np.where(covered[cell] | held, 0, fresh)
    taken, spare = set(np.unique(result).tolist()), max(numbers.max(), corrected.max())
    kept, which = np.unique(corrected[held], return_inverse=True)
    clash = np.array([number > 0 and number in taken for number in kept.tolist()], bool)
    result[held] = np.where(clash, spare + np.cumsum(clash), kept)[which]
    return result


def _cell_at(labels: Array, pixel: Pixel) -> Array:
    if not labels[pixel]:
        raise ValueError("There is no cell here. Click inside one.")
    return labels == labels[pixel]


def _beyond_chord(cell: Array, at: Array) -> Array:
    """Return the smaller side of the shortest line through a point, for the area it cuts off."""
    where = np.argwhere(cell)
    angles = np.linspace(0, np.pi, 36, endpoint=False)
    offsets = (where - at) @ np.array([np.sin(angles), np.cos(angles)])
    smaller = np.minimum((offsets > 0).sum(0), (offsets <= 0).sum(0))
    best = np.argmin((1 - np.abs(offsets)).clip(0).sum(0) / np.sqrt(smaller + 1e-9))
    side = offsets[:, best] > 0
    part = np.zeros_like(cell)
    part[tuple(where[side if side.mean() < 0.5 else ~side].T)] = True
    return part
