"""The time of flow's default run, in FFT pairs, and how it grows with the size of the field."""

import time

import numpy as np
import scipy.fft
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import table
from napari_sparse.core.threads import limit_threads
from napari_sparse.methods.flow import METHOD
from napari_sparse.methods.series import shared_choices
from napari_sparse.simulate import flow, piv
from napari_sparse.simulate.measures import add_noise, snr


def spent(function, *arguments, **options):
    """Return a function's result and its processor time."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def pair(field):
    parts, axes = np.ascontiguousarray(np.moveaxis(field, -1, 0)), range(1, field.ndim)

    def there_and_back():
        scipy.fft.irfftn(scipy.fft.rfftn(parts, axes=axes), parts.shape[1:], axes)

    return np.median([spent(there_and_back)[1] for _ in range(9)])


def row(name, truth, field):
    unit = pair(field)
    draft = spent(lambda: METHOD.draft(field, METHOD.settings(), {}).step())[1]
    result, first = spent(ns.denoise_flow, field)
    later, shared = "", shared_choices(METHOD, result.recipe["steps"][0])
    if field.size < 10**6:
        later = f"{spent(ns.denoise_flow, field, **shared)[1] / first:.0%}"
    shape = " × ".join(map(str, field.shape))
    figures = [snr(truth, result.data), draft, first, round(first / unit), later]
    return [name, shape, *figures]


def report():
    plane = piv.measure(piv.turbulence(1, 1024), 1024, 1, dropouts=8)
    volumes = {
        "tube and torus": flow.tube_and_torus((64,) * 3, 1),
        "pipe": flow.tube((64,) * 3, 1),
        "ABC flow": flow.abc_flow((64,) * 3, 1),
        "pipe, ten times the size": flow.tube((138,) * 3, 1),
    }
    with limit_threads(1):
        for field in plane.field[:20, :20], add_noise(flow.tube((12,) * 3), 10):
            ns.denoise_flow(field)  # Loads the kernels.
        rows = [row(name, truth, add_noise(truth, 10)) for name, truth in volumes.items()]
        rows.append(row("rendered PIV", plane.truth, plane.field))
        for side in 64, 202:
            truth = flow.eddies((side, side), 1, 16 / side)
            noise = ndimage.uniform_filter(add_noise(truth, 10) - truth, (2, 2, 1))
            rows.append(row("eddies, overlapping windows", truth, truth + noise))
    header = ["field", "shape", "SNR (dB)", "draft, s", "run, s", "FFT pairs", "later frame"]
    return f"""## Flow's default run

Processor time on one thread, with every automatic choice and check; volumes have 10 dB of white
noise. An FFT pair is SciPy's, of the whole array (target: 700 at 64³ × 3), so a count that does not
rise with the size is growth as N log N. A draft can be steered after the time given. A later frame
of a series is handed the choices; its time is a share of the first's.

{table(header, rows)}"""


if __name__ == "__main__":
    print(report())
