"""The Gaussian, Laplace and Student estimators on each kind of sparse stochastic process."""

import numpy as np
import scipy.sparse

import napari_sparse as ns
from benchmarks.common import table
from benchmarks.mri import PRIORS, automatic_and_best
from napari_sparse.simulate import processes
from napari_sparse.simulate.measures import snr

NAMES = "Gaussian", "Laplace", "Compound Poisson", "α-stable"
SEEDS = range(2)
# The noise is as large as a typical step, which for a compound-Poisson process is a typical jump.
NOISE = {"gaussian": 1.0, "laplace": 1.0, "poisson": 0.5, "stable": 2.0}


def levy_process(kind, seed):
    return processes.inverse_derivative(processes.innovation(kind, 2000, seed=seed))


def self_similar_field(kind, seed):
    innovations = processes.innovation(kind, (64, 64), seed=seed)
    return processes.inverse_fractional_laplacian(innovations, 1.5)


def gains(signal, noise, seed):
    """Return each prior's gain in SNR over the noisy signal: automatic, and best."""
    noisy = signal + noise * np.random.default_rng(100 + seed).standard_normal(signal.shape)

    def denoise(**options):
        return ns.reconstruct_linear(noisy, scipy.sparse.eye_array(signal.size), **options)

    factors = 1 / 4, 1 / 2, 2, 4
    scores = [automatic_and_best(signal, denoise, prior, factors) for prior in PRIORS.values()]
    return np.array(scores) - snr(signal, noisy)


def rows(process, noise_factor):
    for name, kind in zip(NAMES, processes.KINDS, strict=True):
        noise = noise_factor * NOISE[kind]
        mean = np.mean([gains(process(kind, seed), noise, seed) for seed in SEEDS], axis=0)
        winner = ", ".join(np.array(list(PRIORS))[mean[:, 1] > mean[:, 1].max() - 0.1])
        yield [name, f"{noise:g}", *(f"{auto:.1f} ({best:.1f})" for auto, best in mean), winner]


def report():
    header = ["Innovation", "Noise σ", *PRIORS, "Best, within 0.1 dB"]
    return f"""## Sparse stochastic processes

Denoising by `reconstruct_linear` with the identity as the operator. Each cell is the gain in SNR in
dB, averaged over {len(SEEDS)} realisations, with the automatic τ and in brackets the best of
1/4 to 4 times that τ. The compound-Poisson rate is 0.05 and α is 1.2.

Lévy processes of 2,000 samples, whose increments are what the priors act on:

{table(header, rows(levy_process, 1))}

64² fields whitened by the fractional Laplacian of order 1.5, for which the gradient is only an
approximate whitening operator:

{table(header, rows(self_similar_field, 0.5))}
"""


if __name__ == "__main__":
    print(report())
