"""The reader that napari calls."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.formats import READERS, suffix_of
from napari_sparse.io.layers import LayerData, image_layer, vectors_layer
from napari_sparse.io.reading import files_in, is_readable, read

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

# These hold anything at all, so only a look inside tells whether they are ours.
_CONTAINERS = {READERS[suffix] for suffix in (".npz", ".mat", ".h5", ".vtk", ".zarr")}
# napari opens these well by itself, as long as they are single and plain.
_NAPARIS_OWN = {READERS[suffix] for suffix in (".npy", ".png")}
# A smaller image is loaded at once, which makes its sliders quick.
_EAGER_BYTES = 2**28


def get_reader(path: Paths) -> Callable[[Paths], list[LayerData]] | None:
    """Return `read_layers` for files that are ours, and None for all others."""
    paths = _listed(path)
    try:
        if len(paths) == 1 and paths[0].is_dir() and not is_readable(paths[0]):
            paths = files_in(paths[0])
        ours = bool(paths) and all(p.exists() for p in paths) and _is_ours(paths[0], len(paths))
    except (OSError, ValueError):
        return None
    return read_layers if ours else None


def read_layers(path: Paths) -> list[LayerData]:
    """Return an Image, Labels or Vectors layer with the file's calibration."""
    paths = _listed(path)
    glance = _glance(paths)
    flow = "V" in glance.axes
    dataset = read(paths, lazy=not flow and glance.data.nbytes > _EAGER_BYTES)
    name = paths[0].name if paths[0].is_dir() else paths[0].stem
    for inner in ".ome.zarr", ".zarr", ".ome", ".nii":
        name = name.removesuffix(inner)
    return [(vectors_layer if flow else image_layer)(dataset, name)]


def _listed(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))


def _glance(paths: list[Path]) -> Dataset:
    with warnings.catch_warnings(action="ignore"):
        return read(paths, lazy=True)


def _is_ours(path: Path, count: int) -> bool:
    if not is_readable(path):
        return False
    reader = READERS[suffix_of(path)]
    if reader in _NAPARIS_OWN and count == 1:
        dataset = _glance([path])
        calibrated = any(map(dataset.step, dataset.grid_axes)) or "recipe" in dataset.metadata
        return calibrated or "V" in dataset.axes or dataset.data.dtype.kind == "c"
    return reader not in _CONTAINERS or _glance([path]).data.ndim > 1
