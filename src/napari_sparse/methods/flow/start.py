"""Makes the automatic choices for a field, and starts its run in the user's units."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Values
from napari_sparse.methods.flow import review
from napari_sparse.methods.flow.blend import EDDIES, Blend
from napari_sparse.methods.flow.choice import choose_blend
from napari_sparse.methods.flow.eddies import expect, with_process
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.measurement import FlowMeasurement, Prepared
from napari_sparse.methods.flow.priors import FOURIER, Prior, filled
from napari_sparse.methods.flow.risk import Trials, choose_time_weight, sample
from napari_sparse.methods.flow.settings import FlowSettings
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.search import Found
from napari_sparse.tuning.start import start_run

# Gaps deeper than this many samples are safer with a spline of order 2.
_SHALLOW = 4


def flow_run(data: Any, settings: FlowSettings, inputs: Values) -> Run:
    """Return the run of a field."""
    prepared = Prepared(data, settings, inputs)
    _check_prior(prepared.field, settings)
    field = prepared.field
    field = filled(field.without(field.gaps), 1) if field.gaps.any() else field
    field, expected = _with_boundary_and_time(field, settings), None
    found: dict[str, Any] = {}
    prior: Prior | Blend
    if settings.blends:
        given = None if settings.blend == "auto" else Blend.from_numbers(settings.blend)
        wanted = given is None or given.shares[:, EDDIES].any()
        if wanted and prepared.spectrum and not field.periodic:
            field = with_process(field, prepared.spectrum)
        prior = replace(given or choose_blend(field), incompressible=settings.incompressible)
        if field.process and prior.shares[:, EDDIES].any():
            field, expected = expect(field, settings.sharpen)
        found = {"prior": "blend", "blend": prior.numbers(), "sharpen": field.sharpen}
    else:
        prior = _named_prior(settings.prior, field, settings)
        found = {"order": prior.order} if prior.name == "smooth" else {}
    measurement = FlowMeasurement(prepared, field, settings)
    run = start_run(measurement, prior, settings.tau, settings.tol, partial(_tau, field, prior))
    found |= {
        "boundary": "periodic" if field.periodic else "open",
        "overlap": 1 - 1 / field.window,
        "noise": field.noise * prepared.speed,
        **({"time_weight": field.time_weight} if field.series else {}),
    }
    run.choices = {key: found[key] for key in found if getattr(settings, key) == "auto"}
    run.extras["noise"] = found["noise"]
    review.account(run, measurement, prior)
    run.checks.append(partial(review.judge, prior=prior, expected=expected))
    return run


def draft_run(data: Any, settings: FlowSettings, inputs: Values) -> Run | None:
    """Return a run that searches nothing. Nuclear TV stands in for a blend yet to be chosen."""
    if settings.blend != "auto" if settings.blends else settings.tau != "auto":
        return None
    prepared = Prepared(data, settings, inputs, quick=True)
    _check_prior(field := prepared.field, settings)
    if field.gaps.any():
        field = replace(field, values=np.ascontiguousarray(field.values[:, *field.nearest]))
    prior = _named_prior("nuclear" if settings.blends else settings.prior, field, settings)
    measurement, guess = FlowMeasurement(prepared, field, settings), Found(prior.typical_tau(field))
    run = start_run(measurement, prior, settings.tau, settings.tol, lambda: guess)
    run.extras |= review.masks(measurement, prepared.spurious)
    return run


def _named_prior(name: str, field: Field, settings: FlowSettings) -> Prior:
    order = 2 if name == "hessian" else 1
    if name == "smooth":
        wide = field.depth.max() > _SHALLOW
        order = (2 if wide else 3) if settings.order == "auto" else settings.order
    factors = settings.div_weight, settings.curl_weight
    return Prior(name, order, settings.adaptive, *factors, settings.incompressible)


def _tau(field: Field, prior: Prior | Blend) -> Found:
    if isinstance(prior, Blend):
        return Found(field.noise)
    if prior.name == "leray":
        return Found(0.0)
    checkpoint("Choosing τ")
    free = replace(prior, incompressible=False)
    return Trials(sample(field), field).tune(free, prior.typical_tau(field))[0]


def _check_prior(field: Field, settings: FlowSettings) -> None:
    if settings.prior.startswith("div-curl") and not field.velocity:
        raise ValueError("An image's channels have no divergence or curl. Choose prior='nuclear'.")
    if (settings.incompressible or settings.prior in FOURIER) and not field.has_divergence:
        wish = "incompressible=True" if settings.incompressible else f"The {settings.prior} prior"
        raise ValueError(
            f"{wish} needs the whole divergence: one component for each axis, and at least 3 "
            "vectors along each. A stereo plane lacks the derivative across it. Leave it out."
        )


def _with_boundary_and_time(field: Field, settings: FlowSettings) -> Field:
    if settings.prior in FOURIER:
        joins = settings.boundary == "auto" and _edges_join(field)
        return replace(field, periodic=field.periodic or joins)
    if not field.series or len(field.domain) == 1:
        return field
    if settings.time_weight != "auto":
        return replace(field, time_weight=settings.time_weight)
    checkpoint("Choosing the time weight")
    return replace(field, time_weight=choose_time_weight(field))


def _edges_join(field: Field) -> bool:
    """Tell whether the field is about as smooth across each pair of opposite edges as inside."""
    for axis in range(-len(field.steps), 0):
        slopes = np.diff(field.values, axis=axis, append=field.values.take([0], axis))
        power = np.square(slopes).swapaxes(0, axis).reshape(slopes.shape[axis], -1).mean(axis=1)
        if power[-1] > 1.5 * max(power[0], power[-2]) + 1e-8:
            return False
    return bool(field.domain.all())
