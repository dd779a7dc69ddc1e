"""Reading TIFF: plain, ImageJ, OME and Micro-Manager."""

import math
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.deferred import Deferred, Index, native, raw, reshaped, stacked, transposed
from napari_sparse.io.hints import Hints, explained, guessed
from napari_sparse.io.images.tiff_calibration import calibration, ome_description
from napari_sparse.io.images.tiff_writer import stored_axes
from napari_sparse.io.limits import check_length, check_memory
from napari_sparse.io.record import corrected, decode_record, from_record, with_history
from napari_sparse.io.units import calibrated_image

_INCOMPLETE = (
    "Planes that its header lists are missing. It is truncated, or part of a set of files."
)


def read_tiff(path: Path, hints: Hints) -> Dataset:
    """Return the image in a TIFF file, unread. OME images of one shape become positions."""
    with tifffile.TiffFile(path) as tiff:
        _check_complete(tiff)
        record = decode_record(ome_description(tiff))
        # A flow's further images are its extras.
        stated = _stated(tiff, hints.key or ("0" if record.get("appended") else None))
        if hints.number(len(tiff.series)) or not (record and _fits(record, tiff)):
            return with_history(stated, record)
        shape = record["shape"]
        extras = {
            name: reshaped(_pixels(each), shape if each.size == math.prod(shape) else shape[:-1])
            for name, each in zip(record["appended"], tiff.series[1:], strict=False)
        }
        data = reshaped(_pixels(tiff.series[0]), shape)
        return corrected(from_record(record, data, **extras), stated)


def tiff_levels(path: Path, hints: Hints) -> list[Any]:
    """Return the coarser levels of a pyramid, unread."""
    with tifffile.TiffFile(path) as tiff:
        count = len(tiff.series[hints.number(len(tiff.series))].levels)
        return [_image(tiff, hints.key, level)[0] for level in range(1, count)]


def _stated(tiff: Any, key: str | None) -> Dataset:
    """Return an image as the standard fields describe it."""
    data, axes, notes = _image(tiff, key)
    found = calibration(tiff, int(key or 0), axes, data.shape)
    notes += found.pop("notes", [])
    named = set(tiff.series[int(key or 0)].axes.replace("R", "P")) | {"P"}
    guess = guessed(data.ndim) if set(axes) - named else {}
    return calibrated_image(data, axes, **found, **guess, notes=notes)


def _image(tiff: Any, key: str | None, level: int = 0) -> tuple[Any, str, list[str]]:
    """Return the pixels of the image that a key names, or of all, their axes, and any notice."""
    series = tiff.series[Hints(key=key).number(len(tiff.series))]
    data, axes = _pixels(series.levels[level]), _axes(series)
    if "S" in axes[:-1]:
        data = transposed(data, np.argsort([axis == "S" for axis in axes], stable=True).tolist())
        axes = axes.replace("S", "") + "S"
    if key is not None or len(tiff.series) == 1:
        return data, axes, []
    if "SY" in series.axes or any(other.shape != series.shape for other in tiff.series):
        return data, axes, Hints().first_of(len(tiff.series))
    data = stacked([_pixels(other.levels[level]) for other in tiff.series], [len(tiff.series)])
    return data, next(a for a in ("PT" if tiff.is_ome else "ZTP") if a not in axes) + axes, []


def _fits(record: dict[str, Any], tiff: Any) -> bool:
    """Tell whether the image is still the one recorded, and neither cropped nor relabelled."""
    shape = (1,) * (2 - len(record["shape"])) + tuple(record["shape"])
    written = zip(stored_axes(record["axes"], shape), shape, strict=True)
    held = zip(tiff.series[0].axes, tiff.series[0].shape, strict=True)
    first, second = ([pair for pair in each if pair[1] > 1] for each in (written, held))
    return "tifffile" in tiff.pages.first.software and first == second


def joined_files(path: Path) -> set[str]:
    """Return the names of the files that a TIFF file's header joins, or just its own."""
    with explained(path), tifffile.TiffFile(path) as tiff:
        if not (tiff.is_ome or tiff.is_micromanager):
            return {path.name}
        return {page.parent.filename for series in tiff.series for page in series if page}


def _check_complete(tiff: Any) -> None:
    """Refuse the damage that tifffile works around by returning fewer planes, or blank ones."""
    file, first = tiff.filehandle, tiff.pages.first
    if (tiff.imagej_metadata or {}).get("images", 1) > len(tiff.pages):
        # Beyond 4 GB ImageJ writes one page, and the other planes right behind it.
        check_length(
            tiff.imagej_metadata["images"] * first.nbytes, file.size - first.dataoffsets[0]
        )
    # An OME description is written last, and tifffile drops a tag that points beyond the end.
    file.seek(first.offset)
    (tags,) = struct.unpack(tiff.tiff.tagnoformat, file.read(tiff.tiff.tagnosize))
    if len(first.tags) < tags and not first.description:
        raise ValueError("Its description is lost. It is truncated: copy or export it again.")
    file.seek(tiff.pages.next_page_offset)
    (following,) = struct.unpack(tiff.tiff.offsetformat, file.read(tiff.tiff.offsetsize))
    if following and not tiff.is_scanimage:
        raise ValueError(_INCOMPLETE)
    if tiff.is_shaped and tiff.series[0].kind == "shaped":
        claimed = tiff.shaped_metadata[0]["shape"]
        if math.prod(claimed) > tiff.series[0].size:
            raise ValueError(_INCOMPLETE)


def _pixels(series: Any) -> Any:
    key, tiff = series.keyframe, series.parent
    if series.dataoffset is not None and not series.is_multifile:
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        return raw(Path(key.parent.filehandle.path), series.dataoffset, series.shape, dtype)
    if len(series) * key.size != series.size or not all(page and page.offset for page in series):
        raise ValueError(_INCOMPLETE)
    pages = []
    for page in series:
        file = page.parent.filehandle
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
        check_length(max(ends), file.size)
        if key.compression == tifffile.COMPRESSION.NONE:
            check_length(key.size * key.bitspersample // 8, file.size)
        fetch = partial(_fetch_page, Path(file.path), page.offset)
        pages.append(Deferred(key.shape, native(series.dtype), fetch))
    long_axes = [size for size in series.shape if size != 1]
    outer = long_axes[: len(long_axes) - sum(size != 1 for size in key.shape)]
    return reshaped(stacked(pages, outer), series.shape)


def _fetch_page(path: Path, offset: int, index: Index) -> Array:
    # Going straight to the page spares a walk through all the others for each one.
    with explained(path), tifffile.TiffFile(path) as tiff:
        tiff.filehandle.seek(offset)
        page = tifffile.TiffPage(tiff, index=0)
        check_memory((page.nbytes,), np.uint8)
        return page.asarray()[index]


def _axes(series: Any) -> str:
    """Return our letters for tifffile's, and the default ones for axes without a meaning."""
    # tifffile stores an array of three or four planes as separate colours unless told otherwise.
    unnamed = "S" if series.kind == "shaped" and not series.axes.endswith("S") else ""
    axes = series.axes.replace("R", "P")
    known = [axis if axis in "PTCZYXS" and axis != unnamed else "" for axis in axes]
    if not any(known):
        return default_axes(len(axes))
    defaults = default_axes(min(len(axes) - known.count("S"), 6))
    spare = [axis for axis in defaults[::-1] + "ZTCP" if axis not in known]
    for index in reversed(range(len(known))):
        known[index] = known[index] or next(axis for axis in spare if axis not in known)
    return "".join(known)
