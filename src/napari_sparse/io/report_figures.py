"""The figures of a report, as HTML: each a picture with its colour bar and its scale bar."""

import base64
import io
import math
from dataclasses import replace
from html import escape

import numpy as np
from PIL import Image

from napari_sparse.core.arrays import Array
from napari_sparse.core.dataset import Dataset
from napari_sparse.io.preview import (
    SPEED_COLOURS,
    coloured,
    contrast_range,
    middle_plane,
    picture_of,
    projection,
)

RESIDUAL_RANGE = 4.0
"""The residual, in standard deviations, at the ends of its colour bar."""

_LONGEST_SIDE = 720
_GREY = np.array([(0, 0, 0), (255, 255, 255)])
_SIGNED = np.array([(33, 102, 172), (255, 255, 255), (178, 24, 43)])


def residual_of(source: Dataset, output: Dataset, residual: Array | None) -> Dataset | None:
    """Return a result's residual as a real image, or None if it lies on no known grid.

    A vector's components give their root mean square, and complex numbers their magnitude.
    """
    if residual is None:
        return None
    values = np.abs(residual) if np.iscomplexobj(residual) else np.asarray(residual)
    for like in source, output:
        if values.shape == like.data.shape and like.axes[-1] in "VS":
            return like.with_data(np.sqrt(np.mean(values**2, axis=-1)), like.axes[:-1])
        if values.shape == like.data.shape:
            return like.with_data(values, like.axes)
    if values.ndim == source.data.ndim == len(source.spacing):
        # A demodulated hologram has a coarser grid over the same field.
        spacing = np.multiply(source.spacing, source.data.shape) / values.shape
        return replace(source.with_data(values, source.axes), spacing=tuple(spacing))
    return None


def data_figure(title: str, dataset: Dataset, unit: str = "", *, focus: bool = False) -> str:
    """Return the figure of an input or a result.

    A volume shows its maximum along z, or with `focus` its middle plane. Of other axes, the first
    index is shown.
    """
    outer = {axis: 0 for axis in dataset.axes if axis not in "ZYXSV"}
    words = [f"{axis} = 0" for axis in outer if dataset.sizes[axis] > 1]
    frame = dataset.at(outer)
    volume, kind = len(frame.grid_axes) == 3, frame.data.dtype.kind
    if "V" in frame.axes:
        plane, vectors = middle_plane(frame)
        words += ["middle plane"] * volume + ["black: not measured"] * ("status" in frame.extras)
        limits = contrast_range(np.linalg.norm(vectors, axis=-1))
        bar = _colour_bar(SPEED_COLOURS, limits, dataset.metadata.get("velocity_unit") or "")
        return _figure(title, picture_of(frame), plane, words, bar)
    if volume:
        words.append("middle plane" if focus or kind == "c" else "maximum along z")
    frame = frame.at({"Z": frame.sizes["Z"] // 2}) if volume and focus else frame
    values = projection(frame)
    plane = frame.at({"Z": 0}) if volume else frame
    if "S" in frame.axes or unit == "labels":
        return _figure(title, picture_of(frame, labels=unit == "labels"), plane, words, "")
    if kind == "c":
        values, words = np.abs(values), [*words, "magnitude"]
    return _mapped(title, values, plane, words, _GREY, contrast_range(values), unit)


def residual_figure(residual: Dataset | None) -> str:
    """Return the figure of a residual: its middle plane, on a fixed scale."""
    if residual is None:
        return "<figure><figcaption><b>Residual</b> none for this result</figcaption></figure>"
    shown = residual.grid_axes.replace("Z", "") if len(residual.grid_axes) > 2 else "ZYX"
    middle = {axis: size // 2 for axis, size in residual.sizes.items() if axis not in shown}
    plane = residual.at(middle)
    words = ["data less their prediction", *(f"{axis} = {at}" for axis, at in middle.items())]
    limits = -RESIDUAL_RANGE, RESIDUAL_RANGE
    return _mapped("Residual", np.atleast_2d(plane.data), plane, words, _SIGNED, limits, "σ")


def _mapped(
    title: str,
    values: Array,
    plane: Dataset,
    words: list[str],
    colours: Array,
    limits: tuple[float, float],
    unit: str,
) -> str:
    low, high = limits
    shares = np.clip((np.nan_to_num(values.astype(float)) - low) / (high - low), 0, 1)
    picture = Image.fromarray(coloured(shares, colours))
    return _figure(title, picture, plane, words, _colour_bar(colours, limits, unit))


def _figure(title: str, picture: Image.Image, plane: Dataset, words: list[str], bar: str) -> str:
    picture.thumbnail((_LONGEST_SIDE, _LONGEST_SIDE))
    picture.save(file := io.BytesIO(), "PNG")
    width = plane.sizes[plane.grid_axes[-1]] * plane.spacing[-1]
    length = _round_length(width / 3)
    # A tall picture gets narrower, so that the page stays one page.
    share = min(100, 130 * picture.width / picture.height)
    return (
        f"<figure><figcaption><b>{title}</b> {escape(', '.join(words))}</figcaption>"
        f'<div style="width:{share:.0f}%"><img alt="{title}" '
        f'src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'
        f'<div class="scale" style="width:{100 * length / width:.1f}%">'
        f"{length:g} {escape(plane.units[-1])}</div></div>{bar}</figure>"
    )


def _colour_bar(colours: Array, limits: tuple[float, float], unit: str) -> str:
    stops = ",".join("#{:02x}{:02x}{:02x}".format(*each) for each in colours)
    return (
        f'<div class="bar">{limits[0]:.4g}<i style="background:linear-gradient(90deg,{stops})">'
        f"</i>{limits[1]:.4g} {escape(str(unit))}</div>"
    )


def _round_length(longest: float) -> float:
    """Return the longest length of 1, 2 or 5 times a power of ten that fits."""
    power = 10.0 ** math.floor(math.log10(longest))
    return max(step * power for step in (1, 2, 5) if step == 1 or step * power <= longest)
