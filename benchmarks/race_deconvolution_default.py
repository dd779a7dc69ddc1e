"""Whole default runs of deconvolution, beside the usual runs of Richardson-Lucy in two peers."""

import time
from importlib.util import find_spec

import numpy as np
import scipy.fft
import tifffile
from skimage import restoration

import napari_sparse as ns
from benchmarks.common import fft_pair, real_data, table
from benchmarks.deconvolution import DAPI
from benchmarks.ground_deconvolution import RIM, STACK, draw_specimen, snr
from napari_sparse.methods.deconvolution import METHOD
from napari_sparse.methods.series import shared_choices
from napari_sparse.simulate.fluorescence import FluorescenceMicroscope

STEPS, OFFSET = 30, 100
INSIDE = np.s_[..., RIM:-RIM, RIM:-RIM]


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def ours(image, options, previous=None):
    """Return a finished run, its result, the time before its first step, and the whole time."""
    settings = METHOD.settings(**options)
    run, choices = timed(METHOD.start, image, settings, {})
    if previous:
        choices += timed(run.warm_start, previous)[1]
    result, rest = timed(lambda: METHOD.result(run.solve(settings.max_iter), settings))
    return run, result, choices, choices + rest


def peers(image, optics):
    """Yield each peer's name, result and time."""
    shape = [min(n - 1, 64) | 1 for n in image.shape]
    psf, counts = ns.psf.widefield(shape, **optics), (image - np.float32(OFFSET)).clip(0)
    solvers = {"scikit-image": lambda: restoration.richardson_lucy(counts, psf, STEPS, clip=False)}
    if image.ndim == 3 and find_spec("RedLionfishDeconv"):
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as red_lionfish

        solvers["RedLionfish"] = lambda: red_lionfish(counts, psf, niter=STEPS, method="cpu")
    for name, solve in solvers.items():
        with scipy.fft.set_workers(-1):
            estimate, spent = timed(solve)
        yield name, estimate + OFFSET, spent


def cases():
    """Yield a name, two frames, the optics and the first frame's recording, if it is simulated."""
    plane = FluorescenceMicroscope()
    for microscope, shape in (plane, (160, 160)), (plane, (1056, 1056)), (STACK, (24, 160, 160)):
        scene = draw_specimen(np.random.default_rng(9000), shape)
        first = microscope.record(scene, seed=9000)
        later = microscope.record(np.roll(scene, 1, -1), seed=9001)
        names = "spacing", "na", "wavelength", "immersion_index"
        optics = {name: getattr(microscope, name) for name in names}
        yield "×".join(map(str, first.image.shape)), first.image, later.image, optics, first
    if folder := real_data("fluo-deconwolf"):
        nucleus = tifffile.imread(folder / "dapi_001.tif")
        first, later = (
            np.pad(nucleus, ((0, 0), (0, 55), (k, 155 - k)), "symmetric") for k in (0, 1)
        )
        yield "DAPI nucleus, mirrored to 40×256×256", first, later, DAPI, None


def report():
    runs, shares = [], []
    for name, image, later, optics, recording in cases():
        # This loads the kernels.
        ours(image[..., :96, :96], optics)
        pair, (run, result, choices, whole) = fft_pair(image.shape), ours(image, optics)
        for solver, estimate, spent in ("Defaults", result.data, whole), *peers(image, optics):
            quality = snr(recording, estimate, INSIDE) if recording else ""
            runs.append([name, solver, spent, round(spent / pair), quality])
        shared = optics | shared_choices(METHOD, result.recipe["steps"][0])
        cold, warm = (ours(later, shared, previous) for previous in (None, run))
        parts = choices, cold[2], cold[3], warm[3]
        shares.append([name, result.iterations, *(f"{each / whole:.0%}" for each in parts)])
    header = ["Image", "Steps", "Before the first step", "The same in a later frame"]
    return f"""## Deconvolution's default run

Whole runs on all cores, from the optics to the checked result. The peers take {STEPS} steps of
Richardson-Lucy, and are given a PSF and the simulated camera's offset. The SNR leaves out a rim of
{RIM} pixels, where they ring. The target for the nucleus is 700 FFT pairs; deconwolf takes 2,200.

{table(["Image", "Solver", "Time (s)", "FFT pairs", "SNR (dB)"], runs, 2)}

Shares of the first frame's time. A later frame has moved by a pixel and is handed the choices, so
what it spends before its first step is set-up, and the rest of that column is choosing (target:
25%). It saves no more than that choosing (target: 50% of the first), unless it starts from the
frame before, as `--watch` does. The PSF is fitted on parts of a fixed size, which in a small image
are as large as the image itself.

{table([*header, "Later frame", "Started from the first"], shares)}"""


if __name__ == "__main__":
    print(report())
