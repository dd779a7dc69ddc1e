"""Cells from a phase image."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.core.dataset import MICROMETRE, Dataset, square_pixel
from napari_sparse.core.settings import Auto, Positive, Settings, option
from napari_sparse.methods.base import Input, Method, Values
from napari_sparse.methods.phase.settings import Wavelength
from napari_sparse.methods.segmentation.measures import REFRACTION_INCREMENT, measure_cells
from napari_sparse.methods.segmentation.watershed import find_diameter, find_threshold, split
from napari_sparse.solvers.run import Direct, Run

__all__ = ["METHOD", "measure_cells", "segment_cells"]


class SegmentationSettings(Settings):
    """Calibration, and what a cell looks like."""

    pixel_size: Positive | None = option(
        None, help="Size of a pixel; without it, lengths are in pixels.", unit="µm", essential=True
    )
    wavelength: Wavelength | None = option(
        None, help="Wavelength of the light, for the dry mass.", unit="µm", essential=True
    )
    threshold: float | Auto = option(
        "auto", help="The phase above which a pixel belongs to a cell.", unit="rad"
    )
    cell_size: Positive | Auto = option(
        "auto",
        help="A typical cell's diameter, in pixels if there is no pixel size. Less splits more.",
        unit="µm",
    )
    refraction_increment: Positive = option(
        REFRACTION_INCREMENT, help="Refractive index gained per dry-mass density.", unit="µm³/pg"
    )


class Segmentation(Method[SegmentationSettings]):
    """Marker-based watershed, with a table of the cells."""

    name = "segment"
    settings = SegmentationSettings
    output = "labels"
    inputs = (
        Input(
            "seeds",
            "One (y, x) point in each cell, in pixels; by default they are found.",
            "points",
            True,
        ),
    )

    def start(self, data: Any, settings: SegmentationSettings, inputs: Values) -> Run:
        """Segment and measure; the run only hands the labels over."""
        phase = as_numbers(data, "the phase image")
        if phase.ndim != 2:
            raise ValueError(f"The phase image has shape {phase.shape}. Give one plane, (y, x).")
        seeds = _seeds(inputs.get("seeds", ()), phase.shape)
        step, chosen = settings.pixel_size or 1.0, {}
        if (size := settings.cell_size) == "auto":
            size = chosen["cell_size"] = find_diameter(phase) * step
        diameter = min(size / step, max(phase.shape))
        if (threshold := settings.threshold) == "auto":
            threshold = chosen["threshold"] = find_threshold(phase, diameter)
        labels = split(phase, threshold, diameter, seeds)
        table = measure_cells(
            labels,
            phase,
            pixel_size=settings.pixel_size,
            wavelength=settings.wavelength,
            refraction_increment=settings.refraction_increment,
        )
        run = Direct(lambda _: labels, tau=0, tol=1)
        run.choices, run.extras = chosen, {"table": table}
        run.notes.append(f"Found {len(table['label'])} cell(s).")
        if not (settings.pixel_size and settings.wavelength):
            run.notes.append("The dry mass needs the pixel size and the wavelength.")
        return run

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Work plane by plane."""
        if "S" in dataset.axes:
            raise ValueError("The image is RGB colour. Give the phase itself, not a picture of it.")
        return "".join(axis for axis in dataset.axes if axis in "YX")

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return the size of square pixels and the wavelength, also from the phase's recipe."""
        steps = (dataset.metadata.get("recipe") or {}).get("steps", [])
        made: Values = next((step["settings"] for step in steps if step["method"] == "phase"), {})
        found = {
            "pixel_size": made.get("pixel_size") or square_pixel(dataset),
            "wavelength": made.get("wavelength") or dataset.metadata.get("wavelength"),
        }
        return {name: value for name, value in found.items() if value}

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Give each frame its own seeds if several frames have some. One frame's serve all."""
        seeds = np.asarray(inputs.get("seeds", ()))
        if not position or seeds.shape[1:] != (len(dataset.axes),):
            return options, inputs
        places = np.rint(seeds[:, [dataset.axes.index(axis) for axis in position]])
        if len(np.unique(places, axis=0)) > 1:
            seeds = seeds[(places == list(position.values())).all(axis=1)]
        return options, {**inputs, "seeds": seeds}

    def describe(self, frame: Dataset, data: Array, settings: SegmentationSettings) -> Dataset:
        """Return the labels with the pixel size that was used."""
        if settings.pixel_size in (None, frame.step("X")):
            return frame.with_data(data, frame.axes)
        return Dataset(data, frame.axes, (settings.pixel_size or 1,) * 2, (MICROMETRE,) * 2)


def _seeds(points: Any, shape: tuple[int, ...]) -> Array | None:
    """Return the pixels of the seeds that lie in the image; None if none are given."""
    if not np.size(points):
        return None
    points = as_numbers(points, "the seeds")
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError(f"The seeds have shape {points.shape}. Give one (y, x) row for each.")
    pixels = np.rint(points[:, -2:]).astype(int)
    pixels = pixels[((pixels >= 0) & (pixels < shape)).all(axis=1)]
    if not len(pixels):
        raise ValueError("No seed lies in the image. Give the seeds as (y, x) in pixels.")
    return pixels


METHOD = Segmentation()


@METHOD.document
def segment_cells(phase: ArrayLike, *, seeds: ArrayLike | None = None, **options: Any) -> Array:
    """Label the cells in a phase image by marker-based watershed (Bostan 2016, section 5.5.3).

    Parameters
    ----------
    phase
        Bright cells on a flat background, ``(y, x)``.
    **options

    Returns
    -------
    numpy.ndarray
        Integer labels from 1, with 0 for the background. `measure_cells` makes a table of them.
    """
    return METHOD.solve(phase, options, {"seeds": seeds}).data
