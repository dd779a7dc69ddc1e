"""Fits a field's noise: its level, where it is stronger, and the window that correlates it."""

from dataclasses import replace

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.field import NOISELESS, Field
from napari_sparse.priors.eddies import Spectrum
from napari_sparse.tuning.intermittency import walls
from napari_sparse.tuning.noise import vectors
from napari_sparse.tuning.noise.plateau import FEWEST, Periodogram

# Of a volume or a series, planes with about this many vectors in all make the spectrum.
_ENOUGH = 40_000
# No measured plane is free of divergence: sources have at least this share of the swirls' energy.
_SOURCES = 5e-4
# The two estimates of the noise may differ by this factor without either being at fault.
_LEEWAY = 1.2


def weighted(field: Field, hint: Array | None, *, local: bool) -> Field:
    """Return the field with weights that follow a `hint` of each vector's error, and the noise."""
    weights, ndim = field.weights, len(field.steps)
    if hint is not None:
        weights = weights * hint ** (-2 * vectors.hint_exponent(field.values, weights, ndim, hint))
    if local:
        weights = weights / vectors.relative_variance(field.values, weights, ndim)
    return replace(field, weights=weights.astype(np.float32))


def with_noise(
    field: Field, overlap: float | None, noise: float | None
) -> tuple[Field, Spectrum | None]:
    """Return the field with its noise and window, found unless given, and a plane's spectrum."""
    checkpoint("Measuring the noise")
    plane, ndim = len(field.steps) == 2, len(field.steps)
    usable = field.weights * vectors.noisy_points(field.values, field.weights, ndim)
    levels, white = vectors.white_levels(field.values, field.weights, ndim)
    window, spectrum = 1 / (1 - (overlap or 0)), None
    planes = *_planes(field, usable), field.steps[-2:]
    if field.velocity and overlap is None and not white:
        calm = Periodogram(planes[0][:2], *planes[1:], robust=True)
        window = calm.best_window() if calm.count >= FEWEST else 1
    seen = Periodogram(*planes) if field.velocity and (plane or window > 1) else None
    if seen and seen.count >= FEWEST:
        spectrum = seen.spectrum(window)
        fitted = np.roll(np.sqrt(spectrum.noise), ndim - 2)
        # Blocks take the finest eddies for noise, and the spectrum takes walls for it, so each
        # bounds the other. Of noise that windows share, blocks see at least 1/window along each
        # axis, and 2/(3·window) of its power if that is all of the first sort.
        bounds = (levels * window**ndim, fitted) if window > 1 else (levels, _LEEWAY * fitted)
        levels = np.minimum(*bounds)
        if window > 1 and walls(*planes[:2], window).any():
            levels = np.minimum(levels, bounds[0] * (1.5 / window) ** (ndim / 2))
    levels = np.maximum(levels, NOISELESS)
    level = float(np.sqrt(np.mean(levels**2)))
    balance, level = levels / level, level if noise is None else max(noise, NOISELESS)
    field = replace(field, noise=level, balance=tuple(balance.tolist()), window=window)
    if not (seen and spectrum and plane):
        return field, None
    spectrum = replace(spectrum, noise=(balance * level) ** 2)
    # Noise is often strongest where the eddies are, so its weights would hide them.
    values, weights, steps = planes
    loudness = np.mean(1 / weights[weights > 0])
    even = Periodogram(values, (weights > 0) / loudness, steps)
    spectrum = even.spectrum(window, spectrum)
    spectrum.eddies[1] = np.maximum(spectrum.eddies[1], _SOURCES * spectrum.eddies[0])
    return field, spectrum


def _planes(field: Field, weights: Array) -> tuple[Array, Array]:
    """Return some of the fullest planes, with the components that lie in them first."""
    shape = (-1, *weights.shape[-2:])
    values, weights = field.values.reshape(len(field.values), *shape), weights.reshape(shape)
    total = np.count_nonzero(weights, axis=(1, 2)).cumsum()
    count = min(len(total), -(-_ENOUGH // weights[0].size))
    picked = np.unique(np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count))
    return np.roll(values[:, picked], 2 - len(field.steps), axis=0), weights[picked]
