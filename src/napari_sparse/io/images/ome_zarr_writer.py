"""Writing OME-Zarr 0.4.

An image of that version has two or three axes of space, and before them at most one of time and
one other. So samples and vector components share the axis of the channels, and where that leaves
no room for positions, each becomes an image of its own, as bioformats2raw lays them out.
"""

import math
import re
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
import zarr

from napari_sparse.core.dataset import GRID_AXES, Dataset
from napari_sparse.io.deferred import to_dask
from napari_sparse.io.images.optics import channels_of, positive
from napari_sparse.io.record import RECORD_KEY, encode_record, holds_labels, vector_extras
from napari_sparse.io.units import to_micrometres

SERIES_KEY = "bioformats2raw.layout"
OME_XML = "OME/METADATA.ome.xml"
EXTRAS = "extras"

_TYPES = {"T": "time", "C": "channel"} | dict.fromkeys(GRID_AXES, "space")
_LARGEST_CHUNK = 2048
# A pyramid halves the planes until they fit on a screen.
_LARGEST_TOP = 1024
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
# The nearest of OME's types for those that it lacks.
_OME_TYPES = {"int64": "int32", "uint64": "uint32", "float16": "float32"}


def write_zarr(dataset: Dataset, path: Path) -> None:
    """Write OME-Zarr chunk by chunk, with a pyramid if the planes are large."""
    root = zarr.open_group(path, mode="w", zarr_format=2)
    image = _in_stored_order(dataset)
    # Labels must not be averaged, and a flow's arrows are thinned by whoever draws them.
    coarsen = None if "V" in dataset.axes else _subsampled if holds_labels(dataset) else _averaged
    if image.axes.startswith("P") and set(image.axes) & set("CSV"):
        positions = [image.at(position) for position in image.positions(image.axes[1:])]
        for number, position in enumerate(positions):
            _write_image(root.create_group(str(number)), position, coarsen)
        root.attrs[SERIES_KEY] = 3
        root.create_group("OME").attrs["series"] = [str(n) for n in range(len(positions))]
        (path / OME_XML).write_text(_ome_xml(positions), encoding="utf-8")
    else:
        _write_image(root, image, coarsen)
    for name, array in vector_extras(dataset).items():
        _store(root.require_group(EXTRAS), name, to_dask(array, dataset.axes), dataset.axes)
    root.attrs[RECORD_KEY] = encode_record(dataset, masks=True)


def _in_stored_order(dataset: Dataset) -> Dataset:
    sizes = dataset.sizes
    folded = "".join(axis for axis in "CSV" if axis in sizes)
    space = [axis for axis in GRID_AXES if axis in sizes or axis in "YX"]
    groups = [g for g in (("P", "T", folded) if folded else ("T", "P")) if g and g[0] in sizes]
    groups += space
    order = [dataset.axes.index(axis) for axis in "".join(groups) if axis in sizes]
    if len(order) < len(sizes):
        raise ValueError(f"OME-Zarr cannot hold the axes {dataset.axes}. Use letters of PTCZYXSV.")
    shape = [math.prod(sizes.get(axis, 1) for axis in group) for group in groups]
    data = to_dask(dataset.data, dataset.axes).transpose(order).reshape(shape)
    return dataset.with_data(data, "".join(group[0] for group in groups))


def _write_image(group: Any, image: Dataset, coarsen: Any) -> None:
    array, levels = _store(group, "0", image.data, image.axes), [_transformations(image, 1, 0)]
    while coarsen and max(array.shape[-2:]) > _LARGEST_TOP and min(array.shape[-2:]) > 1:
        # Each level is made from the stored one before it, so the data are computed only once.
        array = _store(group, str(len(levels)), coarsen(da.from_zarr(array)), image.axes)
        factor = 2 ** len(levels)
        levels.append(_transformations(image, factor, (factor - 1) / 2 * (coarsen is _averaged)))
    datasets = [{"path": str(n), "coordinateTransformations": t} for n, t in enumerate(levels)]
    axes = [_axis(image, axis) for axis in image.axes]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": datasets}]
    if all(names := [channel.name for channel in channels_of(image)]):
        group.attrs["omero"] = {"version": "0.4", "channels": _display(names, array, image.axes)}


def _store(group: Any, name: str, data: Any, axes: str) -> Any:
    whole = [
        axis in "YX" or (axis == "V" and index + 1 == len(axes)) for index, axis in enumerate(axes)
    ]
    plane = {i: min(data.shape[i], _LARGEST_CHUNK) for i in range(data.ndim) if whole[i]}
    plane = {i: size if name != "0" else min(size, data.chunksize[i]) for i, size in plane.items()}
    array = group.create_array(
        name,
        shape=data.shape,
        dtype=data.dtype,
        chunks=tuple(plane.get(index, 1) for index in range(data.ndim)),
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    # No two tasks share a stored chunk, so they need no lock.
    da.store(data.rechunk(plane), array, lock=False)
    return array


def _averaged(data: Any) -> Any:
    halves = {data.ndim - 2: 2, data.ndim - 1: 2}
    mean = da.coarsen(np.mean, data, halves, trim_excess=True)
    return (mean if data.dtype.kind in "fc" else mean.round()).astype(data.dtype)


def _subsampled(data: Any) -> Any:
    return data[..., :-1:2, :-1:2]


def _scale(image: Dataset, axis: str) -> tuple[float, float, str | None]:
    """Return the step along an axis, its start, and their unit."""
    if axis == "T" and (step := positive(image.metadata.get("time_step"))):
        return step, 0.0, "second"
    if (index := image.grid_axes.find(axis)) < 0:
        return 1.0, 0.0, None
    factor = to_micrometres(1, image.units[index])
    step, start = (value * (factor or 1) for value in (image.spacing[index], image.origin[index]))
    return step, start, "micrometer" if factor else None


def _axis(image: Dataset, axis: str) -> dict[str, str]:
    fields = {"name": axis.lower(), "type": _TYPES.get(axis), "unit": _scale(image, axis)[2]}
    return {name: value for name, value in fields.items() if value}


def _transformations(image: Dataset, factor: int, offset: float) -> list[dict[str, Any]]:
    """Describe a level whose pixels are `factor` times larger, and start `offset` pixels in."""
    scale, shift = [], []
    for axis in image.axes:
        step, start, _ = _scale(image, axis)
        scale.append(step * factor if axis in "YX" else step)
        shift.append(start + step * offset if axis in "YX" else start)
    return [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]


def _display(names: list[Any], top: Any, axes: str) -> list[dict[str, Any]]:
    """Return each channel's name, with the colour and the range that must come with it."""
    channels = []
    for number, name in enumerate(names):
        middle = [number if a == "C" else n // 2 for a, n in zip(axes, top.shape, strict=True)]
        plane = np.asarray(top[tuple(middle[:-2])])
        values = (abs(plane) if plane.dtype.kind == "c" else plane)[np.isfinite(plane)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        high = high if high > low else low + 1
        colour = _COLOURS[number % len(_COLOURS)] if len(names) > 1 else "FFFFFF"
        window = {"min": low, "max": high, "start": low, "end": high}
        channels.append({"label": str(name), "color": colour, "active": True, "window": window})
    return channels


def _ome_xml(positions: list[Dataset]) -> str:
    """Return the list of images by which viewers find the positions."""
    xml = tifffile.OmeXml()
    for image in positions:
        sizes = [image.sizes.get(axis, 1) for axis in "TZYX"]
        shape = (sizes[0], image.data.size // math.prod(sizes), *sizes[1:])
        dtype = _OME_TYPES.get(image.data.dtype.name, image.data.dtype.name)
        xml.addimage(
            dtype, shape, (math.prod(shape[:3]), 1, 1, shape[3], shape[4], 1), axes="TCZYX"
        )
    return re.sub("<TiffData[^>]*/>", "<MetadataOnly/>", xml.tostring(declaration=True))
