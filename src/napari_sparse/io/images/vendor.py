"""Reading microscope makers' formats through bioio, where it is installed."""

from pathlib import Path

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.hints import Hints
from napari_sparse.io.units import calibrated_image

PLUGINS = {".czi": "czi", ".nd2": "nd2", ".lif": "lif", ".dv": "dv", ".r3d": "dv", ".sldy": "sldy"}
PLUGINS |= dict.fromkeys((".ims", ".oib", ".oif", ".oir", ".vsi", ".zvi"), "bioformats")


def read_vendor(path: Path, hints: Hints) -> Dataset:
    """Return one scene of a vendor's file, without its axes of length one."""
    remedy = f"pip install bioio bioio-{PLUGINS[path.suffix.lower()]}"
    try:
        from bioio import BioImage
    except ImportError:
        raise ValueError(f"This format is read by bioio. Install it: {remedy}.") from None
    try:
        image = BioImage(path)
    except Exception as error:  # Each of its plugins has exceptions of its own.
        raise ValueError(f"It is damaged, or its reader is missing: {remedy}.") from error
    count = len(image.scenes)
    image.set_scene(hints.number(count))
    order, data = image.dims.order, image.dask_data
    axes = "".join(a for a, size in zip(order, data.shape, strict=True) if size > 1 or a in "YX")
    data = data[tuple(slice(None) if axis in axes else 0 for axis in order)]
    steps = dict(zip("ZYX", image.physical_pixel_sizes, strict=True))
    others = count > 1 and hints.key is None
    notes = [f"Read the first of {count} scenes. Choose another with key."] if others else None
    return calibrated_image(data, axes, steps, notes=notes)
