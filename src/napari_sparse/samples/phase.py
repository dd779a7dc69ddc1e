"""Simulated cells in bright field."""

from typing import Any

from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import cells, defocus_stack

_WAVELENGTH, _PIXEL, _STEP = 0.55, 0.325, 4.0


def defocused_cells() -> list[tuple[Any, dict[str, Any], str]]:
    """Return five planes through the focus of transparent cells, as 12-bit camera counts."""
    phase, _ = cells((512, 512), radius=38, count=18, seed=3)
    z = [_STEP * index for index in range(-2, 3)]
    stack = add_noise(defocus_stack(phase, z, _WAVELENGTH, _PIXEL), decibels=36)
    arguments = {
        "name": "cells",
        "scale": (_STEP, _PIXEL, _PIXEL),
        "translate": (z[0], 0, 0),
        "units": ("µm",) * 3,
        "axis_labels": ("z", "y", "x"),
        "metadata": {"napari_sparse": {"options": {"wavelength": _WAVELENGTH}}},
    }
    return [((1500 * stack).round().astype("uint16"), arguments, "image")]
