"""The options of flow denoising."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from napari_sparse.core.settings import Auto, Count, NonNegative, Positive, SolverSettings, option
from napari_sparse.methods.flow.blend import BLEND_LENGTHS, Blend
from napari_sparse.methods.flow.priors import FOURIER, QUADRATIC

_BLENDS = {"prior": ("auto", "blend")}
_DIV_CURL = {"prior": ("div-curl", "div-curl-quadratic")}


class FlowSettings(SolverSettings):
    """The options of `denoise_flow`."""

    prior: Literal[
        "auto",
        "nuclear",
        "frobenius",
        "spectral",
        "separable",
        "hessian",
        "smooth",
        "div-curl",
        "div-curl-quadratic",
        "wavelet",
        "leray",
        "blend",
    ] = option(
        "auto",
        essential=True,
        help="What the flow is expected to be like. auto learns it from the data. nuclear keeps "
        "walls and jets, hessian keeps curved profiles, smooth suits eddies.",
    )
    spacing: Positive | Annotated[tuple[Positive, ...], Field(max_length=3)] | None = option(
        None, essential=True, help="Distance between vectors along each axis of space, in any unit."
    )
    incompressible: bool = option(
        False,
        essential=True,
        help="Hold the divergence at zero. Wrong for a plane cut from a three-dimensional flow.",
    )
    outliers: bool = option(
        True, essential=True, help="Find spurious vectors by their neighbours, and replace them."
    )
    leave_empty: bool = option(
        False, essential=True, help="Leave empty (NaN) what is too far from any measured vector."
    )
    reach: Annotated[float, Field(ge=0, le=16384)] | Auto = option(
        "auto",
        unit="vectors",
        group="Gaps and outliers",
        when={"leave_empty": (True,)},
        help="How far from a measured vector gaps are filled. auto is one window and two vectors.",
    )
    outlier_test: Literal["likelihood", "median"] = option(
        "likelihood",
        group="Gaps and outliers",
        when={"outliers": (True,)},
        help="likelihood also finds patches and clusters of spurious vectors. median is the "
        "normalised median test.",
    )
    outlier_threshold: Annotated[float, Field(gt=0, le=1000)] = option(
        2.0,
        group="Gaps and outliers",
        when={"outliers": (True,)},
        help="Limit of the test, on the scale of the median test: less rejects more vectors.",
    )
    venc: Positive | Annotated[tuple[Positive, ...], Field(max_length=3)] | None = option(
        None,
        group="Instrument",
        help="Velocity encoding of an MRI scan, in the data's unit: one value, or one per "
        "component. Velocities that wrapped around it are unwrapped.",
    )
    overlap: Annotated[float, Field(ge=0, le=0.9)] | Auto = option(
        "auto",
        group="Instrument",
        help="Overlap of PIV windows, such as 0.5, which makes neighbours share their noise. "
        "auto finds it from the spectrum.",
    )
    noise: NonNegative | Auto = option(
        "auto",
        scope="frame",
        group="Instrument",
        help="Typical standard deviation of the noise in one component, in the data's unit.",
    )
    noise_map: bool = option(
        True,
        group="Instrument",
        help="Trust each vector by the file's uncertainty or peak ratio, and with the automatic "
        "prior also by the noise around it.",
    )
    sharpen: Annotated[float, Field(ge=0, le=1)] | Auto = option(
        "auto",
        group="Instrument",
        when=_BLENDS,
        help="Share of the windows' blur to undo in a plane: 0 gives the means over the windows, "
        "1 the flow at their centres. auto stays nearer to both than the data are.",
    )
    time_weight: Annotated[float, Field(ge=0, le=1000)] | Auto = option(
        "auto",
        group="Prior",
        help="Coupling of a series' frames: at 1, the next frame counts like the nearest vector "
        "in space; at 0, each frame stands alone.",
    )
    layout: str | Auto = option(
        "auto",
        help="The array's axes, with V for the components, where its shape leaves doubt: TYXV for "
        "a series of stereo planes, VZYX for components first, YXC for an image with channels.",
    )
    boundary: Literal["auto", "open", "periodic"] = option(
        "auto",
        group="Prior",
        help="open assumes nothing beyond the edges. auto is open, except that wavelet and leray "
        "take a field whose opposite edges join as periodic.",
    )
    order: Annotated[int, Field(ge=1, le=4)] | Auto = option(
        "auto",
        group="Prior",
        when={"prior": ("smooth",)},
        help="Order of the derivatives in the smooth prior. auto is 3, or 2 with wide gaps.",
    )
    adaptive: bool = option(
        False,
        group="Prior",
        when={"prior": ("nuclear", "frobenius", "spectral", "separable", "hessian", "div-curl")},
        help="Weaken a sparse prior at the walls and jumps that a first pass finds.",
    )
    div_weight: NonNegative = option(
        1.0, group="Prior", when=_DIV_CURL, help="Factor of the divergence in the div-curl priors."
    )
    curl_weight: NonNegative = option(
        1.0, group="Prior", when=_DIV_CURL, help="Factor of the curl in the div-curl priors."
    )
    blend: tuple[float, ...] | Auto = option(
        "auto",
        group="Prior",
        when={"prior": ("blend",)},
        help="The blend's weights as a recipe records them, to repeat it without a search.",
    )
    max_iter: Count = option(2000, group="Solver", help="Stop after this many steps.")

    @property
    def blends(self) -> bool:
        """Whether the prior is the automatic one."""
        return self.prior in _BLENDS["prior"]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.blend != "auto" and not _is_blend(self.blend):
            raise ValueError(
                f"blend must be 'auto', or the {BLEND_LENGTHS[0]} numbers of a result's recipe."
            )
        if self.adaptive and self.prior in (*QUADRATIC, *FOURIER):
            raise ValueError(f"The {self.prior} prior has no adaptive form. Turn adaptive off.")
        if self.prior in FOURIER and self.time_weight not in ("auto", 0):
            raise ValueError(
                f"The {self.prior} prior treats each frame alone. Leave time_weight at auto, or "
                "choose another prior with incompressible=True."
            )
        if self.prior.startswith("div-curl") and not (self.div_weight or self.curl_weight):
            raise ValueError("div_weight and curl_weight are both 0. Make one of them positive.")
        return self


def _is_blend(numbers: tuple[float, ...]) -> bool:
    if len(numbers) not in BLEND_LENGTHS:
        return False
    blend = Blend.from_numbers(numbers)
    return bool(blend.ratios.min() >= 0 and abs(blend.shares.sum(axis=1) - 1).max() < 1e-4)
