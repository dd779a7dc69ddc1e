"""Reading several files as one dataset."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.file_names import arrange
from napari_sparse.io.formats import TIFF_SUFFIXES, suffix_of
from napari_sparse.io.hints import GUESSED
from napari_sparse.io.images.optics import PER_CHANNEL, channel_metadata, channels_of
from napari_sparse.io.images.tiff import joined_files
from napari_sparse.io.series import join
from napari_sparse.io.units import calibrated_image

Reader = Callable[[Path], Dataset]

# Files whose names do not say that they are channels may still be, if they are no more than this.
_MOST_CHANNELS = 32


def read_set(paths: list[Path], read_file: Reader, *, lazy: bool) -> Dataset:
    """Return one file, or several along the axes that their names or their headers give."""
    if len(paths) == 1:
        return read_file(paths[0])
    if suffix_of(paths[0]) in TIFF_SUFFIXES and len(joined := joined_files(paths[0])) > 1:
        if others := [path.name for path in paths if path.name not in joined]:
            raise ValueError(f"{others[0]} is no part of {paths[0].name}'s set. Read it alone.")
        return read_file(paths[0])
    found = arrange(paths)
    first = read_file(found.paths[0])
    sizes, guess = found.sizes, {}
    if "V" in first.axes or not sizes or set(sizes) & set(first.axes):
        free = [a for a in ("TP" if "V" in first.axes else "ZTP") if a not in first.axes]
        if not free:
            raise ValueError(f"The files have the axes {first.axes} already. Read them one by one.")
        sizes, guess = {free[0]: len(paths)}, {} if "V" in first.axes else {GUESSED: True}
    loaders = {
        f"{path.name} (file {number + 1})": partial(read_file, path.absolute())
        for number, path in enumerate(found.paths)
    }
    channels = [] if "V" in first.axes else _one_per_channel(found.paths, sizes, read_file)
    dtype = np.result_type(first.data.dtype, *(each.data.dtype for each in channels))
    dataset = join(loaders, sizes, lazy=lazy, dtype=dtype)
    notes = [*dataset.metadata["notes"], *(found.notes if "Z" in sizes else ())]
    if found.paths == paths[::-1]:
        notes.append("The files were put in natural order, the reverse of the order given.")
    metadata = {**dataset.metadata, **guess, "notes": notes}
    if "C" in sizes or (guess and "C" not in first.axes and channels):
        metadata = {k: v for k, v in metadata.items() if k not in ("channel_names", *PER_CHANNEL)}
        stated = channel_metadata([channels_of(each)[0] for each in channels])
        # Along any other axis, only what all files agree on holds for the whole.
        metadata |= {k: v for k, v in stated.items() if "C" in sizes or not isinstance(v, list)}
    z: list[Any] | None = found.z
    if metadata.pop("stage_z", None) is not None and "Z" in sizes and not z:
        # Z is the innermost of the new axes, so the first files are one stack.
        z = [read_file(path).metadata.get("stage_z") for path in found.paths[: sizes["Z"]]]
    if "Z" in sizes and z and len(set(z) - {None}) == sizes["Z"]:
        steps = {axis: dataset.step(axis) for axis in "YX"}
        return calibrated_image(dataset.data, dataset.axes, steps, None, **metadata | {"z": z})
    return replace(dataset, metadata=metadata)


def _one_per_channel(paths: list[Path], sizes: Mapping[str, int], read: Reader) -> list[Dataset]:
    """Open a file of each channel, since channels differ in their optics and even in their type."""
    if "C" in sizes:
        stride = math.prod(list(sizes.values())[list(sizes).index("C") + 1 :])
        return [read(path) for path in paths[: stride * sizes["C"] : stride]]
    # A file that cannot be read is reported when its own frame is needed.
    with suppress(ValueError):
        return [read(path) for path in paths if len(paths) <= _MOST_CHANNELS]
    return []
