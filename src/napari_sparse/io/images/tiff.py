"""Reading TIFF: plain, ImageJ, OME and Micro-Manager."""

import math
import struct
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.deferred import Deferred, Index, native, raw, reshaped, stacked, transposed
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.images.tiff_calibration import calibration, ome_description
from napari_sparse.io.limits import check_length, check_memory
from napari_sparse.io.record import decode_record, from_record
from napari_sparse.io.units import calibrated_image

_INCOMPLETE = (
    "Planes that its header lists are missing. It is truncated, or part of a set of files."
)


def read_tiff(path: Path, hints: Hints) -> Dataset:
    """Return the image in a TIFF file, unread. OME images of one shape become positions."""
    with tifffile.TiffFile(path) as tiff:
        _check_complete(tiff)
        number = hints.number(len(tiff.series))
        series = tiff.series[number]
        data = _pixels(series)
        record = decode_record(ome_description(tiff))
        # Another program may have cropped or recalibrated the image, and kept its description.
        if record and "tifffile" in tiff.pages.first.software and _fits(record, series):
            return from_record(record, reshaped(data, record["shape"]))
        axes, notes = _axes(series), []
        if "S" in axes[:-1]:
            data = transposed(
                data, np.argsort([axis == "S" for axis in axes], stable=True).tolist()
            )
            axes = axes.replace("S", "") + "S"
        if hints.key is None and len(tiff.series) > 1:
            if (
                all(other.shape == series.shape for other in tiff.series)
                and "SY" not in series.axes
            ):
                data = stacked([_pixels(other) for other in tiff.series], [len(tiff.series)])
                free = [axis for axis in ("PT" if tiff.is_ome else "ZTP") if axis not in axes]
                axes = free[0] + axes
            else:
                notes = [f"Read the first of {len(tiff.series)} images. Choose another with key."]
        dataset = calibrated_image(data, axes, **calibration(tiff, number, axes, data.shape))
        recipe = {k: v for k, v in record.get("metadata", {}).items() if k == "recipe"}
        return replace(dataset, metadata={**dataset.metadata, **recipe, "notes": notes})


def _fits(record: dict[str, Any], series: Any) -> bool:
    return [n for n in record["shape"] if n > 1] == [n for n in series.shape if n > 1]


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
