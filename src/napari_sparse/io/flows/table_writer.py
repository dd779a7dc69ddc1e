"""Writing a vector field as a table with one row per vector."""

import csv
import re
from pathlib import Path

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.flows.export import in_usual_order, source_frames, to_source
from napari_sparse.io.flows.field import COMPONENTS
from napari_sparse.io.flows.quality import IN_TABLES, stored_names
from napari_sparse.io.record import encode_record
from napari_sparse.io.tables import encoding_for, spreadsheet_text

RECORD_COLUMN = "row "
"""The record rides in the name of a last column, which numbers the rows: a comment line would
stop most CSV readers, and this stops none."""


def write_vector_table(dataset: Dataset, path: Path) -> None:
    """Write a flow as CSV in its source's axes and units, one time point after the other."""
    dataset = in_usual_order(dataset)
    whole = to_source(dataset)
    speed = dataset.metadata.get("velocity_unit")
    stored = stored_names({"extras": IN_TABLES}, whole.extras)
    extras = [name for name in stored if np.shape(whole.extras[name]) == dataset.data.shape[:-1]]
    names = [_with_unit(axis, whole.units.get(axis)) for axis in sorted(whole.lines)]
    names += [_with_unit(COMPONENTS[axis], speed) for axis in whole.components]
    names += ["valid"] + ["domain"] * (whole.domain is not None) + ["t"] * ("T" in dataset.axes)
    names += [_with_unit(n, None if n in ("status", "peak_ratio") else speed) for n in extras]
    names = [*map(spreadsheet_text, names), RECORD_COLUMN + _without_commas(encode_record(dataset))]
    digits = "%.9g" if dataset.data.dtype.itemsize <= 4 else "%.17g"
    formats = ["%.12g"] * len(whole.lines) + [digits] * len(whole.components)
    formats += ["%d"] * (len(names) - len(formats) - len(extras) - 1) + ["%.9g"] * len(extras)
    mesh = dict(zip(whole.lines, np.meshgrid(*whole.lines.values(), indexing="ij"), strict=True))
    size = next(iter(mesh.values())).size
    with path.open("w", encoding=encoding_for(names), newline="") as file:
        csv.writer(file, lineterminator="\n").writerow(names)
        for time, frame in enumerate(source_frames(dataset)):
            columns = [mesh[axis] for axis in sorted(mesh)] + list(frame.components.values())
            columns += [mask for mask in (frame.valid, frame.domain) if mask is not None]
            columns += [np.full(size, time)] * ("T" in dataset.axes)
            columns += [*(frame.extras[name] for name in extras), np.arange(size) + time * size]
            np.savetxt(file, np.column_stack([np.ravel(c) for c in columns]), [*formats, "%d"], ",")


def _with_unit(name: str, unit: str | None) -> str:
    return f"{name} [{unit}]" if unit else name


def _without_commas(record: str) -> str:
    """Return JSON with semicolons for its commas, and neither of them nor # inside its strings."""

    def escape(string: re.Match[str]) -> str:
        return re.sub("[,;#]", lambda mark: f"\\u{ord(mark[0]):04x}", string[0])

    return re.sub(r'"(?:\\.|[^"\\])*"', escape, record).replace(",", ";")
