"""Leray's projection: the nearest field without divergence (Bostan 2016, section 7.3.2).

Fields are ``(components, *grid)``. A grid with more axes than components starts with time.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.masked import Row
from napari_sparse.operators.separable import separable_filter


def project_periodic(field: Array, steps: Sequence[float]) -> Array:
    """Project a periodic field, exactly, in the Fourier basis."""
    basis = Periodic(field.shape[-len(steps) :])
    spectrum = basis.forward(field)
    for line in basis.frequencies():
        # A wave of two samples has no direction of travel, and so no divergence to remove.
        spectrum *= np.abs(line) < 0.5
    waves = [line / np.float32(h) for line, h in zip(basis.frequencies(), steps, strict=True)]
    along = sum(wave * part for wave, part in zip(waves, spectrum, strict=True))
    along /= np.maximum(sum(wave**2 for wave in waves), 1e-30)
    for wave, part in zip(waves, spectrum, strict=True):
        part -= wave * along
    return basis.inverse(spectrum, overwrite=True)


def divergence_row(steps: Sequence[float], ndim: int) -> Row:
    """Return the divergence by central differences, on the last axes of a grid of `ndim`."""
    units = np.eye(ndim, dtype=int)[-len(steps) :]
    return {
        (channel, tuple((sign * unit).tolist())): sign / (2 * step)
        for channel, (unit, step) in enumerate(zip(units, steps, strict=True))
        for sign in (-1, 1)
    }


class PoissonInverse:
    """The pseudo-inverse of DDᵀ on a whole grid, where D is `divergence_row`.

    Without `periodic`, D is taken at interior points only, so that fluid may cross the edges.
    """

    def __init__(self, shape: Sequence[int], steps: Sequence[float], periodic: bool) -> None:
        inner = slice(None) if periodic else slice(1, -1)
        self._inside: tuple[Any, ...] = (..., *[inner] * len(shape))
        values, self._bases = [], []
        for length, step in zip(shape, steps, strict=True):
            identity = np.eye(length)
            central = (np.roll(identity, -1, 0) - np.roll(identity, 1, 0))[inner]
            eigenvalues, basis = np.linalg.eigh(central @ central.T / (2 * step) ** 2)
            values.append(eigenvalues)
            self._bases.append(basis.astype(np.float32))
        total = np.asarray(sum(np.ix_(*values)))
        self._response = np.where(total > 1e-12, 1 / (total + 1e-30), 0).astype(np.float32)

    def __call__(self, divergence: Array) -> Array:
        """Return the pressure whose gradient has this divergence."""
        out = np.zeros_like(divergence)
        out[self._inside] = separable_filter(divergence[self._inside], self._bases, self._response)
        return out
