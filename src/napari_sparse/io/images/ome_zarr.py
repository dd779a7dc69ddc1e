"""Reading and writing OME-Zarr, and reading plain zarr arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_sparse.core.dataset import GRID_AXES, Dataset, default_axes
from napari_sparse.io.deferred import native, to_dask
from napari_sparse.io.hints import Hints
from napari_sparse.io.record import RECORD_KEY, decode_record, encode_record, from_record
from napari_sparse.io.units import calibrated_image, to_micrometres

# The order that OME-Zarr prescribes; samples and vector components count as channels.
_ORDER = "PTCSVZYX"
_TYPES = {"T": "time", "C": "channel"} | dict.fromkeys(GRID_AXES, "space")
_LARGEST_CHUNK = 2048


def read_zarr(path: Path, hints: Hints) -> Dataset:
    """Return the finest level of an OME-Zarr image, or a plain array, as a dask array."""
    node: Any = zarr.open(path, mode="r")
    if hints.key:
        if isinstance(node, zarr.Array) or hints.key not in node:
            raise ValueError(f"It has no member named {hints.key!r}.")
        node = node[hints.key]
    while isinstance(node, zarr.Group) and not _multiscale(node):
        members = sorted(set(node) - {"OME", "labels"})
        if len(members) != 1:
            raise ValueError(f"It holds {members or 'nothing'}. Give the path of one image as key.")
        node = node[members[0]]
    if isinstance(node, zarr.Array):
        names = getattr(node.metadata, "dimension_names", None)
        axes = _letters(names or node.attrs.get("_ARRAY_DIMENSIONS", ()), node.ndim)
        return Dataset(_lazy(node), axes)
    scales = _multiscale(node)
    data = _lazy(node[scales["datasets"][0]["path"]])
    if record := decode_record(node.attrs.get(RECORD_KEY)):
        stored = sorted(record["axes"], key=_ORDER.find)
        return from_record(record, data.transpose([stored.index(a) for a in record["axes"]]))
    return _calibrated(data, scales)


def write_zarr(dataset: Dataset, path: Path) -> None:
    """Write OME-Zarr 0.4 with one level, chunk by chunk."""
    axes = sorted(dataset.axes, key=_ORDER.find)
    data = to_dask(dataset.data, dataset.axes).transpose([dataset.axes.index(a) for a in axes])
    plane = {i: min(data.chunksize[i], _LARGEST_CHUNK) for i, a in enumerate(axes) if a in "YX"}
    group = zarr.open_group(path, mode="w", zarr_format=2)
    array = group.create_array(
        "0",
        shape=data.shape,
        dtype=data.dtype,
        chunks=tuple(plane.get(index, 1) for index in range(data.ndim)),
        chunk_key_encoding={"name": "v2", "separator": "/"},
    )
    # No two tasks share a stored chunk, so they need no lock.
    da.store(data.rechunk(plane), array, lock=False)
    group.attrs.update(
        {"multiscales": [_describe(dataset, axes)], RECORD_KEY: encode_record(dataset, masks=True)}
    )


def _lazy(array: Any) -> Any:
    return da.from_zarr(array).astype(native(array.dtype))


def _multiscale(group: Any) -> dict[str, Any]:
    """Return the first pyramid's description, which version 0.5 moved under "ome"."""
    return group.attrs.get("ome", group.attrs).get("multiscales", [{}])[0]


def _letters(names: Any, ndim: int) -> str:
    letters = "".join(str(name)[:1].upper() for name in names)
    fits = len(set(letters) & set(_ORDER)) == len(letters) == ndim
    return letters if fits else default_axes(ndim)


def _calibrated(data: Any, scales: Mapping[str, Any]) -> Dataset:
    # Before version 0.4 axes were bare names, and before 0.3 always these five.
    described = [a if isinstance(a, dict) else {"name": a} for a in scales.get("axes", "tczyx")]
    axes = _letters([axis["name"] for axis in described], data.ndim)
    scale, shift = np.ones(data.ndim), np.zeros(data.ndim)
    for owner in scales["datasets"][0], scales:
        for step in owner.get("coordinateTransformations", ()):
            scale = scale * step.get("scale", 1)
            shift = shift * step.get("scale", 1) + step.get("translation", 0)
    units = [axis.get("unit") for axis in described]
    steps, origin = (
        dict(zip(axes, map(to_micrometres, values, units), strict=False))
        for values in (scale, shift)
    )
    return calibrated_image(data, axes, steps, origin)


def _describe(dataset: Dataset, axes: list[str]) -> dict[str, Any]:
    described, scale, shift = [], [], []
    for axis in axes:
        entry = {"name": axis.lower()} | ({"type": _TYPES[axis]} if axis in _TYPES else {})
        step, start = 1.0, 0.0
        if (index := dataset.grid_axes.find(axis)) >= 0:
            step, start = dataset.spacing[index], dataset.origin[index]
            if factor := to_micrometres(1, dataset.units[index]):
                entry["unit"], step, start = "micrometer", step * factor, start * factor
        described.append(entry)
        scale.append(step)
        shift.append(start)
    steps = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
    level = {"path": "0", "coordinateTransformations": steps}
    return {"version": "0.4", "axes": described, "datasets": [level]}
