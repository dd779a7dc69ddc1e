"""Simulated flows, with the faults of PIV and of flow MRI."""

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.layers import LayerData, vectors_layer
from napari_sparse.simulate import flow
from napari_sparse.simulate.measures import add_noise


def vortices_with_gaps() -> list[LayerData]:
    """Return a PIV-like plane of vortices, with noise, spurious vectors, drop-outs and a shadow."""
    rng = np.random.default_rng(0)
    field = add_noise(flow.vortices((44, 60), seed=5), decibels=12)
    rows, columns = np.indices(field.shape[:-1])
    spurious = rng.random(rows.shape) < 0.015
    angle = rng.uniform(0, 2 * np.pi, spurious.sum())
    field[spurious] = 1.5 * np.abs(field).max() * np.stack([np.sin(angle), np.cos(angle)], axis=1)
    valid = (rng.random(rows.shape) > 0.08) & (np.hypot(rows - 26, columns - 22) > 5)
    field[~valid] = np.nan
    dataset = Dataset(
        field, "YXV", (0.5, 0.5), ("mm",) * 2, valid=valid, metadata={"velocity_unit": "m/s"}
    )
    return [vectors_layer(dataset, "vortices")]


def tube_and_torus() -> list[LayerData]:
    """Return the tube-and-torus phantom of Bostan (2012), tilted, in noise."""
    field = add_noise(flow.tube_and_torus((32, 32, 32), seed=2), decibels=5)
    dataset = Dataset(field, "ZYXV", (2.0,) * 3, ("mm",) * 3, metadata={"velocity_unit": "m/s"})
    return [vectors_layer(dataset, "tube and torus")]
