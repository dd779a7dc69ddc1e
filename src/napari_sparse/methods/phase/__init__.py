"""Quantitative phase from a defocus stack."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import MICROMETRE, Dataset, square_pixel
from napari_sparse.methods.base import Callback, Input, Method, Result, Values
from napari_sparse.methods.phase.abbe import Abbe
from napari_sparse.methods.phase.draft import draft_run
from napari_sparse.methods.phase.named import Named
from napari_sparse.methods.phase.planes import checked_stack, relative_intensity
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.methods.phase.tie_ctf import quick_tie
from napari_sparse.solvers.run import Run

# As measured on the fit: its fields and their history, and the waves and weights of each plane.
_BYTES_PER_PIXEL, _BYTES_PER_PLANE = 300, 60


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
        stages = Abbe if settings.model in ("auto", "abbe") else Named
        return stages(data, settings, inputs).start()

    def draft(self, data: Any, settings: PhaseSettings, inputs: Values) -> Run | None:
        """Return the weak-object model's run, where there is a fit or a search to wait for."""
        if settings.tau != "auto" and settings.model in ("tie", "ctf"):
            return None
        return draft_run(data, settings, inputs)

    def upgrade(self, options: Values, recipe_format: int) -> Values:
        """Keep format 1's z a distance in air, whatever immersion a file states."""
        return {"immersion_index": 1.0, **options} if recipe_format == 1 else options

    def memory(self, shape: tuple[int, ...], settings: PhaseSettings, inputs: Values) -> int:
        """Return the peak bytes, which for the fitted model go with the planes that it keeps."""
        planes, *field = shape[:3] if len(shape) > 2 else (1, *shape)
        if settings.model not in ("auto", "abbe"):
            return super().memory(shape, settings, inputs)
        padded = math.prod(length + 100 for length in field)
        return (
            12 * math.prod(shape) + (_BYTES_PER_PIXEL + _BYTES_PER_PLANE * min(planes, 7)) * padded
        )

    def preview(self, data: Any, settings: PhaseSettings, inputs: Values) -> Array | None:
        """Return a plain Poisson solve, when there is a search to wait for."""
        if settings.tau != "auto" and settings.model in ("tie", "ctf"):
            return None
        if settings.prior == "tikhonov":  # It may need one step only, which must be the real one.
            return None
        relative_intensity(planes := checked_stack(data, settings), settings, inputs)
        z = np.array(settings.positions(len(planes)))
        return quick_tie(planes, settings.defocus_per_micrometre * z)

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Return the planes' axis with Y and X. Files often call that axis time or channel."""
        if "S" in dataset.axes and options.get("colour") in (None, "none"):
            raise ValueError("The image is RGB colour. Set colour to red, green or blue.")
        others = [axis for axis, size in dataset.sizes.items() if axis not in "YXS" and size > 1]
        planes = others if len(others) == 1 else ["Z"]
        return "".join(axis for axis in dataset.axes if axis in (*planes, *"YXS"))

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the size of square pixels, the optics, and z, centred on the stack."""
        found = {
            name: dataset.metadata.get(name) for name in ("wavelength", "na", "immersion_index")
        }
        found["pixel_size"] = square_pixel(dataset)
        if isinstance(found["wavelength"], list | tuple):
            found["wavelength"] = None
        count, step = dataset.sizes.get("Z", 0), dataset.step("Z")
        z = np.array(dataset.metadata.get("z", []), float)
        if count > 1 and len(z) != count and step:
            z = (np.arange(count) - (count - 1) / 2) * step
        if count > 1 and len(z) == count:
            # Positions that do not span zero are a stage's, and say nothing about the focus.
            found["z"] = np.round(z if z.min() <= 0 <= z.max() else z - np.median(z), 9).tolist()
        return {name: value for name, value in found.items() if value is not None}

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Take the wavelength of the frame's channel, where a file lists one for each."""
        known, channel = dataset.metadata.get("wavelength"), position.get("C", 0)
        if (
            options.get("wavelength") is None
            and isinstance(known, list | tuple)
            and channel < len(known)
        ):
            options = {**options, "wavelength": known[channel]}
        return options, inputs

    def prepare(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Dataset, PhaseSettings, Values]:
        """Put the planes first and any colours last."""
        frame, settings, inputs = super().prepare(dataset, position, options, inputs)
        axes = "".join(sorted(frame.axes, key="YXS".find))
        if axes != frame.axes:
            frame = frame.with_data(frame.data.transpose([*map(frame.axes.index, axes)]), axes)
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

    A partially coherent microscope is fitted to the planes, with its condenser, focus, drift and
    brightness, and with the bare substrate at zero. The result then minimises
    ``½·Σ_k ‖model_k(φ) − I_k‖² + τ·Σ Φ(|Lφ|)``, with the model linearised about that fit, the
    planes I_k scaled to a mean of 1, and differences L taken per pixel. The field is
    ``√I·exp(jφ)``, propagated by ``exp(2πjz·√(λ⁻² − |f|²))``, so denser matter is positive.

    Parameters
    ----------
    stack
        Two or more planes, ``(plane, y, x)``, at any z and in any order.
    **options

    Returns
    -------
    Result
        Its ``data`` is the phase in radians, ``(y, x)``, and is 0 behind a field stop.
        ``extras`` holds each plane's "residual", and its fitted "drift" and "brightness".
    """
    inputs = {"dark": dark, "flat": flat, "background_region": background_region}
    return METHOD.solve(stack, options, inputs, callback)
