"""PSNR, SSIM and the spectral angle of a stack of bands, ``(bands, y, x)``."""

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from napari_sparse.core.arrays import Array


def psnr(truth: Array, estimate: Array) -> float:
    """Return the peak signal-to-noise ratio in dB, with the truth's largest value as the peak."""
    truth, estimate = _pair(truth, estimate)
    with np.errstate(divide="ignore"):
        return float(peak_signal_noise_ratio(truth, estimate, data_range=np.abs(truth).max()))


def ssim(truth: Array, estimate: Array) -> float:
    """Return the structural similarity, averaged over the bands, with the same peak."""
    truth, estimate = _pair(truth, estimate)
    peak = np.abs(truth).max()
    return float(structural_similarity(truth, estimate, data_range=peak, channel_axis=0))


def spectral_angle(truth: Array, estimate: Array) -> float:
    """Return the mean angle between the two spectra of a pixel, in degrees.

    Pixels that are black in the truth have no spectrum, and are left out. One that is black only
    in the estimate counts as 90°.
    """
    truth, estimate = _pair(truth, estimate)
    lit = truth.any(axis=0)
    a, b = truth[:, lit], estimate[:, lit]
    lengths = np.linalg.norm(a, axis=0) * np.linalg.norm(b, axis=0)
    cosines = (a * b).sum(axis=0) / np.where(lengths > 0, lengths, 1)
    return float(np.degrees(np.arccos(cosines.clip(-1, 1))).mean())


def _pair(truth: Array, estimate: Array) -> tuple[Array, Array]:
    truth, estimate = np.asarray(truth, np.float64), np.asarray(estimate, np.float64)
    if truth.shape != estimate.shape or truth.ndim != 3:
        raise ValueError(
            f"Give two stacks (bands, y, x) of one shape, not {truth.shape} and {estimate.shape}."
        )
    if not truth.any():
        raise ValueError("The truth is all zero, so there is nothing to measure against.")
    return truth, estimate
