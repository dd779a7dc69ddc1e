"""Quantitative phase from a defocus stack."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset, square_pixel
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.phase.linear import quick_tie
from napari_sparse.methods.phase.pipeline import Pipeline
from napari_sparse.methods.phase.planes import checked_stack, defocus_of, relative_intensity
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.solvers.run import Run


class Phase(Method[PhaseSettings]):
    """Phase retrieval."""

    name = "phase"
    settings = PhaseSettings
    stacked = True
    inputs = (
        Input("dark", "An image taken without light; it is subtracted.", aligned=True),
        Input("flat", "An image of the empty beam; each plane is divided by it.", aligned=True),
        Input("background_region", "Marks bare background, whose phase is set to 0.", "mask"),
    )

    def start(self, data: Any, settings: PhaseSettings, inputs: Values) -> Run:
        """Correct the planes, choose what is automatic, and return the solver."""
        return Pipeline(data, settings, inputs).start()

    def preview(self, data: Any, settings: PhaseSettings, inputs: Values) -> Array | None:
        """Return a plain Poisson solve, when there is a search to wait for."""
        if settings.tau != "auto" and settings.model in ("tie", "ctf"):
            return None
        if settings.prior == "tikhonov":  # It may need one step only, which must be the real one.
            return None
        intensity = relative_intensity(checked_stack(data, settings.z), settings, inputs)
        return quick_tie(intensity, defocus_of(settings, focus=0))

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the planes' axis with Y and X. Files often call that axis time or channel."""
        if "S" in dataset.axes:
            raise ValueError("The image is RGB colour. Pick one channel, or convert it to grey.")
        others = [axis for axis, size in dataset.sizes.items() if axis not in "YX" and size > 1]
        planes = others if len(others) == 1 else ["Z"]
        return "".join(axis for axis in dataset.axes if axis in (*planes, "Y", "X"))

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the size of square pixels, the wavelength and z, centred on the stack."""
        found = {
            "pixel_size": square_pixel(dataset),
            "wavelength": dataset.metadata.get("wavelength"),
        }
        count, step = dataset.sizes.get("Z", 0), dataset.step("Z")
        z = np.array(dataset.metadata.get("z", []), float)
        if count > 1 and len(z) != count and step:
            z = (np.arange(count) - (count - 1) / 2) * step
        if count > 1 and len(z) == count:
            # Positions that do not span zero are a stage's, and say nothing about the focus.
            found["z"] = np.round(z if z.min() <= 0 <= z.max() else z - np.median(z), 9).tolist()
        return {name: value for name, value in found.items() if value is not None}

    def prepare(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Dataset, PhaseSettings, Values]:
        """Put the planes first, where a file has them last."""
        frame, settings, inputs = super().prepare(dataset, position, options, inputs)
        if len(frame.axes) == 3 and frame.axes.startswith("YX"):
            frame = frame.with_data(np.moveaxis(frame.data, -1, 0), frame.axes[-1] + "YX")
        return frame, settings, inputs

    def describe(self, frame: Dataset, data: Array, settings: PhaseSettings) -> Dataset:
        """Return one plane with the pixel size and wavelength that were used."""
        origin = frame.origin[-2:] if frame.step("X") else ()
        spacing, metadata = (settings.pixel_size,) * 2, {"wavelength": settings.wavelength}
        return Dataset(data, "YX", spacing, (MICROMETRE,) * 2, origin=origin, metadata=metadata)


METHOD = Phase()


@METHOD.document
def retrieve_phase(
    stack: ArrayLike,
    *,
    dark: ArrayLike | None = None,
    flat: ArrayLike | None = None,
    background_region: ArrayLike | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Retrieve the phase of a thin sample from bright-field images at several distances.

    Minimises ``½·Σ_k ‖model_k(φ) − I_k‖² + τ·Σ Φ(|Lφ|)``, with the planes I_k scaled to a mean
    of 1 and differences L taken per pixel (Bostan 2016, chapter 5). The field is ``√I·exp(jφ)``,
    propagated over z by ``exp(−jπλz|f|²)``, so denser matter is positive.

    Parameters
    ----------
    stack
        Two or more planes, ``(plane, y, x)``, at any z and in any order.
    **options

    Returns
    -------
    Result
        Its ``data`` is the phase in radians, ``(y, x)``, and is 0 behind a field stop.
    """
    inputs = {"dark": dark, "flat": flat, "background_region": background_region}
    return METHOD.solve(stack, options, inputs, callback)
