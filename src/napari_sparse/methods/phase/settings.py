"""The options of phase retrieval."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from napari_sparse.core.settings import Auto, NonNegative, Positive, SolverSettings, option

# From hard X-rays to the far infrared, in µm. Visible light in nm or in m falls outside.
_WAVELENGTHS = (2e-5, 50.0)
# In wavelengths. It is twenty times as fine as the best objective needs.
_FINEST_PIXEL = 0.008


def _in_micrometres(value: float) -> float:
    if _WAVELENGTHS[0] <= value <= _WAVELENGTHS[1]:
        return value
    unit, factor = ("nanometres", 1e-3) if value > 1 else ("metres", 1e6)
    raise ValueError(
        f"The wavelength {value:g} seems to be in {unit}. "
        f"Give it in micrometres (µm): {value * factor:g}."
    )


Wavelength = Annotated[Positive, AfterValidator(_in_micrometres)]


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
    z: tuple[float, ...] = option(
        help="Distance of each plane from focus, in the stack's order, such as -2, 0, 2.",
        unit="µm",
        essential=True,
    )
    reverse_z: bool = option(
        False, help="Turn the z axis round. Use it if the cells come out dark.", essential=True
    )
    model: Literal["auto", "tie", "ctf", "fresnel"] = option(
        "auto",
        help="tie suits any light and small defocus, ctf weak phase at any defocus, and fresnel "
        "any phase in coherent light.",
    )
    prior: Literal["auto", "tikhonov", "tv", "hessian", "student"] = option(
        "auto",
        help="tikhonov and hessian suit smooth samples, tv edges, and student flat regions "
        "with steps. With a numeric tau, auto means tv.",
    )
    epsilon: Positive | Auto = option(
        "auto", help="The student prior takes larger steps for edges.", unit="rad/pixel"
    )
    boundary: Literal["auto", "unknown", "periodic"] = option(
        "auto",
        help="unknown lets the sample go on beyond the field; periodic makes it repeat. "
        "auto looks whether opposite edges join.",
    )
    background: Literal["auto", "flatten", "offset", "none"] = option(
        "auto",
        help="flatten subtracts a smooth surface through the background, offset only its level, "
        "and none leaves the mean phase at zero.",
    )
    intensity: Literal["auto", "uniform", "varying"] = option(
        "auto", help="Whether absorption, vignetting or a field stop vary the in-focus brightness."
    )
    focus: float | Auto = option(
        "auto", help="The z of true focus. auto looks for the plane of least contrast.", unit="µm"
    )
    align: bool = option(True, help="Find and undo sideways drift between the planes.")
    equalize: bool = option(True, help="Give every plane the same mean brightness.")
    saturation: Positive | Literal["auto", "none"] = option(
        "auto", help="Pixels at or above this value are not trusted. auto looks for clipping."
    )
    na: Positive | None = option(None, help="Numerical aperture of the objective.")
    condenser_na: NonNegative | None = option(
        None, help="Numerical aperture of the light, for the ctf model. Blank means coherent."
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pixel_size < _FINEST_PIXEL * self.wavelength:
            raise ValueError(
                f"The pixel_size {self.pixel_size:g} is far below the wavelength, so it seems to "
                "be in metres or millimetres. Give it in micrometres (µm)."
            )
        if self.model == "fresnel" and self.condenser_na:
            raise ValueError(
                "The fresnel model needs coherent light. Leave condenser_na out, or use ctf."
            )
        return self
