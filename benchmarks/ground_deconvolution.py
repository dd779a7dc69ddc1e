"""Deconvolution on the proving ground: real images as specimens, under a flawed microscope."""

from dataclasses import replace
from functools import cache

import numpy as np
import tifffile
from scipy import ndimage

import napari_sparse as ns
from benchmarks.common import real_data, table
from benchmarks.ground import DRAWS, SEEDS, Trial, summary
from napari_sparse.operators.convolution import Blur, Support
from napari_sparse.simulate.deconvolution import specimen
from napari_sparse.simulate.fluorescence import FluorescenceMicroscope

SIDE, RIM, AWAY = 160, 8, 12
STACK = FluorescenceMicroscope((0.25, 0.1, 0.1))
FLAWS = {
    "4 hot and 4 dead pixels": {"hot_pixels": 4, "dead_pixels": 4},
    "A dead column": {"dead_columns": 1},
    "A bead 300 times as bright": {"bead": 300},
    "A border of zeros": {"border": 6},
    "Astigmatism and coma of 0.1 waves": {"astigmatism": 0.1, "coma": 0.1},
}


@cache
def real_stacks():
    """Return sharp real stacks, or none without `NAPARI_SPARSE_DATA`."""
    if None in (folders := [real_data(f"fluo-{n}") for n in ("sdeconv", "neubias", "deconwolf")]):
        return []
    files = "pollen.tif", "xyzc_16bit__dna_conf_wf.tif", "deconwolf_50_steps.tif"
    pollen, nucleus, dapi = (tifffile.imread(a / b) for a, b in zip(folders, files, strict=True))
    worm = tifffile.imread(folders[0] / "celegans.tif")[None, 3:-3, 3:-3] - 430
    stacks = pollen, nucleus[15:31, 0, 20:110, 10:115], dapi[12:26, 40:] - dapi.min(), worm
    # Their own noise is not part of a specimen.
    return [ndimage.gaussian_filter(each.astype(np.float32), 0.5) for each in stacks]


def draw_specimen(rng, shape):
    """Return a part of a real stack, mirrored out to `shape`; without real data, a phantom."""
    if not (stacks := [each for each in real_stacks() if len(each) > 1 or len(shape) == 2]):
        return specimen(shape, rng.integers(2**31))
    scene = stacks[rng.integers(len(stacks))]
    if len(shape) == 2:
        scene = scene[rng.integers(len(scene)) :][:3].mean(axis=0)
    else:
        scene = np.pad(scene[: shape[0] - 8], ((4, 16), (0, 0), (0, 0)))[: shape[0]]
    scene = np.rot90(scene, rng.integers(4), (-2, -1))
    scene = np.pad(
        scene, [(0, max(n - m, 0)) for n, m in zip(shape, scene.shape, strict=True)], "reflect"
    )
    corner = rng.integers(np.subtract(scene.shape, shape) + 1)
    return scene[tuple(map(slice, corner, corner + shape))]


def draw_scene(seed):
    """Return a microscope, a thin specimen and its photons."""
    rng = np.random.default_rng(seed)
    microscope = FluorescenceMicroscope((rng.uniform(0.05, 0.1),) * 2, gain=rng.uniform(1, 4))
    return microscope, draw_specimen(rng, (SIDE, SIDE)), 30 * (1000 / 30) ** rng.random()


def solve(microscope, recording, **options):
    """Return the default result, for the nominal optics."""
    optics = {name: getattr(microscope, name) for name in ("spacing", "na", "wavelength")}
    optics |= {"immersion_index": microscope.immersion_index}
    return ns.deconvolve(recording.image, **optics | options)


def snr(recording, estimate, where=...):
    truth = recording.truth[where].astype(float)
    return 10 * np.log10(np.sum((truth - 100) ** 2) / np.sum((estimate[where] - truth) ** 2))


def richardson_lucy(recording, psf, places):
    """Return the best SNR in each place, over the steps, with the true offset and a margin."""
    support = Support.around(recording.image.shape, psf)
    # A stack's PSF reaches all planes, and is scaled so that they share a point's light.
    psf = psf / (psf.sum(axis=(1, 2)).max() * len(recording.image) if psf.ndim == 3 else 1)
    blur, data = Blur(support, [psf]), (recording.image - np.float32(100)).clip(0)
    x, best = np.full(support.shape, data.mean()), np.full(len(places), -np.inf)
    seen, patience = blur.adjoint(np.ones_like(data)).clip(0.01), 10
    for step in range(1000):
        x = (x + x * blur.adjoint(data / blur.forward(x).clip(1e-6) - 1) / seen).clip(1e-12)
        scores = [snr(recording, support.crop(x) + 100, where) for where in places]
        patience = 1.2 * step + 10 if np.any(scores > best) else patience
        best = np.maximum(best, scores)
        if step > patience:
            break
    return best


def leads(microscope, recording, psf=None):
    """Return the lead over Richardson-Lucy with and without the rim, and the result."""
    result, places = solve(microscope, recording), [..., np.s_[..., RIM:-RIM, RIM:-RIM]]
    ours = [snr(recording, result.data, where) for where in places]
    if psf is None:
        psf = ns.psf.widefield((65, 65), microscope.spacing, microscope.na, microscope.wavelength)
    return ours - richardson_lucy(recording, psf, places), result


def against_richardson_lucy(seeds):
    rows = []
    planes = [
        leads(m, m.record(x, n, seed=seed))[0] for seed in seeds for m, x, n in [draw_scene(seed)]
    ]
    stacks, psf = [], ns.psf.widefield((47, 65, 65), STACK.spacing, STACK.na, STACK.wavelength)
    for seed in seeds[:4]:
        rng = np.random.default_rng(seed)
        recording = STACK.record(
            draw_specimen(rng, (24, 96, 96)), 30 * 33 ** rng.random(), seed=seed
        )
        stacks.append(leads(STACK, recording, psf)[0])
    for name, found in ("128²", planes), ("24 × 64²", stacks):
        rows.append([name, len(found), *np.mean(found, axis=0), *np.min(found, axis=0)])
    header = ["Field", "Scenes", "Mean lead", "Without the rim", "Least lead", "Without the rim"]
    return f"""The lead in dB over Richardson-Lucy, which has the true offset, an unknown margin and
its steps tuned on the truth, at 30 to 1,000 photons. Targets: 0.8 on average, and never below −0.1.

{table(header, rows, 2)}"""


def flaws(seeds):
    costs, trials = {}, []
    for seed in seeds:
        microscope, scene, photons = draw_scene(seed)
        clean = microscope.record(scene, photons, seed=seed)
        plain = solve(microscope, clean)
        trials.append(Trial(0.0, bool(plain.warnings)))
        cases = {name: (flaw, {}) for name, flaw in FLAWS.items()}
        for name, factor in ("wide", 1.15), ("narrow", 0.85):
            cases[f"A PSF 15% too {name}"] = {}, {"wavelength": microscope.wavelength * factor}
        cases["Pixels stated 1.6 times too small"] = {}, {"spacing": microscope.spacing[0] / 1.6}
        for name, (flaw, options) in cases.items():
            recording = replace(microscope, **flaw).record(scene, photons, seed=seed)
            result = solve(microscope, recording, **options)
            far = ~ndimage.maximum_filter(recording.flawed, 2 * AWAY + 1)
            cost = snr(clean, plain.data, far) - snr(recording, result.data, far)
            costs.setdefault(name, []).append(cost)
            trials.append(Trial(cost, bool(result.warnings)))
    microscope, scene, photons = draw_scene(seeds[0])
    draws = (microscope.record(scene, photons, seed=seed) for seed in SEEDS[:DRAWS])
    spread = np.ptp([snr(each, solve(microscope, each).data) for each in draws])
    rows = [[name, np.median(found), max(found)] for name, found in costs.items()]
    return f"""What a flaw costs in dB, over {AWAY} pixels away from it, in {len(seeds)} scenes.
Target: at most 1 dB. The last row is a user's mistake, which calls for a warning.

{table(["Flaw", "Median", "Worst"], rows, 2)}

{summary(trials, unit="dB lost", good=1, gross=3, spread=f"{spread:.2f} dB")}"""


def stack_flaws(seed):
    rng, scene = np.random.default_rng(seed), np.zeros((32, 96, 96), np.float32)
    places = [(z, y, x) for y in (28, 48, 68) for x in (28, 48, 68) for z in [rng.integers(5, 27)]]
    scene[tuple(np.transpose(places))] = 1
    scene = ndimage.gaussian_filter(scene, (0.8, 2, 2))
    deep = {"sample_index": 1.36, "depth": 5.0}
    cases = {
        "None": ({}, {}),
        "Oil into a sample of index 1.36, stated": (deep, deep),
        "Spherical aberration of 0.25 waves": ({"spherical": 0.25}, {}),
        "Bleaching by 30%, flicker of 3%": ({"bleaching": 0.3, "flicker": 0.03}, {}),
    }
    rows = []
    for name, (flaw, options) in cases.items():
        recording = replace(STACK, **flaw).record(scene, 300, seed=seed)
        result = solve(STACK, recording, **options).data
        boxes = [np.s_[max(z - 6, 0) : z + 7, y - 26 : y - 6, x - 26 : x - 6] for z, y, x in places]
        sums = [100 * np.sum(result[at] - 100) / np.sum(recording.truth[at] - 100) for at in boxes]
        rows.append([name, snr(recording, result), min(sums), max(sums)])
    return f"""Nine objects at random depths in a stack of 32 × 64². Targets with depth: sums within
5% of the truth, and an SNR within 2 dB of that without a flaw.

{table(["Flaw", "SNR (dB)", "Least sum (%)", "Largest sum (%)"], rows)}"""


def report(seeds=SEEDS):
    source = "parts of real images" if real_stacks() else "phantoms, since there are no real data"
    return f"""## Deconvolution on the proving ground

The specimens are {source}. `FluorescenceMicroscope` records them, and the
defaults are told only the nominal optics. The method's constants were fitted on other draws from
the same real images, so only the microscope, the cuts and the noise are new to it.

{against_richardson_lucy(seeds[:24])}

{flaws(seeds[:8])}

{stack_flaws(seeds[0])}"""


if __name__ == "__main__":
    print(report())
