"""What the benchmarks share: timing, test pictures, real data and Markdown tables.

Each benchmark module has ``report()``, which measures and returns its section of the page.
"""

import os
import time
from pathlib import Path

import numpy as np
import scipy.fft
import skimage


def seconds(function, repeats=9):
    """Return the median time of `function`, after one call to warm it up."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def fft_pair(shape):
    """Return the time of a forward and inverse real FFT in float32 on all cores."""
    x = np.random.default_rng(0).random(shape, np.float32)
    return seconds(lambda: scipy.fft.irfftn(scipy.fft.rfftn(x, workers=-1), shape, workers=-1), 21)


def picture(name, size=256):
    """Return the central square of a picture that ships with scikit-image, grey, in [0, 1]."""
    image = skimage.img_as_float(getattr(skimage.data, name)())
    if image.ndim == 3:
        image = skimage.color.rgb2gray(image[..., :3])
    side = min(image.shape)
    top, left = ((length - side) // 2 for length in image.shape)
    image = skimage.transform.resize(image[top : top + side, left : left + side], (size, size))
    return ((image - image.min()) / np.ptp(image)).astype(np.float32)


def real_data(name):
    """Return the folder of a real data set, or None without `NAPARI_SPARSE_DATA`."""
    folder = os.environ.get("NAPARI_SPARSE_DATA")
    return Path(folder, name) if folder and Path(folder, name).is_dir() else None


def table(header, rows, digits=1):
    """Return a Markdown table."""

    def line(cells):
        texts = (f"{c:.{digits}f}" if isinstance(c, float | np.floating) else str(c) for c in cells)
        return f"| {' | '.join(texts)} |"

    return "\n".join([line(header), line(["---"] * len(header)), *map(line, rows)])
