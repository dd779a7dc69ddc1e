"""Simulated fluorescence images."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.psf import widefield
from napari_sparse.simulate.deconvolution import expose, field_of, specimen

Layers = list[tuple[Array, dict[str, Any], str]]

_OPTICS = {"na": 1.2, "wavelength": 0.52}


def widefield_image() -> Layers:
    """Return a thin specimen under a widefield microscope, with photon and read noise."""
    return _imaged("thin specimen", (448, 448), (65, 65), (0.05, 0.05))


def widefield_stack() -> Layers:
    """Return a stack through a thicker specimen, hazy with light from outside the stack."""
    return _imaged("thick specimen", (24, 128, 128), (25, 65, 65), (0.25, 0.1, 0.1))


def _imaged(
    name: str, shape: tuple[int, ...], psf_shape: tuple[int, ...], spacing: tuple[float, ...]
) -> Layers:
    psf = widefield(psf_shape, spacing, _OPTICS["na"], _OPTICS["wavelength"])
    _, blurred = field_of(specimen((np.add(shape, psf_shape) - 1).tolist(), seed=1), psf)
    arguments = {
        "name": name,
        "scale": spacing,
        "units": ("µm",) * len(shape),
        "axis_labels": ("z", "y", "x")[-len(shape) :],
        "metadata": {"napari_sparse": {"options": {**_OPTICS, "psf_shape": psf_shape}}},
    }
    return [(expose(3000 * blurred, gain=2, offset=100, read_noise=2), arguments, "image")]
