"""The flow method: its automatic choices, its rules for datasets and its function."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.flow.blend import Blend, Blended, choose_blend
from napari_sparse.methods.flow.field import Field
from napari_sparse.methods.flow.measurement import Measurement, quick_look
from napari_sparse.methods.flow.priors import FOURIER, Prior
from napari_sparse.methods.flow.risk import Stein, choose_time_weight, sample
from napari_sparse.methods.flow.settings import FlowSettings
from napari_sparse.solvers.run import Mapped, Run

# A longer series is taken frame by frame, unless the user asks for its frames to be coupled.
_LARGEST_SERIES = 6_000_000
# A blend of three sparse members takes 160; this leaves room for splines beside them.
_BYTES_PER_VALUE = 300
# Gaps deeper than this many samples are safer with a spline of order 2.
_SHALLOW = 4


class Flow(Method[FlowSettings]):
    """Denoising and filling of a vector field."""

    name = "flow"
    settings = FlowSettings
    output = "vectors"
    inputs = (
        Input("valid", "The vectors to trust. The others are filled in.", "mask", essential=True),
        Input(
            "domain",
            "Where there is fluid. Nothing outside is read, and the result there is NaN.",
            "mask",
            essential=True,
        ),
        Input("magnitude", "MRI magnitude image: faint voxels are trusted less.", aligned=True),
    )

    def start(self, data: Any, settings: FlowSettings, inputs: Values) -> Run:
        """Clean the field, make the automatic choices and return the solver."""
        measured = Measurement(data, settings, inputs)
        _check_prior(measured, settings)
        field = _with_boundary_and_time(measured.field, settings)
        blends = settings.prior in ("auto", "blend")
        run = (_start_blend if blends else _start_prior)(measured, field, settings)
        found = {
            "boundary": "periodic" if field.periodic else "open",
            "overlap": 1 - 1 / field.grain,
            "noise": field.noise * measured.speed,
            **({"time_weight": field.time_weight} if field.series else {}),
            **run.choices,
        }
        run.choices = {key: found[key] for key in found if getattr(settings, key) == "auto"}
        if "time_weight" in run.choices and settings.prior not in FOURIER:
            run.notes.append(f"Chose a time weight of {field.time_weight:g}.")
        if field.periodic and "boundary" in run.choices:
            run.notes.append("Opposite edges join, so the field was taken as periodic.")
        if field.grain > 1 and "overlap" in run.choices:
            run.notes.append("The noise is that of windows that overlap by half.")
        run.notes += measured.notes
        run.extras = {**measured.extras, "noise": found["noise"]}
        run.extras["error"] = measured.restore(np.zeros_like(field.values)) * 0 + found["noise"]
        return run

    def preview(self, data: Any, settings: FlowSettings, inputs: Values) -> Array | None:
        """Return a local mean to look at during a search."""
        searches = settings.prior in ("auto", "blend") and settings.blend == "auto"
        return quick_look(data, settings, inputs) if searches else None

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Take space and the components, and time where the frames are coupled."""
        components = _component_axis(dataset)
        if not components:
            return dataset.axes
        given = options.get("time_weight")
        weight = self.settings.create({"time_weight": "auto" if given is None else given})
        short = math.prod(dataset.sizes.get(axis, 1) for axis in "TZYX") <= _LARGEST_SERIES
        coupled = (
            short and components == "V" if weight.time_weight == "auto" else weight.time_weight
        )
        wanted = _space(dataset) + components + "T" * bool(coupled)
        return "".join(axis for axis in dataset.axes if axis in wanted)

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the spacing and the VENC."""
        found: dict[str, Any] = {}
        if _component_axis(dataset):
            found["spacing"] = dataset.spacing[-len(_space(dataset)) :]
        if dataset.metadata.get("venc"):
            found["venc"] = dataset.metadata["venc"]
        return found

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Name the frame's axes, and cut masks that span the whole dataset down to it."""
        axes = "".join(axis for axis in dataset.axes if axis not in position)
        if _component_axis(dataset):
            options = {**options, "layout": axes.replace("S", "C")}
        return options, replace(dataset, extras=inputs).at(position).extras

    def describe(self, frame: Dataset, data: Array, settings: FlowSettings) -> Dataset:
        """Keep the frame's axes and metadata. Every vector in the domain is now valid."""
        output = frame.with_data(data, frame.axes)
        if not frame.axes.endswith("V"):
            return output
        fluid = np.isfinite(data[..., 0])
        return replace(output, valid=fluid, domain=None if fluid.all() else fluid)

    def dataset_of(self, frame: Dataset, result: Result, settings: FlowSettings) -> Dataset:
        """Add each vector's status and expected error. An empty vector is still in the fluid."""
        output = super().dataset_of(frame, result, settings)
        if not frame.axes.endswith("V") or "status" not in result.extras:
            return output
        kept = {name: result.extras[name] for name in ("status", "error") if name in result.extras}
        fluid = result.extras["domain"]
        return replace(output, extras=kept, domain=None if fluid.all() else fluid)

    def memory(self, shape: tuple[int, ...], settings: FlowSettings, inputs: Values) -> int:
        """Return the peak number of bytes that one run takes."""
        return _BYTES_PER_VALUE * math.prod(shape)


def _component_axis(dataset: Dataset) -> str:
    """Return the letter of the components or channels; none for an array without named axes."""
    return next((axis for axis in "VSC" if axis in dataset.axes), "")


def _space(dataset: Dataset) -> str:
    """Return the axes of space. Two components along Z are a stack of separate planes."""
    return dataset.grid_axes[-2:] if dataset.sizes.get("V") == 2 else dataset.grid_axes


def _check_prior(measured: Measurement, settings: FlowSettings) -> None:
    field = measured.field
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


def _start_blend(measured: Measurement, field: Field, settings: FlowSettings) -> Run:
    blend = choose_blend(field) if settings.blend == "auto" else Blend.from_numbers(settings.blend)
    unit = measured.speed * measured.length
    tau = field.noise if settings.tau == "auto" else settings.tau / unit
    solver: Run = Blended(field, blend, tau, settings.tol)
    if settings.incompressible:
        solver = Mapped(solver, field.solenoidal)
    run = _in_user_units(solver, measured, unit, settings)
    run.choices = {"prior": "blend", "blend": blend.numbers()}
    run.notes.append(f"Blended {blend.describe(0)}.")
    if field.gaps.any():
        run.notes.append(f"In the gaps: {blend.describe(1)}.")
    return run


def _start_prior(measured: Measurement, field: Field, settings: FlowSettings) -> Run:
    order = 2 if settings.prior == "hessian" else 1
    if settings.prior == "smooth":
        wide = field.depth.max() > _SHALLOW
        order = (2 if wide else 3) if settings.order == "auto" else settings.order
    prior = Prior(
        settings.prior, order, settings.adaptive, settings.div_weight, settings.curl_weight
    )
    unit = prior.tau_unit(measured.speed, measured.length)
    if settings.tau != "auto":
        tau = settings.tau / unit
    elif prior.name == "leray":
        tau = 0.0
    else:
        checkpoint("Choosing τ")
        tau, _ = Stein(sample(field)).tune(prior, prior.typical_tau(field))
    solver = replace(prior, incompressible=settings.incompressible).start(field, tau, settings.tol)
    run = _in_user_units(solver, measured, unit, settings)
    run.choices = {"order": order} if prior.name == "smooth" else {}
    return run


def _in_user_units(solver: Run, measured: Measurement, unit: float, settings: FlowSettings) -> Run:
    run = Mapped(solver, measured.restore, unit)
    if settings.tau == "auto":
        run.automatic_tau = run.tau
    else:
        # The way through the solver's units may have rounded it.
        run.tau = settings.tau
    return run


METHOD = Flow()


@METHOD.document
def denoise_flow(
    field: ArrayLike,
    *,
    valid: ArrayLike | None = None,
    domain: ArrayLike | None = None,
    magnitude: ArrayLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Denoise a vector field, replace its spurious vectors and fill its gaps.

    Each prior R gives the minimiser of ``½Σ w·|f − field|² + τ·R(f)``, where w is 1 for a valid
    vector and 0 for a missing one. For ``prior="nuclear"``, R sums the nuclear norm of the
    Jacobian of f, by forward differences over the spacing (Bostan 2016, chapters 6 and 7). The
    default blends the results of several priors with the weights of least estimated error.

    Parameters
    ----------
    field
        Shaped ``(y, x, 2)``, stereo ``(y, x, 3)`` or ``(z, y, x, 3)``, with or without time in
        front. The components follow the axes. ``(n, y, x, 3)`` is a volume, unless `spacing` has
        two values or `layout` says otherwise. NaN marks a missing vector.
    **options

    Returns
    -------
    Result
        Its `data` has the field's shape. Its `extras` hold the masks "spurious", "filled" and
        with `venc` "unwrapped", and the "noise" level.
    """
    inputs = {"valid": valid, "domain": domain, "magnitude": magnitude}
    return METHOD.solve(field, options, inputs, callback)
