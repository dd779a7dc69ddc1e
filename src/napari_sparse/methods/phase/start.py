"""Where the fit starts: the Wiener estimate of the weak-object model."""

from typing import NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.boundary import edge_correction
from napari_sparse.methods.phase.drift import undo_drift
from napari_sparse.methods.phase.grid import Grid, Stack, gaussian
from napari_sparse.methods.phase.intensity import vignetting
from napari_sparse.operators.bright_field import SQUARES
from napari_sparse.operators.defocus import extend

OBJECT = 30
"""The scale of an object, in pixels."""
# In pixels. A smoother pattern is more likely the specimen's absorption than dust on the camera.
_DUST = 4


class Start(NamedTuple):
    """The first values of a `Fit`'s attributes, with the smooth `beam` that lights the camera."""

    x: Array
    pattern: Array
    beam: Array
    relief: float


def first_estimate(stack: Stack, grid: Grid, filters: Array, uniform: bool) -> Start:
    """Apply the `filters` of `Rings.wiener`. A `uniform` brightness leaves only the phase."""
    field, shape, inside = grid.field, grid.basis.shape, grid.inside[grid.window]
    # Vignetting stays where it is. Moved with the planes, it would pass for a huge phase.
    beam = np.ones(field.shape, np.float32)
    if not (uniform or stack.periodic):
        beam = vignetting(grid.planes[np.argmin(np.abs(stack.defocus))], inside)
    aligned = undo_drift(grid.planes / beam, stack.shifts / grid.step, periodic=stack.periodic)
    spectra = field.forward(aligned - 1)
    phase, amplitude, pattern = (
        field.inverse(np.einsum("kyx,kyx->yx", [grid.radial(f, field=True) for f in row], spectra))
        for row in filters
    )
    slow = grid.smoothed(pattern, _DUST)
    amplitude, pattern = (amplitude + slow / 2) * (not uniform), (pattern - slow) * (not uniform)
    x = np.stack([extend(phase, shape), extend(amplitude, shape)])
    if not stack.periodic:
        x[0] += extend(edge_correction(phase, inside, stop=False), shape, slopes=True)
    band = 4 * (np.pi * OBJECT) ** 2 * SQUARES * gaussian(OBJECT)
    bumps = field.filter(phase, grid.radial(band, field=True))
    return Start(x, pattern, beam, float(np.percentile(np.abs(bumps[::4, ::4]), 80)))
