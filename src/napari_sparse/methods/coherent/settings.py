"""The options of coherent imaging."""

from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field

from napari_sparse.core.settings import (
    Auto,
    Length,
    NonNegative,
    Option,
    Positive,
    SolverSettings,
    option,
)

Frequency = Annotated[float, Field(ge=-0.5, le=0.5)]

_FRINGES = ("sideband", "aperture", "background")
_OPTICS = ("shape", "wavelength", "distance", "pixel_size", *_FRINGES)
_ECHOES = ("frequency", "bandwidth", "grid_step")
_SOUND = (*_ECHOES, "pitch", "element_width", "sound_speed", "sampling_rate", "start_time", "depth")

PARAMETERS = {
    "angular-spectrum": _OPTICS,
    "fresnel": _OPTICS,
    "fourier": ("shape", *_FRINGES),
    "psf": ("psf",),
    "image": (),
    "sar": ("shape", *_ECHOES, "angle_span"),
    "ultrasound": _SOUND,
    "plane-wave": _SOUND,
    "custom": ("shape",),
}
"""The options and inputs that describe each operator."""


def foreign_parameters(operator: str) -> set[str]:
    """Return the options and inputs that describe other operators only."""
    return set().union(*PARAMETERS.values()) - set(PARAMETERS[operator])


class CoherentSettings(SolverSettings):
    """The imaging system and the prior."""

    operator: Literal[
        "angular-spectrum",
        "fresnel",
        "fourier",
        "psf",
        "image",
        "sar",
        "ultrasound",
        "plane-wave",
        "custom",
    ] = option(
        help="The imaging system: a hologram (angular-spectrum, fresnel or fourier), a complex "
        "psf, a focused complex image whose band is found from its spectrum, spotlight sar, or "
        "ultrasound, monostatic or by plane-wave. A recipe says custom where an operator was "
        "passed from Python.",
        essential=True,
    )
    wavelength: Positive | None = option(
        None, help="Wavelength of the light in the medium.", unit="µm", essential=True
    )
    distance: float = option(
        0.0,
        help="From the object to the hologram's plane; 0 if in focus.",
        unit="µm",
        essential=True,
    )
    pixel_size: Positive | None = option(
        None, help="The hologram's pixel, divided by any magnification.", unit="µm", essential=True
    )
    prior: Literal["auto", "tv", "tv-anisotropic", "sparse"] = option(
        "auto",
        help="tv favours even regions of the magnitude, tv-anisotropic those with edges along the "
        "axes, and sparse isolated points. auto chooses between tv and sparse.",
        essential=True,
    )
    unwrap: bool = option(
        False, help="Remove the phase's jumps of 2π. For smooth objects only.", group="Field"
    )
    shape: Annotated[tuple[Length, ...], Field(max_length=3)] | None = option(
        None,
        help="Size of the reconstruction. By default the data decide.",
        unit="pixels",
        group="Field",
    )
    sideband: tuple[Frequency, Frequency] | Auto = option(
        "auto",
        help="The fringe frequency (y, x) of an off-axis hologram. Its negative gives the "
        "twin, and 0, 0 means an in-line hologram.",
        unit="cycles/pixel",
        group="Field",
    )
    aperture: Annotated[float, Field(gt=0, le=1)] | Auto = option(
        "auto",
        help="Radius of the band that holds the object's field.",
        unit="cycles/pixel",
        group="Field",
    )
    frequency: Positive | None = option(
        None, help="Centre frequency of the pulse.", unit="Hz", group="Instrument"
    )
    bandwidth: Positive | None = option(
        None,
        help="From the first to the last frequency of spectra; for ultrasound time samples, the "
        "pulse's width at half its amplitude.",
        unit="Hz",
        group="Instrument",
    )
    angle_span: Annotated[float, Field(gt=0, le=360)] | None = option(
        None,
        help="From the radar's first to its last direction.",
        unit="degrees",
        group="Instrument",
    )
    pitch: Positive | None = option(
        None, help="Step between transducer positions.", unit="m", group="Instrument"
    )
    element_width: NonNegative = option(
        0.0, help="Width of a transducer; 0 is a point.", unit="m", group="Instrument"
    )
    sound_speed: Positive = option(
        1540.0, help="Speed of sound in the medium.", unit="m/s", group="Instrument"
    )
    sampling_rate: Positive | None = option(
        None, help="Rate of the time samples.", unit="Hz", group="Instrument"
    )
    start_time: NonNegative = option(
        0.0, help="From the pulse to the first sample.", unit="s", group="Instrument"
    )
    depth: tuple[Positive, Positive] | None = option(
        None,
        help="Nearest and farthest depth. By default, all that was recorded.",
        unit="m",
        group="Instrument",
    )
    grid_step: Positive | None = option(
        None,
        help="Pixel of a radar or ultrasound image. By default the data decide.",
        unit="m",
        group="Instrument",
    )
    potential: Literal["power", "saturating", "log"] = option(
        "power",
        help="How the penalty grows. saturating and log spare features above delta.",
        group="Prior",
    )
    p: Annotated[float, Field(gt=0, le=2)] = option(
        1.0,
        help="Exponent of the potential: 2 is smooth, 1 keeps edges, less sharpens them.",
        group="Prior",
    )
    epsilon: Positive | Auto = option(
        "auto", help="The magnitude below which the potential is rounded off.", group="Prior"
    )
    delta: Positive | Auto = option(
        "auto",
        help="The magnitude above which the saturating and log potentials level off.",
        group="Prior",
    )
    shrinkage: NonNegative | Auto = option(
        "auto",
        help="Weight, relative to tau, of the term that keeps dark regions dark.",
        group="Prior",
    )

    @classmethod
    def options(cls) -> list[Option]:
        """Describe the fields, each of an instrument with the operators that it applies to."""
        described = []
        for each in super().options():
            users = tuple(name for name, own in PARAMETERS.items() if each.name in own)
            described.append(replace(each, when={"operator": users}) if users else each)
        return described

    def require(self, name: str) -> Any:
        """Return an option that the operator cannot do without."""
        if (value := getattr(self, name)) is None:
            wanted = next(each for each in self.options() if each.name == name)
            raise ValueError(
                f"Please give {name} in {wanted.unit} for the operator {self.operator}. "
                f"{wanted.help}"
            )
        return value
