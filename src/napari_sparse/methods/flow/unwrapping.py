"""Velocities of an MRI scan that wrapped around its VENC."""

import numpy as np
from scipy import ndimage
from skimage.restoration import unwrap_phase

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.masked import second_differences

# The mean cosine of the phase's second differences: 1 in a smooth flow and 0 in air.
_COHERENT = 0.4


def unwrap(values: Array, trusted: Array, venc: Array, ndim: int) -> Array:
    """Unwrap `values`, shaped ``(components, *grid)``, in place. Return where they changed."""
    checkpoint("Unwrapping")
    changed, limit = np.zeros_like(trusted), venc.reshape(-1, *(1,) * ndim)
    for frame in np.ndindex(trusted.shape[:-ndim]):
        wraps = count_wraps(np.pi * values[:, *frame] / limit, trusted[frame])
        values[:, *frame] += 2 * limit * wraps
        changed[frame] = wraps.any(axis=0)
    return changed


def count_wraps(phase: Array, trusted: Array) -> Array:
    """Return the multiples of 2π that unwrap one frame, shaped ``(components, *space)``.

    Each vessel is unwrapped by itself, and taken to be free of aliasing along most of its wall.
    """
    coherent = trusted & (_coherence(phase, trusted) > _COHERENT)
    vessels, count = ndimage.label(coherent)
    walls = vessels * ~ndimage.binary_erosion(coherent, border_value=1)
    wraps = np.zeros(phase.shape, int)
    if not count or coherent.squeeze().ndim == 0:
        return wraps
    for part, out in zip(phase, wraps, strict=True):
        checkpoint()
        wrapped = np.angle(np.exp(1j * part.astype(np.float64)))
        # The one-dimensional routine takes no mask.
        masked = np.ma.masked_array(wrapped, ~coherent).squeeze()
        unwrapped = unwrap_phase(masked, rng=0).data if masked.ndim > 1 else np.unwrap(masked.data)
        turns = np.where(coherent, unwrapped.reshape(part.shape) - part, 0) / (2 * np.pi)
        turns = np.round(turns).astype(int)
        base = ndimage.median(turns, walls if walls.any() else vessels, np.arange(1, count + 1))
        out[coherent] = turns[coherent] - np.round(base).astype(int)[vessels[coherent] - 1]
    return wraps


def _coherence(phase: Array, trusted: Array) -> Array:
    total, count = np.zeros((2, *trusted.shape), np.float32)
    for bend, whole in second_differences(phase, trusted, trusted.ndim):
        total += np.cos(bend).mean(axis=0) * whole
        count += whole
    return ndimage.uniform_filter(total, 3) / np.maximum(ndimage.uniform_filter(count, 3), 1e-3)
