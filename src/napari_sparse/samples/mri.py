"""Simulated k-space of a brain phantom."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.layers import LayerData, image_layer
from napari_sparse.simulate import mri
from napari_sparse.simulate.measures import add_noise

_SIZE = 256


def radial_lines() -> list[LayerData]:
    """Return 35 radial lines from one coil."""
    kspace = add_noise(mri.to_kspace(mri.brain_phantom(_SIZE)), 35)
    return [_layer(kspace * mri.radial_mask(_SIZE, 35), "YX", "radial k-space")]


def eight_coils() -> list[LayerData]:
    """Return a quarter of the phase-encoding lines from eight coils."""
    views = mri.coil_sensitivities(_SIZE, 8) * mri.brain_phantom(_SIZE)
    kspace = add_noise(mri.to_kspace(views), 25)
    return [_layer(kspace * mri.random_mask(_SIZE, 0.25, lines=True), "CYX", "8-coil k-space")]


def _layer(kspace: Array, axes: str, name: str) -> LayerData:
    data, arguments, kind = image_layer(Dataset(kspace, axes), name)
    arguments["metadata"]["napari_sparse"]["options"] = {}
    # The centre is so bright that it would be all that shows.
    return data, arguments | {"contrast_limits": (0, float(np.quantile(data, 0.98)))}, kind
