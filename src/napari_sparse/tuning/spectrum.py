"""The self-similar Gaussian process that explains an image's power spectrum best.

Its spectrum is a power of the Laplacian's (Bostan 2016, section 4.5). Fitted through the blur, it
gives the noise, the order of the fractional Laplacian and a Wiener filter, all without a solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.optimize import minimize

from napari_sparse.core.arrays import Array
from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.tuning.noise.camera import finest_variance

WINDOW = 0.25
"""The share of each side of a crop over which it fades for the periodogram."""
_ORDERS = (0.5, 5.0)
# No PSF is known well enough to trust an image to more than 60 dB.
_LEAST_NOISE = 1e-3
# Below this many cycles per crop, the window's leakage hides the spectrum.
_SLOWEST = 2.5
_BINS = 40
# Noise that was resampled or filtered is weakest in the finest detail, by up to this factor.
_MOST_NOISE = 3.0


@dataclass(frozen=True)
class Spectrum:
    """A specimen of power ``(noise²/weight)·|ω|^(−2·order)``, seen in white noise."""

    order: float
    weight: float
    noise: float

    def damping(self, laplacian: Array) -> Array:
        """Return the ratio of noise to signal, given the eigenvalues of the negative Laplacian."""
        return np.float32(self.weight) * laplacian ** np.float32(self.order)


def laplacian(support: Support, spacing: Sequence[float]) -> Array:
    """Return the eigenvalues of the negative Laplacian."""
    return Stencil.gradient(spacing, periodic=True).symbol(support)


def taper(shape: Sequence[int], share: float) -> Array:
    """Return a window that rises smoothly over a share of each axis's length, at both ends."""
    ramps = ((np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5) / (share * n) for n in shape)
    lines = [np.sin(np.pi / 2 * ramp.clip(max=1), dtype=np.float32) ** 2 for ramp in ramps]
    return reduce(np.multiply.outer, lines)


def windowed_gram(support: Support, psf: Array, window: Array) -> Array:
    """Return |H|² as a window on the field smears it, which fills its narrow valleys."""
    padded = np.nan_to_num(support.embed(window)).astype(np.float64)
    overlap = support.inverse(np.abs(support.forward(padded)) ** 2)
    gram = np.abs(support.transfer(psf)).astype(np.float64) ** 2
    smeared = support.forward(support.inverse(gram) * overlap / overlap.flat[0])
    return np.abs(smeared).astype(np.float32)


def fit_spectrum(
    crops: Array, psf: Array, spacing: Sequence[float], order: float | None = None
) -> Spectrum:
    """Maximise Whittle's likelihood of the crops' periodogram, at a given `order` or any."""
    spread = float(np.nanstd(crops.astype(np.float64)))
    least = _LEAST_NOISE * spread
    bound = max(finest_variance(crops) ** 0.5, least)
    power, gram, symbol = _periodogram(crops / np.float32(bound or 1), psf, spacing)
    if len(power) < _BINS or not spread:
        return Spectrum(order or 1.0, (bound / spread) ** 2 if spread else 1.0, bound)
    count, power, gram, symbol = _binned(power, gram, symbol)
    # The level is taken where the blurred signal meets the noise, which decouples it from order.
    pivot = np.average(symbol, weights=count * power / (3 + power) ** 2 * (power > 2) + 1e-9)

    def cost(point: Array) -> tuple[float, Array]:
        level, slope, log_noise = point
        signal, noise = np.exp(gram + level - slope * (symbol - pivot)), np.exp(log_noise)
        model = signal + noise
        pull = count * (1 - power / model) / model
        gradient = [pull @ signal, -pull @ (signal * (symbol - pivot)), pull.sum() * noise]
        return count @ (np.log(model) + power / model), np.array(gradient)

    # Bridged gaps look like noise in the periodogram, but not to the differences.
    most = _MOST_NOISE if np.isnan(crops).mean() < 0.01 else 1.1
    noises = 2 * np.log([max(least / bound, 1 / _MOST_NOISE), most])
    bounds = [(-30, 30), (order, order) if order else _ORDERS, tuple(noises)]
    starts = ([level, order or 1.5, 0] for level in range(-4, 16, 2))
    start = min(starts, key=lambda point: cost(np.array(point))[0])
    level, slope, log_noise = minimize(cost, start, jac=True, bounds=bounds, tol=1e-11).x.tolist()
    weight = np.exp(log_noise - level - slope * pivot)
    return Spectrum(slope, float(weight.clip(1e-12, 1e12)), bound * float(np.exp(log_noise / 2)))


def _periodogram(crops: Array, psf: Array, spacing: Sequence[float]) -> list[Array]:
    """Return the power, the squared transfer and the Laplacian at the usable frequencies."""
    support = Support(crops.shape[1:])
    window = taper(support.shape, WINDOW)
    filled = support.extend(crops)
    filled -= filled.mean(axis=support.axes, keepdims=True)
    power = np.sum(np.abs(support.forward(filled * window)) ** 2, axis=0)
    power /= np.sum(np.isfinite(crops) * window**2)
    cycles = [f * n for f, n in zip(support.frequencies(), support.shape, strict=True)]
    usable = np.broadcast_to(sum(each**2 for each in cycles[-2:]) > _SLOWEST**2, np.shape(power))
    gram = windowed_gram(support, psf, window)
    return [np.asarray(each)[usable] for each in (power, gram, laplacian(support, spacing))]


def _binned(power: Array, gram: Array, symbol: Array) -> list[Array]:
    """Pool frequencies that the model treats alike: their share, mean power and mean logarithms."""
    logs = np.log(gram.clip(1e-14), dtype=np.float64), np.log(symbol.clip(1e-14), dtype=np.float64)
    row, column = (
        ((each - each.min()) / (np.ptp(each) + 1e-9) * _BINS).astype(int) for each in logs
    )
    cell = row * _BINS + column
    count = np.bincount(cell)
    used = count > 0
    means = [np.bincount(cell, each)[used] / count[used] for each in (power, *logs)]
    return [count[used] / len(cell), *means]
