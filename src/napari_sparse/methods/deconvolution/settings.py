"""The options of deconvolution."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from napari_sparse.core.settings import Auto, Count, NonNegative, Positive, SolverSettings, option
from napari_sparse.methods.dictionaries import DictionarySettings

RICHARDSON_LUCY = "richardson-lucy"

Prior = Literal[
    "auto",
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
Lengths = Positive | tuple[Positive, ...]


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
        help="What the specimen is like. tv, student: flat with sharp edges. hessian, laplacian, "
        "tikhonov: smooth. hybrid: both. wavelet, dictionaries: textured. sparse: spots on black. "
        "richardson-lucy has no prior, and stops after 1/τ steps.",
        essential=True,
    )
    noise: Literal["auto", "gaussian", "poisson"] = option(
        "auto", help="gaussian: the same everywhere. poisson: growing with the brightness."
    )
    boundary: Literal["unknown", "periodic"] = option(
        "unknown",
        help="unknown: light also enters from outside the field. periodic: the image repeats, "
        "which is faster but rings at the edges of real images.",
    )
    nonnegative: Switch = option(
        "auto",
        help="Keep the result at or above the background; True is on. auto: with Poisson noise, "
        "or for objects on a dark ground, unless the boundary is periodic.",
    )
    background: float | Auto = option(
        "auto",
        help="The result's level where there is no specimen. auto: the offset, or where "
        "nonnegative is auto too, the flat ground of a 2D image.",
        scope="frame",
        unit="counts",
    )
    offset: float | Auto = option("auto", help="What the camera reads in the dark.", unit="counts")
    gain: Positive | Auto = option(
        "auto", help="What one photon adds to a pixel, for Poisson noise.", unit="counts"
    )
    read_noise: NonNegative | Auto = option(
        "auto",
        help="The standard deviation of the noise in the dark; for Gaussian noise, everywhere.",
        unit="counts",
    )
    saturation: float | Literal["auto", "none"] = option(
        "auto",
        help="Pixels at or above this level are left out of the fit.",
        unit="counts",
        scope="frame",
    )
    immersion_index: Positive | None = option(
        None, help="The immersion's refractive index. By default air, water or oil, by the NA."
    )
    sample_index: Positive | None = option(
        None, help="The sample's refractive index. By default that of the immersion."
    )
    depth: NonNegative = option(
        0.0, help="The specimen's distance from the coverslip, if the indices differ.", unit="µm"
    )
    excitation: Lengths | None = option(
        None,
        help="The confocal laser's wavelength, or one for each channel. By default 0.9 times the "
        "emission's.",
        unit="µm",
    )
    pinhole: NonNegative = option(1.0, help="The confocal pinhole's diameter.", unit="Airy units")
    psf_shape: tuple[Count, ...] | Auto = option(
        "auto", help="The shape of a computed or averaged PSF.", unit="voxels"
    )
    psf_spacing: Lengths | None = option(
        None, help="The voxel size of the given PSF, if it is not the image's.", unit="µm"
    )
    psf_background: float | Auto = option(
        "auto", help="The level to subtract from the given PSF. auto: its flat floor, if any."
    )
    centre_psf: bool = option(
        True, help="Move a given PSF whose core is off centre, so that the result is not shifted."
    )
    order: Annotated[float, Field(gt=0, le=8)] | Auto = option(
        "auto", help="The order γ of the derivative in the laplacian and hybrid priors."
    )
    epsilon: Positive | Auto = option(
        "auto", help="The intensity scale ε of the student and hybrid priors.", unit="counts"
    )
    wavelet: str = option("db2", help="An orthogonal wavelet of PyWavelets, for the wavelet prior.")
    tol: NonNegative = option(2e-3, help=SolverSettings.model_fields["tol"].description or "")
