"""The options of phase retrieval."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from napari_sparse.core.settings import (
    Auto,
    NonNegative,
    Positive,
    SolverSettings,
    Wavelength,
    option,
)
from napari_sparse.operators.bright_field import Optics

# In wavelengths. It is twenty times as fine as the best objective needs.
_FINEST_PIXEL = 0.008
_MOST_PLANES = 4096
# The sine of the widest ray that any objective takes, and the index of immersion oil.
_WIDEST_RAY, _OIL = 0.96, 1.518


def _from_range(value: Any) -> Any:
    """Expand the text first:last:step."""
    if not (isinstance(value, str) and ":" in value):
        return value
    try:
        first, last, step = map(float, value.split(":"))
        count = round(abs((last - first) / step)) + 1
    except (ValueError, ArithmeticError):
        count = 0
    if not 2 <= count <= _MOST_PLANES:
        raise ValueError(
            f"z is {value!r}. Give a range of up to {_MOST_PLANES} planes as first:last:step, "
            "such as -10:10:2."
        )
    return tuple(np.linspace(first, last, count).round(9).tolist())


Distance = Annotated[float, Field(ge=-1e9, le=1e9)]
Distances = Annotated[tuple[Distance, ...], Field(max_length=_MOST_PLANES)]
Levels = Annotated[
    tuple[Annotated[float, Field(ge=1e-6, le=1e6)], ...], Field(max_length=_MOST_PLANES)
]
Shifts = Annotated[
    tuple[Annotated[float, Field(ge=-512, le=512)], ...], Field(max_length=2 * _MOST_PLANES)
]
_FITTED = {"model": ("auto", "abbe")}


class PhaseSettings(SolverSettings):
    """Optics, model, prior and corrections."""

    wavelength: Wavelength = option(
        help="Wavelength of the light, such as 0.55 for green.", unit="µm", essential=True
    )
    pixel_size: Positive = option(
        help="Size of a pixel at the sample: the camera's pixel over the magnification.",
        unit="µm",
        essential=True,
    )
    z: Annotated[Distances | Distance, BeforeValidator(_from_range)] = option(
        help="Distance of each plane from focus, in the stack's order, such as -2, 0, 2. One "
        "number is the step of a stack centred on the focus, and -10:10:2 is a range.",
        unit="µm",
        essential=True,
    )
    na: Positive | None = option(
        None, help="Numerical aperture of the objective. Give it if you know it.", essential=True
    )
    reverse_z: bool = option(
        False, help="Turn the z axis round. Use it if the cells come out dark.", essential=True
    )
    condenser_na: NonNegative | Auto | None = option(
        "auto",
        help="Numerical aperture of the light. auto fits it, or with tie, ctf and fresnel means "
        "coherent light.",
        group="Optics",
    )
    immersion_index: Annotated[float, Field(ge=1, le=2)] = option(
        1.0, help="Refractive index of the medium in which z is measured.", group="Optics"
    )
    focus: Distance | Auto = option(
        "auto", help="The z of true focus.", unit="µm", scope="frame", group="Optics"
    )
    model: Literal["auto", "abbe", "tie", "ctf", "fresnel"] = option(
        "auto",
        help="auto is abbe, which holds for any condenser, phase and defocus. tie needs small "
        "defocus, ctf weak phase, and fresnel coherent light.",
        group="Model",
    )
    prior: Literal["auto", "tikhonov", "tv", "hessian", "student"] = option(
        "auto",
        help="tikhonov and hessian suit smooth samples, tv edges, and student flat regions "
        "with steps. With a numeric tau, auto means tv.",
        group="Model",
    )
    epsilon: Positive | Auto = option(
        "auto",
        help="The student prior takes larger steps for edges.",
        unit="rad/pixel",
        group="Model",
        when={"prior": ("student",)},
    )
    boundary: Literal["auto", "unknown", "periodic"] = option(
        "auto",
        help="unknown lets the sample go on beyond the field; periodic makes it repeat. "
        "auto looks whether opposite edges join.",
        group="Model",
    )
    background: Literal["auto", "substrate", "flatten", "offset", "none"] = option(
        "auto",
        help="substrate holds bare substrate at zero during the fit, flatten subtracts a smooth "
        "surface through it afterwards, offset only its level, and none leaves the mean at zero.",
        group="Model",
    )
    intensity: Literal["auto", "uniform", "varying"] = option(
        "auto",
        help="Whether absorption, vignetting or a field stop vary the in-focus brightness.",
        group="Model",
    )
    colour: Literal["none", "red", "green", "blue"] = option(
        "none", help="The channel to take from a colour camera.", group="Camera"
    )
    align: bool = option(True, help="Find and undo sideways drift between planes.", group="Camera")
    drift: Shifts | Auto = option(
        "auto",
        help="Each plane's shift as y, x, y, x and so on. With align, the fit refines it.",
        unit="pixel",
        scope="frame",
        group="Camera",
        when=_FITTED,
    )
    equalize: bool = option(True, help="Undo changes of the lamp's brightness.", group="Camera")
    brightness: Levels | Auto = option(
        "auto",
        help="Each plane's relative brightness. With equalize, the fit refines it.",
        scope="frame",
        group="Camera",
        when=_FITTED,
    )
    saturation: Positive | Literal["auto", "none"] = option(
        "auto",
        help="Pixels at or above this value are not trusted. auto looks for clipping.",
        group="Camera",
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pixel_size < _FINEST_PIXEL * self.wavelength:
            raise ValueError(
                f"The pixel_size {self.pixel_size:g} is far below the wavelength, so it seems to "
                "be in metres or millimetres. Give it in micrometres (µm)."
            )
        if self.model == "fresnel" and self.optics.source:
            raise ValueError(
                "The fresnel model needs coherent light. Leave condenser_na out, or use abbe."
            )
        return self

    @property
    def optics(self) -> Optics:
        """The apertures in cycles per pixel; an unknown pupil is as wide as any objective's."""
        unit, index = self.pixel_size / self.wavelength, self.immersion_index
        # A dry objective cannot be this wide, so z is the equivalent distance in air.
        index = max(_OIL, 1.02 * self.na) if self.na and self.na >= index else index
        pupil = (self.na or _WIDEST_RAY * index) * unit
        source = self.condenser_na if isinstance(self.condenser_na, float) else 0
        return Optics(1 / (unit * index), pupil, min(source * unit, pupil))

    @property
    def defocus_per_micrometre(self) -> float:
        """A plane's defocus, πλz/pixel², for a z of 1 µm."""
        sign = -1 if self.reverse_z else 1
        return sign * math.pi * self.wavelength / (self.immersion_index * self.pixel_size**2)

    def positions(self, count: int) -> tuple[float, ...]:
        """Return the z of each plane, where z is a step for a stack of `count` planes."""
        if isinstance(self.z, tuple):
            return self.z
        return tuple(self.z * (index - (count - 1) / 2) for index in range(count))

    def per_plane(self, name: str, count: int, each: int = 1) -> tuple[float, ...]:
        """Return a setting that has `each` numbers for every plane."""
        if len(values := getattr(self, name)) != count * each:
            raise ValueError(
                f"{name} has {len(values)} values, but {count} planes need {count * each}. "
                "Set it to auto."
            )
        return values
