"""Phase retrieval against waveorder, or against a plain NumPy version of the published algorithm."""

import time

import numpy as np

import napari_sparse as ns
from benchmarks.common import picture, seconds, table
from benchmarks.phase import OPTICS, PLAIN, score, start
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import defocus_stack

TAU = 0.001


def algorithm_6(stack, tau, steps=250, tol=1e-4):
    """Solve as Bostan (2016) does, in float32: μ = 10τ, stopping on a small step."""
    from scipy.fft import irfft2, rfft2

    shape, mu = stack.shape[1:], 10 * tau
    fy, fx = np.ix_(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))
    angle = np.pi * OPTICS["wavelength"] * (fy**2 + fx**2) / OPTICS["pixel_size"] ** 2
    low = 0.5 + 0.5 * np.cos(np.pi * (np.sqrt(300 * angle / (np.pi / 10)) - 0.5).clip(0, 1))
    pairs = [(1 - low, 200 * angle, stack[3] - stack[1]), (low, 1200 * angle, stack[4] - stack[0])]
    back = sum(w * h * rfft2(y) for w, h, y in pairs).astype(np.complex64)
    normal = sum(w * h**2 for w, h, _ in pairs)
    normal = (normal + 4 * mu * (np.sin(np.pi * fy) ** 2 + np.sin(np.pi * fx) ** 2)).astype("f4")
    normal[0, 0] = np.inf
    phase, slopes = np.zeros(shape, "f4"), np.zeros((2, *shape), "f4")
    multiplier = slopes.copy()
    for step in range(1, steps + 1):
        point = slopes + multiplier
        split = point * np.maximum(1 - tau / mu / (np.hypot(*point) + 1e-20), 0)
        pull = sum(np.roll(each, 1, axis) - each for axis, each in enumerate(split - multiplier))
        spectrum = (back + mu * rfft2(pull, workers=-1)) / normal
        previous, phase = phase, irfft2(spectrum, shape, workers=-1)
        slopes = np.stack([np.roll(phase, -1, axis) - phase for axis in (0, 1)])
        multiplier += slopes - split
        if np.sum((phase - previous) ** 2) < tol**2 * np.sum(phase**2):
            return phase, step
    return phase, steps


def timed(function):
    function()
    begin = time.perf_counter()
    return function(), time.perf_counter() - begin


def report():
    truth = picture("camera", 1024)
    stack = add_noise(defocus_stack(truth, **OPTICS), 40)
    # Its data term counts each pair of planes twice, so the same objective has twice our τ.
    (plain, steps), plain_time = timed(lambda: algorithm_6(stack, 2 * TAU))
    same = {**OPTICS, **PLAIN, "prior": "tv", "tau": TAU}
    ours, our_time = timed(lambda: ns.retrieve_phase(stack, **same))
    default, default_time = timed(lambda: ns.retrieve_phase(stack, **OPTICS))
    our_step = 1e3 * seconds(start(stack, **same).step, 31)
    rows = [
        ["NumPy, algorithm 6", 1e3 * plain_time / steps, steps, plain_time, score(truth, plain)],
        [
            "Ours, the same model and τ",
            our_step,
            ours.iterations,
            our_time,
            score(truth, ours.data),
        ],
        ["Ours, defaults", "", default.iterations, default_time, score(truth, default.data)],
    ]
    return f"""## Race: phase

`camera` at 1024² on the protocol above, 40 dB. The peer is algorithm 6 of Bostan (2016) in plain
NumPy, with float32 and threaded real FFTs. Each solver stops by its own rule.

{table(["Solver", "Step (ms)", "Steps", "Whole run (s)", "SNR (dB)"], rows, digits=2)}
"""


if __name__ == "__main__":
    print(report())
