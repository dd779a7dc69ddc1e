"""Simulated measurements to unmix."""

from typing import Any

import numpy as np
import skimage

from napari_sparse.core.arrays import Array
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.unmixing import EUV_SIEVE, measure, solar_scene

Layers = list[tuple[Array, dict[str, Any], str]]

# The field is cut from a larger scene, so that light enters from outside as in a real image.
_FIELD = np.s_[:, 32:-32, 32:-32]


def photon_sieve() -> Layers:
    """Return three solar lines as a photon sieve sees them in its three focal planes, at 30 dB."""
    psfs = EUV_SIEVE.psfs()
    measurements = add_noise(measure(solar_scene(256), psfs)[_FIELD], 30)
    return _layers("photon sieve", measurements, psfs, EUV_SIEVE.pixel_size, {})


def bleed_through() -> Layers:
    """Return nuclei and a stain, from scikit-image's tissue section, in two channels that mix."""
    stains = skimage.color.rgb2hed(skimage.data.immunohistochemistry()[:320, :320])
    sources = np.moveaxis(stains[..., ::2], -1, 0)
    sources = 1000 * sources / np.percentile(sources, 99.9, axis=(1, 2), keepdims=True)
    y, x = np.ogrid[-7:8, -7:8]
    psfs = np.exp(-(x**2 + y**2) / (2 * np.array([1.1, 1.4])[:, None, None] ** 2))
    psfs = (psfs / psfs.sum(axis=(1, 2), keepdims=True)).astype(np.float32)
    mixing = np.array([[1, 0.5], [0.4, 1]])
    clean = measure(sources, mixing[..., None, None] * psfs[:, None])
    options = {"mixing": mixing.ravel().tolist()}
    return _layers("bleed-through", add_noise(clean[_FIELD], 35), psfs, 0.5, options)


def _layers(name: str, data: Array, psfs: Array, pixel: float, options: dict[str, Any]) -> Layers:
    def placed(array: Array) -> dict[str, Any]:
        lead = array.ndim - 2
        return {
            "scale": (1,) * lead + (pixel, pixel),
            "units": ("pixel",) * lead + ("µm", "µm"),
            "axis_labels": ("measurement", "channel", "y", "x")[-array.ndim :],
        }

    noted = {"options": options, "inputs": {"psfs": f"{name} PSFs"}, "axes": "CYX"}
    shown = {"name": name, "colormap": "inferno", "metadata": {"napari_sparse": noted}}
    return [
        (data, {**shown, **placed(data)}, "image"),
        (psfs, {"name": f"{name} PSFs", "visible": False, **placed(psfs)}, "image"),
    ]
