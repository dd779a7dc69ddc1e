"""A steerable first answer: the weak-object model on the optics as given, with no search."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.base import Values
from napari_sparse.methods.phase.boundary import edge_correction
from napari_sparse.methods.phase.choice import FIRST_TAU
from napari_sparse.methods.phase.dense import groups
from napari_sparse.methods.phase.drift import undo_drift
from napari_sparse.methods.phase.measurement import Diagonal
from napari_sparse.methods.phase.planes import checked_stack, plane_noise, relative_intensity
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.operators.bright_field import SQUARES, on_grid
from napari_sparse.operators.defocus import tie_weights
from napari_sparse.operators.fourier import Mirrored
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.search import Found
from napari_sparse.tuning.start import start_run


def draft_run(stack: Any, settings: PhaseSettings, inputs: Values) -> Run:
    """Return the run. Until the condenser is known, it is the TIE, which suits any."""
    planes = checked_stack(stack, settings)
    relative_intensity(planes, settings, inputs)
    z = np.array(settings.positions(len(planes))) - (settings.focus != "auto" and settings.focus)
    used = [members[len(members) // 2] for members in groups(z, 0)]
    defocus, basis = settings.defocus_per_micrometre * z[used], Mirrored(planes.shape[1:])
    planes = planes if len(used) == len(planes) else planes[used]
    if settings.drift != "auto" and any(settings.drift):
        drift = np.reshape(settings.per_plane("drift", len(z), 2), (-1, 2))
        planes = undo_drift(planes, drift[used], periodic=False)
    if isinstance(settings.condenser_na, float):
        responses = -2 * settings.optics.weak_table(defocus).imag
        weights = np.ones_like(responses)
    else:
        responses = 2 * np.outer(defocus, SQUARES)
        weights = np.array(np.broadcast_arrays(SQUARES, *tie_weights(defocus, SQUARES))[1:])
    # What all planes have in common is absorption or dust.
    responses -= np.sum(weights * responses, axis=0) / weights.sum(axis=0)
    nearest = planes[np.argmin(np.abs(defocus))]
    noise = max(plane_noise(nearest, np.broadcast_to(True, nearest.shape)), 1e-4)
    back = np.zeros(basis.shape, np.float32)
    # Opposite planes have opposite filters, so a few mixtures of the planes stand for all.
    mixtures, sizes, _ = np.linalg.svd(weights * responses, full_matrices=False)
    for mixture in mixtures.T[sizes > 1e-9 * sizes[0]]:
        mixed = np.einsum("k,kyx->yx", mixture.astype(np.float32), planes)
        spectrum = basis.forward(mixed, overwrite=True)
        spectrum *= on_grid(mixture @ (weights * responses), basis)
        back += spectrum
    gram = np.sum(weights * responses**2, axis=0)
    measurement = Diagonal(basis, on_grid(gram**0.5, basis) ** 2, back, noise)
    pilot = measurement.pilot()
    pilot += (edges := edge_correction(pilot, np.broadcast_to(True, basis.shape)))
    measurement.add(edges)
    measurement.start, measurement.finish = pilot, _on_its_floor
    name: str = "tv" if settings.prior in ("auto", "student") else settings.prior
    if settings.prior == "student" and settings.epsilon != "auto":
        name = "student"
    prior = measurement.prior(name, epsilon=settings.epsilon)
    guess = Found(FIRST_TAU.get(name, FIRST_TAU["tv"]) * noise**2)
    run = start_run(measurement, prior, settings.tau, settings.tol, lambda: guess)
    run.checks.clear()
    return run


def _on_its_floor(phase: Array) -> Array:
    step = max(1, len(phase) // 64)
    return phase - np.percentile(phase[::step, ::step], 10).astype(np.float32)
