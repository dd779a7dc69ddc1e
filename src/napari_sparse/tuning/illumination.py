"""Flicker and bleaching along a stack, from the mean of each plane.

A PSF passes only slow changes of the plane means along z, so their fast changes are flicker. A
widefield PSF passes none: each plane gets all of the light, but for what leaves the field sideways,
which is the same on both sides of the specimen. A steady fall is then bleaching.
"""

import numpy as np
from scipy import fft, ndimage

from napari_sparse.core.arrays import Array

_FEWEST_PLANES = 8
# The PSF passes nothing of a frequency at which its transfer is below this.
_STOP_BAND = 0.1
# Changes of the light that are smaller than these are not worth correcting.
_LEAST_FLICKER, _LEAST_BLEACHING = 0.003, 0.03
# A logarithmic fall of more than this is the specimen's, since nobody would record it.
_MOST_BLEACHING = 1.2


def fit_illumination(blocks: Array, variance: Array, psf: Array) -> tuple[Array, Array]:
    """Return the logarithms of each plane's flicker and bleaching.

    `blocks` are means of a few pixels, less the offset, and `variance` is that of their noise.
    """
    none = np.zeros(len(blocks))
    if blocks.ndim != 3 or len(blocks) < _FEWEST_PLANES:
        return none, none
    whole = np.isfinite(blocks).all(axis=0)
    if whole.mean() < 0.1 or (means := blocks[:, whole].mean(axis=1, dtype=float)).min() <= 0:
        return none, none
    # Where the specimen is in focus, and the plane means that this PSF would give for it.
    curves = np.nan_to_num(np.diff(blocks, 2, 1)[..., 1:-1] + np.diff(blocks, 2, 2)[:, 1:-1])
    noise = variance[:, whole].mean(axis=1)
    detail = (np.mean(curves.astype(float) ** 2, axis=(1, 2)) - 20 * noise).clip(0)
    specimen = detail / (detail.max() or 1) + 1e-3
    axial = psf.sum(axis=(1, 2), dtype=float)
    expected = np.log(ndimage.convolve1d(specimen, axial.clip(1e-9), mode="constant"))
    flicker = _flicker(np.log(means), expected, axial, np.mean(noise / means**2) / whole.sum())
    conserved = axial[max(len(axial) // 2 - len(blocks) // 4, 0)] > axial.max() / 2
    if not conserved or len(axial) < len(blocks) / 2:
        return flicker, none
    return flicker, _bleaching(np.log(means) - flicker, specimen)


def _flicker(logs: Array, expected: Array, axial: Array, noise: float) -> Array:
    """Return the white part of the logarithms, by a Wiener filter."""
    count = len(logs)
    turns = np.outer(np.arange(count) / (2 * count), np.arange(len(axial)))
    transfer = np.abs(np.exp(2j * np.pi * turns) @ axial)
    stopped = np.maximum.accumulate(transfer[::-1])[::-1] < _STOP_BAND
    stopped[: count // 2] = False
    if stopped.sum() < _FEWEST_PLANES // 2:
        return 0 * logs
    # A cubic is taken out first, since its slopes at the ends would reach all frequencies.
    spectrum, leak = (fft.dct(_less_trend(each, 3), norm="ortho") for each in (logs, expected))
    level = np.mean(spectrum[stopped] ** 2) - np.mean(leak[stopped] ** 2)
    if (level := level - 3 * noise - _LEAST_FLICKER**2) <= 0:
        return 0 * logs
    power = ndimage.uniform_filter1d(spectrum**2, 5)
    return fft.idct(spectrum * np.minimum(3 * level / (power + 1e-30), 1), norm="ortho")


def _bleaching(logs: Array, specimen: Array) -> Array:
    """Return the steady fall from the first plane on, shrunk by the doubt in it."""
    z = np.linspace(0, 1, len(logs))
    fall = 0.0
    # Bleaching dims the late detail, and so moves the specimen's apparent centre.
    for _attempt in range(3):
        centre = np.average(z, weights=specimen * np.exp(2 * min(max(fall, 0), 1) * z))
        terms = np.column_stack([-z, (z - centre) ** 2, np.ones_like(z)])
        fall, bend, _ = weights = np.linalg.lstsq(terms, logs)[0]
    # An error in that centre tilts the parabola. If the specimen leaves the stack, it is large.
    centre_error = 0.02 + 0.4 * max(specimen[0], specimen[-1]) ** 0.75
    doubt = 2 * abs(bend) * centre_error + 3 * np.std(logs - terms @ weights) + _LEAST_BLEACHING
    if fall > doubt:
        fall *= (1 - (doubt / fall) ** 4) / (1 + (fall / _MOST_BLEACHING) ** 16)
        return -z * fall * (fall > _LEAST_FLICKER)
    return 0 * z


def _less_trend(values: Array, degree: int) -> Array:
    z = np.arange(len(values))
    return values - np.polynomial.Polynomial.fit(z, values, degree)(z)
