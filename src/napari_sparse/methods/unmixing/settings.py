"""The options of unmixing."""

from typing import Literal

from napari_sparse.core.settings import Auto, Positive, option
from napari_sparse.methods.dictionaries import DictionarySettings

Row = tuple[float, ...]


class UnmixingSettings(DictionarySettings):
    """The options of `unmix`."""

    mixing: tuple[Row, ...] | Row | None = option(
        None,
        help="How much of each source each measurement sees: a matrix with a row for each "
        "measurement, or its entries row by row. With it, give one PSF per measurement, one for "
        "all, or none.",
        essential=True,
    )
    prior: Literal[
        "auto",
        "tv",
        "hessian",
        "nuclear",
        "wavelet-dct",
        "patch-dictionary",
        "conv-dictionary",
        "tikhonov",
    ] = option(
        "auto",
        help="What the sources look like: tv, flat with edges; hessian, smoothly shaded; nuclear, "
        "edges in common; wavelet-dct, smooth with detail; the dictionaries, built from a few "
        "atoms; tikhonov, smooth (linear).",
        essential=True,
    )
    sources: Literal["auto", "separate", "alike", "stacked"] = option(
        "auto",
        help="How the prior treats the sources: separate, each on its own; alike, as bands whose "
        "detail resembles their neighbours'; stacked, as the slices of one volume.",
        essential=True,
    )
    boundary: Literal["unknown", "periodic"] = option(
        "unknown",
        help="unknown allows for light from outside the field; periodic is faster, and right "
        "only where the image repeats.",
        group="Measurement",
    )
    noise_level: Positive | Auto = option(
        "auto",
        help="Standard deviation of the measurements' noise, which the automatic τ follows.",
        group="Measurement",
    )
