"""Which prior a run takes, and its automatic weight."""

from dataclasses import dataclass
from typing import Any, Self

from napari_sparse.methods.dictionaries import as_dictionary
from napari_sparse.methods.unmixing.settings import UnmixingSettings
from napari_sparse.priors.dictionaries.atoms import PATCHES, Dictionary
from napari_sparse.priors.dictionaries.atoms import PRIORS as DICTIONARIES

# τ in units of σ²/s, for noise σ and a typical gradient s: on the sources, and on their cosines.
# Each is the best on average over photographs, micrographs and phantoms, at 20 to 40 dB.
_TAU = {
    "tv": (0.85, 0.5),
    "nuclear": (0.65, 0.4),
    "wavelet-dct": (1.1, 0.75),
    "patch-dictionary": (1.8, 1.3),
    "conv-dictionary": (2.0, 1.4),
}
# Second differences of noise are about twice as large as first ones, so half the weight matches.
_TAU["hessian"] = (_TAU["tv"][0] / 2, _TAU["tv"][1] / 2)
# Patch atoms that are fitted to an image code it more cheaply, which weakens the prior by this.
_LEARNING_DISCOUNT = 1.15


@dataclass(frozen=True)
class Prior:
    """A prior by its name, with the way in which it treats the sources."""

    name: str
    sources: str
    dictionary: Dictionary | None = None
    deep: bool = False
    """Whether the prior itself is three-dimensional: the gradient of a volume, or 3D atoms."""

    @classmethod
    def of(cls, settings: UnmixingSettings, sources: str, dictionary: Any) -> Self:
        """Resolve the settings, given `sources` other than "auto" and the user's dictionary."""
        name: str = settings.prior
        if dictionary is not None and name in ("auto", *DICTIONARIES):
            given = as_dictionary(dictionary, name)
            return cls(given.prior, sources, given, given.atoms.ndim == 4)
        if name not in DICTIONARIES:
            name = "tv" if name == "auto" else name
            return cls(name, sources, deep=sources == "stacked" and name in ("tv", "tikhonov"))
        if settings.atom_shape != "auto":
            return cls(name, sources, deep=len(settings.atom_shape) == 3)
        # A 3D convolution joins the last band to the first, and loses to 2D atoms on the cosines.
        return cls(
            name, sources, deep=sources == "stacked" or (sources, name) == ("alike", PATCHES)
        )

    @property
    def degree(self) -> int:
        """How the prior grows with the sources."""
        return 2 if self.name == "tikhonov" else 1

    @property
    def on_cosines(self) -> bool:
        """Whether it acts on the weighted DCT across the sources."""
        return self.sources != "separate" and not self.deep

    def automatic_tau(self, count: int, noise: float, smoothing: float, *, learn: bool) -> float:
        """Return τ for `count` sources whose best linear solution has the weight `smoothing`."""
        if self.name == "tikhonov":
            return smoothing / 2
        factor = _TAU[self.name][self.on_cosines or (self.name == "tv" and self.deep)]
        # A magnitude over all the sources grows as the root of their number.
        if self.name == "nuclear" or (self.name in ("tv", "hessian") and self.on_cosines):
            factor *= count**0.5
        if self.name == PATCHES and learn:
            factor *= _LEARNING_DISCOUNT
        return factor * noise * smoothing**0.5
