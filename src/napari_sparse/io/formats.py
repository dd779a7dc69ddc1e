"""Which function reads or writes each suffix. A format's libraries load when it is first used."""

import os
from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_sparse.io.images.vendor import PLUGINS

TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".vec", ".v3d", ".jvc", ".tec", ".plt", ".asc")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".stk")
PICTURE_SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
READERS = {
    **dict.fromkeys(TIFF_SUFFIXES, "images.tiff:read_tiff"),
    ".zarr": "images.ome_zarr:read_zarr",
    **dict.fromkeys(PICTURE_SUFFIXES, "images.pictures:read_picture"),
    ".npy": "arrays.numpy_files:read_npy",
    ".npz": "arrays.numpy_files:read_npz",
    ".mat": "arrays.matlab:read_matlab",
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".cdf"), "arrays.hdf5:read_hdf5"),
    **dict.fromkeys((".nii", ".nii.gz"), "arrays.nifti:read_nifti"),
    ".vtk": "arrays.vtk_legacy:read_vtk",
    **dict.fromkeys((".vti", ".vtr", ".vts"), "arrays.vti:read_vtk_xml"),
    ".cfl": "arrays.bart:read_cfl",
    ".mrd": "arrays.hdf5:read_hdf5",
    ".flo": "flows.flo:read_flo",
    **dict.fromkeys(TEXT_SUFFIXES, "flows.vector_table:read_vector_table"),
    ".nd2": "images.nikon:read_nd2",
    ".czi": "images.zeiss:read_czi",
    ".lif": "images.leica:read_lif",
    **dict.fromkeys((".dv", ".r3d"), "images.deltavision:read_dv"),
    **dict.fromkeys(PLUGINS, "images.vendor:read_with_bioio"),
}
PYRAMIDS = dict.fromkeys(TIFF_SUFFIXES, "images.tiff:tiff_levels")
PYRAMIDS[".zarr"] = "images.ome_zarr:zarr_levels"
_TO_OME_TIFF = "Open it in Fiji, and save it as OME-TIFF with Bio-Formats."
_EXPORTS = {
    ".vc7 .set": "It is DaVis's own format. Export the vectors from DaVis as text or Tecplot.",
    ".im7 .imx": "It is DaVis's own format. Export the image from DaVis as TIFF.",
    ".vtu .vtp .vtm .pvd .pvtu .pvti .vtkhdf .foam .cgns .xdmf .xmf .case": (
        "It is a mesh or a collection. In ParaView, apply Resample To Image and save as .vti."
    ),
    ".szplt .lay .lpk": "It is Tecplot's own format. Write the data from Tecplot as ASCII (.dat).",
    ".xls .xlsx .xlsm .ods .numbers": "It is a workbook. Save the sheet as CSV.",
    ".dcm .dicom .ima .par .rec": "It is a scanner's image. Convert it to NIfTI with dcm2niix.",
    ".hdr .img": "It is one of a pair. Give BART's .cfl file, or convert Analyze to NIfTI.",
    ".7": "It is a scanner's raw data. Convert it with ge_to_ismrmrd.",
    ".mrc .ics .ids .nrrd .mha .mhd .lof .xlef .nd .ndpi .svs .obf .msr": _TO_OME_TIFF,
    ".avi .mp4 .mov .cine .gif": "It is a film. Save its frames as TIFF, for example from Fiji.",
    ".pkl .pickle .pt": "Nothing is ever unpickled. Save the array with numpy.save.",
    ".zip .gz .tar .7z": "It is an archive. Unpack it first.",
}
NOT_READ = {suffix: remedy for suffixes, remedy in _EXPORTS.items() for suffix in suffixes.split()}
"""How to export each format that is known but not read."""
WRITERS = {
    **dict.fromkeys((".tif", ".tiff"), "images.tiff_writer:write_tiff"),
    ".zarr": "images.ome_zarr_writer:write_zarr",
    ".npy": "arrays.numpy_files:write_npy",
    ".npz": "arrays.numpy_files:write_npz",
    ".csv": "flows.table_writer:write_vector_table",
    ".vti": "arrays.vti_writer:write_vti",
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


def companions(path: Path) -> list[Path]:
    """Return the other files that are read with this one: the header of BART's .cfl."""
    return [path.with_suffix(".hdr")] if path.suffix.lower() == ".cfl" else []


def function_for(suffix: str, table: Mapping[str, str]) -> Callable[..., Any]:
    """Return the function that one of the tables above names for a suffix."""
    if suffix not in table:
        raise ValueError(f"The suffix {suffix!r} is not one of these: {' '.join(table)}.")
    module, _, name = table[suffix].partition(":")
    return getattr(import_module(f"{__package__}.{module}"), name)
