"""The reader that napari calls."""

import os
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.channel_layers import channel_layers
from napari_sparse.io.formats import READERS, TIFF_SUFFIXES, suffix_of
from napari_sparse.io.layers import LayerData, vectors_layer
from napari_sparse.io.reading import files_in, is_ours, is_readable, read, read_levels

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

# These hold anything at all, so only a look inside tells whether they are ours.
_CONTAINERS = {READERS[suffix] for suffix in (".npz", ".mat", ".h5", ".vtk", ".zarr")}
# napari's own reader is offered for these too, and for any folder.
_SHARED = (
    *TIFF_SUFFIXES,
    ".npz",
    ".npy",
    ".csv",
    ".h5",
    ".hdf",
    ".hdf5",
    ".nii",
    ".nii.gz",
    ".vtk",
)
# A smaller image is loaded at once, which makes its sliders quick.
_EAGER_BYTES = 2**28


def get_any_reader(path: Paths) -> Callable[[Paths], list[Any]]:
    """Return the reader for napari, which never refuses.

    napari offers readers by a file's name alone, and remembers the user's choice. So what is not
    ours goes on to napari's own reader, and opens as it did without this plugin.
    """
    first = _listed(path)[0]
    shared = first.is_dir() or suffix_of(first) in _SHARED or "://" in str(path)
    return _read_any if shared else read_layers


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
    """Return a flow, labels or an image's channels as layers, with the file's calibration."""
    paths = _listed(path)
    glance = _glance(paths)
    flow = "V" in glance.axes
    dataset = read(paths, lazy=not flow and glance.data.nbytes > _EAGER_BYTES)
    name = paths[0].name if paths[0].is_dir() else paths[0].stem
    for inner in ".ome.zarr", ".zarr", ".ome", ".nii":
        name = name.removesuffix(inner)
    if flow:
        return [vectors_layer(dataset, name)]
    single = len(paths) == 1 and is_readable(paths[0])
    levels = read_levels(paths[0])[1:] if single else []
    return channel_layers(dataset, name, levels)


def _read_any(path: Paths) -> list[Any]:
    """Try the better reader first. If both fail, our error is raised, which names a remedy."""
    failure = None
    if get_reader(path):
        try:
            return read_layers(path)
        except ValueError as error:
            failure = error
    try:
        layers = import_module("napari_builtins.io").napari_get_reader(path)(path)
    except Exception:  # Each library behind napari's reader has its own errors.
        layers = None
    if layers and failure:
        warnings.warn(f"{failure} It was opened by napari's reader, uncalibrated.", stacklevel=2)
    elif failure:
        raise failure
    return layers or read_layers(path)


def _listed(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))


def _glance(paths: list[Path]) -> Dataset:
    with warnings.catch_warnings(action="ignore"):
        return read(paths, lazy=True)


def _is_ours(path: Path, count: int) -> bool:
    if not (is_ours(path) if count == 1 else is_readable(path)):
        return False
    return READERS[suffix_of(path)] not in _CONTAINERS or _glance([path]).data.ndim > 1
