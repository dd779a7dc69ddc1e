"""The options of deconvolution."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from napari_sparse.core.settings import Auto, NonNegative, Positive, SolverSettings, option
from napari_sparse.methods.dictionaries import DictionarySettings

ADAPTIVE, RICHARDSON_LUCY = "adaptive", "richardson-lucy"

Prior = Literal[
    "auto",
    "adaptive",
    "hybrid",
    "tv",
    "hessian",
    "laplacian",
    "tikhonov",
    "student",
    "wavelet",
    "sparse",
    "patch-dictionary",
    "conv-dictionary",
    "richardson-lucy",
]
Switch = Annotated[
    Literal["auto", "on", "off"],
    BeforeValidator(lambda value: ("off", "on")[value] if isinstance(value, bool) else value),
]
Lengths = Positive | Annotated[tuple[Positive, ...], Field(max_length=1024)]
PsfShape = Annotated[tuple[Annotated[int, Field(ge=1, le=2049)], ...], Field(max_length=3)]
Gains = tuple[Annotated[float, Field(ge=0.01, le=100)], ...]

_COMPUTED = {"psf_model": ("auto", "widefield", "confocal", "gaussian")}
_DIFFRACTION = {"psf_model": ("auto", "widefield", "confocal")}
_CONFOCAL = {"psf_model": ("confocal",)}
_GIVEN = {"psf_model": ("auto", "beads")}


class DeconvolutionSettings(DictionarySettings):
    """Everything about a deconvolution but the image, the PSF and the mask."""

    psf_model: Literal["auto", "beads", "widefield", "confocal", "gaussian"] = option(
        "auto",
        help="Where the PSF comes from. auto: the one given, or else widefield. beads: the image "
        "given as PSF shows beads, which are averaged. The others are computed from the optics.",
        essential=True,
    )
    spacing: Lengths | None = option(
        None,
        help="The voxel size along (z,) y, x. With a given PSF only the ratios matter.",
        unit="µm",
        essential=True,
    )
    na: Positive | None = option(
        None, help="The objective's numerical aperture, for a computed PSF.", essential=True
    )
    wavelength: Lengths | None = option(
        None,
        help="The emission wavelength, or one for each channel, for a computed PSF.",
        unit="µm",
        essential=True,
    )
    prior: Prior = option(
        "auto",
        help="What the specimen is like. auto is adaptive, which follows the local detail. "
        "tv, student: flat with sharp edges. hessian, laplacian, tikhonov: smooth. hybrid: both. "
        "wavelet, dictionaries: textured. sparse: spots on black. "
        "richardson-lucy has no prior, and stops after 1/τ steps.",
        essential=True,
    )
    immersion_index: Positive | None = option(
        None,
        help="The immersion's refractive index. By default air, water or oil, by the NA.",
        group="Optics",
        when=_COMPUTED,
    )
    sample_index: Positive | None = option(
        None,
        help="The sample's refractive index. By default that of the immersion. If they differ, "
        "the adaptive prior lets the PSF change from plane to plane.",
        group="Optics",
        when=_DIFFRACTION,
    )
    depth: Annotated[float, Field(ge=0, le=10_000)] = option(
        0.0,
        help="The middle plane's distance from the coverslip, if the indices differ. With 0, "
        "the stack starts at the coverslip.",
        unit="µm",
        group="Optics",
        when=_DIFFRACTION,
    )
    excitation: Lengths | None = option(
        None,
        help="The confocal laser's wavelength, or one for each channel. By default 0.9 times the "
        "emission's.",
        unit="µm",
        group="Optics",
        when=_CONFOCAL,
    )
    pinhole: NonNegative = option(
        1.0,
        help="The confocal pinhole's diameter.",
        unit="Airy units",
        group="Optics",
        when=_CONFOCAL,
    )
    refine_psf: bool = option(
        True,
        help="Fit psf_width, aberration and aperture to the image where they are auto, with the "
        "adaptive prior. Otherwise the PSF is taken as it is.",
        group="PSF",
        when={"prior": ("auto", ADAPTIVE)},
    )
    psf_width: Annotated[float, Field(ge=0.25, le=4)] | Auto = option(
        "auto", help="The factor by which the PSF is widened.", group="PSF"
    )
    aberration: Annotated[float, Field(ge=-5, le=5)] | Auto = option(
        "auto",
        help="Spherical aberration that is added to a computed PSF. It is fitted in stacks only.",
        unit="waves",
        group="PSF",
        when=_DIFFRACTION,
    )
    aperture: Annotated[float, Field(ge=0.25, le=1)] | Auto = option(
        "auto",
        help="The share of the NA that carries light, for a computed PSF. It is fitted to the haze "
        "of a widefield stack, if psf_width is auto too.",
        group="PSF",
        when=_DIFFRACTION,
    )
    psf_shape: PsfShape | Auto = option(
        "auto",
        help="The shape of a computed or averaged PSF. For a computed one, y and x suffice.",
        unit="voxels",
        group="PSF",
    )
    psf_spacing: Lengths | None = option(
        None,
        help="The voxel size of the given PSF, if it is not the image's.",
        unit="µm",
        group="PSF",
        when=_GIVEN,
    )
    psf_background: float | Auto = option(
        "auto",
        help="The level to subtract from the given PSF. auto: its flat floor, if any.",
        group="PSF",
        when={"psf_model": ("auto",)},
    )
    centre_psf: bool = option(
        True,
        help="Centre a given PSF that is displaced or in FFT order, and average one that shows "
        "several beads.",
        group="PSF",
        when={"psf_model": ("auto",)},
    )
    noise: Literal["auto", "gaussian", "poisson"] = option(
        "auto",
        help="gaussian: the same everywhere. poisson: growing with the brightness.",
        group="Camera",
    )
    offset: float | Auto = option(
        "auto", help="What the camera reads in the dark.", unit="counts", group="Camera"
    )
    gain: Positive | Auto = option(
        "auto",
        help="What one photon adds to a pixel, for Poisson noise.",
        unit="counts",
        group="Camera",
        when={"noise": ("auto", "poisson")},
    )
    read_noise: NonNegative | Auto = option(
        "auto",
        help="The standard deviation of the noise in the dark; for Gaussian noise, everywhere.",
        unit="counts",
        group="Camera",
    )
    saturation: float | Literal["auto", "none"] = option(
        "auto",
        help="Pixels at or above this level are left out of the fit.",
        unit="counts",
        scope="frame",
        group="Camera",
    )
    defects: Switch = option(
        "auto",
        help="Find hot and dead pixels and lines, and borders of zeros, and leave them out. "
        "auto: on, unless another prior than adaptive is given together with its τ.",
        group="Camera",
    )
    flat_level: Positive | Auto = option(
        "auto",
        help="The level of the flat image, less the dark one, that counts as full light. auto: "
        "its mean.",
        unit="counts",
        group="Camera",
    )
    illumination: Gains | Literal["auto", "even"] = option(
        "auto",
        help="The light in each plane of a stack, by which it is divided. auto: flicker and "
        "bleaching are fitted, with the adaptive prior.",
        scope="frame",
        group="Specimen",
    )
    boundary: Literal["unknown", "periodic"] = option(
        "unknown",
        help="unknown: light also enters from outside the field. periodic: the image repeats, "
        "which is faster but rings at the edges of real images.",
        group="Specimen",
    )
    nonnegative: Switch = option(
        "auto",
        help="Keep the result at or above the background; True is on. auto: with Poisson noise, "
        "or for objects on a dark ground, unless the boundary is periodic.",
        scope="frame",
        group="Specimen",
    )
    background: float | Auto = option(
        "auto",
        help="The result's level where there is no specimen. auto: the offset, or where "
        "nonnegative is auto too, the flat ground of a 2D image.",
        scope="frame",
        unit="counts",
        group="Specimen",
    )
    order: Annotated[float, Field(gt=0, le=8)] | Auto = option(
        "auto",
        help="The order γ of the derivative in the laplacian and hybrid priors.",
        group="Prior",
        when={"prior": ("laplacian", "hybrid")},
    )
    epsilon: Positive | Auto = option(
        "auto",
        help="The intensity scale ε of the student and hybrid priors.",
        unit="counts",
        group="Prior",
        when={"prior": ("student", "hybrid")},
    )
    wavelet: str = option(
        "db2",
        help="An orthogonal wavelet of PyWavelets, for the wavelet prior.",
        group="Prior",
        when={"prior": ("wavelet",)},
    )
    tol: NonNegative = option(
        2e-3, help=SolverSettings.model_fields["tol"].description or "", group="Solver"
    )

    def but(self, **changes: Any) -> Self:
        """Return a copy with other values, which are not validated."""
        return self.model_copy(update=changes)

    def given(self, name: str) -> Any:
        """Return a setting, or None if it is "auto"."""
        return None if (value := getattr(self, name)) == "auto" else value
