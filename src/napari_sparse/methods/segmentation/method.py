"""Segmentation as a method: labels and a table for each frame, and tracks for a series."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from skimage.measure import label

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.core.dataset import MICROMETRE, Dataset, square_pixel
from napari_sparse.methods.base import Input, Method, Values
from napari_sparse.methods.segmentation import bandpass
from napari_sparse.methods.segmentation.checks import FAINTEST, check_phase
from napari_sparse.methods.segmentation.measures import as_labels, measure_cells
from napari_sparse.methods.segmentation.network import DIAMETER
from napari_sparse.methods.segmentation.settings import SegmentationSettings
from napari_sparse.methods.segmentation.watershed import Landscape, find_diameter
from napari_sparse.solvers.run import Direct, Remarks, Run
from napari_sparse.tracking.growth import time_axis, with_growth

NO_TIME_STEP = "The time between frames is unknown, so there are no growth rates. Give time_step."


class Segmentation(Method[SegmentationSettings]):
    """Marker-based watershed, with a table of the cells."""

    name = "segment"
    settings = SegmentationSettings
    output = "labels"
    inputs = (
        Input(
            "labels",
            "Cells from another tool, such as Cellpose, to be measured as they are.",
            "mask",
            True,
        ),
        Input(
            "seeds",
            "(y, x) points in pixels. Each is one cell, in place of what was found there.",
            "points",
        ),
    )

    def start(self, data: Any, settings: SegmentationSettings, inputs: Values) -> Run:
        """Segment and measure; the run only hands the labels over."""
        phase = as_numbers(data, "the phase image")
        if phase.ndim != 2:
            raise ValueError(
                f"The phase image has shape {phase.shape}. Give one plane, (y, x), "
                "or a time-lapse to track_cells."
            )
        run = Direct(lambda _: labels, tau=0, tol=1)
        upright = -phase if settings.invert else phase
        check_phase(upright, run, inverted=settings.invert)
        if "labels" in inputs:
            labels = _given_labels(inputs["labels"], phase.shape, run)
        else:
            find = _by_network if settings.model == "network" else _by_bandpass
            labels = find(upright, _seeds(inputs.get("seeds", ()), phase.shape), settings, run)
        table = run.extras["table"] = self.measure(labels, phase, settings)
        if len(table["label"]) and np.ptp(phase) < FAINTEST:
            run.warn(
                f"The whole image spans only {np.ptp(phase):.2g}. In radians that is an empty "
                "field, and these are not cells. If it has another unit, convert it."
            )
        run.notes.append(f"Found {len(table['label'])} cell(s).")
        if not (settings.pixel_size and settings.wavelength):
            run.notes.append("The dry mass needs the pixel size and the wavelength.")
        return run

    def measure(self, labels: Any, phase: Any, settings: SegmentationSettings) -> dict[str, Array]:
        """Return the table of one frame."""
        return measure_cells(
            labels,
            -as_numbers(phase, "the phase image") if settings.invert else phase,
            pixel_size=settings.pixel_size,
            wavelength=settings.wavelength,
            refraction_increment=settings.refraction_increment,
        )

    def finish(self, table: Values, settings: SegmentationSettings, remarks: Remarks) -> Values:
        """Link the cells of a time-lapse into tracks, and add each track's growth."""
        axis = time_axis(table, settings.time_step)
        if axis is None:
            return table
        table = with_growth(table, axis, settings.time_step, settings.max_move)
        tracks, parents = (len(set(table[name].tolist()) - {0}) for name in ("track", "parent"))
        remarks.notes.append(f"Linked {tracks} track(s), with {parents} division(s).")
        if settings.time_step is None and len(np.unique(table[axis])) > 1:
            remarks.warn(NO_TIME_STEP)
        return table

    def upgrade(self, options: Values, recipe_format: int) -> Values:
        """Give a format-1 recipe the only model that there was."""
        return {"model": "bandpass", **options} if recipe_format == 1 else options

    def memory(self, shape: tuple[int, ...], settings: SegmentationSettings, inputs: Values) -> int:
        """Return the bytes of the maps, and of the network's layers on one tile."""
        pixels = math.prod(shape)
        return 200 * pixels + 150 * min(4 * pixels, 832**2)

    def frame_axes(self, dataset: Dataset, options: Values, inputs: Values) -> str:
        """Work plane by plane."""
        if "S" in dataset.axes:
            raise ValueError("The image is RGB colour. Give the phase itself, not a picture of it.")
        return "".join(axis for axis in dataset.axes if axis in "YX")

    def calibration(self, dataset: Dataset) -> dict[str, Any]:
        """Return pixel size, wavelength and time step; the optics also from the phase's recipe.

        The dataset's own pixel size wins, since the phase may have been binned after it was made.
        """
        steps = (dataset.metadata.get("recipe") or {}).get("steps", [])
        made: Values = next((step["settings"] for step in steps if step["method"] == "phase"), {})
        found = {
            "pixel_size": square_pixel(dataset) if dataset.step("X") else made.get("pixel_size"),
            "wavelength": made.get("wavelength") or dataset.metadata.get("wavelength"),
            "time_step": dataset.metadata.get("time_step"),
        }
        # A list of wavelengths is that of fluorescence channels.
        return {name: value for name, value in found.items() if value and np.ndim(value) == 0}

    def for_frame(
        self, dataset: Dataset, position: Mapping[str, int], options: Values, inputs: Values
    ) -> tuple[Values, Values]:
        """Give each frame its own labels, and its own seeds unless all are in one frame."""
        inputs = dict(inputs)
        if "labels" in inputs:
            inputs["labels"] = _plane_of(inputs["labels"], dataset, position)
        seeds = np.asarray(inputs.get("seeds", ()))
        if position and seeds.shape[1:] == (len(dataset.axes),):
            places = np.rint(seeds[:, [dataset.axes.index(axis) for axis in position]])
            if len(np.unique(places, axis=0)) > 1:
                inputs["seeds"] = seeds[(places == list(position.values())).all(axis=1)]
        return options, inputs

    def describe(self, frame: Dataset, data: Array, settings: SegmentationSettings) -> Dataset:
        """Return the labels with the pixel size that was used."""
        if settings.pixel_size is None or settings.pixel_size == frame.step("X"):
            return frame.with_data(data, frame.axes)
        spacing = (settings.pixel_size,) * 2
        return Dataset(data, frame.axes, spacing, (MICROMETRE,) * 2, metadata=frame.metadata)


def _by_network(
    phase: Array, seeds: Array | None, settings: SegmentationSettings, run: Run
) -> Array:
    step = settings.pixel_size or 1.0
    if (size := settings.cell_size) == "auto":
        # The fine grain of an image that is not a phase is not worth the time of enlarging it.
        found = find_diameter(phase, DIAMETER) if run.warnings else find_diameter(phase)
        if found is None and seeds is None:
            return np.zeros(phase.shape, np.int32)
        size = run.choices["cell_size"] = (found or min(phase.shape)) * step
    # Only a calibrated image is sure to be in radians.
    radians = bool(settings.pixel_size or settings.wavelength)
    landscape = Landscape.of(phase, size / step, radians=radians)
    if (threshold := settings.threshold) == "auto":
        threshold = run.choices["threshold"] = landscape.threshold()
    return landscape.cells(threshold, seeds).astype(np.int32)


def _by_bandpass(
    phase: Array, seeds: Array | None, settings: SegmentationSettings, run: Run
) -> Array:
    step = settings.pixel_size or 1.0
    if (size := settings.cell_size) == "auto":
        size = run.choices["cell_size"] = bandpass.find_diameter(phase) * step
    diameter = min(size / step, max(phase.shape))
    if (threshold := settings.threshold) == "auto":
        threshold = run.choices["threshold"] = bandpass.find_threshold(phase, diameter)
    return bandpass.split(phase, threshold, diameter, seeds)


def _given_labels(given: Any, shape: tuple[int, ...], run: Run) -> Array:
    """Return another tool's labels with their own numbers, or the regions of a binary mask."""
    labels = as_labels(given, shape)
    if labels.max() in (1, 255) and np.isin(labels, [0, labels.max()]).all():
        regions = label(labels, connectivity=1)
        if regions.max() > 1:
            run.notes.append("The labels are a binary mask, so each of its regions is one cell.")
            labels = regions
    return labels.astype(np.int32) if labels.max() < 2**31 else labels


def _plane_of(labels: Any, dataset: Dataset, position: Mapping[str, int]) -> Any:
    """Return a frame's plane of labels. Axes of length 1 may be missing on either side."""
    labels = labels if hasattr(labels, "shape") else np.asarray(labels)
    outer = {axis: dataset.sizes[axis] for axis in position if dataset.sizes[axis] > 1}
    lengths = [length for length in labels.shape[:-2] if length > 1]
    if lengths and lengths != list(outer.values()):
        raise ValueError(
            f"The labels have shape {labels.shape} and the phase {dataset.data.shape}. "
            "Give one plane of labels for each frame, or one for all."
        )
    places = (position[axis] for axis in outer)
    return labels[tuple(next(places) if length > 1 else 0 for length in labels.shape[:-2])]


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
