"""A focused complex image, such as a SAR chip, whose spectrum shows the system that made it.

The spectrum of a rough scene is flat, so that of its image is the system's response: a band that
may lie off centre and be tapered against side lobes, on a floor of noise.
"""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from napari_sparse.core.arrays import Array
from napari_sparse.methods.coherent.system import System
from napari_sparse.operators.coherent import ComplexPsf
from napari_sparse.tuning.noise.white import periodogram, spectral_floor

_SMALLEST_IMAGE = 16
# The mean logarithm of so many frequencies each way wavers by about 2 dB in pure speckle.
_SMOOTHING = 5
# Classes of frequencies that differ by less than this factor in power are speckle, not a band.
_LEAST_CONTRAST = 10.0
# Of the polynomial in the logarithm: enough for the usual tapers, too little to follow a scene.
_DEGREE = 4


def focused_system(image: Array) -> System:
    """Return the system whose response is the one that the image's spectrum shows."""
    if not np.iscomplexobj(image):
        raise ValueError(
            "The operator image needs complex values, but these are real. Pass the single-look "
            "complex image, I + jQ, not its magnitude."
        )
    if min(image.shape) < _SMALLEST_IMAGE:
        raise ValueError(f"An image of shape {image.shape} is too small to show its band.")
    power = periodogram(image / np.abs(image).max())
    level = np.log(power + 1e-12 * power.max() + 1e-30)
    band = _band(level)
    psf = np.fft.fftshift(np.fft.ifft2(_response(level, band)))
    note = f"The image's band fills {band.mean():.0%} of its spectrum."
    operator = ComplexPsf(image.shape, psf, periodic=True)
    return System(operator, image, notes=(note,), noise=spectral_floor(image))


def _band(level: Array) -> Array:
    """Return the frequencies whose log power stands out from the floor, or all of them."""
    smooth = ndimage.uniform_filter(level, _SMOOTHING, mode="wrap")
    band = smooth > threshold_otsu(smooth)
    if not band.any() or smooth[band].mean() - smooth[~band].mean() < np.log(_LEAST_CONTRAST):
        return np.ones_like(band)
    return ndimage.median_filter(band, _SMOOTHING, mode="wrap")


def _response(level: Array, band: Array) -> Array:
    """Return the amplitude of a smooth fit to the log power within the band, with a peak of 1."""
    offsets = []
    for index, length in zip(np.nonzero(band), band.shape, strict=True):
        # Counted from the band's own centre, which may lie across the spectrum's edge.
        turns = np.exp(2j * np.pi * index / length)
        centre = np.angle(np.mean(turns * np.exp(level[band] / 4)))
        offsets.append(np.angle(turns * np.exp(-1j * centre)))
    powers = [(i, j) for i in range(_DEGREE + 1) for j in range(_DEGREE + 1 - i)]
    terms = np.stack([offsets[0] ** i * offsets[1] ** j for i, j in powers], axis=1)
    fit = terms @ np.linalg.lstsq(terms, level[band])[0]
    response = np.zeros(band.shape)
    response[band] = np.exp((fit - fit.max()) / 2)
    return response
