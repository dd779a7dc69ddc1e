"""The options of segmentation and tracking."""

from typing import Annotated, Literal

from pydantic import Field

from napari_sparse.core.settings import Auto, Settings, Wavelength, option

REFRACTION_INCREMENT = 0.18

Size = Annotated[float, Field(gt=0, le=1e9)]


class SegmentationSettings(Settings):
    """Calibration, what a cell looks like, and how it moves."""

    pixel_size: Size | None = option(
        None, help="Size of a pixel; without it, lengths are in pixels.", unit="µm", essential=True
    )
    wavelength: Wavelength | None = option(
        None, help="Wavelength of the light, for the dry mass.", unit="µm", essential=True
    )
    threshold: float | Auto = option(
        "auto",
        help="The phase above which a pixel belongs to a cell.",
        unit="rad",
        scope="frame",
        group="Cells",
    )
    cell_size: Size | Auto = option(
        "auto",
        help="A typical cell's diameter, in pixels if there is no pixel size. Less splits more.",
        unit="µm",
        group="Cells",
    )
    model: Literal["network", "bandpass"] = option(
        "network",
        help="What finds the cells: a small trained network, or the peaks of a band-pass filter.",
        group="Cells",
    )
    invert: bool = option(
        False, help="Change the sign of the phase, whose cells are negative.", group="Cells"
    )
    refraction_increment: Size = option(
        REFRACTION_INCREMENT,
        help="Refractive index gained per dry-mass density.",
        unit="µm³/pg",
        group="Cells",
    )
    time_step: Size | None = option(
        None, help="Time between the frames of a series, for growth.", unit="s", group="Growth"
    )
    max_move: Size | None = option(
        None,
        help="The farthest that a cell moves from frame to frame; by default its diameter. "
        "In pixels if there is no pixel size.",
        unit="µm",
        group="Growth",
    )
