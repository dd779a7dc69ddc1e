"""The constants of the default deconvolution, each against its neighbours.

Run ``python -m benchmarks.fit_deconvolution`` after a change of the model. It uses seeds that the
proving ground does not, and prints the mean change of the SNR: a constant is right if halving and
doubling it both lose, or gain only what another kind of scene loses.
"""

from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks.common import table
from benchmarks.ground_deconvolution import STACK, draw_scene, draw_specimen, snr, solve
from napari_sparse.methods.deconvolution import first_tau, psf_fit
from napari_sparse.priors import adaptive

CONSTANTS = {
    adaptive: ("_SLOPE", "_WINDOW", "_AXIAL_WINDOW", "_AXIAL", "_LEAST_DETERMINED"),
    first_tau: ("_TAU_PER_ORDER",),
    psf_fit: ("_PRIOR_ERROR", "_MODEL_ERROR", "_COMPLEXITY"),
}


def scenes(planes=12, stacks=3):
    """Return recordings by kind, each with its microscope and its options."""
    kinds = {"Planes": [], "PSF 15% wide": [], "PSF 15% narrow": [], "Beads": [], "Stacks": []}
    for seed in range(planes):
        microscope, scene, photons = draw_scene(seed)
        recording = microscope.record(scene, photons, seed=seed)
        for kind, factor in zip(kinds, (1, 1.15, 0.85), strict=False):
            kinds[kind].append(
                (microscope, recording, {"wavelength": factor * microscope.wavelength})
            )
    for seed in range(planes // 3):
        microscope, scene, photons = draw_scene(seed)
        points = np.random.default_rng(seed).random(scene.shape) < 0.001 * 3**seed
        beads = microscope.record(ndimage.gaussian_filter(1.0 * points, 0.6), photons, seed=seed)
        kinds["Beads"].append((microscope, beads, {}))
    for seed in range(stacks):
        scene = draw_specimen(np.random.default_rng(seed), (24, 96, 96))
        kinds["Stacks"].append((STACK, STACK.record(scene, 30 * 5**seed, seed=seed), {}))
    return kinds


def scores(kinds):
    def mean(cases):
        return np.mean([snr(each, solve(m, each, **options).data) for m, each, options in cases])

    return np.array([mean(cases) for cases in kinds.values()])


def report(**counts):
    kinds, rows = scenes(**counts), []
    present = scores(kinds)
    for module, names in CONSTANTS.items():
        for name in names:
            for factor in 0.5, 2:
                old = getattr(module, name)
                new = (
                    {k: factor * v for k, v in old.items()}
                    if isinstance(old, dict)
                    else factor * old
                )
                with patch.object(module, name, new):
                    rows.append([name, f"× {factor}", *(scores(kinds) - present)])
    return table(["Constant", "Change", *kinds], rows, 2)


if __name__ == "__main__":
    print(report())
