"""Reading OME-Zarr and plain zarr arrays."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import zarr

from napari_sparse.core.dataset import Dataset, default_axes
from napari_sparse.io.deferred import native
from napari_sparse.io.file_names import natural_order
from napari_sparse.io.hints import Hints, guessed
from napari_sparse.io.images.ome_xml import described_image
from napari_sparse.io.images.ome_zarr_writer import EXTRAS, OME_XML, SERIES_KEY
from napari_sparse.io.images.optics import plane_positions, positive
from napari_sparse.io.record import RECORD_KEY, corrected, decode_record, from_record, with_history
from napari_sparse.io.units import calibrated_image, to_micrometres, to_seconds

_LETTERS = {"time": "T", "channel": "C"}


def read_zarr(path: Path, hints: Hints) -> Dataset:
    """Return the finest level of an OME-Zarr image, or a plain array, as a dask array."""
    return _level(path, hints, 0)


def zarr_levels(path: Path, hints: Hints) -> list[Any]:
    """Return the coarser levels of a pyramid, with the axes of the finest."""
    _, images, _ = _images(path, hints.key)
    counts = [len(_multiscale(image).get("datasets", ())) for image in images]
    return [_level(path, hints, level).data for level in range(1, min(counts))]


def _level(path: Path, hints: Hints, level: int) -> Dataset:
    node, images, notes = _images(path, hints.key)
    if isinstance(node, zarr.Array):
        xarray_names: Any = node.attrs.get("_ARRAY_DIMENSIONS", ())
        names = getattr(node.metadata, "dimension_names", None) or xarray_names
        axes = _letters([{"name": name} for name in names])
        if len(axes) == node.ndim:
            return Dataset(_lazy(node), axes)
        return Dataset(_lazy(node), default_axes(node.ndim), metadata=guessed(node.ndim))
    stated = _stated(images[0], level, path / images[0].path, notes)
    if node is not images[0] and not notes:
        arrays = [_array(image, level) for image in images]
        stated = stated.with_data(da.stack(arrays), "P" + stated.axes)
    record = decode_record(node.attrs.get(RECORD_KEY))
    if not record or (data := _as_recorded(stated, record, whole=not level)) is None:
        return with_history(stated, record)
    if level:
        return Dataset(data, record["axes"])
    extras = {name: _lazy(node[f"{EXTRAS}/{name}"]) for name in record["appended"]}
    return _moved(corrected(from_record(record, data, **extras), stated), stated)


def _images(path: Path, key: str | None) -> tuple[Any, list[Any], list[str]]:
    """Return the node that is meant, the images to read in it, and any notice."""
    node: Any = zarr.open(path, mode="r")
    if key:
        if isinstance(node, zarr.Array) or key not in node:
            raise ValueError(f"It has no member named {key!r}.")
        node = node[key]
    while isinstance(node, zarr.Group) and not _multiscale(node):
        members = [str(name) for name in natural_order(set(node) - {"OME", "labels", EXTRAS})]
        series = SERIES_KEY in _ome(node) and "plate" not in _ome(node)
        if series and (len(members) > 1 or RECORD_KEY in node.attrs):
            images = [node[name] for name in members]
            if len({_array(image, 0).shape for image in images}) == 1:
                return node, images, []
            return node, images[:1], Hints().first_of(len(images))
        if len(members) != 1:
            raise ValueError(f"It holds {members or 'nothing'}. Give the path of one image as key.")
        node = node[members[0]]
    return node, [node], []


def _lazy(array: Any) -> Any:
    return da.from_zarr(array).astype(native(array.dtype))


def _array(image: Any, level: int) -> Any:
    return _lazy(image[_multiscale(image)["datasets"][level]["path"]])


def _ome(node: Any) -> Any:
    """Return a node's attributes, which version 0.5 moved under "ome"."""
    return node.attrs.get("ome", node.attrs)


def _multiscale(node: Any) -> dict[str, Any]:
    return _ome(node).get("multiscales", [{}])[0]


def _letters(described: list[dict[str, Any]]) -> str:
    """Return a letter for each axis from its name or else its type, or none if that fails."""
    named = [str(axis["name"])[:1].upper() for axis in described]
    typed = [_LETTERS.get(axis.get("type", "")) for axis in described]
    letters = "".join(n if n in "SV" or not t else t for n, t in zip(named, typed, strict=True))
    return letters if len(set(letters) & set("PTCSVZYX")) == len(described) else ""


def _stated(image: Any, level: int, folder: Path, notes: list[str]) -> Dataset:
    """Return an image as the standard fields describe it."""
    scales, data = _multiscale(image), _array(image, level)
    # Before version 0.4 axes were bare names, and before 0.3 always these five.
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    axes, found = _letters(described), _converted_from(folder)
    if len(axes) != data.ndim:
        axes, found = default_axes(data.ndim), found | guessed(data.ndim)
    scale, shift = np.ones(data.ndim), np.zeros(data.ndim)
    for owner in scales["datasets"][level], scales:
        for step in owner.get("coordinateTransformations", ()):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    units = [axis.get("unit") for axis in described]
    steps, origin, times = (
        dict(zip(axes, map(convert, values, units), strict=False))
        for convert, values in [
            (to_micrometres, scale),
            (to_micrometres, shift),
            (to_seconds, scale),
        ]
    )
    sizes = dict(zip(axes, data.shape, strict=True))
    steps |= {axis: steps.get(axis) or found.pop(axis, None) for axis in "ZYX"}
    found["z"] = plane_positions(found.get("z", ()), sizes)
    found["time_step"] = positive(times.get("T")) or found.get("time_step")
    names = [channel.get("label") for channel in _ome(image).get("omero", {}).get("channels", ())]
    if all(names) and len(names) == sizes.get("C", 1):
        found["channel_names"] = names
    found["notes"] = [*notes, *found.get("notes", ())]
    metadata = {name: value for name, value in found.items() if name not in [*"ZYX"]}
    return calibrated_image(data, axes, steps, origin, **metadata)


def _converted_from(folder: Path) -> dict[str, Any]:
    """Return the optics, which OME-Zarr has only in the OME-XML beside or within an image."""
    beside = folder.absolute().parent / OME_XML
    if folder.name.isdecimal() and beside.is_file():
        return described_image(ElementTree.parse(beside).getroot(), int(folder.name))
    within = folder / OME_XML
    return described_image(ElementTree.parse(within).getroot(), 0) if within.is_file() else {}


def _as_recorded(stated: Dataset, record: Mapping[str, Any], *, whole: bool) -> Any:
    """Return the data with the record's axes, or None if it no longer has the record's sizes."""
    sizes = dict(zip(record["axes"], record["shape"], strict=True))
    if not whole:
        sizes |= {axis: stated.sizes[axis] for axis in "YX" if axis in sizes}
    # Samples or components may share the axis of the channels, and Y or X may have been added.
    folded = "".join(axis for axis in "CSV" if axis in sizes and axis not in stated.axes)
    shared = next((axis for axis in "CS" if axis in stated.axes), "")
    groups = [axis * (axis in sizes) + folded * (axis == shared) for axis in stated.axes]
    order = "".join(groups)
    held = tuple(math.prod(sizes[axis] for axis in group) for group in groups)
    if held != stated.data.shape or sorted(order) != sorted(sizes):
        return None
    data = stated.data.reshape([sizes[axis] for axis in order])
    return data.transpose([order.index(axis) for axis in sizes])


def _moved(dataset: Dataset, stated: Dataset) -> Dataset:
    """Return a dataset at the origin that the standard fields give, if that is another."""
    starts = dict(zip(stated.grid_axes, stated.origin, strict=True))
    origin = list(dataset.origin)
    for index, axis in enumerate(dataset.grid_axes):
        if stated.step(axis) and (factor := to_micrometres(1, dataset.units[index])):
            same = math.isclose(starts[axis], origin[index] * factor)
            origin[index] = origin[index] if same else starts[axis] / factor
    return replace(dataset, origin=tuple(origin))
