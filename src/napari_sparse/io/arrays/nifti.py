"""Reading NIfTI images and vector fields."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import Deferred, Index, native, reshaped, transposed
from napari_sparse.io.flows.field import Field
from napari_sparse.io.hints import GUESSED, NAMED, Hints, explained
from napari_sparse.io.limits import check_length, check_memory, count_bytes
from napari_sparse.io.series import join_times
from napari_sparse.io.units import calibrated_image, length_unit, to_micrometres, to_seconds

# Deflate cannot shrink anything by more.
_BEST_COMPRESSION = 1032
# NIfTI's codes for a displacement and a vector, and FSL's for a warp.
_VECTOR_INTENTS = (1006, 1007, 2006)
_READ_AS_TIME = (
    "The fourth axis has a time step, so it was read as time. If it holds the components of "
    "vectors, give the axes (--axes) as ZYXV, or YXV for a plane."
)


def read_nifti(path: Path, hints: Hints) -> Dataset:
    """Return an image, or a vector field if the fifth axis or the fourth holds components."""
    image: Any = nibabel.load(path, mmap=False)
    proxy, header = image.dataobj, image.header
    held = path.stat().st_size * (_BEST_COMPRESSION if path.suffix.lower() == ".gz" else 1)
    check_length(proxy.offset + count_bytes(proxy.shape, proxy.dtype), held)
    dtype = native(proxy.dtype if (proxy.slope, proxy.inter) == (1, 0) else np.float32)
    data = Deferred(proxy.shape, dtype, partial(_fetch, path.absolute()))
    steps = dict(zip("xyz", (float(str(step)) for step in header["pixdim"][1:4]), strict=True))
    unit, time_unit = header.get_xyzt_units()
    time_step = to_seconds(float(str(header["pixdim"][4])), time_unit.replace("usec", "µs")) or None
    shape = (*data.shape, 1, 1, 1, 1)[: max(data.ndim, 5)]
    metadata: dict[str, Any] = {"time_step": time_step if shape[3] > 1 else None}
    vectors = hints.axes.endswith("V") if hints.axes else None
    if shape[3:] == (3, 1) or (shape[2:] == (1, 2, 1) and (vectors or dtype.kind == "f")):
        # The fourth axis is for time, but many programs put the components there.
        if vectors is None and int(header["intent_code"]) not in _VECTOR_INTENTS:
            vectors = not time_step and header["pixdim"][4] in (0, 1)
            metadata |= {GUESSED: True, "notes": [] if vectors else [_READ_AS_TIME]}
        if vectors is not False:
            shape, metadata["time_step"] = (*shape[:3], 1, shape[3]), None
    if shape[4:] in ((2,), (3,)) and vectors is not False:
        flow = _flow(reshaped(data, shape), image.affine, steps, length_unit(unit), hints)
        stated = {name: value for name, value in metadata.items() if value}
        # The file's own order, as in "XYZTV", is what has just been applied.
        own = hints.axes in ("XYV", "XYZV", "XYZTV")
        return replace(flow, metadata={**flow.metadata, **stated, **({NAMED: True} if own else {})})
    if len(shape) > 5:
        raise ValueError(f"It has {len(shape)} axes, and at most 5 are read.")
    data = transposed(reshaped(data, shape), (3, 4, 2, 1, 0))
    sizes = {a: n for a, n in zip("TCZYX", data.shape, strict=True) if n > 1 or a in "YX"}
    lengths = {axis.upper(): to_micrometres(step, unit) for axis, step in steps.items()}
    return calibrated_image(
        reshaped(data, list(sizes.values())), "".join(sizes), lengths, **metadata
    )


def _fetch(path: Path, index: Index) -> Array:
    with explained(path):
        image: Any = nibabel.load(path, mmap=False)
        return image.dataobj[index]


def _flow(
    data: Any, affine: Array, steps: dict[str, float], unit: str | None, hints: Hints
) -> Dataset:
    check_memory((*data.shape[:3], 3), float)
    turn = affine[:3, :3]
    aligned = np.allclose(turn, np.abs(np.diag(np.diag(turn))), atol=1e-6 * np.abs(turn).max())
    # Without a stated orientation nibabel makes one up, with x reversed and the middle at zero.
    starts = affine[:3, 3] if aligned else np.zeros(3)
    lines = {
        axis: starts[number] + steps[axis] * np.arange(data.shape[number])
        for number, axis in reversed(list(enumerate("xyz")))
    }
    note = "The voxel axes are not the scanner's; the components were taken along the voxel axes."
    blank = Field(
        lines, {}, units=dict.fromkeys(lines, unit), metadata={"notes": [note] * (not aligned)}
    )
    loaders = [partial(_frame, data, time, blank, hints.y_axis) for time in range(data.shape[3])]
    return join_times(loaders, {}, lazy=hints.lazy)


def _frame(data: Any, time: int, blank: Field, y_axis: str | None) -> Dataset:
    components = dict(zip("xyz", data[:, :, :, time].T, strict=False))
    return replace(blank, components=components).to_dataset(y_axis)
