"""Writing VTK's XML image data, which ParaView opens."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from xml.sax.saxutils import quoteattr

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.flows.export import in_usual_order, source_frames, to_source
from napari_sparse.io.flows.field import Field
from napari_sparse.io.record import RECORD_KEY, encode_record


def write_vti(dataset: Dataset, path: Path) -> None:
    """Write a flow in its source's axes and units, a series as velocity_t0000 and so on."""
    dataset = in_usual_order(dataset)
    source = to_source(dataset)
    plane = np.array([dataset.metadata.get("source_frame", {}).get("plane", 0.0)])
    lines = [np.sort(source.lines.get(axis, plane)) for axis in "xyz"]
    steps = dict(zip(source.lines, dataset.spacing, strict=True))
    extent = " ".join(f"0 {len(line) - 1}" for line in lines)
    origin = " ".join(str(float(line[0])) for line in lines)
    spacing = " ".join(str(steps.get(axis, min(dataset.spacing))) for axis in "xyz")
    suffix = "_t{:04}" if "T" in dataset.axes else ""
    with path.open("w", encoding="utf-8") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="ImageData" version="1.0" '
            'byte_order="LittleEndian" header_type="UInt64" '
            f"{RECORD_KEY}={quoteattr(encode_record(dataset))}>\n"
            f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
            f'<Piece Extent="{extent}">\n<PointData Vectors="velocity{suffix.format(0)}">\n'
        )
        for time, frame in enumerate(source_frames(dataset)):
            for name, array in _point_data(frame):
                _write_array(file, name + suffix.format(time), array)
        file.write("</PointData>\n</Piece>\n</ImageData>\n</VTKFile>\n")


def _point_data(frame: Field) -> Iterator[tuple[str, Array]]:
    """Yield arrays of shape (points, components), with x fastest and every axis rising."""
    names = list(frame.lines)
    falling = [number for number, name in enumerate(names) if frame.signs[name] < 0]
    order = [names.index(name) for name in sorted(names, reverse=True)]
    shape = tuple(map(len, frame.lines.values()))

    def listed(array: Array) -> Array:
        return np.flip(array, tuple(falling)).transpose(order).reshape(-1, 1)

    blank = np.zeros(shape, np.float32)
    yield "velocity", np.hstack([listed(frame.components.get(axis, blank)) for axis in "xyz"])
    for name, array in {"valid": frame.valid, "domain": frame.domain, **frame.extras}.items():
        if array is not None and array.shape == shape:
            yield (
                name,
                listed(array.astype(np.uint8 if array.dtype in (bool, np.uint8) else np.float32)),
            )


def _write_array(file: IO[str], name: str, array: Array) -> None:
    content = array.astype(array.dtype.newbyteorder("<")).tobytes()
    kind = array.dtype.name.capitalize().replace("Uint", "UInt")
    file.write(f'<DataArray type="{kind}" Name={quoteattr(name)} format="binary" ')
    file.write(f'NumberOfComponents="{array.shape[1]}">')
    file.write(base64.b64encode(len(content).to_bytes(8, "little") + content).decode())
    file.write("</DataArray>\n")
