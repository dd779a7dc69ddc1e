"""Phase retrieval against waveorder, and against the published algorithm in plain NumPy."""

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


def waveorder_row(truth, stack):
    """Time waveorder's direct solve of a thin sample, with its weight tuned on the truth."""
    try:
        import torch
        from waveorder.models import isotropic_thin_3d as thin
    except ImportError:
        return ["waveorder", "not installed", "", "", ""]
    # An aperture that passes the whole grid, and one source point: the simulation's own optics.
    aperture = 0.999 * OPTICS["wavelength"] / (2 * OPTICS["pixel_size"])
    optics = OPTICS["pixel_size"], list(OPTICS["z"]), OPTICS["wavelength"], 1.0, 1e-5, aperture
    data = torch.from_numpy(stack)

    def system():
        return thin.calculate_singular_system(
            *thin.calculate_transfer_function(truth.shape, *optics)
        )

    def invert(singular, weight):
        return thin.apply_inverse_transfer_function(data, singular, "Tikhonov", weight)[1].numpy()

    singular, set_up = timed(system)
    estimates = (invert(singular, weight).ravel() for weight in np.logspace(-12, -1, 12))
    # Its transfer function has another scale and sign, so it is granted a fitted gain.
    best = max(score(truth.ravel(), np.polyfit(x, truth.ravel(), 1)[0] * x) for x in estimates)
    step = seconds(lambda: invert(singular, 1e-4), 3)
    return ["waveorder, weight and gain tuned on the truth", 1e3 * step, 1, set_up + step, best]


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
    linear = {**same, "model": "ctf", "prior": "tikhonov"}
    direct, direct_time = timed(lambda: ns.retrieve_phase(stack, **linear))
    direct_step = 1e3 * seconds(start(stack, **linear).step)
    rows = [
        waveorder_row(truth, stack),
        ["Ours, CTF and Tikhonov", direct_step, 1, direct_time, score(truth, direct.data)],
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

`camera` at 1024² on the protocol above, 40 dB. The peers are waveorder's thin-sample model and
algorithm 6 of Bostan (2016) in plain NumPy, with float32 and threaded real FFTs. Each solver stops
by its own rule, and a whole run includes its set-up. waveorder is made for partially coherent
light, and its transfer function differs from this simulation's, so compare its time and not its
SNR.

{table(["Solver", "Step (ms)", "Steps", "Whole run (s)", "SNR (dB)"], rows, digits=2)}
"""


if __name__ == "__main__":
    print(report())
