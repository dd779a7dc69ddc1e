"""Time and peak memory at the usual size and at ten times as many samples."""

import contextlib
import ctypes
import gc
import math
import threading
import time
from functools import cache

import numpy as np
import psutil
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import fft_pair, picture, table
from napari_sparse.operators.fourier import fast_shape
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import cells, defocus_stack

OPTICS = {"z": (-8, -4, 0, 4, 8), "wavelength": 0.55, "pixel_size": 0.325}
STEPS = {"tol": 0, "max_iter": 30}


def mirrored(tile, side):
    """Return a picture with the same detail per pixel at any size."""
    margins = [(0, 0)] * (tile.ndim - 2) + [(0, max(side - n, 0)) for n in tile.shape[-2:]]
    return np.pad(tile, margins, "symmetric")[..., :side, :side]


@cache
def stack_of_cells():
    """Return a stack whose mirror images continue it."""
    phase = mirrored(cells((512, 512), radius=38, count=18)[0], 1024)
    return defocus_stack(phase, **OPTICS)[:, :512, :512].astype(np.float32)


def phase(side):
    stack = add_noise(mirrored(stack_of_cells(), side), 36)
    return lambda **options: ns.retrieve_phase(stack, **OPTICS, **options)


def deconvolution(side):
    image = add_noise(mirrored(ndimage.gaussian_filter(picture("camera", 512), 2), side), 30)
    psf = np.outer(*[np.exp(-(np.arange(-8, 9) ** 2) / 8)] * 2)
    return lambda **options: ns.deconvolve(image, psf, **options)


def flow(side):
    z, y, x = np.indices((side,) * 3, np.float32) / 10
    field = add_noise(np.stack([np.sin(y), np.cos(x), np.sin(z)], -1), 10)
    return lambda **options: ns.denoise_flow(field, **options)


# For each problem: its axes, its two sides, and the settings that leave nothing to choose.
PROBLEMS = {
    phase: (2, (1024, 3240), {"model": "ctf", "prior": "tv", "tau": 0.01, "boundary": "unknown"}),
    deconvolution: (2, (1024, 3240), {"prior": "tv", "tau": 1e-3}),
    flow: (3, (64, 138), {"prior": "nuclear", "tau": 0.1}),
}


def measure(solve, options):
    """Return the seconds and the steps of a run, and the most MiB that it added to the process."""
    gc.collect()
    # Memory that glibc has kept from earlier runs would be reused unseen.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, finished = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not finished.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    begin = time.perf_counter()
    steps = solve(**options).iterations
    finished.set()
    return time.perf_counter() - begin, steps, (max(sizes) - sizes[0]) / 2**20


def growth(small, usual, large, counts, options):
    """Return a row of the table, for the same problem with two `counts` of samples."""
    small(**options)  # loads the kernels
    (time_, steps, peak), (big_time, big_steps, big_peak) = (
        measure(solve, options) for solve in (usual, large)
    )
    ratio = counts[1] / counts[0]
    return [
        f"{steps} → {big_steps}",
        *(f"{time_:.2f} → {big_time:.2f}", big_time / time_, ratio * math.log(*counts[::-1])),
        *(f"{peak:.0f} → {big_peak:.0f}", big_peak / peak, ratio),
    ]


def report(problems=PROBLEMS):
    rows, pairs = [], {}
    for problem, (ndim, sides, given) in problems.items():
        solvers = [problem(side) for side in (sides[0] // 2, *sides)]
        counts = [side**ndim for side in sides]
        for name, options in ("default", {}), ("given", given | STEPS):
            rows.append([problem.__name__, name, *growth(*solvers, counts, options)])
        pairs[ndim] = np.divide(*(fft_pair(fast_shape([side] * ndim)) for side in sides[::-1]))
    itself = " and ".join(f"{each:.1f} times in {ndim}D" for ndim, each in pairs.items())
    columns = "Steps", "Time (s)", "Growth", "N log N", "Peak (MiB)", "Growth", "N"
    return f"""## Growth with size

Whole runs on five planes or one image of 1024² against 3240², and on a flow of 64³ against 138³.
"Default" makes every choice and runs until it converges. "Given" is the set-up and 30 steps of TV
(nuclear TV for flow) at a given τ. Memory is the rise of the process's resident size, read every
5 ms.

{table(["Method", "Settings", *columns], rows)}

Large arrays leave the cache. Between these sizes, one of SciPy's FFT pairs grows
{itself}. Two parts of the defaults grow faster than N log N
by their design: phase's sparse factorisation, as N^1.5 on a grid of a hundredth of the pixels, and
the dense preconditioner of flow's splines, as N^(4/3).
"""


if __name__ == "__main__":
    print(report())
