"""Which function reads or writes each suffix. A format's libraries load when it is first used."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_sparse.io.images.vendor import PLUGINS

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".vec", ".v3d", ".tec", ".plt", ".asc")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
READERS = {
    **dict.fromkeys(TIFF_SUFFIXES, "images.tiff:read_tiff"),
    ".zarr": "images.ome_zarr:read_zarr",
    **dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), "images.pictures:read_picture"),
    ".npy": "arrays.numpy_files:read_npy",
    ".npz": "arrays.numpy_files:read_npz",
    ".mat": "arrays.matlab:read_matlab",
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf"), "arrays.hdf5:read_hdf5"),
    **dict.fromkeys((".nii", ".nii.gz"), "arrays.nifti:read_nifti"),
    ".vtk": "arrays.vtk_legacy:read_vtk",
    ".vti": "arrays.vti:read_vti",
    ".flo": "flows.flo:read_flo",
    **dict.fromkeys(TEXT_SUFFIXES, "flows.vector_table:read_vector_table"),
    **dict.fromkeys(PLUGINS, "images.vendor:read_vendor"),
}
WRITERS = {
    **dict.fromkeys((".tif", ".tiff"), "images.tiff_writer:write_tiff"),
    ".zarr": "images.ome_zarr:write_zarr",
    ".npy": "arrays.numpy_files:write_npy",
    ".npz": "arrays.numpy_files:write_npz",
    ".csv": "flows.vector_table:write_vector_table",
    ".vti": "arrays.vti:write_vti",
}


def suffix_of(path: str | os.PathLike[str]) -> str:
    """Return the suffix that decides a path's format; a zarr folder may have any name."""
    path = Path(path)
    if is_zarr(path):
        return ".zarr"
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()


def is_zarr(path: Path) -> bool:
    """Tell a zarr store from an ordinary folder."""
    return path.is_dir() and any((path / marker).exists() for marker in ZARR_MARKERS)


def function_for(suffix: str, table: Mapping[str, str]) -> Callable[..., Any]:
    """Return the function that `READERS` or `WRITERS` names for a suffix."""
    if suffix not in table:
        raise ValueError(f"The suffix {suffix!r} is not one of these: {' '.join(table)}.")
    module, _, name = table[suffix].partition(":")
    return getattr(import_module(f"{__package__}.{module}"), name)
