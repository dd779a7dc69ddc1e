"""The CT method: its settings, the checks of its input, and the public function."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.settings import MOST_PIXELS, Auto, Count, Positive, option
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.ct.measurement import Projections
from napari_sparse.methods.ct.sinogram import find_centre, is_truncated, line_integrals
from napari_sparse.methods.inversion import InversionSettings, invert
from napari_sparse.operators.radon import Radon
from napari_sparse.solvers.run import Remarks, Run
from napari_sparse.tuning.checks import unexplained
from napari_sparse.tuning.start import MeasuredRun

_BYTES_PER_PIXEL = 128
# Well above what the pixel grid and the prior leave over with the right geometry.
_POOR_FIT = 0.05


class CtSettings(InversionSettings):
    """The scan's geometry."""

    angles: tuple[float, ...] | Positive = option(
        help="The angle of each projection, or one number, such as 180, for the arc that they "
        "divide evenly without its end.",
        unit="degrees",
        essential=True,
    )
    centre: float | Auto = option(
        "auto",
        help="Where the rotation axis falls on the detector, whose first pixel is at 0.",
        unit="pixels",
        essential=True,
        # A tilted axis crosses each row of the detector elsewhere.
        scope="frame",
    )
    size: Annotated[int, Field(ge=2, le=MOST_PIXELS)] | None = option(
        None,
        help="The image's side, by default the detector's length. It must hold the whole object.",
        unit="pixels",
        group="Geometry",
    )
    max_iter: Count = option(200, help="Stop after this many steps.", group="Solver")


class Scan(NamedTuple):
    """Checked line integrals, their geometry, and what the user should know about them."""

    sinogram: Array
    angles: Array
    size: int
    centre: float
    remarks: Remarks


class Ct(Method[CtSettings]):
    """Regularised inversion of the Radon transform."""

    name = "ct"
    settings = CtSettings
    inputs = (
        Input(
            "flat",
            "The detector's row without the object, in one or more exposures. With it, the "
            "sinogram is taken as raw counts.",
            essential=True,
        ),
        Input("dark", "The detector's row without the beam."),
    )

    def start(self, data: Any, settings: CtSettings, inputs: Values, *, draft: bool = False) -> Run:
        """Normalise the counts, find the axis and choose τ."""
        scan = _scan(data, settings, inputs)
        projections = Projections(scan.sinogram, scan.angles, scan.size, scan.centre)
        run = invert(projections, settings, draft=draft)
        run.take(scan.remarks)
        run.checks.append(_check_fit)
        if settings.centre == "auto":
            run.choices["centre"] = scan.centre
        return run

    def draft(self, data: Any, settings: CtSettings, inputs: Values) -> Run | None:
        """Return the run at the τ where the search starts, if there is a search."""
        return self.start(data, settings, inputs, draft=True) if settings.tau == "auto" else None

    def preview(self, data: Any, settings: CtSettings, inputs: Values) -> Array:
        """Return the filtered back-projection."""
        scan = _scan(data, settings, inputs)
        radon = Radon(scan.size, scan.angles, scan.sinogram.shape[1], scan.centre)
        return radon.filtered_back_projection(scan.sinogram)

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the angle, Y, and the detector, X. Z runs over the detector's rows."""
        return "YX"

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the file's angles, as one number if they divide a half or whole turn evenly."""
        if "angles" not in dataset.extras:
            return {}
        angles = np.ravel(dataset.extras["angles"])
        for arc in 180.0, 360.0:
            if np.allclose(angles, np.linspace(0, arc, len(angles), endpoint=False), atol=1e-4):
                return {"angles": arc}
        return {"angles": angles.tolist()}

    def memory(self, shape: tuple[int, ...], settings: CtSettings, inputs: Values) -> int:
        """Return the peak bytes of one run, which follow the slice more than the sinogram."""
        return _BYTES_PER_PIXEL * ((settings.size or shape[-1]) ** 2 + math.prod(shape) // 2)

    def describe(self, frame: Dataset, data: Array, settings: CtSettings) -> Dataset:
        """Give both axes of the slice the detector's pixel size."""
        spacing, units = 2 * frame.spacing[-1:], 2 * frame.units[-1:]
        return Dataset(data, "YX", spacing, units, metadata=frame.metadata)


METHOD = Ct()


@METHOD.document
def reconstruct_ct(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    flat: ArrayLike | None = None,
    dark: ArrayLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a slice from a parallel-beam sinogram.

    Minimises ``½‖Ax − y‖² + τ·R(x)`` by ADMM with preconditioned conjugate gradients, where A is
    the Radon transform of linear B-splines and R the prior (Bostan 2016, section 4.4.3).

    Parameters
    ----------
    sinogram
        ``(angle, detector)``, as ``skimage.transform.radon(...).T``: line integrals, or counts if
        `flat` is given.
    **options

    Returns
    -------
    Result
        ``data`` is the attenuation per pixel, with the rotation axis at index ``size // 2``.
    """
    inputs = {"flat": flat, "dark": dark}
    return METHOD.solve(sinogram, {**options, "angles": angles}, inputs, callback)


def _scan(data: Any, settings: CtSettings, inputs: Values) -> Scan:
    remarks = Remarks()
    sinogram, remarks.notes = _sinogram(data, inputs)
    angles = _angles(settings.angles, sinogram.shape)
    detectors = sinogram.shape[1]
    if is_truncated(sinogram):
        remarks.warn(
            "The sinogram does not fall to zero at its edges. If it holds raw counts, give flat; "
            "if the object is wider than the detector, expect a bright rim."
        )
    centre = settings.centre
    if centre == "auto":
        found = find_centre(sinogram, angles)
        centre = float(detectors // 2) if found is None else found
        if found is None:
            remarks.warn(
                f"The rotation axis could not be found, and is taken to be at pixel {centre:g}. "
                "If features end in arcs, give centre."
            )
        else:
            remarks.notes.append(f"The rotation axis is at pixel {centre:g}.")
    elif not 0 <= centre <= detectors - 1:
        raise ValueError(f"centre is {centre:g}, but the detector runs from 0 to {detectors - 1}.")
    return Scan(sinogram, angles, settings.size or detectors, centre, remarks)


def _check_fit(run: MeasuredRun, remarks: Remarks) -> None:
    share = unexplained(run.measurement, run.solver.estimate)
    if share > _POOR_FIT:
        remarks.warn(
            f"The slice leaves {share:.0%} of the sinogram unexplained, beyond the noise. Check "
            "angles and centre, whether the object moved, and whether tau is too large."
        )


def _sinogram(data: Any, inputs: Values) -> tuple[Array, list[str]]:
    sinogram = as_numbers(data, "the sinogram")
    if sinogram.ndim != 2 or min(sinogram.shape) < 2:
        raise ValueError(
            f"A sinogram must be (angle, detector), two or more of each, not {sinogram.shape}. "
            "Of projections (angle, row, detector), take one row: projections[:, row]."
        )
    if "flat" not in inputs:
        if "dark" in inputs:
            raise ValueError("A dark field needs a flat field. Give flat too, or neither.")
        return sinogram, []
    sinogram, filled = line_integrals(sinogram, inputs["flat"], inputs.get("dark"))
    return sinogram, [f"{filled} dead or dark values were interpolated."] if filled else []


def _angles(given: tuple[float, ...] | float, shape: tuple[int, ...]) -> Array:
    count = shape[0]
    angles = np.array(given) if isinstance(given, tuple) else np.arange(count) * given / count
    if len(angles) != count:
        hint = "Transpose it." if len(angles) == shape[1] else "Give one angle for each."
        raise ValueError(
            f"There are {len(angles)} angles, but the sinogram (angle, detector) has {count} "
            f"projections. {hint}"
        )
    if np.ptp(angles) <= 2 * np.pi + 1e-3:
        raise ValueError(
            f"The angles span only {np.ptp(angles):.3g}°. If they are radians, convert them to "
            "degrees."
        )
    return angles
