"""The protocols of the flow papers, on phantoms like theirs. `benchmarks.flow` reports them."""

import numpy as np

import napari_sparse as ns
from benchmarks.common import table
from napari_sparse.methods.flow import METHOD
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.leray import project_periodic
from napari_sparse.operators.meyer import MeyerFrame
from napari_sparse.simulate import flow
from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.tuning.search import search

VOLUME = (28, 28, 28)
BAND_LIMIT = 0.25


def oracle(truth, noisy, inputs=None, *, start=None, **options):
    """Return the SNR of a prior at the τ that is best for this truth."""
    settings = METHOD.settings.create({"tau": 1, "outliers": False, **options})
    run = METHOD.start(noisy, settings, inputs or {})
    inside = (inputs or {}).get("domain", ...)
    found = []

    def loss(tau):
        run.tau = tau
        found.append(snr(truth[inside], run.solve(500).estimate[inside]))
        return -found[-1]

    loss(search(loss, start or float(np.std((noisy - truth)[inside])), factor=1.6)[0])
    return max(found)


def schatten_table():
    phantoms = {
        "tube": flow.tube(VOLUME),
        "tube and torus": flow.tube_and_torus(VOLUME),
        "curved vessel": flow.ring(VOLUME, seed=3),
    }
    priors, rows = ["div-curl", "separable", "frobenius", "spectral", "nuclear"], []
    for name, truth in phantoms.items():
        for decibels in 0, 10, 20, 30:
            noisy = add_noise(truth, decibels)
            scores = [oracle(truth, noisy, prior=p, boundary="periodic") for p in priors]
            rows.append([name, decibels, *scores])
    return f"""### Bostan 2016, table 6.1

SNR in dB at 28³, with periodic edges, at most 500 steps and τ tuned on the truth. There, separable
TV leads on the tube, which follows the axes, and nuclear TV on the other flows.

{table(["phantom", "input", *priors], rows)}"""


def div_curl_table():
    truth, rows = flow.tube_and_torus(VOLUME), []
    for decibels, published in (0, "12.9, 8.6"), (10, "10.1, 3.8"):
        noisy = add_noise(truth, decibels)
        gains = [
            max(
                oracle(truth, noisy, prior=prior, div_weight=w, start=start) for w in (0.5, 1, 2, 4)
            )
            - decibels
            for prior, start in (("div-curl", None), ("div-curl-quadratic", 0.2))
        ]
        rows.append([decibels, *gains, published])
    return f"""### Bostan, Tafti and Unser 2012, table 2

Gain in dB on the tube and torus, with both weights tuned on the truth.

{table(["input", "L1", "quadratic", "published, on their phantom"], rows)}"""


def wavelet_table():
    rows, worst = [], np.zeros(2)
    for name, phantom in ("circle", flow.ring((128, 128))), ("torus", flow.ring((64, 64, 64))):
        basis, steps = Periodic(phantom.shape[:-1]), (1,) * phantom.shape[-1]
        band = basis.squared_frequency() < BAND_LIMIT**2
        clean = project_periodic(basis.filter(np.moveaxis(phantom, -1, 0), band), steps)
        truth, frame = np.moveaxis(clean, 0, -1), MeyerFrame(basis, steps, 3)
        for decibels in 0, 10, 20:
            filtered = basis.filter(add_noise(clean, decibels), band)
            noisy, options = (
                np.moveaxis(filtered, 0, -1),
                {"boundary": "periodic", "outliers": False},
            )
            leray = ns.denoise_flow(noisy, prior="leray", **options).data
            scores = (
                snr(truth, leray),
                _one_threshold(frame, clean, project_periodic(filtered, steps)),
                oracle(truth, noisy, prior="wavelet", start=4 * np.std(noisy - truth), **options),
            )
            rows.append([name, decibels, *(score - decibels for score in scores)])
        output = ns.denoise_flow(noisy, prior="wavelet", tau=0.05, **options).data
        spectra = basis.forward(np.moveaxis(output, -1, 0))
        leak = sum(f * part for f, part in zip(basis.frequencies(), spectra, strict=True))
        energy = np.sum(frame.forward(filtered) ** 2, dtype=float) / np.sum(
            filtered**2, dtype=float
        )
        worst = np.maximum(worst, [abs(energy - 1), np.linalg.norm(leak) / np.linalg.norm(spectra)])
    return f"""### Bostan 2016, section 7.6

Gain in dB on band-limited phantoms of 128² and 64³, after a low-pass filter, with three scales and
the threshold tuned on the truth. The bi-orthogonal wavelets of that section are not compared.

{table(["phantom", "input", "Leray", "one threshold", "scale-adapted"], rows)}

The frame changes the energy by {worst[0]:.0e} of it, and the output's relative divergence is \
{worst[1]:.0e} (targets: rounding)."""


def _one_threshold(frame, clean, projected):
    coefficients = frame.forward(projected)

    def loss(tau):
        removed = coefficients.clip(-tau, tau)
        removed[-1] = 0
        return -snr(clean, project_periodic(projected - frame.adjoint(removed), (1,) * len(clean)))

    return -search(loss, float(np.std(projected - clean)), factor=1.6)[1]
