"""What a flow's result says of itself: each vector's status and error, notes and warnings."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.flow.blend import EDDIES, Blend
from napari_sparse.methods.flow.eddies import Posterior
from napari_sparse.methods.flow.field import NOISELESS, Field
from napari_sparse.methods.flow.measurement import FlowMeasurement
from napari_sparse.methods.flow.priors import Prior
from napari_sparse.methods.flow.risk import Observed, sample
from napari_sparse.operators.masked import second_differences
from napari_sparse.priors.eddies import SIZES
from napari_sparse.solvers.run import Remarks, Run
from napari_sparse.tuning.checks import misfit
from napari_sparse.tuning.risk import Stein

MEASURED, REPLACED, FILLED, EMPTY = range(4)

# A vector whose variance the likelihood has raised this many times over has no say in the result.
_IGNORED = 20
# The share of the noise that an estimate keeps is measured on this many points, in so many steps.
_PROBED, _PROBE_STEPS = 8000, 24
# The error in a gap, over the curvature around it, at a depth of 1.
_GROWTH = 0.5
# Real errors have longer tails than the model's: the factors on its variance, in gaps and outside.
_MISFIT = (1.5, 1.1)
# The vectors around a failed window share an error. It diverges, so it passes for flow as far as
# the flow has sources up to its size: in the midst of failures, it has this many times their power.
_RIM = 8.0
# Of the noise of PIV: the part, such as peak locking, that a whole region shares and keeps.
_SYSTEMATIC = 0.25
# In steps beyond the data: where half of the flow's variation is unknown.
_BEYOND = 10
# The limits of the warnings. Of the field's variation: the noise, and the expected error.
_MOSTLY_NOISE, _UNCERTAIN = 0.85, 0.25
# An even stream varies by nothing. Its variation counts as this share of its speed.
_EVEN = 0.2
# Of the vectors: those that are spurious, and those that are out of reach of any measurement.
_MANY_SPURIOUS, _MANY_FAR = 0.15, 0.05
# In noise levels: what was removed.
_TOO_SMOOTH = 2.0


def masks(measurement: FlowMeasurement, spurious: Array) -> dict[str, Array]:
    """Return the status of each vector and the masks that go with it, on the user's grid."""
    prepared, gaps = measurement.prepared, measurement.field.gaps
    status = np.select([measurement.empty, spurious, gaps], [EMPTY, REPLACED, FILLED], MEASURED)
    return {
        "status": prepared.on_grid(status.astype(np.uint8), EMPTY),
        "spurious": prepared.on_grid(spurious, False),
        "filled": prepared.on_grid((gaps | spurious) & ~measurement.empty, False),
        "domain": prepared.domain,
        **({} if prepared.unwrapped is None else {"unwrapped": prepared.unwrapped}),
    }


def account(run: Run, measurement: FlowMeasurement, prior: Prior | Blend) -> None:
    """Add the masks, and all notes and warnings that do not depend on the estimate."""
    prepared, field = measurement.prepared, measurement.field
    spurious = prepared.spurious
    if field.process and _share_of_eddies(prior, 0) > 0.5:
        spurious = spurious | (field.process.excess > _IGNORED * field.process.level**2)
    run.extras |= masks(measurement, spurious)
    counts = np.bincount(run.extras["status"][prepared.domain], minlength=4)
    kinds = zip(
        counts, ("measured", "replaced as spurious", "filled in", "left empty"), strict=True
    )
    run.notes.append(f"Vectors: {', '.join(f'{n} {kind}' for n, kind in kinds if n)}.")
    if prepared.unwrapped is not None and prepared.unwrapped.any():
        run.notes.append(f"Unwrapped {prepared.unwrapped.sum()} vector(s) that exceeded the VENC.")
    shared = f", from windows that overlap by {1 - 1 / field.window:.0%}" * (field.window > 1)
    run.notes.append(f"The noise is about {field.noise * prepared.speed:.2g}{shared}.")
    if isinstance(prior, Blend):
        run.notes.append(prior.describe())
    if field.window > 1 and field.sharpen >= 0.05:
        run.notes.append(f"Undid {field.sharpen:.0%} of the windows' blur.")
    if field.time_weight:
        run.notes.append(f"Neighbouring frames were used, with a weight of {field.time_weight:g}.")
    if field.periodic and "boundary" in run.choices:
        run.notes.append("Opposite edges join, so the field was taken as periodic.")
    _warn_of_input(run, measurement, spurious, measurement.far & ~measurement.empty)


def judge(run: Any, remarks: Remarks, prior: Prior | Blend, expected: Posterior | None) -> None:
    """Add the expected error of the present estimate, and the warnings that follow from it."""
    measurement, estimate = run.measurement, run.solver.estimate
    field, variance = measurement.field, np.zeros_like(estimate)
    share = np.zeros(field.domain.shape, np.float32)
    if expected is not None:
        share = np.where(field.gaps, _share_of_eddies(prior, 1), _share_of_eddies(prior, 0))
        share = share * np.isfinite(expected.sharp[0])
        # The window's response is known no better than to the size of its correction.
        bias = (estimate - expected.sharp) ** 2 + (expected.sharp - expected.blurred) ** 2
        scatter = expected.variance * np.where(field.gaps, *_MISFIT)
        if field.window > 1:
            scatter += _shared_errors(field, measurement.prepared.spurious)
        variance += np.nan_to_num(share * (scatter + bias))
    if (share[field.domain] < 1).any():
        variance += (1 - share) * _variance(measurement, estimate, prior, run.solver.tau)
    if field.gaps.any():
        # Beyond the data, the flow soon has nothing in common with what was measured.
        variance += 2 * (field.reach**2 / (field.reach**2 + _BEYOND**2)) ** 2
    shown = field.domain & ~measurement.empty
    error = np.where(shown, np.sqrt(variance), np.nan) * measurement.prepared.speed
    remarks.extras["error"] = measurement.prepared.in_layout(error)
    if field.noise <= NOISELESS or not field.velocity:
        return
    removed = misfit(remarks.extras["residual"].clip(-2 * _TOO_SMOOTH, 2 * _TOO_SMOOTH))
    variation = max(estimate[:, shown].var(axis=1).mean(), (_EVEN * measurement.prepared.size) ** 2)
    relative = np.sqrt(variance[:, shown].mean() / variation)
    if removed > _TOO_SMOOTH:
        cure = {"incompressible": False} if prior.incompressible else {"tau": "auto"}
        remarks.warn(
            "Much more than the noise was removed, so part of the flow is lost. Lower tau, and "
            "turn incompressible off for a plane cut from a three-dimensional flow.",
            **cure,
        )
    elif relative > _UNCERTAIN and not remarks.warnings:
        remarks.warn(
            f"The expected error is {relative:.0%} of the flow's variation, so its "
            "gradients and fluctuations are uncertain. Use denser seeding, a longer time between "
            "the exposures, or the mean of several frames."
        )


def _shared_errors(field: Field, spurious: Array) -> Array:
    """Return the variance of those errors of overlapping windows that look like flow."""
    assert field.process is not None
    small = field.process.spectrum.eddies[1] @ (1 / (1 + (SIZES / field.window) ** 4))
    failed = ndimage.gaussian_filter(spurious.astype(np.float32), field.window / 2, axes=(-2, -1))
    return (_SYSTEMATIC * field.noise) ** 2 + _RIM * small * failed


def _share_of_eddies(prior: Prior | Blend, row: int) -> float:
    return float(prior.shares[row, EDDIES].clip(0, 1)) if isinstance(prior, Blend) else 0.0


def _warn_of_input(run: Run, measurement: FlowMeasurement, spurious: Array, far: Array) -> None:
    field = measurement.field
    if field.noise > _MOSTLY_NOISE * max(1, _EVEN * measurement.prepared.size):
        run.warn("The field is mostly noise. If it includes air, give a domain or a magnitude.")
    if (share := spurious.sum() / np.sum(spurious | (field.weights > 0))) > _MANY_SPURIOUS:
        run.warn(
            f"Many vectors are spurious ({share:.0%}), and some may have passed for flow. Mask "
            "walls and shadows with domain, or correlate again with larger windows."
        )
    if (share := far.sum() / field.domain.sum()) > _MANY_FAR:
        run.warn(
            f"Much of the field ({share:.0%}) is far from any measured vector, so its values are "
            "made up. Turn leave_empty on, or give a domain.",
            leave_empty=True,
        )
    if field.gaps.any():
        bodies, count = ndimage.label(field.domain)
        if empty := count - np.count_nonzero(np.bincount(bodies[field.weights > 0])):
            run.warn(f"{empty} separate part(s) of the domain hold no valid vector: ignore them.")


def _variance(measurement: Observed, estimate: Array, prior: Prior | Blend, tau: float) -> Array:
    """Return the variance of an estimate's error, where no statistics of the flow give it.

    At a measured vector it is the noise's, times the share of it that the estimate follows (Wahba
    1983), plus whatever was removed beyond the noise. In a gap it grows with the curvature around.
    """
    checkpoint("Estimating the errors")
    field, ndim = measurement.field, len(measurement.field.steps)
    stein = Stein(Observed(sample(field, _PROBED).near_data))
    runs = [replace(prior, incompressible=False).start(m.field, tau, 0) for m in stein.measurements]
    kept = np.clip(stein.terms([run.solve(_PROBE_STEPS).estimate for run in runs])[1], 0.005, 1)
    known = field.weights > 0
    removed = _local_mean(((estimate - field.values) ** 2).mean(axis=0), known, ndim)
    variance = kept * measurement.variance + np.maximum(removed - 2 * measurement.variance, 0)
    if not field.gaps.any():
        return variance
    bends = np.sum(
        [b**2 * whole for b, whole in second_differences(estimate, field.domain, ndim)], 0
    )
    curvature = _local_mean(bends.mean(axis=0), known, ndim)[*field.nearest]
    grown = (
        variance[:, *field.nearest] * (1 + field.depth) + _GROWTH**2 * curvature * field.depth**3
    )
    # The field has a variance of 1, and two of its values that are unrelated differ by twice that.
    return np.where(known, variance, np.minimum(grown, 2))


def _local_mean(values: Array, known: Array, ndim: int) -> Array:
    total, count = (
        ndimage.uniform_filter(each.astype(np.float32), 5, axes=range(-ndim, 0))
        for each in (values * known, known)
    )
    return total.clip(0) / count.clip(1e-3)
