"""The coherent method for its drivers, and its one-call function."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset, square_pixel
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.coherent.echoes import radar_geometry, ultrasound_grid
from napari_sparse.methods.coherent.holograms import IN_LINE, with_sideband
from napari_sparse.methods.coherent.in_line import in_line_run
from napari_sparse.methods.coherent.instruments import build_system, checked_data
from napari_sparse.methods.coherent.measurement import DELTA, EPSILON, Scattering, slope_per_tau
from napari_sparse.methods.coherent.offaxis import phase_of
from napari_sparse.methods.coherent.settings import CoherentSettings
from napari_sparse.operators.holography import far_spacing
from napari_sparse.priors.magnitude import MagnitudePrior
from napari_sparse.solvers.half_quadratic import HalfQuadratic
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.start import MeasuredRun

_MICROMETRES_PER_METRE = 1e6
# About twenty complex copies of the field.
_BYTES_PER_PIXEL = 160


class CoherentRun(MeasuredRun):
    """The half-quadratic solver in the user's units."""

    solver: HalfQuadratic

    @property
    def cost(self) -> float:
        """The objective at the estimate. It never rises while τ stays the same."""
        return self.solver.cost * (self.measurement.gain * self.measurement.scale) ** 2


class Coherent(Method[CoherentSettings]):
    """Coherent imaging through a named operator, or through the `custom` one."""

    name = "coherent"
    settings = CoherentSettings
    inputs = (
        Input("psf", "The complex point spread function, for the operator psf.", essential=True),
        Input(
            "background",
            "A hologram of the empty field. Off axis, its phase is subtracted. In line, the "
            "hologram is divided by it.",
            aligned=True,
        ),
    )

    def __init__(self, custom: Any = None) -> None:
        self._custom = custom

    def start(
        self, data: Any, settings: CoherentSettings, inputs: Values, *, draft: bool = False
    ) -> Run:
        """Build the operator, choose the prior and τ, and start from the conventional image."""
        checkpoint("Building the operator")
        values = checked_data(data, settings, inputs)
        settings, found = with_sideband(values, settings, inputs.get("background"))
        if settings.sideband == IN_LINE:
            run = in_line_run(values, settings, inputs.get("background"))
            run.choices |= {"sideband": IN_LINE} if found else {}
            return run
        system = build_system(values, settings, inputs, self._custom, either_band=found)
        measurement = Scattering(system)
        scale = measurement.scale
        kind = measurement.choose_prior() if settings.prior == "auto" else settings.prior
        unit = measurement.gain**2 * scale ** (2 - settings.p)
        per_tau = slope_per_tau(kind, settings.p)
        if settings.tau == "auto":
            checkpoint("Choosing τ")
            tau = measurement.choose_slope(kind, draft=draft) / per_tau * unit
        else:
            tau = settings.tau
        defaults = {
            "prior": kind,
            "epsilon": EPSILON[kind] * scale,
            "delta": DELTA * scale,
            "shrinkage": measurement.choose_shrinkage(kind, tau / unit * per_tau),
        }
        chosen: dict[str, Any] = {
            k: v for k, v in defaults.items() if getattr(settings, k) == "auto"
        }
        taken = settings.model_dump() | chosen
        epsilon, delta = (_within_precision(taken[k] / scale) for k in ("epsilon", "delta"))
        prior = MagnitudePrior(
            kind, settings.potential, settings.p, epsilon, delta, taken["shrinkage"]
        )
        run = CoherentRun(measurement, prior, tau, settings.tol)
        run.automatic_tau = tau if settings.tau == "auto" else None
        run.choices = system.choices | chosen
        run.notes = list(system.notes)
        if system.noise is None:
            run.checks.clear()
        return run

    def draft(self, data: Any, settings: CoherentSettings, inputs: Values) -> Run | None:
        """Return the run at the τ where the search starts, if there is a search."""
        return self.start(data, settings, inputs, draft=True) if settings.tau == "auto" else None

    def memory(self, shape: tuple[int, ...], settings: CoherentSettings, inputs: Values) -> int:
        """Return the peak bytes of a run, which follow the field if that is the larger."""
        field = settings.shape or shape
        if settings.operator in ("ultrasound", "plane-wave"):
            depths, columns = ultrasound_grid(shape[0], settings)
            field = len(depths), columns * shape[-1]
        return _BYTES_PER_PIXEL * max(math.prod(field), math.prod(shape))

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return one plane, or as many axes as a PSF has."""
        ndim = np.ndim(inputs["psf"]) if inputs.get("psf") is not None else 2
        return dataset.grid_axes[-max(ndim, 1) :]

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the pixel size, where the dataset has one and its pixels are square."""
        return {"pixel_size": side} if (side := square_pixel(dataset)) else {}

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
    if settings.pixel_size and settings.operator not in ("psf", "image"):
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
        hologram, which is demodulated first, or an in-line one if they have no side band.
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
    extras = {**result.extras, "magnitude": np.abs(result.data), "phase": phase}
    return replace(result, extras=extras)
