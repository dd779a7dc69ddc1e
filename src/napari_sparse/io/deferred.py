"""Arrays that stay on disk until they are indexed, and their way to NumPy, dask and writers."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.limits import check_length, check_memory, count_bytes

Index = tuple[int | slice, ...]

# Large enough to hide dask's overhead, small enough not to matter beside a solver's buffers.
_SLAB_BYTES = 4 * 2**20


@dataclass(frozen=True, eq=False)
class Deferred:
    """An array in a file. It holds no open handle, so it can travel to another process.

    If it is `indivisible`, any part of it costs as much to read as all of it.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Index], Array]
    indivisible: bool = False

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def __getitem__(self, index: Index) -> Array:
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        return np.asarray(self.fetch(index), self.dtype)


def native(dtype: DTypeLike) -> np.dtype[Any]:
    """Return a type of numbers in this machine's byte order, which compiled kernels need."""
    if np.dtype(dtype).kind not in "biufc":
        raise ValueError(
            f"It holds text or Python objects ({np.dtype(dtype)}), and nothing is ever unpickled. "
            "Save a plain array of numbers."
        )
    return np.dtype(dtype).newbyteorder("=")


def raw(path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike, order: str = "C") -> Any:
    """Return the uncompressed array that starts at a byte of a file."""
    kind = native(dtype)
    check_length(offset + count_bytes(shape, dtype), path.stat().st_size)
    fetch = partial(_fetch_raw, path.absolute(), offset, tuple(shape), dtype, order)
    return Deferred(tuple(shape), kind, fetch)


def _fetch_raw(
    path: Path, offset: int, shape: tuple[int, ...], dtype: DTypeLike, order: Any, index: Index
) -> Array:
    return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index], order="C")


def stacked(parts: Sequence[Any], outer: Sequence[int]) -> Deferred:
    """Return arrays of one shape as one array, whose leading axes have the shape `outer`."""
    table = np.arange(len(parts)).reshape(outer)
    dtype = np.result_type(*{part.dtype for part in parts})
    return Deferred((*outer, *parts[0].shape), dtype, partial(_fetch_parts, parts, table, dtype))


def _fetch_parts(parts: Sequence[Any], table: Array, dtype: DTypeLike, index: Index) -> Array:
    chosen, inner = np.asarray(table[index[: table.ndim]]), index[table.ndim :]
    out = np.empty((*chosen.shape, *np.broadcast_to(0, parts[0].shape)[inner].shape), dtype)
    for position, number in np.ndenumerate(chosen):
        out[position] = parts[number][inner]
    return out


def reshaped(array: Any, shape: Sequence[int]) -> Any:
    """Return an array with axes of length one added or removed, without reading it."""
    if not isinstance(array, Deferred):
        return array.reshape(shape)
    if array.shape == tuple(shape):
        return array
    return Deferred(tuple(shape), array.dtype, partial(_fetch_reshaped, array, tuple(shape)))


def _fetch_reshaped(array: Deferred, shape: tuple[int, ...], index: Index) -> Array:
    long_axes = iter([item for item, size in zip(index, shape, strict=True) if size != 1])
    part = array[tuple(0 if size == 1 else next(long_axes) for size in array.shape)]
    wanted = np.broadcast_to(0, shape)[index]
    return part.reshape(wanted.shape) if wanted.size else wanted


def transposed(array: Any, order: Sequence[int]) -> Any:
    """Return an array with its axes in another order, without reading it."""
    if not isinstance(array, Deferred):
        return array.transpose(order)
    shape = tuple(array.shape[axis] for axis in order)
    return Deferred(shape, array.dtype, partial(_fetch_transposed, array, tuple(order)))


def _fetch_transposed(array: Deferred, order: tuple[int, ...], index: Index) -> Array:
    kept = [axis for axis, item in zip(order, index, strict=True) if isinstance(item, slice)]
    part = array[tuple(index[order.index(axis)] for axis in range(array.ndim))]
    return part.transpose([sorted(kept).index(axis) for axis in kept])


def taken(array: Any, axis: int, number: int) -> Deferred:
    """Return the part of an array at one index along an axis, without reading it."""
    shape = array.shape[:axis] + array.shape[axis + 1 :]
    return Deferred(shape, array.dtype, partial(_fetch_taken, array, axis, number))


def _fetch_taken(array: Any, axis: int, number: int, index: Index) -> Array:
    return array[(*index[:axis], number, *index[axis:])]


def load(array: Any) -> Array:
    """Return any kind of array in memory, if it fits."""
    if not (isinstance(array, Deferred) or hasattr(array, "dask")):
        return np.asarray(array, native(np.asarray(array).dtype))
    check_memory(array.shape, array.dtype, "Read it with lazy=True, or crop it.")
    return array[()] if isinstance(array, Deferred) else np.asarray(array)


def to_dask(array: Any, axes: str) -> Any:
    """Return any kind of array as a dask array with one image or one vector field per chunk."""
    import dask.array as da

    if isinstance(array, da.Array):
        return array
    if isinstance(array, np.ndarray):
        array = load(array)
    whole = axes if getattr(array, "indivisible", False) else "ZYXV" if "V" in axes else "YXS"
    chunks = tuple(-1 if axis in whole else 1 for axis in axes[: array.ndim])
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, chunks, name=False, fancy=False, meta=meta)


def map_arrays(dataset: Dataset, change: Callable[[Any], Any]) -> Dataset:
    """Return a dataset with `change` applied to its data, its masks and its extras."""
    return replace(
        dataset,
        data=change(dataset.data),
        valid=None if dataset.valid is None else change(dataset.valid),
        domain=None if dataset.domain is None else change(dataset.domain),
        extras={name: change(array) for name, array in dataset.extras.items()},
    )


def in_memory(dataset: Dataset) -> Dataset:
    """Return a dataset with all its arrays read."""
    return map_arrays(dataset, load)


def slabs(array: Any, whole: int = 0) -> Iterator[Array]:
    """Yield an array in pieces, in C order, without cutting its last `whole` axes.

    A dask array is cut only between chunks, so that none is computed twice.
    """
    chunks = getattr(array, "chunks", None) if hasattr(array, "dask") else None
    if array.ndim <= whole or count_bytes(array.shape, array.dtype) <= _SLAB_BYTES:
        yield np.asarray(array)
        return
    row_bytes = math.prod(array.shape[1:]) * array.dtype.itemsize
    start = 0
    for stop in np.cumsum(chunks[0]) if chunks else range(1, array.shape[0] + 1):
        if stop == array.shape[0] or (stop - start + 1) * row_bytes > _SLAB_BYTES:
            if stop - start == 1:
                yield from slabs(array[start], whole)
            else:
                yield np.asarray(array[start:stop])
            start = stop
