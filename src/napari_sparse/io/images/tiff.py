"""Reading TIFF: plain, ImageJ, OME and Micro-Manager."""

from pathlib import Path

import tifffile

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.deferred import reshaped
from napari_sparse.io.hints import Hints
from napari_sparse.io.record import decode_record, from_record
from napari_sparse.io.units import calibrated_image


def read_tiff(path: Path, hints: Hints) -> Dataset:
    """Return the image in a TIFF file, unread."""
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        data = series.asarray()
        if tiff.is_ome:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            if record := decode_record(image.get("Description")):
                return from_record(record, reshaped(data, record["shape"]))
        axes = series.axes if set(series.axes) <= set("TZCYXS") else default_axes(data.ndim)
        return calibrated_image(data, axes, {})
