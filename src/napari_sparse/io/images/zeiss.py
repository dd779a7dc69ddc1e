"""Reading Zeiss's .czi files."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import Deferred, Index, stacked
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.images.optics import (
    Channel,
    channel_metadata,
    immersion_index,
    modality,
    plane_positions,
    positive,
    usual_step,
)
from napari_sparse.io.images.vendor import in_usual_order
from napari_sparse.io.images.zeiss_segments import EXPORT, Subblock, read_segments
from napari_sparse.io.limits import check_memory
from napari_sparse.io.units import calibrated_image

_OTHER_AXES = {"R": "rotations", "I": "illuminations", "H": "phases", "V": "views", "B": "blocks"}
_PLAIN, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6


def read_czi(path: Path, hints: Hints) -> Dataset:
    """Return the image in a .czi file, unread. Mosaics are joined, and equal scenes stacked."""
    subblocks, xml = read_segments(path)
    if not subblocks:
        raise ValueError(f"It holds no image at its stated resolution. {EXPORT}")
    scenes: dict[int, list[Subblock]] = defaultdict(list)
    for tile in subblocks:
        if any(size > 1 for axis, size in tile.sizes.items() if axis not in "YX"):
            raise ValueError(f"It is not stored plane by plane. {EXPORT}")
        if tile.compression not in (_PLAIN, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
            raise ValueError(f"Its pixels are in an encoding that is not read. {EXPORT}")
        scenes[tile.starts.get("S", 0)].append(tile)
    images = [_scene(path, scenes[number]) for number in sorted(scenes)]
    (data, names), notes = images[hints.number(len(images))], hints.first_of(len(images))
    if notes and all((other.shape, axes) == (data.shape, names) for other, axes in images):
        data, names, notes = stacked([each for each, _ in images], [len(images)]), ["P", *names], []
    data, axes, renamed = in_usual_order(data, names)
    root = ElementTree.fromstring(xml or b"<none/>")
    metadata = _described(root, dict(zip(axes, data.shape, strict=True)))
    return calibrated_image(data, axes, **metadata, notes=notes + renamed)


def _scene(path: Path, tiles: Sequence[Subblock]) -> tuple[Deferred, list[str]]:
    """Return the planes of one scene, and the names of their axes."""
    outer = [axis for axis in tiles[0].starts if axis not in "SMYX"]
    planes: dict[tuple[int, ...], list[Subblock]] = defaultdict(list)
    for tile in sorted(tiles, key=lambda tile: tile.starts.get("M", 0)):
        planes[tuple(tile.starts.get(axis, 0) for axis in outer)].append(tile)
    values = [sorted(set(column)) for column in zip(*planes, strict=True)]
    if len(planes) < math.prod(map(len, values)):
        raise ValueError(
            "Some of its channels or time points lack planes that others have, as when an "
            f"acquisition is stopped. Make a subset without them. {EXPORT}"
        )
    if len({tile.dtype.shape for tile in tiles}) > 1:
        raise ValueError(f"It mixes colour and grey channels. {EXPORT}")
    corner = np.min([_in_plane(tile.starts) for tile in tiles], 0)
    size = np.max([_in_plane(tile.starts) + _in_plane(tile.sizes) for tile in tiles], 0) - corner
    shape = (*size.tolist(), *tiles[0].dtype.shape)
    dtype = np.result_type(*{tile.dtype.base for tile in tiles})
    fetch = partial(_fetch, path.absolute(), corner, shape, dtype)
    parts = [Deferred(shape, dtype, partial(fetch, planes[place])) for place in sorted(planes)]
    names = [_OTHER_AXES.get(axis, axis) for axis in outer] + [*"YXS"[: len(shape)]]
    return stacked(parts, [len(each) for each in values]), names


def _in_plane(by_axis: dict[str, int]) -> Array:
    return np.array([by_axis["Y"], by_axis["X"]])


def _fetch(
    path: Path,
    corner: Array,
    shape: tuple[int, ...],
    dtype: Any,
    tiles: list[Subblock],
    index: Index,
) -> Array:
    check_memory(shape, dtype)
    plane = np.zeros(shape, dtype)
    with explained(path), path.open("rb") as file:
        for tile in tiles:
            file.seek(tile.offset)
            (top, left), (height, width) = _in_plane(tile.starts) - corner, _in_plane(tile.sizes)
            plane[top : top + height, left : left + width] = _decoded(file.read(tile.length), tile)
    return plane[index]


def _decoded(stored: bytes, tile: Subblock) -> Array:
    shape, base = (tile.sizes["Y"], tile.sizes["X"], *tile.dtype.shape), tile.dtype.base
    if tile.compression in (_JPEG, _JPEG_XR):
        jpeg = imagecodecs.jpeg8_decode if tile.compression == _JPEG else imagecodecs.jpegxr_decode
        return jpeg(stored).reshape(shape)
    size = math.prod(shape) * base.itemsize
    if tile.compression == _LZW:
        stored = bytes(imagecodecs.lzw_decode(stored, out=size))
    elif tile.compression != _PLAIN:
        header = stored[: stored[0] if tile.compression == _ZSTD_WITH_HEADER else 0]
        stored = bytes(imagecodecs.zstd_decode(stored[len(header) :], out=size))
        # This header says that all low bytes come first, and then all high bytes.
        if header[1:3] == b"\1\1" and base.itemsize == 2:
            stored = np.frombuffer(stored, np.uint8).reshape(2, -1).T.tobytes()
    pixels = np.frombuffer(stored, base, math.prod(shape)).reshape(shape)
    # Colours are stored as blue, green, red.
    return pixels[..., [2, 1, 0, 3][: shape[2]]] if tile.dtype.shape else pixels


def _described(root: ElementTree.Element, sizes: dict[str, int]) -> dict[str, Any]:
    """Return the arguments of `calibrated_image`."""

    def text(path: str) -> str | None:
        return root.findtext(f"Metadata/Information/{path}")

    def offsets(axis: str) -> list[float]:
        listed = text(f"Image/Dimensions/{axis}/Positions/List/Offsets")
        return [float(word) for word in (listed or "").split()]

    used = root.find("Metadata/Information/Image/ObjectiveSettings/ObjectiveRef")
    fitted = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    named = [each for each in fitted if used is not None and each.get("Id") == used.get("Id")]
    lens = [*named, *fitted, root][0]
    index = text("Image/ObjectiveSettings/RefractiveIndex")
    start = text("Image/Dimensions/Z/StartPosition")
    z = [round(float(start) + offset, 6) for offset in offsets("Z")] if start else []
    distances = root.findall("Metadata/Scaling/Items/Distance")
    channels = root.findall("Metadata/Information/Image/Dimensions/Channels/Channel")
    return {
        "steps": {each.get("Id"): positive(each.findtext("Value"), 1e6) for each in distances},
        "z": plane_positions(z, sizes),
        "time_step": usual_step(offsets("T"))
        or positive(text("Image/Dimensions/T/Positions/Interval/Increment")),
        "na": positive(lens.findtext("LensNA")),
        "immersion_index": immersion_index(
            index or lens.findtext("ImmersionRefractiveIndex"), lens.findtext("Immersion")
        ),
        **channel_metadata([_channel(c) for c in channels if len(channels) == sizes.get("C", 1)]),
    }


def _channel(element: ElementTree.Element) -> Channel:
    return Channel(
        element.get("Name"),
        positive(element.findtext("EmissionWavelength"), 1e-3),
        positive(element.findtext("ExcitationWavelength"), 1e-3),
        modality(element.findtext("AcquisitionMode")),
        positive(element.findtext("PinholeSizeAiry")),
    )
