"""Cells from a phase image, and their tracks and growth from a time-lapse."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.packing import pack
from napari_sparse.methods.base import Result
from napari_sparse.methods.segmentation.measures import measure_cells
from napari_sparse.methods.segmentation.method import METHOD
from napari_sparse.methods.series import solve_series
from napari_sparse.solvers.run import Remarks
from napari_sparse.tracking.growth import joined

__all__ = ["METHOD", "measure_cells", "segment_cells", "track_cells"]


@METHOD.document
def segment_cells(
    phase: ArrayLike,
    *,
    seeds: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    **options: Any,
) -> Array:
    """Label the cells in a phase image by marker-based watershed (Bostan 2016, section 5.5.3).

    Warnings, such as that the image is not a phase, go to Python's `logging`, which prints them.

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
    result = METHOD.solve(phase, options, {"seeds": seeds, "labels": labels})
    for warning in result.warnings:
        logging.getLogger(__name__).warning(warning)
    return result.data


@METHOD.document
def track_cells(
    phase: ArrayLike | Dataset,
    *,
    seeds: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Segment and measure each frame of a time-lapse, and link the cells into tracks.

    Parameters
    ----------
    phase
        The phase in radians, ``(t, y, x)``. A `Dataset` from `read` brings its calibration.
    **options

    Returns
    -------
    Result
        Its data are the labels of every frame. ``extras["table"]`` has a row for each cell in
        each frame: ``time`` (the frame), ``time_h``, ``track``, ``parent``, the columns of
        `measure_cells`, and the track's ``growth_pg_per_h`` and ``relative_growth_per_h``.
    """
    series = _time_lapse(phase)
    inputs = {"seeds": seeds, "labels": labels}
    solved = list(solve_series(METHOD, series, options, inputs))
    leader = solved[0][1]
    frames = [result for _, result, _ in sorted(solved, key=lambda each: each[0]["T"])]
    remarks, step = Remarks(), leader.recipe["steps"][0]
    for time, frame in enumerate(frames):
        for warning in frame.warnings:
            remarks.warn(f"T={time}: {warning}")
    table = joined([({"time": time}, each.extras["table"]) for time, each in enumerate(frames)])
    finished = METHOD.finish(table, METHOD.settings.create(step["settings"]), remarks)
    if "threshold" in step["automatic"]:
        step["settings"]["threshold"] = "auto"
    step.pop("inputs", None)
    if given := {name: pack(value) for name, value in inputs.items() if value is not None}:
        step["inputs"] = given
    return replace(
        leader,
        data=np.stack([frame.data for frame in frames]),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        extras={"table": finished},
    )


def _time_lapse(phase: ArrayLike | Dataset) -> Dataset:
    """Return the phase with the axes TYX, of which the first is time whatever its file calls it."""
    if isinstance(phase, Dataset):
        phase = phase.at({axis: 0 for axis in phase.axes[:-2] if phase.sizes[axis] == 1})
    data: Any = phase.data if isinstance(phase, Dataset) else np.asanyarray(phase)
    if data.ndim != 3 or not len(data):
        raise ValueError(f"The phase has shape {data.shape}. Give a time-lapse, (t, y, x).")
    return phase.with_data(data, "TYX") if isinstance(phase, Dataset) else Dataset(data, "TYX")
