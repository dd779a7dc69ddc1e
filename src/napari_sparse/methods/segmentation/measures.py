"""Area, position, phase and dry mass of labelled cells."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_sparse.core.arrays import Array, as_numbers
from napari_sparse.methods.segmentation.settings import REFRACTION_INCREMENT
from napari_sparse.methods.segmentation.uncertainty import summed_phase_error


def measure_cells(
    labels: ArrayLike,
    phase: ArrayLike,
    *,
    pixel_size: float | None = None,
    wavelength: float | None = None,
    refraction_increment: float = REFRACTION_INCREMENT,
) -> dict[str, Array]:
    """Measure each cell of a label image.

    The dry mass is ``λ/(2πα)·∫φ dA``, with α the refraction increment.

    Parameters
    ----------
    labels
        Whole numbers, with 0 for the background.
    phase
        The phase in radians, with its background at zero.
    pixel_size, wavelength
        In µm. Without the first, lengths are in pixels; without either, the dry mass is NaN.
    refraction_increment
        In µm³/pg.

    Returns
    -------
    dict
        Columns with one row per cell: ``label``, ``area_um2``, ``centroid_y_um``,
        ``centroid_x_um`` (each ending in ``_px`` without a pixel size), ``mean_phase_rad``,
        ``peak_phase_rad``, ``dry_mass_pg``, its standard error ``dry_mass_error_pg``, and ``cut``,
        which is true if the image's edge or a field stop hides part of the cell.
    """
    image = as_numbers(phase, "the phase image")
    numbers = as_labels(labels, image.shape)
    for name, value in [
        ("pixel_size", pixel_size),
        ("wavelength", wavelength),
        ("refraction_increment", refraction_increment),
    ]:
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be a positive number, not {value!r}.")
    rows, columns = np.nonzero(numbers)
    present, cell = np.unique(numbers[rows, columns], return_inverse=True)
    values, count = image[rows, columns], np.bincount(cell)
    total = np.bincount(cell, values)
    step, unit = (pixel_size, "um") if pixel_size else (1.0, "px")
    picograms = (
        wavelength / (2 * np.pi * refraction_increment) if pixel_size and wavelength else np.nan
    )
    peaks = ndimage.maximum(values, cell, np.arange(len(present))) if len(present) else []
    return {
        "label": present,
        "area_um2" if pixel_size else "area_px": count * step**2,
        f"centroid_y_{unit}": np.bincount(cell, rows) / count * step,
        f"centroid_x_{unit}": np.bincount(cell, columns) / count * step,
        "mean_phase_rad": total / count,
        "peak_phase_rad": np.array(peaks, float),
        "dry_mass_pg": total * step**2 * picograms,
        "dry_mass_error_pg": summed_phase_error(image, numbers) * step**2 * picograms,
        "cut": np.isin(present, numbers[_rim_of_field(image, numbers)]),
    }


def as_labels(labels: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Return a copy of a user's labels, checked against the shape of their phase image."""
    numbers = as_numbers(labels, "the labels", np.float64)
    if len(shape) != 2 or numbers.shape != shape:
        raise ValueError(
            f"The labels have shape {numbers.shape} and the phase {shape}. "
            "Give two planes of one shape."
        )
    if (np.rint(numbers) != numbers).any() or numbers.min() < 0:
        raise ValueError("The labels must be whole numbers, 0 or more. Give them before the phase.")
    return numbers.astype(np.int64)


def field_stop(phase: Array) -> Array:
    """Return where an image is exactly constant out to its edge, as behind a field stop."""
    edge = _edge(phase.shape)
    values, counts = np.unique(phase[edge], return_counts=True)
    if counts.max() < max(counts.sum() / 20, 2):
        return np.zeros(phase.shape, bool)
    wide = ndimage.minimum_filter(phase == values[counts.argmax()], 5)
    parts = ndimage.label(wide)[0]
    return ndimage.maximum_filter(np.isin(parts, parts[edge & wide]), 5)


def _edge(shape: tuple[int, ...]) -> Array:
    edge = np.ones(shape, bool)
    edge[1:-1, 1:-1] = False
    return edge


def _rim_of_field(phase: Array, labels: Array) -> Array:
    """Return the pixels on the image's edge, and those beside a field stop.

    The background of a drawing is constant too, but it is no stop: no substrate varies beside it.
    """
    rim, stop = _edge(phase.shape), field_stop(phase)
    if stop.any():
        beside = ndimage.maximum_filter(stop, 7)
        bare = ~beside & ~ndimage.maximum_filter(labels > 0, 11)
        if bare.sum() > stop.sum() / 100 and np.mean(phase[bare] == phase[stop][0]) < 0.5:
            rim |= beside
    return rim
