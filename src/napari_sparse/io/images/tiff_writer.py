"""Writing OME-TIFF."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import slabs
from napari_sparse.io.images.optics import Channel, channels_of, positive
from napari_sparse.io.limits import count_bytes
from napari_sparse.io.record import encode_record, vector_extras
from napari_sparse.io.units import to_micrometres

# The nearest type for those that OME lacks.
_STORED_AS = {"bool": "uint8", "int64": "int32", "uint64": "uint32", "float16": "float32"}
# Classic TIFF ends at 4 GB, tags included.
_BIGTIFF_BYTES = 2**32 - 2**28


def write_tiff(dataset: Dataset, path: Path) -> None:
    """Write calibrated OME-TIFF, plane by plane, with the record as the image's description.

    A flow's extras follow as further images, under their names.
    """
    extras = vector_extras(dataset)
    arrays = [dataset.data, *extras.values()]
    big = sum(count_bytes(array.shape, _stored_type(array)) for array in arrays) > _BIGTIFF_BYTES
    with tifffile.TiffWriter(path, ome=True, bigtiff=big) as tiff:
        _write_image(tiff, dataset, Description=encode_record(dataset, masks=True))
        for name, array in extras.items():
            _write_image(tiff, dataset.with_data(array, dataset.axes[: array.ndim]), Name=name)


def _write_image(tiff: Any, dataset: Dataset, **metadata: Any) -> None:
    data = dataset.data if dataset.data.ndim > 1 else dataset.data[None]
    axes, dtype = stored_axes(dataset.axes, data.shape), _stored_type(data)
    metadata |= {"axes": axes, **_time_and_channels(dataset, axes)}
    lengths = map(to_micrometres, dataset.spacing, dataset.units)
    steps = {a: step for a, step in zip(dataset.grid_axes, lengths, strict=True) if step}
    for axis, step in steps.items():
        metadata |= {f"PhysicalSize{axis}": step, f"PhysicalSize{axis}Unit": "µm"}
    resolution: dict[str, Any] = {}
    if {"X", "Y"} <= steps.keys() and all(1e-4 < step < 1e9 for step in steps.values()):
        per_centimetre = (1e4 / steps["X"], 1e4 / steps["Y"])
        resolution = {"resolution": per_centimetre, "resolutionunit": "CENTIMETER"}
    samples = axes.endswith("S")
    colour = dataset.axes.endswith("S") and data.shape[-1] in (3, 4)
    tiff.write(
        _planes(data, 2 + samples, dtype),
        shape=data.shape,
        dtype=dtype,
        photometric="rgb" if colour else "minisblack",
        planarconfig="contig" if samples else None,
        metadata=metadata,
        **resolution,
    )


def _stored_type(array: Any) -> np.dtype[Any]:
    return np.dtype(_STORED_AS.get(array.dtype.name, array.dtype.name))


def _time_and_channels(dataset: Dataset, stored: str) -> dict[str, Any]:
    """Return OME's fields for T and C, unless the file uses those letters for other axes."""
    found: dict[str, Any] = {}
    true = {axis for axis in "TC" if dataset.axes.find(axis) == stored.find(axis)}
    if "T" in true and (step := positive(dataset.metadata.get("time_step"))):
        found |= {"TimeIncrement": step, "TimeIncrementUnit": "s"}
    if "C" in true:
        found["Channel"] = [_channel(each) for each in channels_of(dataset)]
    return found


def _channel(channel: Channel) -> dict[str, Any]:
    fields = {
        "Name": channel.name and re.sub(r"[\x00-\x1f]", " ", str(channel.name)),
        "EmissionWavelength": positive(channel.wavelength, 1e3),
        "ExcitationWavelength": positive(channel.excitation, 1e3),
    }
    return {name: value for name, value in fields.items() if value}


def stored_axes(axes: str, shape: tuple[int, ...]) -> str:
    """Return letters that OME accepts; the record keeps the true ones."""
    plane = "YXS" if axes[-3:-1] == "YX" and shape[-1] > 1 else "YX"
    outer = axes[: max(len(shape) - len(plane), 0)]
    if len(outer) > 4:
        raise ValueError(f"OME-TIFF cannot hold the axes {axes}. Write .npy or .npz.")
    if len(outer) == 4:
        # OME has only three outer axes. Its modulo annotation folds a fourth, R, into T.
        return ("TRCZ" if outer.endswith("CZ") else "TRZC") + plane
    spare = [axis for axis in "TZC" if axis not in outer]
    return "".join(axis if axis in "TZC" else spare.pop(0) for axis in outer) + plane


def _planes(data: Any, ndim: int, dtype: np.dtype[Any]) -> Iterator[Array]:
    for slab in slabs(data, whole=ndim):
        stored = slab.astype(dtype, copy=False)
        if dtype.itemsize < slab.dtype.itemsize and not np.array_equal(stored, slab):
            raise ValueError("OME-TIFF cannot hold integers beyond 32 bits. Write .zarr or .npy.")
        yield from stored.reshape(-1, *data.shape[-ndim:])
