"""Time and peak memory at the usual size and at ten times as many samples."""

import time
import tracemalloc

import numpy as np
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import picture, table
from benchmarks.phase import OPTICS
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import defocus_stack

STEPS = {"tol": 0, "max_iter": 30}


def scene(side):
    """Return a picture with the same detail per pixel at any size."""
    return np.pad(picture("camera", 512), (0, side - 512), "symmetric")


def phase(side):
    stack = add_noise(defocus_stack(scene(side), **OPTICS), 30)
    options = {"model": "ctf", "prior": "tv", "tau": 0.01, "boundary": "unknown"}
    return side**2, lambda: ns.retrieve_phase(stack, **OPTICS, **options, **STEPS)


def deconvolution(side):
    image = add_noise(ndimage.gaussian_filter(scene(side), 2), 30)
    psf = np.outer(*[np.exp(-(np.arange(-8, 9) ** 2) / 8)] * 2)
    return side**2, lambda: ns.deconvolve(image, psf, prior="tv", tau=1e-3, **STEPS)


def flow(side):
    z, y, x = np.indices((side,) * 3, np.float32) / 10
    field = add_noise(np.stack([np.sin(y), np.cos(x), np.sin(z)], -1), 10)
    return side**3, lambda: ns.denoise_flow(field, prior="nuclear", tau=0.1, **STEPS)


def measure(size, solve):
    tracemalloc.start()
    solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    begin = time.perf_counter()
    solve()
    return size, time.perf_counter() - begin, peak / 2**20


def report():
    rows = []
    for problem, sides in (phase, (1024, 3240)), (deconvolution, (1024, 3240)), (flow, (64, 138)):
        measure(*problem(sides[0]))
        (n, t, m), (big_n, big_t, big_m) = (measure(*problem(side)) for side in sides)
        allowed = big_n * np.log(big_n) / (n * np.log(n))
        times, sizes = f"{t:.2f} → {big_t:.2f}", f"{m:.0f} → {big_m:.0f}"
        rows.append([problem.__name__, times, big_t / t, allowed, sizes, big_m / m, big_n / n])
    columns = "Time (s)", "Growth", "N log N", "Peak (MiB)", "Growth", "N"
    return f"""## Growth with size

Set-up and 30 steps of TV (nuclear TV for flow) at a given τ: 1024² against 3240², and 64³ against
138³. Memory is the peak of what NumPy allocates.

{table(["Method", *columns], rows)}
"""


if __name__ == "__main__":
    print(report())
