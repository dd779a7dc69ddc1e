"""The memory of a batch as its series grows, and deconvolution in tiles against the whole."""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import tifffile

import napari_sparse as ns
from benchmarks.common import picture, table
from napari_sparse.batch.plan import Plan
from napari_sparse.cli import main
from napari_sparse.io.recipes import load_recipe

SIDE = 512
VOLUME = (16, 256, 256)
SPACING = (0.3, 0.1, 0.1)


def peak_megabytes():
    """Return this process's own peak. Linux lets `ru_maxrss` inherit the parent's."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 976.6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measured(words):
    start = time.perf_counter()
    if main([*map(str, words), "--quiet"]):
        raise RuntimeError(f"The command failed: {words}")
    return peak_megabytes(), time.perf_counter() - start


def command(*words):
    """Run the command in a new process, and return its peak memory in MB and its time."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(measured, words).result()


def series(folder):
    curvature = scipy.ndimage.gaussian_laplace(picture("cell", SIDE), 2)
    stack = np.array([1000 * (1 - z * curvature) for z in (-2, 0, 2)])
    stack = np.random.default_rng(0).poisson(stack).astype(np.uint16)
    flags = ["--z=-2,0,2", "--wavelength=0.55", "--pixel-size=0.25", "--tau=0.01"]
    flags += ["--model=tie", "--prior=tv", "--boundary=periodic", "--background=none"]
    flags += ["--intensity=uniform", "--focus=0", "--no-align", "--no-equalize"]
    rows = []
    # The first run fills the kernel cache, since compiling takes memory of its own.
    for frames in 1, 10, 100, 500:
        source = folder / f"{frames}.tif"
        data = np.broadcast_to(stack, (frames, *stack.shape))
        layout = {"shape": data.shape, "dtype": data.dtype, "metadata": {"axes": "TZYX"}}
        planes = (plane for frame in data for plane in frame)
        tifffile.imwrite(source, planes, photometric="minisblack", **layout)
        output = folder / f"{frames}_phase.tif"
        peak, seconds = command("phase", source, *flags, "--max-iter=10", "--tol=0", "-o", output)
        rows.append([frames, (data.nbytes + output.stat().st_size) / 1e6, peak, seconds])
    return table(["Frames", "Input and output (MB)", "Peak memory (MB)", "Time (s)"], rows[1:])


def specimen(folder):
    """Write a volume of blurred, noisy nuclei and beads, and its PSF."""
    rng = np.random.default_rng(0)
    psf = ns.psf.widefield((9, 17, 17), spacing=SPACING, na=1.2, wavelength=0.52)
    nuclei = scipy.ndimage.gaussian_filter(rng.standard_normal(VOLUME), (3, 9, 9))
    truth = 10 + 150 * (nuclei > 1.3 * nuclei.std()) + 2e4 * (rng.random(VOLUME) < 1e-4)
    blurred = scipy.signal.fftconvolve(
        np.pad(truth, [(n // 2,) for n in psf.shape], "edge"), psf, "valid"
    )
    np.save(folder / "volume.npy", rng.poisson(blurred).astype(np.uint16))
    np.save(folder / "corner.npy", rng.poisson(blurred[:, :32, :32]).astype(np.uint16))
    np.save(folder / "psf.npy", psf)


def tiles(folder):
    specimen(folder)
    volume, flags = folder / "volume.npy", ["--psf", folder / "psf.npy"]
    for name in "cold.npy", "warm.npy":
        base, _ = command("deconvolve", folder / "corner.npy", *flags, "-o", folder / name)
    peak, seconds = command("deconvolve", volume, *flags, "-o", folder / "whole.npy")
    whole, step = np.load(folder / "whole.npy"), load_recipe(folder / "whole.npy").steps[0]
    rows = [["Whole", "", peak - base, seconds, f"{step.options['tau']:.3g}", "", "", ""]]
    settings = step.method.settings.create(step.options)
    limit = round(step.method.memory(VOLUME, settings, step.inputs) / 2e6)
    tiling = Plan(ns.read(volume), step.adaptive(), limit * 1e6).tiling
    seams = np.zeros(VOLUME, bool)
    for axis, core in enumerate(tiling.core):
        for cut in range(core, VOLUME[axis], core):
            np.moveaxis(seams, axis, 0)[cut - 1 : cut + 1] = True
    output = folder / "tiled.npy"
    peak, seconds = command("deconvolve", volume, *flags, f"--memory={limit}MB", "-o", output)
    error, tau = np.load(output) - whole, load_recipe(output).steps[0].options["tau"]
    errors = [np.linalg.norm(error[at]) / np.linalg.norm(whole[at]) for at in (..., seams)]
    row = [f"{len(tiling.tiles())} tiles", limit, peak - base, seconds, f"{tau:.3g}"]
    rows.append([*row, *(f"{each:.2%}" for each in errors), "1%"])
    header = ["Run", "--memory (MB)", "Used (MB)", "Time (s)", "τ", "Difference", "At the seams"]
    return table([*header, "Target"], rows)


def report():
    with tempfile.TemporaryDirectory() as name:
        return f"""## Batches and tiles

`napari-sparse phase` on a TIFF series of three-plane {SIDE}² stacks, ten TV steps each. The peak
is the resident memory of the whole process. Target: no growth with the number of frames.

{series(Path(name))}

`napari-sparse deconvolve` with its defaults on a simulated {" × ".join(map(str, VOLUME))} widefield
volume, whole and with half of the memory that it needs. "Used" is the peak beyond that of the
same command on a tiny volume. The difference from the whole result is relative, in the Euclidean
norm, over all voxels and over those that touch a cut.

{tiles(Path(name))}"""


if __name__ == "__main__":
    print(report())
