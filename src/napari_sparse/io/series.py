"""Joining datasets of one shape and grid along new leading axes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import Deferred, Index, load, stacked
from napari_sparse.io.limits import check_memory, describe_shape

Loader = Callable[[], Dataset]

# Grids agree if they differ by less than this share of a step, as printed numbers do.
_GRID_TOLERANCE = 0.05


def join_times(loaders: Sequence[Loader], record: Mapping[str, Any], *, lazy: bool) -> Dataset:
    """Return the time points of one file as a series. A single one gets no T, unless recorded."""
    if len(loaders) == 1 and "T" not in record.get("axes", ""):
        return loaders[0]()
    labelled = {f"time point {time}": loader for time, loader in enumerate(loaders)}
    return join(labelled, {"T": len(loaders)}, lazy=lazy)


def join(
    loaders: Mapping[str, Loader], sizes: Mapping[str, int], *, lazy: bool, dtype: Any = None
) -> Dataset:
    """Stack datasets, given by name in C order, along new axes with the given sizes.

    With `lazy`, only the first is opened now, and each of the others when it is needed. The
    data then have the type `dtype`, or else that of the first.
    """
    first = next(iter(loaders.values()))()
    outer, notes = list(sizes.values()), list(first.metadata.get("notes", ()))
    # Only the description is needed for comparing, and it is light enough to send to workers.
    model = first.with_data(Deferred(first.data.shape, first.data.dtype, _nothing), first.axes)
    checked = [partial(_matching, loader, name, model) for name, loader in loaders.items()]
    if not lazy:
        check_memory((*outer, *first.data.shape), first.data.dtype, "Read it with lazy=True.")
        members = [first, *(loader() for loader in checked[1:])]
        notes = [note for member in members for note in member.metadata.get("notes", ())]
        first = next((member for member in members if member.domain is not None), first)

    def gather(name: str) -> Any:
        if (like := _array(first, name)) is None:
            return None
        if not lazy:
            return stacked([_array_or_blank(each, name, like.shape) for each in members], outer)
        kind = np.result_type(like.dtype, dtype if name == "data" and dtype else like.dtype)
        fetches = [partial(_fetch, loader, name, like.shape, kind) for loader in checked]
        return stacked([Deferred(like.shape, kind, fetch) for fetch in fetches], outer)

    framed = first.data.shape, first.data.shape[:-1]
    return replace(
        first.with_data(gather("data"), "".join(sizes) + first.axes),
        valid=gather("valid"),
        domain=gather("domain"),
        extras={k: gather(k) if v.shape in framed else v for k, v in first.extras.items()},
        metadata={**first.metadata, "notes": list(dict.fromkeys(notes))},
    )


def _nothing(index: Index) -> Array:
    raise LookupError("This array only describes a shape.")


def _matching(loader: Loader, name: str, model: Dataset) -> Dataset:
    dataset = loader()
    if (dataset.axes, dataset.data.shape) != (model.axes, model.data.shape):
        shapes = (f"{each.axes} {describe_shape(each.data.shape)}" for each in (dataset, model))
        raise ValueError("{} is {}, but the first is {}. Read it alone.".format(name, *shapes))
    sizes = [model.sizes[axis] for axis in model.grid_axes]
    drift = np.abs(np.subtract(dataset.spacing, model.spacing)) * sizes
    # The images of a series may be taken anywhere, but a flow's grid is part of its data.
    if "V" in model.axes:
        drift += np.abs(np.subtract(dataset.origin, model.origin))
    if dataset.units != model.units or (drift > np.multiply(model.spacing, _GRID_TOLERANCE)).any():
        raise ValueError(f"{name} lies on another grid than the first. Read it alone.")
    return dataset


def _array(dataset: Dataset, name: str) -> Any:
    own = name in ("data", "valid", "domain")
    return getattr(dataset, name) if own else dataset.extras.get(name)


def _array_or_blank(dataset: Dataset, name: str, shape: tuple[int, ...]) -> Any:
    """Return an array, or what its absence means: a mask holds everywhere, an extra is unknown."""
    if (array := _array(dataset, name)) is not None:
        return array
    if name == "status":
        raise ValueError("Some of the files are results and others are not. Read them apart.")
    return np.broadcast_to(True if name in ("valid", "domain") else np.float32(np.nan), shape)


def _fetch(loader: Loader, name: str, shape: tuple[int, ...], dtype: Any, index: Index) -> Array:
    array = _array_or_blank(loader(), name, shape)
    if not np.can_cast(array.dtype, dtype):
        raise ValueError(f"The files mix {dtype} and {array.dtype}. Convert them to one type.")
    return load(array[index])
