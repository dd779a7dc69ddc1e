"""Reading PNG, BMP and JPEG pictures, whose dots per inch are no calibration."""

from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.deferred import Deferred, Index, native
from napari_sparse.io.hints import Hints, explained

_PNG_DEPTH_BYTE = 24


def read_picture(path: Path, hints: Hints) -> Dataset:
    """Return a picture, unread. A palette of greys gives grey values, any other its indices."""
    with Image.open(path, formats=("PNG", "BMP", "JPEG")) as picture:
        sample = np.asarray(Image.new(picture.mode, (1, 1)))
        shape, dtype = (picture.height, picture.width, *sample.shape[2:]), native(sample.dtype)
        if picture.format == "PNG" and picture.mode in ("RGB", "RGBA"):
            with path.open("rb") as file:
                dtype = np.dtype(f"uint{file.read(_PNG_DEPTH_BYTE + 1)[-1]}")
    fetch = partial(_fetch, path.absolute(), dtype)
    return Dataset(Deferred(shape, dtype, fetch), "YXS"[: len(shape)])


def _fetch(path: Path, dtype: np.dtype, index: Index) -> Array:
    with explained(path), Image.open(path) as picture:
        # Pillow would drop the lower half of 16-bit colour.
        if picture.mode in ("RGB", "RGBA") and dtype == np.uint16:
            return imagecodecs.png_decode(path.read_bytes())[index]
        palette = np.reshape(picture.getpalette() or [], (-1, 3))
        if picture.mode == "P" and not np.ptp(palette, 1).any():
            return np.array(picture.convert("L"))[index]
        return np.array(picture)[index]
