"""The coherent method for its drivers, and its one-call function."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.coherent.instruments import build_system
from napari_sparse.methods.coherent.echoes import radar_geometry, ultrasound_grid
from napari_sparse.methods.coherent.offaxis import phase_of
from napari_sparse.methods.coherent.measurement import DELTA, EPSILON, Problem, slope_per_tau
from napari_sparse.methods.coherent.settings import CoherentSettings
from napari_sparse.operators.holography import far_spacing
from napari_sparse.priors.magnitude import MagnitudePrior
from napari_sparse.solvers.half_quadratic import HalfQuadratic
from napari_sparse.solvers.run import Mapped, Run

_MICROMETRES_PER_METRE = 1e6


class CoherentRun(Mapped):
    """The half-quadratic solver in the user's units."""

    solver: HalfQuadratic

    def __init__(self, solver: HalfQuadratic, problem: Problem) -> None:
        scale = problem.scale
        super().__init__(solver, lambda field: field * scale, problem.tau_unit(solver.prior.p))
        self._cost_unit = (problem.gain * scale) ** 2

    @property
    def cost(self) -> float:
        """The objective at the estimate. It never rises while τ stays the same."""
        return self.solver.cost * self._cost_unit


class Coherent(Method[CoherentSettings]):
    """Coherent imaging through a named operator, or through the `custom` one."""

    name = "coherent"
    settings = CoherentSettings
    inputs = (
        Input("psf", "The complex point spread function, for the operator psf.", essential=True),
        Input(
            "background",
            "An off-axis hologram of the empty field, whose phase is subtracted.",
            aligned=True,
        ),
    )

    def __init__(self, custom: Any = None) -> None:
        self._custom = custom

    def start(self, data: Any, settings: CoherentSettings, inputs: Values) -> Run:
        """Build the operator, choose the prior and τ, and start from the conventional image."""
        checkpoint("Building the operator")
        system = build_system(data, settings, inputs, self._custom)
        problem = Problem(system.operator, system.data)
        kind = problem.choose_prior() if settings.prior == "auto" else settings.prior
        unit, slope = problem.tau_unit(settings.p), slope_per_tau(kind, settings.p)
        if settings.tau == "auto":
            checkpoint("Choosing τ")
            tau = problem.choose_slope(kind) / slope
        else:
            tau = settings.tau / unit
        defaults = {
            "prior": kind,
            "epsilon": EPSILON[kind] * problem.scale,
            "delta": DELTA * problem.scale,
            "shrinkage": problem.choose_shrinkage(kind, tau * slope),
        }
        chosen: dict[str, Any] = {
            k: v for k, v in defaults.items() if getattr(settings, k) == "auto"
        }
        values = settings.model_dump() | chosen
        epsilon, delta = (
            _within_precision(values[k] / problem.scale) for k in ("epsilon", "delta")
        )
        prior = MagnitudePrior(
            kind, settings.potential, settings.p, epsilon, delta, values["shrinkage"]
        )
        run = CoherentRun(problem.solver(prior, tau, settings.tol), problem)
        if settings.tau == "auto":
            run.automatic_tau = run.tau
        else:
            run.tau = settings.tau
        run.choices = system.choices | chosen
        run.notes = list(system.notes)
        return run

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return one plane, or as many axes as a PSF has."""
        ndim = np.ndim(inputs["psf"]) if inputs.get("psf") is not None else 2
        return dataset.grid_axes[-max(ndim, 1) :]

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the pixel size, where the dataset has one and its pixels are square."""
        step = dataset.step("X")
        square = step and np.isclose(dataset.step("Y") or 0, step, 0.01, 0)
        return {"pixel_size": step} if square else {}

    def describe(self, frame: Dataset, data: Array, settings: CoherentSettings) -> Dataset:
        """Return the magnitude and the phase as two channels, on the reconstruction's grid."""
        channels = np.stack([np.abs(data), phase_of(data, unwrap=settings.unwrap)])
        return replace(frame.with_data(channels, "C" + frame.axes), **_grid(frame, data, settings))


def _within_precision(magnitude: float) -> float:
    """Keep a relative magnitude to where its square is a normal number in single precision."""
    return min(max(magnitude, 1e-9), 1e9)


def _grid(frame: Dataset, field: Array, settings: CoherentSettings) -> dict[str, Any]:
    """Return the spacing, units and origin of a reconstruction, where they are not the frame's."""
    shape = frame.data.shape
    own = {"units": (MICROMETRE,) * 2, "origin": ()}
    match settings.operator:
        case "sar":
            return {
                **own,
                "spacing": tuple(radar_geometry(shape, settings)[2] * _MICROMETRES_PER_METRE),
            }
        case "ultrasound" | "plane-wave":
            depths = ultrasound_grid(shape[0], settings)[0] * _MICROMETRES_PER_METRE
            return {**own, "spacing": (depths[1] - depths[0],) * 2, "origin": (depths[0], 0)}
        case "fourier":
            return {"spacing": (), "units": (), "origin": ()}
    growth = np.divide(shape, field.shape)
    if settings.pixel_size and settings.operator != "psf":
        pixel, reach = settings.pixel_size * growth, (settings.wavelength or 0) * settings.distance
        if settings.operator == "fresnel" and (far := far_spacing(field.shape, pixel, reach)):
            return {**own, "spacing": far}
        if not frame.step("X"):
            return {**own, "spacing": tuple(pixel)}
    return {"spacing": tuple(growth * frame.spacing)}


METHOD = Coherent()


@METHOD.document
def reconstruct_coherent(
    data: ArrayLike,
    operator: Any,
    *,
    psf: ArrayLike | None = None,
    background: ArrayLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a complex field, whose phase may be random, with little speckle.

    Minimises ``½‖Tf − y‖² + τ·Σ ψ(D|f|) + τ·shrinkage·Σ ψ_log(|f|)`` by the half-quadratic method
    of Çetin, Karl and Willsky (2006). Their cost is the one with ``shrinkage=0``, at λ = 2τ. The
    solver that `callback` receives has this objective as its ``cost``.

    In place of a name, `operator` may be one of the classes in ``napari_sparse.coherent``, or any
    SciPy ``LinearOperator`` or matrix that acts on the flattened field, together with `shape`.

    Parameters
    ----------
    data
        The measurements y. For the three hologram operators, real values are an off-axis
        hologram, which is demodulated first.
    **options

    Returns
    -------
    Result
        ``data`` is the complex field f. ``extras`` holds its "magnitude" and its "phase".
    """
    named = isinstance(operator, str)
    result = (METHOD if named else Coherent(operator)).solve(
        data,
        {**options, "operator": operator if named else "custom"},
        {"psf": psf, "background": background},
        callback,
    )
    phase = phase_of(result.data, unwrap=result.recipe["steps"][0]["settings"]["unwrap"])
    return replace(result, extras={"magnitude": np.abs(result.data), "phase": phase})
