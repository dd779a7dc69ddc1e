"""Simulated off-axis holograms."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE
from napari_sparse.methods.coherent.offaxis import pupil
from napari_sparse.operators.holography import Propagation
from napari_sparse.simulate.coherent import off_axis_hologram, random_phase, shapes
from napari_sparse.simulate.measures import add_noise

_SIZE = 768
_WAVELENGTH = 0.633
_PIXEL = 3.45
_SIDEBAND = 0.31, 0.29
_APERTURE = 0.15


def rough_object() -> list[tuple[Array, dict[str, Any], str]]:
    """Return the hologram of a rough plate 10 mm from the camera, whose image is speckled."""
    return [_hologram("rough plate", random_phase(shapes(_SIZE)), 10_000, {})]


def transparent_object() -> list[tuple[Array, dict[str, Any], str]]:
    """Return the hologram of three beads in focus, which delay the light by more than a wave."""
    y, x = np.mgrid[:_SIZE, :_SIZE] / _SIZE
    beads = (0.35, 0.35, 0.2), (0.7, 0.62, 0.13), (0.3, 0.76, 0.09)
    height = sum(np.sqrt(np.maximum(r**2 - (y - a) ** 2 - (x - b) ** 2, 0)) for a, b, r in beads)
    return [_hologram("beads", np.exp((40j - 2) * height), 0, {"unwrap": True})]


def _hologram(
    name: str, field: Array, distance: float, options: dict[str, Any]
) -> tuple[Array, dict[str, Any], str]:
    optics: dict[str, Any] = {"wavelength": _WAVELENGTH, "distance": distance}
    band = pupil(field.shape, field.shape, _APERTURE)
    wave = Propagation(field.shape, pixel_size=_PIXEL, band=band, **optics).forward(field)
    hologram = off_axis_hologram(wave, _SIDEBAND, reference=3 * float(np.abs(wave).max()))
    options = {"operator": "angular-spectrum", **optics, **options}
    arguments = {
        "name": name,
        "scale": (_PIXEL, _PIXEL),
        "units": (MICROMETRE, MICROMETRE),
        "axis_labels": ("y", "x"),
        "metadata": {"napari_sparse": {"options": options}},
    }
    return add_noise(hologram, 25, centred=True), arguments, "image"
