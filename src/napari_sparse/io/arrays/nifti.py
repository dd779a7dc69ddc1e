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
from napari_sparse.io.hints import Hints, explained
from napari_sparse.io.limits import check_length, check_memory, count_bytes
from napari_sparse.io.series import join_times
from napari_sparse.io.units import calibrated_image, length_unit, to_micrometres

# Deflate cannot shrink anything by more.
_BEST_COMPRESSION = 1032


def read_nifti(path: Path, hints: Hints) -> Dataset:
    """Return a vector field if the fifth axis, or a last one of three, holds components."""
    image: Any = nibabel.load(path, mmap=False)
    proxy, header = image.dataobj, image.header
    held = path.stat().st_size * (_BEST_COMPRESSION if path.suffix.lower() == ".gz" else 1)
    check_length(proxy.offset + count_bytes(proxy.shape, proxy.dtype), held)
    dtype = native(proxy.dtype if (proxy.slope, proxy.inter) == (1, 0) else np.float32)
    data = Deferred(proxy.shape, dtype, partial(_fetch, path.absolute()))
    steps = dict(zip("xyz", (float(str(step)) for step in header["pixdim"][1:4]), strict=True))
    unit = header.get_xyzt_units()[0]
    shape = (*data.shape, 1, 1, 1, 1)[: max(data.ndim, 5)]
    if shape[3:] == (3, 1) or (shape[2:] == (1, 2, 1) and dtype.kind == "f"):
        shape = (*shape[:3], 1, shape[3])
    if shape[4:] in ((2,), (3,)):
        return _flow(reshaped(data, shape), image.affine, steps, length_unit(unit), hints)
    if len(shape) > 5:
        raise ValueError(f"It has {len(shape)} axes, and at most 5 are read.")
    data = transposed(reshaped(data, shape), (3, 4, 2, 1, 0))
    sizes = {a: n for a, n in zip("TCZYX", data.shape, strict=True) if n > 1 or a in "YX"}
    lengths = {axis.upper(): to_micrometres(step, unit) for axis, step in steps.items()}
    return calibrated_image(reshaped(data, list(sizes.values())), "".join(sizes), lengths)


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
