"""A PNG for a quick look at any dataset."""

import os
from functools import reduce

import numpy as np
from PIL import Image, ImageDraw

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.atomic import atomic_write
from napari_sparse.io.deferred import slabs
from napari_sparse.io.layers import drawn, fast_speed, made_up

# A few hot pixels must not set the contrast.
_CONTRAST_PERCENTILES = (0.1, 99.9)
_LONGEST_SIDE = 2048
_MOST_CHANNELS = 4
_FLOW_SIDE, _ARROWS_ACROSS = 800, 36
# Dark blue to orange: white arrows show on all of it.
SPEED_COLOURS = np.array([(15, 15, 60), (70, 40, 140), (180, 50, 110), (235, 130, 40)])
_NO_FLUID = 90
# Steps of the golden ratio keep the hues of neighbouring labels apart.
_HUE_STEP = 0.618034


def write_preview(
    dataset: Dataset,
    path: str | os.PathLike[str],
    *,
    labels: bool | None = None,
    overwrite: bool = False,
) -> None:
    """Write a PNG of the first frame, atomically.

    An image is stretched to its range, a volume is projected by its maximum, complex data shows
    its magnitude beside its phase, and a flow shows arrows over its speed, in the middle plane.
    The first few channels stand side by side.

    Parameters
    ----------
    labels
        Whether to colour the values as labels. By default, 32- and 64-bit integers are.
    """
    picture = picture_of(dataset, labels=labels)
    with atomic_write(path, overwrite=overwrite) as partial:
        picture.save(partial, "PNG")


def picture_of(dataset: Dataset, *, labels: bool | None = None) -> Image.Image:
    """Return the picture that `write_preview` writes."""
    first = {axis: 0 for axis in dataset.axes if axis not in "ZYXSV"}
    if labels is None:
        labels = dataset.data.dtype.kind in "iu" and dataset.data.dtype.itemsize >= 4
    if "V" in dataset.axes:
        return _flow(dataset.at(first))
    channels = range(min(dataset.sizes.get("C", 1), _MOST_CHANNELS))
    planes = (projection(dataset.at(first | {"C": c})) for c in channels)
    picture = Image.fromarray(np.hstack(list(map(_labels if labels else _image, planes))))
    picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    return picture


def projection(frame: Dataset) -> Array:
    """Return a frame as one plane: a volume's maximum along Z, or if complex, its middle."""
    if "Z" not in frame.axes or len(frame.grid_axes) < 3:
        return np.atleast_2d(np.asarray(frame.data))
    volume = np.moveaxis(frame.data, frame.axes.index("Z"), 0)
    if volume.dtype.kind == "c":
        return np.asarray(volume[len(volume) // 2])
    pieces = (slab.reshape(-1, *volume.shape[1:]) for slab in slabs(volume, volume.ndim - 1))
    return reduce(np.fmax, map(np.fmax.reduce, pieces))


def contrast_range(values: Array) -> tuple[float, float]:
    """Return the values that the darkest and the brightest colour stand for."""
    finite = values[np.isfinite(values)].astype(float)
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, _CONTRAST_PERCENTILES)
    low, high = (low, high) if high > low else (finite.min(), finite.max())
    return float(low), float(high if high > low else low + max(1, abs(low)))


def _stretched(values: Array) -> Array:
    """Return values scaled to between 0 and 1, with 0 for those that are not finite."""
    low, high = contrast_range(values)
    return np.nan_to_num(np.clip((values.astype(float) - low) / (high - low), 0, 1))


def coloured(shares: Array, colours: Array) -> Array:
    """Map numbers from 0 to 1 to RGB values, through evenly spaced `colours`."""
    stops = np.linspace(0, 1, len(colours))
    return np.stack([np.interp(shares, stops, each) for each in colours.T], -1).astype(np.uint8)


def _image(plane: Array) -> Array:
    if plane.ndim == 3:
        plane = plane[..., :3] if plane.shape[-1] >= 3 else plane[..., 0]
    if plane.dtype.kind == "c":
        phase = np.nan_to_num(np.angle(plane)) / (2 * np.pi) + 0.5
        shades = np.hstack([_stretched(np.abs(plane)), phase])
    else:
        shades = _stretched(plane)
    return np.rint(255 * shades).astype(np.uint8)


def _labels(plane: Array) -> Array:
    hsv = np.stack([plane * _HUE_STEP % 1, np.full(plane.shape, 0.7), plane != 0], -1)
    picture = Image.frombytes("HSV", plane.shape[::-1], (255 * hsv).astype(np.uint8).tobytes())
    return np.asarray(picture.convert("RGB"))


def middle_plane(frame: Dataset) -> tuple[Dataset, Array]:
    """Return the middle plane of a flow, and its vectors with NaN for those that are not shown."""
    if len(frame.grid_axes) == 3:
        frame = frame.at({frame.axes[0]: frame.data.shape[0] // 2})
    return frame, np.where(drawn(frame)[..., None], np.asarray(frame.data, float), np.nan)


def _flow(frame: Dataset) -> Image.Image:
    volume = len(frame.grid_axes) == 3
    frame, vectors = middle_plane(frame)
    speed = np.linalg.norm(vectors, axis=-1)
    colours = coloured(_stretched(speed), SPEED_COLOURS)
    colours[~np.isfinite(speed)] = _NO_FLUID
    extent = np.multiply(speed.shape, frame.spacing)
    height, width = np.maximum(np.rint(extent * _FLOW_SIDE / extent.max()), 1).astype(int).tolist()
    picture = Image.fromarray(colours).resize((width, height), Image.Resampling.NEAREST)
    in_plane = vectors[..., 1:] if volume else vectors[..., :2]
    _draw_arrows(picture, in_plane[..., 1] + 1j * in_plane[..., 0], made_up(frame))
    return picture


def _draw_arrows(picture: Image.Image, vectors: Array, filled: Array) -> None:
    """Draw vectors, given as complex numbers right + j·down, thinned so that they do not touch.

    Measured ones are white, and `filled` ones black.
    """
    cell = np.divide(picture.size[::-1], vectors.shape)
    strides = np.ceil(_FLOW_SIDE / _ARROWS_ACROSS / cell).astype(int)
    fast, room = fast_speed(np.abs(vectors)), 0.9 * (strides * cell).min()
    draw = ImageDraw.Draw(picture)
    for (row, column), vector in np.ndenumerate(vectors[:: strides[0], :: strides[1]]):
        if np.isfinite(vector) and vector:
            arrow = room * vector / max(fast, abs(vector))
            y, x = (np.multiply((row, column), strides) + 0.5) * cell
            outline = complex(x, y) + arrow * np.array([-0.5, 0.5, 0.2 + 0.15j, 0.5, 0.2 - 0.15j])
            colour = "black" if filled[row * strides[0], column * strides[1]] else "white"
            draw.line([(point.real, point.imag) for point in outline], colour)
