"""Flow's default run: its time, the share of its choices, and the peers' usual runs."""

import time
from unittest.mock import patch

import numpy as np
import scipy.fft
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import table
from benchmarks.flow import smoothn
from benchmarks.ground_flow import chain
from napari_sparse.core.threads import limit_threads
from napari_sparse.methods.flow import METHOD, start
from napari_sparse.methods.series import shared_choices
from napari_sparse.simulate import flow, piv
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.tuning.noise.plateau import Periodogram


def spent(function, *arguments, repeats=1, **options):
    """Return a function's result and its least processor time."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = function(*arguments, **options)
        times.append(time.process_time() - began)
    return result, min(times)


def pair(field):
    parts, axes = np.ascontiguousarray(np.moveaxis(field, -1, 0)), range(1, field.ndim)

    def there_and_back():
        scipy.fft.irfftn(scipy.fft.rfftn(parts, axes=axes), parts.shape[1:], axes)

    return spent(there_and_back, repeats=9)[1]


def choosing(field):
    """Return the default's result, its time, and the share spent on the overlap and the blend."""
    times = []

    def timed(function):
        def call(*arguments):
            result, seconds = spent(function, *arguments)
            times.append(seconds)
            return result

        return call

    with (
        patch.object(start, "choose_blend", timed(start.choose_blend)),
        patch.object(Periodogram, "best_window", timed(Periodogram.best_window)),
    ):
        result, seconds = spent(ns.denoise_flow, field)
    return result, seconds, sum(times) / seconds


def rows(name, truth, field):
    """Return a row of our times, and a row of each method's quality and time."""
    repeats = 3 if field.size < 10**5 else 1
    draft = spent(lambda: METHOD.draft(field, METHOD.settings(), {}).step())[1]
    result, first, share = min((choosing(field) for _ in range(repeats)), key=lambda run: run[1])
    label = [name, " × ".join(map(str, field.shape))]
    times = [*label, draft, first, round(first / pair(field)), f"{share:.0%}"]
    if field.size > 10**6:
        return [*times, ""], None
    shared = shared_choices(METHOD, result.recipe["steps"][0])
    later = spent(ns.denoise_flow, field, repeats=repeats, **shared)[1] / first
    race = [*label, snr(truth, result.data), first]
    for peer in smoothn, chain:
        takes = peer is smoothn or field.ndim == 3
        estimate, seconds = spent(peer, field, repeats=repeats) if takes else (None, "")
        race += [snr(truth, estimate) if takes else "", seconds]
    return [*times, f"{later:.0%}"], race


def fields():
    for name, make in (
        ("tube and torus", flow.tube_and_torus),
        ("pipe", flow.tube),
        ("ABC flow", flow.abc_flow),
    ):
        truth = make((64,) * 3, 1)
        yield name, truth, add_noise(truth, 10)
    truth = flow.tube((138,) * 3, 1)
    yield "pipe, ten times the size", truth, add_noise(truth, 10)
    plane = piv.measure(piv.turbulence(1, 1024), 1024, 1, dropouts=8)
    yield "rendered PIV", plane.truth, plane.field
    for side in 64, 202:
        truth = flow.eddies((side, side), 1, 16 / side)
        noise = ndimage.uniform_filter(add_noise(truth, 10) - truth, (2, 2, 1))
        yield "eddies, overlapping windows", truth, truth + noise


def report():
    with limit_threads(1):
        for shape in (40, 40), (28, 28, 28):
            ns.denoise_flow(add_noise(flow.tube(shape), 10))  # Loads the kernels.
        times, races = zip(*(rows(*each) for each in fields()), strict=True)
    own = ["draft, s", "run, s", "FFT pairs", "choices", "later frame"]
    peers = [f"{name}, {unit}" for name in ("default", "smoothn", "chain") for unit in ("dB", "s")]
    return f"""## Flow's default run

Processor time on one thread, with every automatic choice and check; volumes have 10 dB of white
noise. An FFT pair is SciPy's, of the whole array (target: 700 at 64³ × 3), so a count that does not
rise with the size is growth as N log N. A draft can be steered after the time given.

{table(["field", "shape", *own], times, 2)}

The choices (target: at most 25% of the run) are the overlap and the blend. They are all that a
later frame of a series is spared, so its share of the first's time is about 100% less theirs, and
no run can meet both this target and that of 50% for a later frame. The rest belongs to each frame:
its outliers, its noise, where its eddies are, the solve and the expected error.

Beside the peers' usual runs, in SNR and seconds. smoothn is written here from Garcia (2010), and
the chain is OpenPIV's median test, local-mean filling and robust smoothn, which takes only planes.
Neither estimates an error.

{table(["field", "shape", *peers], [each for each in races if each], 2)}"""


if __name__ == "__main__":
    print(report())
