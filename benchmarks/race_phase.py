"""Phase retrieval against waveorder, and against the published algorithm in plain NumPy."""

import time

import numpy as np

import napari_sparse as ns
from benchmarks.common import fft_pair, picture, seconds, table
from benchmarks.phase import OPTICS, PLAIN, score, start
from napari_sparse.methods.phase import METHOD
from napari_sparse.methods.series import shared_choices
from napari_sparse.simulate.bright_field import BrightField
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import defocus_stack, dish, round_cell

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


def shares(stack, optics):
    """Return the times of a default run's callbacks, and the cost of its repeat and of a follower.

    The repeat is given every choice of the recipe. A later frame is given those of the series.
    """
    times = [time.perf_counter()]
    first = ns.retrieve_phase(stack, **optics, callback=lambda _: times.append(time.perf_counter()))
    times.append(time.perf_counter())
    step, costs = first.recipe["steps"][0], []
    for options in step["settings"], {**optics, **shared_choices(METHOD, step)}:
        begin = time.perf_counter()
        ns.retrieve_phase(stack, **options)
        costs.append((time.perf_counter() - begin) / (times[-1] - times[0]))
    return np.array(times) - times[0], *costs


def default_run():
    """Time the default on cells in partially coherent light, tiled up from a small dish."""
    scope = BrightField(oversampling=1, margin=16, drift=1)
    light = scope.light(dish((264, 264), 0.5, lambda rng: round_cell(20, 3, rng))[0])
    small, stack, large = (scope.expose(np.tile(light, (1, n, n))) for n in (1, 4, 8))
    ns.retrieve_phase(small, **scope.optics)
    (times, repeat, later), pair = shares(stack, scope.optics), fft_pair((1024, 1024))
    _, small_repeat, small_later = shares(small, scope.optics)
    settings = METHOD.settings.create(scope.optics)
    draft = timed(lambda: METHOD.draft(large[:, :2048, :2048], settings, {}).solve(1))[1]
    rows = [
        ["First image (FFT pairs)", "≤ 30", round(times[1] / pair)],
        ["A step while τ is steered (FFT pairs)", "≤ 2.5", np.median(np.diff(times[2:-1])) / pair],
        ["Whole default run (s)", "", times[-1]],
        ["Whole default run (FFT pairs)", "≤ 3000", round(times[-1] / pair)],
        ["The choices, as a share of it", "≤ 0.25", 1 - repeat],
        ["A later frame of a series, as a share of the first", "≤ 0.5", later],
        ["The choices, on planes of 232²", "≤ 0.25", 1 - small_repeat],
        ["A later frame, on planes of 232²", "≤ 0.5", small_later],
        ["τ is live on a draft of 2048² (s)", "≤ 1.5", draft],
    ]
    return table(["Five 1024² planes of cells", "Target", "Measured"], rows, digits=2)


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

{default_run()}

The choices are the drift, the edges, the condenser, the focus, the prior and τ. They cost about the
same at any size. A later frame saves most of them, but its cells have moved, so it needs the whole
fit: its share cannot fall below one less the choices' share.
"""


if __name__ == "__main__":
    print(report())
