"""Fits a field's noise: its level, where it is stronger, and the window that correlates it."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.field import NOISELESS, Field
from napari_sparse.priors.eddies import Spectrum
from napari_sparse.solvers.cg import conjugate_gradient
from napari_sparse.tuning.intermittency import walls
from napari_sparse.tuning.noise import vectors
from napari_sparse.tuning.noise.plateau import FEWEST, Periodogram

# Of a volume or a series, planes with about this many vectors in all make the spectrum.
_ENOUGH = 40_000
# No measured plane is free of divergence: sources have at least this share of the swirls' energy.
_SOURCES = 5e-4
# The two estimates of the noise may differ by this factor without either being at fault.
_LEEWAY = 1.2
# Narrow gaps are bridged from this many for each vector. A few are better left, since they keep
# the doubtful vectors beside them out of the spectrum.
_SCATTERED, _BRIDGE_STEPS = 0.2, 20


def with_hint(field: Field, hint: Array) -> Field:
    """Return the field with weights that follow a `hint` of each vector's error."""
    exponent = vectors.hint_exponent(field.values, field.weights, len(field.steps), hint)
    return replace(field, weights=(field.weights * hint ** (-2 * exponent)).astype(np.float32))


def with_noise(
    field: Field, overlap: float | None, noise: float | None, *, local: bool = False
) -> tuple[Field, Spectrum | None]:
    """Return the field with its noise and window, found unless given, and a plane's spectrum.

    With `local`, its weights follow the noise around each vector.
    """
    checkpoint("Measuring the noise")
    plane, ndim = len(field.steps) == 2, len(field.steps)
    whole = _bridged(field) if plane and field.velocity else field
    if local:
        variance = vectors.relative_variance(whole.values, whole.weights, ndim)
        field, whole = (replace(each, weights=each.weights / variance) for each in (field, whole))
    usable = whole.weights * vectors.noisy_points(whole.values, whole.weights, ndim)
    levels, white = vectors.white_levels(field.values, field.weights, ndim)
    window, spectrum = 1 / (1 - (overlap or 0)), None
    planes = *_planes(whole, usable), field.steps[-2:]
    if field.velocity and overlap is None and not white:
        calm = Periodogram(planes[0][:2], *planes[1:], robust=True)
        window = calm.best_window() if calm.count >= FEWEST else 1
    seen = Periodogram(*planes) if field.velocity and (plane or window > 1) else None
    if seen and seen.count >= FEWEST:
        spectrum = seen.spectrum(window)
        # An interpolated vector adds no noise of its own.
        measured = np.count_nonzero(field.weights) / np.count_nonzero(whole.weights)
        fitted = np.roll(np.sqrt(spectrum.noise / measured), ndim - 2)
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


def _bridged(field: Field) -> Field:
    """Return a plane with a thin-plate spline in its narrow gaps, weighted like the vectors around.

    Scattered gaps leave few neighbourhoods whole, and those tell little of a spectrum.
    """
    missing, plane = field.weights == 0, (-2, -1)
    wide = ndimage.maximum_filter(ndimage.minimum_filter(missing, 3, axes=plane), 5, axes=plane)
    narrow = field.gaps & ~wide
    if narrow.sum() <= _SCATTERED * np.count_nonzero(field.weights):
        return field
    start, bend = field.values[:, *field.nearest], field.operator(field.rows(field.derivatives(2)))

    def pull(values: Array) -> Array:
        return bend.adjoint(bend.forward(values)) * missing

    change = conjugate_gradient(pull, -pull(start), 0 * start, max_iter=_BRIDGE_STEPS, tol=1e-3)[0]
    weights = field.weights[*field.nearest] * (narrow | ~missing)
    return replace(field, values=start + change, weights=weights)


def _planes(field: Field, weights: Array) -> tuple[Array, Array]:
    """Return some of the fullest planes, with the components that lie in them first."""
    shape = (-1, *weights.shape[-2:])
    values, weights = field.values.reshape(len(field.values), *shape), weights.reshape(shape)
    total = np.count_nonzero(weights, axis=(1, 2)).cumsum()
    count = min(len(total), -(-_ENOUGH // weights[0].size))
    picked = np.unique(np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count))
    return np.roll(values[:, picked], 2 - len(field.steps), axis=0), weights[picked]
