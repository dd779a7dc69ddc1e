"""Pixels that hold no measurement: clipped, hot, dead, or zeros that other software put there.

Images have one to three axes, the last two a camera's. NaN marks pixels that are left out already.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.tuning.noise.white import noise_level
from napari_sparse.tuning.samples import NOISE_SAMPLES, some_rows

_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]
# A defect stands out by this many deviations of the noise, and steps between values.
_DEVIATIONS, _STEPS = 6.0, 8.0
# Noise that is zero half of the time gives a run this long once in 17 million pixels.
_RUN = 24


def saturation_level(image: Array) -> float | None:
    """Return the highest value if pixels pile up on it, as they do on no noisy peak."""
    top = np.fmax.reduce(image, axis=None)
    if (count := np.count_nonzero(image == top)) <= 3:
        return None
    below = image < top
    following = np.count_nonzero(image == image.max(where=below, initial=-np.inf))
    if not 2 * following < count < np.count_nonzero(below):
        return None
    noisy = noise_level(some_rows(image), [-1]) > 1e-3 * (top - np.nanmin(image))
    return float(top) if noisy or top in _FULL_SCALES else None


def padding(image: Array) -> Array | None:
    """Return the mask of regions of zeros that end abruptly, as true darkness does not."""
    zeros = image == 0
    if image.ndim < 2 or not min(_RUN, *image.shape[-2:]) <= np.count_nonzero(zeros) < zeros.size:
        return None
    runs = np.zeros_like(zeros)
    for axis in -2, -1:
        if image.shape[axis] >= _RUN:
            whole = ndimage.minimum_filter1d(zeros, _RUN + 1, axis, mode="nearest")
            runs |= ndimage.maximum_filter1d(whole, _RUN + 1, axis)
    grown = [runs]
    for _ in range(5):
        grown.append(_grown(grown[-1]))
    first, second, fifth = (image[grown[k] & ~grown[k - 1] & ~np.isnan(image)] for k in (1, 2, 5))
    if not second.size or not fifth.size or np.mean(second == 0) > 0.25:
        return None
    typical = np.nanmedian(np.abs(image[~zeros][:: image.size // NOISE_SAMPLES | 1]))
    edge, level, inside = (np.median(np.abs(each)) for each in (first, second, fifth))
    if level < max(0.7 * inside, 0.05 * typical):
        return None
    runs |= zeros & grown[-1]
    # Interpolation mixes the zeros into the pixels next to them.
    return _grown(runs) if edge < 0.9 * level else runs


def spikes(image: Array, sharpness: float) -> Array:
    """Return the mask of pixels that differ from their neighbours by more than optics allow.

    `sharpness` is the ratio of the PSF's peak to its nearest neighbour in the plane. The planes of
    a stack are searched one by one, and then their mean, which shows fainter defects.
    """
    found = np.zeros(image.shape, bool)
    if image.ndim < 2 or min(image.shape[-2:]) < 9:
        return found
    planes = image.reshape(-1, *image.shape[-2:])
    noise, step = _noise_and_step(image)
    limits = _allowance(sharpness), noise, step
    over_slabs(_find_spikes, len(planes), planes.size, planes, *limits, found.reshape(planes.shape))
    if len(planes) > 1:
        others = np.where(found.reshape(planes.shape), np.nan, planes) if found.any() else planes
        mean, fixed = _mean(others, 0)[None], np.zeros((1, *planes.shape[1:]), bool)
        _find_spikes(0, 1, mean, _allowance(sharpness), _noise_and_step(mean)[0], step / 2, fixed)
        found |= fixed
    return found


def bad_lines(image: Array, sharpness: float) -> tuple[Array, Array]:
    """Return the indices of the rows and of the columns that are stuck, or stand out as spikes."""
    if image.ndim < 2 or min(image.shape[-2:]) < _RUN:
        return np.empty(0, int), np.empty(0, int)
    plane, found = _mean(image.reshape(-1, *image.shape[-2:]), 0), []
    least = max(_noise_and_step(plane[None])[0], _noise_and_step(image)[1] / 2)
    for lines in plane, plane.T:
        means = _mean(lines, 1)
        seen = np.flatnonzero(np.isfinite(means))
        around = sliding_window_view(np.pad(means[seen], 3, "reflect"), 7)
        near, wide = np.sort(around[:, [1, 2, 4, 5]]), np.sort(around[:, [0, 1, 2, 4, 5, 6]])
        permitted = _allowance(sharpness) * (wide[:, -2] - wide[:, 1])
        hot, dead = means[seen] - near[:, -2] - permitted, near[:, 1] - means[seen] - permitted
        suspects = np.flatnonzero(np.maximum(hot, dead) > least)
        beside = np.pad(seen, 2, "reflect")[suspects[:, None] + np.array([0, 1, 3, 4])]
        own, others = lines[seen[suspects]], np.sort(lines[beside], axis=1)
        # Pixel by pixel, a line through an object is mostly level with its neighbours, and one
        # between two objects is not below them.
        above = np.median(np.nan_to_num(own - others[:, -2]), axis=1)
        below = np.mean(np.nan_to_num(others[:, 1] - own), axis=1)
        hot[suspects] *= above > hot[suspects] / 2
        dead[suspects] *= below > (near[suspects, 1] - means[seen[suspects]]) / 2
        changing = np.mean(lines[seen, 1:] != lines[seen, :-1], axis=1)
        stuck = (changing == 0) & (ndimage.median_filter(changing, 7, mode="mirror") > 0.7)
        found.append(seen[(np.maximum(hot, dead) > least) | stuck])
    return found[0], found[1]


def _allowance(sharpness: float) -> float:
    """Return by how many times its neighbours' height a point may exceed them, with a margin."""
    return 1.2 * min(sharpness, 1e3) ** 2 - 1


def _noise_and_step(image: Array) -> tuple[float, float]:
    """Return the typical noise, and the least difference between values: one photon's, at most."""
    rows = some_rows(image)
    values = np.unique(rows[np.isfinite(rows)])
    if len(values) < 2:
        return np.inf, np.inf
    least = 1e-3 * float(values[-1 - len(values) // 20] - values[0])
    # Where photons are few, single ones stand far out of the dark: the tail counts as noise too.
    beside = (rows[:, 2:] + rows[:, :-2]) / 2
    rises = (rows[:, 1:-1] - beside)[beside <= np.median(rows[np.isfinite(rows)])]
    tail = 0.4 * np.quantile(np.nan_to_num(rises), 0.99) if rises.size else 0
    return max(noise_level(rows, [-1]), least, tail), float(np.diff(values).min())


def _mean(values: Array, axis: int) -> Array:
    if np.isfinite(mean := values.mean(axis)).all():
        return mean
    seen = np.isfinite(values)
    count = seen.sum(axis).astype(np.float32)
    return values.sum(axis, where=seen) / np.where(count, count, np.nan)


def _grown(mask: Array) -> Array:
    out = mask.copy()
    for axis in range(mask.ndim):
        target, source = np.moveaxis(out, axis, 0), np.moveaxis(mask, axis, 0)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return out


@kernel
def _find_spikes(
    start: int, stop: int, planes: Array, allowance: float, noise: float, step: float, found: Array
) -> None:
    _, ny, nx = planes.shape
    least, curves = max(_DEVIATIONS * noise, _STEPS * step), np.empty(49)
    for z in range(start, stop):
        for y in range(ny):
            plane = planes[z]
            for x in range(nx):
                value, left, right = plane[y, x], abs(x - 1), _mirror(x + 1, nx)
                if not max(abs(value - plane[y, left]), abs(value - plane[y, right])) > least:
                    continue
                sign = 1 if 2 * value > plane[y, left] + plane[y, right] else -1
                # The second highest neighbour, so that defects may come in pairs, and the base.
                first = second = -np.inf
                base = np.inf
                for j in range(-2, 3):
                    for i in range(-2, 3):
                        other = sign * plane[_mirror(y + j, ny), _mirror(x + i, nx)]
                        base = other if other < base else base
                        if max(abs(i), abs(j)) == 1 and other > second:
                            first, second = max(first, other), min(first, other)
                excess = sign * value - second - allowance * (second - base)
                if not least < excess < np.inf:
                    continue
                # Photon noise is stronger where it is bright, so it is measured here once more.
                for k in range(49):
                    row, at = plane[_mirror(y + k // 7 - 3, ny)], x + k % 7 - 3
                    curve = row[_mirror(at - 1, nx)] + row[_mirror(at + 1, nx)]
                    curve = abs(curve - 2 * row[_mirror(at, nx)])
                    curves[k] = curve if curve == curve else np.inf
                found[z, y, x] = excess > _DEVIATIONS * np.sort(curves)[24] / (0.6745 * 6**0.5)


@kernel
def _mirror(index: int, length: int) -> int:
    return abs(index) if index < length else 2 * length - 2 - index
