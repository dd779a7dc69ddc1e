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
_LEAST_FLICKER, _LEAST_BLEACHING = 0.002, 0.03


def fit_illumination(blocks: Array, psf: Array) -> tuple[Array, Array]:
    """Return the logarithms of each plane's flicker and bleaching, from block means over black."""
    none = np.zeros(len(blocks))
    if blocks.ndim != 3 or len(blocks) < _FEWEST_PLANES:
        return none, none
    whole = np.isfinite(blocks).all(axis=0)
    if whole.mean() < 0.1 or (means := blocks[:, whole].mean(axis=1, dtype=float)).min() <= 0:
        return none, none
    # Where the specimen is in focus, and the plane means that this PSF would give for it.
    curves = np.nan_to_num(np.diff(blocks, 2, 1)[..., 1:-1] + np.diff(blocks, 2, 2)[:, 1:-1])
    detail = np.sqrt(np.mean(curves.astype(float) ** 2, axis=(1, 2))) / means
    specimen = detail - detail.min() + 1e-3 * detail.max() + 1e-30
    axial = psf.sum(axis=(1, 2), dtype=float)
    expected = np.log(ndimage.convolve1d(specimen, axial.clip(1e-9), mode="constant"))
    flicker = _flicker(np.log(means), expected, axial)
    conserved = axial[max(len(axial) // 2 - len(blocks) // 4, 0)] > axial.max() / 2
    if not conserved or len(axial) < len(blocks) / 2:
        return flicker, none
    return flicker, _bleaching(np.log(means) - flicker, expected, specimen)


def _flicker(logs: Array, expected: Array, axial: Array) -> Array:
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
    level = np.mean(spectrum[stopped] ** 2) - np.mean(leak[stopped] ** 2) - _LEAST_FLICKER**2
    if level <= 0:
        return 0 * logs
    power = ndimage.uniform_filter1d(spectrum**2, 5)
    return fft.idct(spectrum * np.minimum(3 * level / (power + 1e-30), 1), norm="ortho")


def _bleaching(logs: Array, expected: Array, specimen: Array) -> Array:
    """Return the steady fall from the first plane on, shrunk by the doubt in it."""
    z = np.linspace(0, 1, len(logs))
    spread = np.abs(z[:, None] - z) ** 2 @ specimen / specimen.sum()
    terms = np.column_stack([z, np.ones_like(z), spread, expected])
    weights = np.linalg.lstsq(terms, logs)[0]
    doubt = np.ptp(terms[:, 2:] @ weights[2:]) / 2 + 3 * np.std(logs - terms @ weights)
    fall = max(-weights[0], 1e-9)
    return -z * fall * max(1 - ((doubt + _LEAST_BLEACHING) / fall) ** 2, 0)


def _less_trend(values: Array, degree: int) -> Array:
    z = np.arange(len(values))
    return values - np.polynomial.Polynomial.fit(z, values, degree)(z)
