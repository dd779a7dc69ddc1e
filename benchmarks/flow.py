"""Flow denoising: the defaults against tuned rivals, the papers' protocols, real data and speed."""

import time

import numpy as np
import scipy.fft
import scipy.io
from scipy import ndimage
from scipy.optimize import minimize_scalar
from skimage.restoration import inpaint_biharmonic

import napari_sparse as ns
from benchmarks.common import real_data, seconds, table
from benchmarks.flow_papers import div_curl_table, oracle, schatten_table, wavelet_table
from napari_sparse.flow import flow_rate
from napari_sparse.methods.flow import METHOD
from napari_sparse.simulate import flow
from napari_sparse.simulate import piv as instrument
from napari_sparse.simulate.measures import add_noise, snr

VOLUME, PLANE = (32, 32, 32), (96, 96)
PHANTOMS = {
    "pipe, 3D": lambda: flow.tube(VOLUME, seed=11),
    "tube and torus, 3D": lambda: flow.tube_and_torus(VOLUME, seed=12),
    "plug flow, 2D": lambda: flow.tube(PLANE, seed=13, bluntness=50),
    "ABC flow, 3D": lambda: flow.abc_flow(VOLUME, seed=14),
    "vortices, 2D": lambda: flow.vortices(PLANE, seed=15),
    "eddies, 2D": lambda: flow.eddies(PLANE, seed=16, shortest=0.15),
}


def smoothn(field, valid=None):
    """Return Garcia's (2010) penalised least squares, with its weight by cross-validation."""
    grid, axes = field.shape[:-1], tuple(range(field.ndim - 1))
    valid = np.ones(grid, bool) if valid is None else valid
    squared = sum(np.ix_(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in grid))) ** 2
    squared = squared.astype(np.float32)[..., None]
    nearest = ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True)
    z, whole = field[tuple(nearest)], valid.all()

    def smooth(spectrum, exponent):
        gain = 1 / (1 + np.float32(10**exponent) * squared)
        return scipy.fft.idctn(gain * spectrum, axes=axes, norm="ortho", workers=-1)

    def score(exponent, spectrum):
        gain = 1 / (1 + np.float32(10**exponent) * squared)
        miss = spectrum * (1 - gain) if whole else (smooth(spectrum, exponent) - field)[valid]
        return np.mean(miss**2, dtype=float) / (1 - gain.mean(dtype=float)) ** 2

    for step in range(1, 101):
        known = np.where(valid[..., None], field, z)
        spectrum = scipy.fft.dctn(known, axes=axes, norm="ortho", workers=-1)
        if step & (step - 1) == 0:
            options = {"xatol": 0.1}
            exponent = minimize_scalar(score, bounds=(-3, 7), args=(spectrum,), options=options).x
        if whole:
            return smooth(spectrum, exponent)
        change = 1.75 * (smooth(spectrum, exponent) - z)
        z = z + change
        if np.linalg.norm(change) < 1e-3 * np.linalg.norm(z):
            break
    return z


def tuned_gaussian(truth, noisy, inside=None):
    """Return the SNR of the best Gaussian filter, normalised within `inside`."""
    inside = np.ones(truth.shape[:-1], bool) if inside is None else inside
    weights, axes = inside[..., None].astype(np.float32), range(inside.ndim)

    def loss(width):
        total, count = (
            ndimage.gaussian_filter(each, width, axes=axes)[inside]
            for each in (noisy * weights, weights)
        )
        return -snr(truth[inside], total / count)

    return -minimize_scalar(loss, bounds=(0.2, 6), options={"xatol": 0.02}).fun


def defaults():
    rows = []
    for name, make in PHANTOMS.items():
        truth = make()
        for decibels in 0, 10, 20:
            noisy = add_noise(truth, decibels, seed=decibels + 1)
            rivals = [
                oracle(truth, noisy, prior="nuclear"),
                tuned_gaussian(truth, noisy),
                snr(truth, smoothn(noisy)),
            ]
            ours = snr(truth, ns.denoise_flow(noisy).data)
            rows.append([name, decibels, *rivals, ours, ours - max(rivals)])
    margins = [row[-1] for row in rows]
    header = ["phantom", "input", "nuclear TV", "Gaussian", "smoothn", "default", "margin"]
    return f"""### Defaults

SNR in dB on phantoms of 32³ and 96² vectors that are tilted against the grid and not periodic.
Nuclear TV and the Gaussian filter are tuned on the truth; smoothn and the default never see it.

{table(header, rows)}

The margin over the best rival is {np.mean(margins):.1f} dB on average (target: 1) and \
{min(margins):.1f} dB at least (target: −0.5)."""


def mri():
    if (folder := real_data("4dflownet")) is None:
        return "4D flow MRI: the data set is not here."
    scan = ns.read(folder / "example_data.h5")
    truth, inside = ns.read(folder / "example_data_HR.h5").data[::2, ::2, ::2], scan.domain
    plain = ns.denoise_flow(scan.data, domain=inside).data
    weighted = ns.denoise_flow(
        scan.data, domain=inside, magnitude=scan.extras["magnitude"], venc=scan.metadata["venc"]
    ).data
    raw = np.where(inside[..., None], scan.data, np.nan)

    def change(field):
        before, after = (
            np.array([flow_rate(each, (z, 0, 0), (1, 0, 0)) for z in range(20, 40)])
            for each in (raw, field)
        )
        return f"{np.abs(after / before - 1).max():.2%}"

    rows = [
        ["input", snr(truth[inside], raw[inside]), ""],
        ["tuned Gaussian", tuned_gaussian(truth, scan.data, inside), ""],
        ["tuned nuclear TV", oracle(truth, scan.data, {"domain": inside}, prior="nuclear"), ""],
        ["default", snr(truth[inside], plain[inside]), change(plain)],
        ["default, with magnitude", snr(truth[inside], weighted[inside]), change(weighted)],
    ]
    return f"""4DFlowNet's simulated scan against its CFD truth, inside the vessel
(targets: 24.5 dB, and a flow rate changed by under 2%, here at worst over 20 sections).

{table(["method", "SNR (dB)", "flow rate"], rows, 2)}"""


def hidden_vectors(field, seed, *references):
    """Return the SNR of each method's prediction of 30% of the vectors, against each reference."""
    hidden = np.random.default_rng(seed).random(field.shape[:2]) < 0.3
    shown = np.where(hidden[..., None], 0, field)
    guesses = (
        smoothn(shown, ~hidden),
        inpaint_biharmonic(shown, hidden, channel_axis=-1),
        ns.denoise_flow(shown, valid=~hidden).data,
    )
    return [[snr(each[hidden], guess[hidden]) for guess in guesses] for each in references]


def piv():
    if (folder := real_data("pivlab")) is None:
        return "PIV: the data set is not here."
    cells = scipy.io.loadmat(folder / "jet.mat")
    field = np.stack([cells["v_filt"][0, 0], cells["u_filt"][0, 0]], axis=-1)
    rows = [[seed, *hidden_vectors(field, seed, field)[0]] for seed in range(4)]
    rows.append(["mean", *np.mean(rows, axis=0)[1:]])
    rendered = []
    for name, make in (
        ("shear layer", instrument.shear_layer),
        ("turbulence", instrument.turbulence),
    ):
        scenes = (instrument.measure(make(seed), seed=seed, overlap=0.75) for seed in range(4))
        measured, true = np.mean([hidden_vectors(v.field, 0, v.field, v.truth) for v in scenes], 0)
        rendered += [[name, "hidden vectors", *measured], [name, "true flow", *true]]
    methods = ["smoothn", "biharmonic", "default"]
    return f"""PIVlab's jet, first filtered frame, with 30% of the vectors hidden at random:
the SNR in dB of their prediction (target: above both rivals).

{table(["draw", *methods], rows, 2)}

That score also rewards copying the noise that a hidden vector shares with its neighbours, which an
interpolant does and the default does not. The same test on rendered particles, whose flow is known,
as the mean of four scenes at an overlap of 75%:

{table(["scene", "against", *methods], rendered, 2)}"""


def step_time(shape, **options):
    """Return the mean time of a step, the measurement of the duality gap included."""
    noisy = add_noise(flow.tube_and_torus(shape, seed=1), 10)
    settings = METHOD.settings.create({"tau": 0.05, "tol": 0, **options})
    run = METHOD.start(noisy, settings, {})
    return seconds(lambda: run.solve(8), 3) / 8


def speed():
    matrices = np.random.default_rng(0).standard_normal((64**3, 3, 3), np.float32)
    start = time.perf_counter()
    np.linalg.svd(matrices)
    svd, step = time.perf_counter() - start, step_time((64, 64, 64), prior="nuclear")
    large = step_time((24, 138, 224), prior="nuclear")
    return f"""### Speed

A nuclear-TV step on 64³×3 takes {1e3 * step:.1f} ms, which is 1/{svd / step:.0f} of \
`numpy.linalg.svd` on as many 3×3 matrices (target: 1/40). On 224×138×24 it takes \
{1e3 * large:.0f} ms."""


def report():
    real = f"### Real data\n\n{mri()}\n\n{piv()}"
    papers = schatten_table(), div_curl_table(), wavelet_table()
    return "\n\n".join(["## Flow", defaults(), real, *papers, speed()])


if __name__ == "__main__":
    print(report())
