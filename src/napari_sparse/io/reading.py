"""Reading a file, a folder or a list of files as a dataset."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse.core.dataset import GRID_AXES, PIXEL, Dataset, default_axes
from napari_sparse.io.deferred import in_memory, load, map_arrays, to_dask
from napari_sparse.io.file_names import natural_order
from napari_sparse.io.file_sets import read_set
from napari_sparse.io.flows.vector_table import holds_vectors
from napari_sparse.io.formats import (
    NOT_READ,
    PICTURE_SUFFIXES,
    PYRAMIDS,
    READERS,
    TEXT_SUFFIXES,
    function_for,
    is_zarr,
    suffix_of,
)
from napari_sparse.io.hints import GUESSED, NAMED, Hints, explained

PathLike = str | os.PathLike[str]


def read(
    source: PathLike | Iterable[PathLike],
    *,
    lazy: bool = False,
    axes: str | None = None,
    key: str | None = None,
    decimal: str | None = None,
    y_axis: str | None = None,
) -> Dataset:
    """Read an image or a vector field, with the calibration that its file states.

    Parameters
    ----------
    source
        A file, a folder or a list of files. Numbered images make a stack, and numbered vector
        fields a time series, in natural order.
    lazy
        Return dask arrays that read a frame when it is needed. zarr is always lazy.
    axes
        One letter per axis, such as "TYX" or "YXV", in place of those that the file gives. For
        separate arrays u, v and w it gives their order in the file, such as MATLAB's "XYZTV".
    key
        Which array or group of a .npz, .mat, HDF5, NetCDF, VTK or zarr file to read, or the
        number of an image in a TIFF or a vendor's file.
    decimal
        The decimal mark of a table, "." or ",", where its numbers leave that open.
    y_axis
        Whether a vector field's y points "up" or "down" on screen, in place of the convention
        of the program that wrote it.

    Returns
    -------
    Dataset
        Images have their lengths in µm, and vector fields in the file's unit. An axis without
        calibration has the unit "pixel". ``metadata`` has the optics that the file states.

    Warns
    -----
    UserWarning
        If something was changed or assumed, such as an uneven grid that was resampled. The same
        texts are in ``metadata["notes"]``.
    """
    hints = Hints(lazy, None if key is None else str(key), decimal, y_axis, axes and axes.upper())
    sources = [source] if isinstance(source, str | os.PathLike) else source
    paths = [Path(each).expanduser() for each in sources]
    if not paths:
        raise ValueError("There is nothing to read: the list of files is empty.")
    name = paths[0] if len(paths) == 1 else paths[0].parent
    with explained(name):
        if len(paths) == 1 and name.is_dir() and not is_zarr(name):
            paths = files_in(name)
        dataset = read_set(paths, partial(_read_file, hints=hints), lazy=lazy)
        if hints.axes and NAMED not in dataset.metadata:
            dataset = _with_axes(dataset, hints.axes)
        dataset = _finished(dataset, lazy=lazy or is_zarr(paths[0]))
    metadata = {**dataset.metadata, "source": str(name)}
    if axes:
        metadata = {k: v for k, v in metadata.items() if k not in (GUESSED, NAMED)}
    if notes := metadata.pop("notes", None):
        metadata["notes"] = notes
        warnings.warn(f"{name.name}: {' '.join(notes)}", stacklevel=2)
    return replace(dataset, metadata=metadata)


def read_levels(path: PathLike, key: str | None = None) -> list[Any]:
    """Return the levels of a pyramid as dask arrays, finest first; of any other file its data."""
    path = Path(path)
    with warnings.catch_warnings(action="ignore"):
        finest = read(path, lazy=True, key=key)
    if (suffix := suffix_of(path)) not in PYRAMIDS:
        return [finest.data]
    with explained(path):
        coarser = function_for(suffix, PYRAMIDS)(path, Hints(True, key))
    return [finest.data, *(to_dask(level, finest.axes) for level in coarser)]


def is_ours(path: PathLike) -> bool:
    """Tell from its header whether this package makes more of a file than napari does itself."""
    path = Path(path)
    if not is_readable(path) or suffix_of(path) in PICTURE_SUFFIXES:
        return False
    if suffix_of(path) != ".npy":
        return True
    try:
        dataset = _read_file(path, Hints(lazy=True))
    except ValueError:
        return False
    plain = dataset.axes == default_axes(dataset.data.ndim) and set(dataset.units) <= {PIXEL}
    return not plain or bool(dataset.metadata.keys() - {GUESSED}) or dataset.data.dtype.kind == "c"


def is_readable(path: PathLike) -> bool:
    """Tell whether a path is worth reading: visible, of a known suffix, and if text, of vectors."""
    path, suffix = Path(path), suffix_of(path)
    if path.name.startswith(".") or suffix not in READERS or path.is_dir() != (suffix == ".zarr"):
        return False
    return suffix not in (".txt", ".csv", ".tsv", ".dat", ".asc") or holds_vectors(path)


def files_in(folder: Path) -> list[Path]:
    """Return the files of a folder that make a series, in natural order."""
    paths = natural_order(folder.iterdir())
    readable = [path for path in paths if is_readable(path)]
    kinds = {READERS[suffix_of(path)]: suffix_of(path) for path in readable}
    if not kinds:
        if unread := [path for path in paths if suffix_of(path) in NOT_READ]:
            raise ValueError(f"It holds {unread[0].name}. {NOT_READ[suffix_of(unread[0])]}")
        raise ValueError("The folder holds no image or vector field.")
    if len(kinds) > 1:
        raise ValueError(f"It mixes {' and '.join(kinds.values())} files. List those of one kind.")
    # A damaged table is not recognised, but must not drop out of a numbered series unnoticed.
    patterns = {_without_numbers(path) for path in readable}
    return [path for path in paths if _without_numbers(path) in patterns]


def _without_numbers(path: Path) -> str:
    return "".join(character for character in path.name if not character.isdigit())


def _read_file(path: Path, hints: Hints) -> Dataset:
    with explained(path):
        if not path.stat().st_size and path.is_file():
            raise ValueError("It is empty.")
        suffix = suffix_of(path)
        if suffix not in READERS and holds_vectors(path):
            suffix = TEXT_SUFFIXES[0]
        if suffix in NOT_READ:
            raise ValueError(NOT_READ[suffix])
        dataset = function_for(suffix, READERS)(path, hints)
        if 0 in dataset.data.shape:
            raise ValueError(f"Its array is empty: the shape is {dataset.data.shape}.")
        return dataset


def _with_axes(dataset: Dataset, axes: str) -> Dataset:
    """Rename the axes. A grid axis keeps its calibration if it stays one."""
    if not set(axes) <= set("PTCZYXSV") or "V" in axes[:-1]:
        raise ValueError(f"The axes {axes!r} must be letters of PTCZYXS, and V only at the end.")
    Dataset(dataset.data, axes)  # This refuses letters that do not fit the shape.
    here = zip(dataset.spacing, dataset.units, dataset.origin, strict=True)
    known = dict(zip(dataset.grid_axes, here, strict=True))
    pairs = zip(dataset.axes, axes, strict=True)
    grid = [known.get(old, (1.0, PIXEL, 0.0)) for old, new in pairs if new in GRID_AXES]
    spacing, units, origin = zip(*grid, strict=True) if grid else ((), (), ())
    return replace(dataset, axes=axes, spacing=spacing, units=units, origin=origin)


def _finished(dataset: Dataset, *, lazy: bool) -> Dataset:
    """Return the arrays as dask's or as NumPy's, and a flow with its valid vectors marked."""
    shape, axes = dataset.data.shape, dataset.axes
    if lazy:
        framed = shape, shape[:-1]
        dataset = map_arrays(dataset, lambda a: to_dask(a, axes) if a.shape in framed else load(a))
    else:
        dataset = in_memory(dataset)
        data = np.require(dataset.data, requirements=("C", "W"))
        everywhere = dataset.domain is None or dataset.domain.all()
        dataset = replace(dataset, data=data, domain=None if everywhere else dataset.domain)
    if "V" in axes and dataset.valid is None:
        return replace(dataset, valid=np.isfinite(dataset.data).all(-1))
    return dataset
