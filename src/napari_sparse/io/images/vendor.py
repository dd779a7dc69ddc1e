"""What the readers of microscope makers' formats share, and bioio for the rarer formats."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import reshaped, transposed
from napari_sparse.io.hints import Hints
from napari_sparse.io.units import calibrated_image

PLUGINS = {".sldy": "sldy"}
PLUGINS |= dict.fromkeys((".ims", ".oib", ".oif", ".oir", ".vsi", ".zvi"), "bioformats")

_ORDER = "PTCZYXS"


def in_usual_order(data: Any, names: Sequence[str]) -> tuple[Any, str, list[str]]:
    """Return an array in the order PTCZYXS, its axes, and notices of those that were renamed.

    Axes of length one are dropped, but Y and X are always there: an xz scan is a stack of rows.
    A name that is none of these letters, such as "rotation", gets one that is free.
    """
    sizes = {name: size for name, size in zip(names, data.shape, strict=True) if size > 1}
    sizes |= {axis: 1 for axis in "YX" if axis not in sizes}
    free = [axis for axis in "CTP" if axis not in sizes]
    others = [name for name in sizes if name not in [*_ORDER]]
    if len(others) > len(free):
        raise ValueError(f"It has too many axes: {', '.join(sizes)}. Export a part as OME-TIFF.")
    renamed = dict(zip(others, free, strict=False))
    letters = [renamed.get(name, name) for name in sizes]
    axes = "".join(axis for axis in _ORDER if axis in letters)
    data = transposed(reshaped(data, list(sizes.values())), [letters.index(a) for a in axes])
    return data, axes, [f"Its axis of {name} was read as {axis}." for name, axis in renamed.items()]


def read_with_bioio(path: Path, hints: Hints) -> Dataset:
    """Return one scene of a vendor's file, without its axes of length one."""
    remedy = f"pip install bioio bioio-{PLUGINS[path.suffix.lower()]}"
    try:
        from bioio import BioImage
    except ImportError:
        raise ValueError(f"This format is read by bioio. Install it: {remedy}.") from None
    try:
        image = BioImage(path)
    except Exception as error:  # Each of its plugins has exceptions of its own.
        raise ValueError(f"bioio has no reader that opens it. Install one: {remedy}.") from error
    count = len(image.scenes)
    image.set_scene(hints.number(count))
    data, axes, notes = in_usual_order(image.dask_data, image.dims.order)
    steps = dict(zip("ZYX", image.physical_pixel_sizes, strict=True))
    names = [str(name) for name in getattr(image, "channel_names", ())] or None
    return calibrated_image(
        data, axes, steps, channel_names=names, notes=notes + hints.first_of(count)
    )
