"""Unmixing on the protocols of tables 2 and 3 of Dogan and Oktem.

With ``--full``, the large case is run at 30 and 40 dB too, which takes three times as long.
"""

import sys
import time
from collections import defaultdict

import numpy as np
import skimage
from scipy.optimize import minimize_scalar

import napari_sparse as ns
from benchmarks.common import picture, table
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.mixing import Modes, source_symbol
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.spectral_measures import psnr, spectral_angle, ssim
from napari_sparse.simulate.unmixing import (
    EUV_SIEVE,
    VISIBLE_SIEVE,
    measure,
    painted_scene,
    solar_scene,
)
from napari_sparse.solvers.mixed import MixedStep

LINEAR = "best Tikhonov"
PATCHES, CONVOLUTIONS = "patch-dictionary", "conv-dictionary"


def balanced(cube):
    """Give all bands one mean: a sieve's kernels all sum to 1, so it cannot tell them."""
    cube = cube / cube.mean(axis=(1, 2), keepdims=True)
    return (cube / cube.max()).astype(np.float32)


def colours(name, size, bands=3):
    """Return a colour picture as bands, each a smooth blend of its blue, green and red."""
    image = getattr(skimage.data, name)()
    side = min(image.shape[:2])
    rgb = np.moveaxis(skimage.transform.resize(image[:side, :side], (size, size)), -1, 0)
    blend = np.exp(-(((np.linspace(2, 0, bands)[:, None] - np.arange(3)) / 0.7) ** 2))
    return balanced(rgb if bands == 3 else np.tensordot(blend, rgb, 1))


def linear_solver(psfs, shape):
    """Return a function that gives the best Tikhonov solution, with the truth as its guide."""
    basis = Support(shape)
    gradient, transfer = Stencil.gradient((1, 1), periodic=True).symbol(basis), basis.transfer(psfs)
    planes, volume = Modes(transfer, 1.0), Modes(transfer, gradient + source_symbol(len(psfs)))

    def best(truth, y):
        def solve(step, log_weight):
            return step.solve(np.zeros_like(truth), 10**log_weight)

        def tuned(step):
            found = minimize_scalar(
                lambda each: -psnr(truth, solve(step, each)),
                bounds=(-5, 1),
                options={"xatol": 0.03},
            )
            return solve(step, found.x)

        choices = (planes, 1.0), (planes, gradient), (volume, 1.0)
        solutions = [tuned(MixedStep(basis, *each, y)) for each in choices]
        return max(solutions, key=lambda each: psnr(truth, each))

    return best


def run(scenes, psfs, levels, priors):
    """Return PSNR, SSIM, angle and seconds for each prior and SNR, one row for each scene."""
    best_linear = linear_solver(psfs, scenes[0].shape[1:])
    for options, _ in priors.values():
        ns.unmix(scenes[0][:, :32, :32], psfs, max_iter=5, **options)
    found = defaultdict(list)
    for level in levels:
        for seed, truth in enumerate(scenes):
            y = add_noise(measure(truth, psfs), level, seed)
            estimates = {LINEAR: (best_linear(truth, y), np.nan)}
            for name, (options, _) in priors.items():
                start = time.perf_counter()
                estimate = ns.unmix(y, psfs, boundary="periodic", **options).data
                estimates[name] = estimate, time.perf_counter() - start
            for name, (x, seconds) in estimates.items():
                found[name, level].append(
                    [*(f(truth, x) for f in (psnr, ssim, spectral_angle)), seconds]
                )
    return {key: np.array(rows) for key, rows in found.items()}


def summary(found, levels, priors):
    """Return the table of mean scores, with each target beside its figure."""
    rows = []
    for name in LINEAR, *priors:
        scores = ["{:.2f} / {:.2f} / {:.1f}°".format(*found[name, db].mean(0)) for db in levels]
        if name == LINEAR:
            rows.append([name, *scores, "", "", ""])
            continue
        gains = (found[name, 20] - found[LINEAR, 20])[:, 0]
        each = ", ".join(f"{gain:+.2f}" for gain in gains)
        seconds = np.mean([found[name, db][:, 3] for db in levels])
        paper = priors[name][1]
        target = f"{paper / 20:g}" if paper else ""
        rows.append([name, *scores, f"**{gains.mean():+.2f}** ({each})", seconds, target])
    header = [f"{db} dB" for db in levels]
    gain = "Gain at 20 dB, target > 0 (each scene)"
    return table(["Prior", *header, gain, "Seconds", "Target"], rows, 2)


def small_case():
    scenes = [
        balanced(solar_scene(128)),
        colours("astronaut", 128),
        balanced(np.array([picture(name, 128) for name in ("camera", "coins", "cell")])),
    ]
    examples = [solar_scene(128, seed=seed) for seed in (1, 2, 3)]
    examples += [picture(name, 128) for name in ("coffee", "rocket", "chelsea", "clock", "brick")]
    patches = ns.train_dictionary(examples, atom_shape=(6, 6), atom_count=36)
    filters = ns.train_dictionary(examples, prior=CONVOLUTIONS, atom_shape=(12, 12), atom_count=4)
    plain = {"dictionary": filters, "gradient_penalty": 0}
    priors = {
        "tv": ({"prior": "tv"}, 20),
        "nuclear": ({"prior": "nuclear"}, None),
        "wavelet-dct": ({"prior": "wavelet-dct"}, None),
        PATCHES: ({"prior": PATCHES}, 200),
        CONVOLUTIONS: ({"prior": CONVOLUTIONS}, 20),
        "trained patches, fixed": ({"dictionary": patches, "learn": False}, 150),
        "trained patches, updated": ({"dictionary": patches}, 200),
        "trained convolutions, fixed": ({**plain, "learn": False}, 10),
        "trained convolutions, updated": (plain, 20),
        "the same with gradient penalty, fixed": ({"dictionary": filters, "learn": False}, 10),
        "the same with gradient penalty, updated": ({"dictionary": filters}, 20),
    }
    levels = 20, 30, 40
    found = run(scenes, EUV_SIEVE.psfs(), levels, priors)
    changes = []
    for fixed in [name for name in priors if name.endswith("fixed")]:
        updated = fixed.replace("fixed", "updated")
        gains = [(found[updated, db] - found[fixed, db])[:, 0].mean() for db in levels]
        changes.append([fixed.removesuffix(", fixed"), *(f"{gain:+.2f}" for gain in gains)])
    header = ["Updated less fixed, in dB (target ≥ 0)", *(f"{db} dB" for db in levels)]
    return f"{summary(found, levels, priors)}\n\n{table(header, changes)}"


def large_case(levels):
    scenes = [balanced(painted_scene(256)), colours("coffee", 256, 16)]
    examples = [balanced(painted_scene(96, seed=1)), colours("astronaut", 96, 16)]
    patches = ns.train_dictionary(examples, atom_shape=(16, 4, 4), max_iter=10)
    priors = {
        "tv": ({"prior": "tv"}, None),
        "nuclear": ({"prior": "nuclear"}, None),
        "wavelet-dct": ({"prior": "wavelet-dct"}, 17 * 60),
        "trained patches, updated": ({"dictionary": patches}, 100 * 60),
        CONVOLUTIONS: ({"prior": CONVOLUTIONS}, 35 * 60),
    }
    return summary(run(scenes, VISIBLE_SIEVE.psfs(), levels, priors), levels, priors)


def report(full=False):
    return f"""## Unmixing

A photon sieve images a periodic scene in the focal plane of each band, with white noise. Cells are
PSNR in dB / SSIM / spectral angle, averaged over the scenes, with one draw of noise each. Bands are
scaled to one mean, which this imager cannot measure. Every prior runs with its automatic τ and
coupling of sources, and its time includes those choices. The linear solution is the best of the
identity, the gradient in the plane and the gradient in three dimensions, with its weight tuned on
the truth. The target time is a twentieth of that which Dogan and Oktem give for a two-core laptop.

### 128 × 128 × 3, their table 2

The scenes are a simulated corona, `astronaut`, and three unrelated pictures. The first five priors
run with defaults. The trained dictionaries have the paper's sizes, 36 atoms of 6 × 6 and 4 of
12 × 12, and learned from other images. Each run has its own automatic τ, which is 15% higher for
updated patches than for fixed ones.

{small_case()}

### 256 × 256 × 16, their table 3

The scenes are simulated discs with smooth spectra, and `coffee` blended into 16 bands. The atoms
have the default sizes, not the paper's: 48 patches of 16 × 4 × 4, trained on other scenes, and 8
convolutional atoms of 11 × 11 on the DCT across the bands, not trained.
`python -m benchmarks.unmixing --full` adds 30 and 40 dB.

{large_case((20, 30, 40) if full else (20,))}"""


if __name__ == "__main__":
    print(report("--full" in sys.argv))
