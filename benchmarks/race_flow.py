"""Flow denoising against scikit-image's TV and smoothn."""

import time

import numpy as np
from skimage.restoration import denoise_tv_chambolle

import napari_sparse as ns
from benchmarks.common import table
from benchmarks.flow import smoothn
from napari_sparse.simulate import flow
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.tuning.search import search

SHAPE = (64, 64, 64)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def chambolle(noisy, tau, steps=None):
    limits = {"eps": 0, "max_num_iter": steps} if steps else {}
    return denoise_tv_chambolle(noisy, weight=tau, channel_axis=-1, **limits)


def same_objective():
    noisy, tau = add_noise(flow.tube_and_torus(SHAPE, seed=1), 10), 0.05

    def objective(x):
        slopes = [np.diff(x, axis=a, append=x.take([-1], a)) for a in range(3)]
        variation = np.sqrt(sum(slope**2 for slope in slopes)).sum(dtype=float)
        return np.sum((x - noisy) ** 2, dtype=float) / 2 + tau * variation

    def ours(steps):
        options = {"prior": "separable", "outliers": False, "tol": 0}
        return ns.denoise_flow(noisy, tau=tau, max_iter=steps, **options).data

    goal, rows = 1.001 * objective(ours(1500)), []
    solvers = {"napari-sparse": ours, "scikit-image": lambda steps: chambolle(noisy, tau, steps)}
    for name, solve in solvers.items():
        # Neither solver's clock may include the objective, so each is rerun for more steps.
        for steps in np.geomspace(50, 1600, 11).astype(int).tolist():
            result, spent = timed(solve, steps)
            excess = 1.001 * objective(result) / goal - 1
            if excess <= 0.001 or spent > 15:
                break
        rows.append([name, 1e3 * spent / steps, steps, spent, f"{excess:.2%}"])
    return f"""Separable TV on 64³×3 at τ = {tau}, which both minimise, in float32.
Each runs until its objective is within 0.1% of the minimum, or for 15 s. Set-up is included.

{table(["solver", "ms a step", "steps", "seconds", "above the minimum"], rows)}"""


def quality():
    rows = []
    for name, make in ("tube and torus", flow.tube_and_torus), ("ABC flow", flow.abc_flow):
        truth = make((48, 48, 48), seed=1)
        noisy = add_noise(truth, 10)

        def loss(tau, truth=truth, noisy=noisy):
            return -snr(truth, chambolle(noisy, tau))

        tau, *_ = search(loss, float(np.std(noisy - truth)), factor=1.6)
        runs = {
            "scikit-image's TV, τ from the truth": timed(chambolle, noisy, tau),
            "smoothn": timed(smoothn, noisy),
            **{
                f"napari-sparse, {prior}": timed(
                    lambda prior=prior, noisy=noisy: ns.denoise_flow(noisy, prior=prior).data
                )
                for prior in ("nuclear", "smooth", "auto")
            },
        }
        rows += [[name, key, snr(truth, result), spent] for key, (result, spent) in runs.items()]
    return f"""Quality and time at 48³×3 and 10 dB. Our times include every automatic choice.
smoothn is written here from Garcia (2010), on SciPy's DCT.

{table(["phantom", "method", "SNR (dB)", "seconds"], rows, 2)}"""


def report():
    ns.denoise_flow(add_noise(flow.tube((8, 8, 8)), 10))  # Loads the kernels.
    return "\n\n".join(["## Flow against its peers", same_objective(), quality()])


if __name__ == "__main__":
    print(report())
