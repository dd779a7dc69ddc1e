"""A small U-Net (Ronneberger 2015) that sees cells in a phase image, evaluated with NumPy.

scripts/train_cells.py trains it, on simulated cultures and on the annotated images of Vicar,
Chmelik and Kolar (2020), and writes network.npz.
"""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint

DIAMETER = 24.0
"""The diameter in pixels of the cells that it knows best."""
LEVELS = 4
# A tile's side and its margin. Both are multiples of the coarsest level's pixel.
_TILE, _MARGIN, _COARSEST = 768, 32, 2**LEVELS


@cache
def weights() -> Mapping[str, Array]:
    """Return the trained kernels and biases by name."""
    with (files(__package__) / "network.npz").open("rb") as file, np.load(file) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


def normalised(phase: Array) -> Array:
    """Return a phase with its substrate near 0 and its cells near 1, whatever its unit."""
    # The median of three pixels in a row ignores hot ones.
    rows = phase[:: len(phase) // 256 + 1].astype(float)
    sample = ndimage.median_filter(rows, (1, 3), mode="mirror")
    level = np.percentile(sample, 5)
    above = (sample - level).clip(0)
    height = np.sum(above**3) / np.sum(above**2) if above.any() else np.inf
    return ((phase - level) / height).astype(np.float32)


def channels(image: Array) -> Array:
    """Return the network's input: the image with its range compressed, and its fine detail."""
    compressed = np.arcsinh(3 * image)
    local = ndimage.uniform_filter(compressed, 5, axes=(-2, -1))
    return np.stack([compressed - 0.5, 6 * (compressed - local)], -1)


def predict(image: Array) -> Array:
    """Return three maps of a `normalised` image, along a new first axis.

    They are the probability that a pixel lies in a cell; its depth, which rises from 0 on the
    cell's outline to 1 at the point farthest from it; and log₂ of that cell's diameter over
    `DIAMETER`.
    """
    padding = [(_MARGIN, _MARGIN + -length % _COARSEST) for length in image.shape]
    padded = channels(np.pad(image, padding, "symmetric"))
    maps = np.empty((*(length - 2 * _MARGIN for length in padded.shape[:2]), 3), np.float32)
    for top, left in product(*(range(0, length, _TILE) for length in image.shape)):
        tile = padded[top : top + _TILE + 2 * _MARGIN, left : left + _TILE + 2 * _MARGIN]
        inner = _forward(tile)[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN, :3]
        maps[top : top + _TILE, left : left + _TILE] = inner
    maps[..., :2] = special.expit(maps[..., :2])
    return np.moveaxis(maps[: image.shape[0], : image.shape[1]], -1, 0)


def wiring(x: Array, layer: Callable[..., Array], enlarge: Callable[[Array], Array]) -> Array:
    """Connect the layers, for training and for use alike. ``layer(name, x, stride)`` is one."""
    skips = []
    for level in range(LEVELS):
        x = layer(f"down{level}", x, 2)
        x = x + layer(f"encode{level}", x)
        skips.append(x)
    for level in reversed(range(LEVELS - 1)):
        x = skips[level] + enlarge(layer(f"up{level}", x))
        x = x + layer(f"decode{level}", x)
    return layer("out", x)


def _forward(tile: Array) -> Array:
    out = wiring(tile, _layer, lambda x: x.repeat(2, 0).repeat(2, 1))
    # Each pixel of the last layer holds the maps of 2 × 2 pixels of the image.
    rows, columns, _ = out.shape
    blocks = out.reshape(rows, columns, -1, 2, 2).transpose(0, 3, 1, 4, 2)
    return blocks.reshape(2 * rows, 2 * columns, -1)


def _layer(name: str, x: Array, stride: int = 1) -> Array:
    """Convolve (y, x, channel) data and add the bias. All but the last layer then rectify."""
    checkpoint()
    kernel, bias = weights()[name], weights()[f"{name}_bias"]
    side = len(kernel)
    padded = np.pad(x, [((side - 1) // 2,) * 2] * 2 + [(0, 0)])
    windows = sliding_window_view(padded, kernel.shape[:3])[::stride, ::stride, 0]
    matrix = kernel.reshape(-1, len(bias))
    out = np.empty((*windows.shape[:2], len(bias)), np.float32)
    for top in range(0, len(out), 4):  # A few rows at a time, so that their copy stays in cache.
        rows = out[top : top + 4].reshape(-1, len(bias))
        np.matmul(windows[top : top + 4].reshape(len(rows), -1), matrix, out=rows)
    out += bias
    return out if name == "out" else np.maximum(out, 0, out=out)
