"""Noise at a given signal-to-noise ratio, and the ratio itself."""

import numpy as np

from napari_sparse.core.arrays import Array


def add_noise(clean: Array, decibels: float, seed: int = 0, *, centred: bool = False) -> Array:
    """Add white Gaussian noise, complex for complex data, at an SNR in dB.

    The signal's power is its mean square, or with `centred` its variance, as in a blurred SNR.
    """
    rng = np.random.default_rng(seed)
    power = np.var(clean) if centred else np.mean(np.abs(clean) ** 2)
    noise: Array = rng.standard_normal(clean.shape)
    if np.iscomplexobj(clean):
        noise = (noise + 1j * rng.standard_normal(clean.shape)) / 2**0.5
    noisy = clean + noise * np.sqrt(power) * 10 ** (-decibels / 20)
    return noisy.astype(np.complex64 if np.iscomplexobj(clean) else np.float32)


def snr(truth: Array, estimate: Array) -> float:
    """Return ``10·log10(‖truth‖² / ‖truth − estimate‖²)``."""
    power = np.sum(np.abs(truth) ** 2, dtype=np.float64)
    return float(10 * np.log10(power / np.sum(np.abs(truth - estimate) ** 2, dtype=np.float64)))
