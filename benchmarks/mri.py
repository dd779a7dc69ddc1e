"""MRI: the three priors on radial lines, and a real eight-coil brain."""

import time

import numpy as np

import napari_sparse as ns
from benchmarks.common import picture, real_data, table
from napari_sparse.simulate import mri
from napari_sparse.simulate.ct import shepp_logan
from napari_sparse.simulate.measures import add_noise, snr

PRIORS = {"Gaussian": "tikhonov", "Laplace": "tv", "Student": "student"}


def automatic_and_best(truth, reconstruct, prior, factors=(1 / 9, 1 / 3, 3, 9)):
    """Return the SNR with the automatic τ, and the highest among multiples of it."""
    result = reconstruct(prior=prior)
    settings = result.recipe["steps"][0]["settings"]
    others = (reconstruct(**settings | {"tau": factor * result.tau}) for factor in factors)
    automatic = snr(truth, result.data)
    return automatic, max(automatic, *(snr(truth, other.data) for other in others))


def compare_priors(truth, reconstruct, **options):
    """Return a cell "automatic (best)" for each prior, and whether the ranking is as expected."""
    scores = [automatic_and_best(truth, reconstruct, p, **options) for p in PRIORS.values()]
    rising = (np.diff(scores, axis=0) > 0).all()
    return [*(f"{auto:.1f} ({best:.1f})" for auto, best in scores), "yes" if rising else "no"]


def radial_row(name, image, decibels):
    mask, kspace = mri.radial_mask(256, 35), mri.to_kspace(image)
    if decibels is None:
        decibels = 20 * np.log10(np.sqrt(np.mean(image**2)) / 1e-4)
    kspace = add_noise(kspace, decibels)

    def reconstruct(**options):
        return ns.reconstruct_mri(kspace, mask, **options)

    zero_filled = snr(mri.to_kspace(image), kspace * mask)
    return [name, f"{decibels:.0f}", zero_filled, *compare_priors(image, reconstruct)]


def real_brain():
    folder = real_data("mri-sigpy")
    if folder is None:
        return "The real brain was not measured: `NAPARI_SPARSE_DATA` is not set."
    kspace = np.load(folder / "cartesian_ksp.npy")
    hidden = (kspace[0] != 0) & (np.random.default_rng(1).random(kspace.shape[1:]) < 0.05)
    hidden[103:127, 78:102] = False
    rows = []
    for name, prior in PRIORS.items():
        start = time.perf_counter()
        result = ns.reconstruct_mri(kspace * ~hidden, prior=prior)
        elapsed = time.perf_counter() - start
        predicted = mri.to_kspace(result.extras["sensitivities"] * result.data)
        rows.append(
            [name, snr(kspace[:, hidden], predicted[:, hidden]), result.iterations, elapsed]
        )
    return f"""\
The real brain (8 coils, 230 × 180, 12.4% sampled; sigpy-mri-tutorial) has no full reference. So 5%
of its samples outside the calibration region are hidden, and predicted from the reconstruction.
Zero filling scores 0 dB, and the samples' own noise caps the score. Times include the estimation
of the coil maps and every automatic choice.

{table(["Prior", "Hidden samples, dB", "Steps", "Seconds"], rows)}"""


def report():
    rows = [
        radial_row("Brain phantom", mri.brain_phantom(), None),
        radial_row("Brain phantom", mri.brain_phantom(), 25),
        radial_row("Shepp-Logan", shepp_logan(256), None),
        radial_row("Shepp-Logan", shepp_logan(256), 25),
        radial_row("Photograph (camera)", picture("camera"), 40),
    ]
    header = ["Image", "Data SNR", "Zero-filled", *PRIORS, "Student > Laplace > Gaussian"]
    return f"""## MRI

256² images, 35 radial lines, one coil. The higher data SNR of each phantom is the noise of Bostan,
Kamilov and Unser (2012), σ = 10⁻⁴. Each cell is the SNR in dB with the automatic τ, and in brackets
the best of 1/9 to 9 times that τ. Target: on a piecewise-constant phantom, Student beats Laplace
(the paper, on its own phantom: 21.3 against 17.8 dB) and Laplace beats Gaussian.

{table(header, rows)}

{real_brain()}
"""


if __name__ == "__main__":
    print(report())
