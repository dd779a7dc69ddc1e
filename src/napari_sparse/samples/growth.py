"""A simulated time-lapse of growing cells in bright field, and a phase image of a culture."""

from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.simulate.bright_field import BrightField
from napari_sparse.simulate.culture import culture, with_flaws
from napari_sparse.simulate.growth import TimeLapse, growing_culture

TIME_STEP = 2400.0
MICROSCOPE = BrightField(
    z=(-16, -8, 0, 8, 16),
    pixel_size=0.65,
    na=0.4,
    condenser_na=0.15,
    margin=12,
    oversampling=1,
    flicker=0.01,
    drift=0.5,
    vignetting=0.1,
)

Layers = list[tuple[Any, dict[str, Any], str]]


def raw_time_lapse(seed: int, frames: int = 20) -> tuple[TimeLapse, Array]:
    """Return a growing culture, and what the microscope records of it as ``(t, z, y, x)``."""
    lapse = growing_culture((216, 216), frames=frames, time_step=TIME_STEP, diameter=28, seed=seed)
    stacks = [
        MICROSCOPE.expose(MICROSCOPE.light(phase), seed, noise_seed=seed * frames + time)
        for time, phase in enumerate(lapse.phase)
    ]
    return lapse, np.array(stacks, np.uint16)


def growing_cells() -> Layers:
    """Return five planes through the focus, every 40 minutes for 13 hours."""
    z, pixel = MICROSCOPE.z, MICROSCOPE.pixel_size
    noted = {
        "options": {"wavelength": MICROSCOPE.wavelength, "na": MICROSCOPE.na},
        "metadata": {"time_step": TIME_STEP},
    }
    arguments = {
        "name": "growing cells",
        "scale": (1, z[1] - z[0], pixel, pixel),
        "translate": (0, z[0], 0, 0),
        "units": (None, "µm", "µm", "µm"),
        "axis_labels": ("t", "z", "y", "x"),
        "metadata": {"napari_sparse": noted},
    }
    return [(raw_time_lapse(seed=1)[1], arguments, "image")]


def culture_phase() -> Layers:
    """Return the phase of flat and rounded cells, ready to be segmented."""
    phase = with_flaws(culture((320, 320), 36, "mixed", cover=0.35, seed=2)[0], 36, seed=4)
    arguments = {
        "name": "culture",
        "scale": (MICROSCOPE.pixel_size,) * 2,
        "units": ("µm",) * 2,
        "axis_labels": ("y", "x"),
        "metadata": {"napari_sparse": {"options": {"wavelength": MICROSCOPE.wavelength}}},
    }
    return [(phase, arguments, "image")]
