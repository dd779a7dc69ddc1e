"""The warnings of phase retrieval: where the planes cannot give the answer."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.settings import PhaseSettings
from napari_sparse.operators.bright_field import SQUARES, Optics
from napari_sparse.solvers.run import Remarks

# Below this defocus, a radian of the finest detail changes the brightness by under 0.1%.
_LEAST_DEFOCUS = 1e-3
# In µm. No microscope is defocused so far, though a lensless camera with its large pixels is.
_FARTHEST, _LENSLESS_PIXEL = 250, 1.0
# The share of the objective's aperture beyond which the condenser hides a cell's gentle slopes.
MATCHED = 0.85
# The change of brightness per radian beyond which a sample is not transparent.
_DARKENING = 0.1
# Shares of the dry mass that are worth a warning.
_DOUBT, _NOISE = 0.04, 0.05
# Shares of all contrast, and of its slow part, that may stay unexplained. On the proving ground
# they stay below 0.13 and 0.05.
UNEXPLAINED, FLATTENED = 0.15, 0.15


def units(remarks: Remarks, settings: PhaseSettings, defocus: Array) -> None:
    """Question a z that seems to be in another unit."""
    z = np.array(settings.positions(len(defocus)))
    if np.ptp(defocus) < _LEAST_DEFOCUS:
        remarks.warn("So little defocus shows no phase. Check that z and pixel_size are in µm.")
    elif np.ptp(z) > 2 * _FARTHEST and settings.pixel_size < _LENSLESS_PIXEL:
        remarks.warn(
            f"z spans {np.ptp(z):g} µm, which seems to be in nanometres (nm). The phase would "
            "then be 1,000 times too small. Give z in micrometres (µm).",
            z=(z / 1000).tolist(),
        )


def matched(optics: Optics) -> bool:
    """Return whether the condenser is about as wide as the objective."""
    return optics.source > MATCHED * optics.pupil


def condenser(remarks: Remarks, optics: Optics) -> None:
    """Warn of a condenser that is about as wide as the objective."""
    if matched(optics):
        remarks.warn(
            "The condenser is about as wide as the objective, so defocus hardly shows the phase, "
            "and heights and masses are unreliable. Close the condenser's aperture to half of "
            "the objective's."
        )


def condenser_may_fill(remarks: Remarks, darkening: float) -> None:
    """Ask for the objective's aperture if cells look dark, as they do when the light fills it."""
    if darkening > _DARKENING:
        remarks.warn(
            "The sample absorbs, or the condenser is as wide as the objective, which hides most "
            "of the phase. Give na, and close the condenser's aperture to half of it."
        )


def condenser_known(remarks: Remarks, optics: Optics, sources: tuple[float, float]) -> None:
    """Ask for the condenser if those that fit give different masses, which go as its cos θ."""
    low, high = (float(optics.cosine(each**2)) for each in sources)
    if low / high > 1 + _DOUBT:
        remarks.warn(
            "These planes say little about the condenser, which leaves the masses uncertain by "
            f"{low / high - 1:.0%}. Give condenser_na, or add a pair of planes farther out."
        )


def reversed_z(remarks: Remarks, settings: PhaseSettings) -> None:
    """Offer to turn z round."""
    remarks.warn(
        "The objects came out negative. If they are cells, reverse z.",
        reverse_z=not settings.reverse_z,
    )


def no_substrate(remarks: Remarks, held: bool = False) -> None:
    """Say that the zero of the phase is a guess, at which its valleys may have been `held`."""
    sentence = (
        "Found no bare substrate, so heights and masses are only relative. Include some in the "
        "field, or mark it as background_region."
    )
    if held:
        sentence += " If the sample is not a layer of cells, set background to offset."
        remarks.warn(sentence, background="offset")
    else:
        remarks.warn(sentence)


def two_sided(remarks: Remarks) -> None:
    """Say that the sample is not objects on one side of a substrate."""
    remarks.warn(
        "Parts of the sample lie well below what was taken for bare substrate, so wide features "
        "may have been flattened. If it is not cells on a substrate, set background to offset.",
        background="offset",
    )


def noise(remarks: Remarks, deviation: float, gram: Array, period: float, height: float) -> None:
    """Warn if the noise around a cell's `period` is a fair part of the `height`."""
    squares = np.linspace((3 * period) ** -2, (period / 2) ** -2, 200)
    response = np.interp(squares, SQUARES, np.sqrt(np.maximum.accumulate(gram))).clip(1e-15)
    clouds = deviation * float(np.pi * np.ptp(squares) * np.mean(response**-2)) ** 0.5
    if clouds > _NOISE * max(height, 1):
        remarks.warn(
            f"The defocus is too small for the noise, which leaves clouds of about {clouds:.2g} "
            "rad. Add a pair of planes farther from focus, or expose longer."
        )


def residual(remarks: Remarks, unexplained: float) -> None:
    """Warn if the model leaves a fair share of the planes' contrast unexplained."""
    if unexplained > UNEXPLAINED:
        remarks.warn(
            f"The model leaves {unexplained:.0%} of the contrast unexplained, so the phase may be "
            "wrong. The sample may be thick or moving, or the optics not as given: check z, "
            "pixel_size, wavelength and na, and use planes nearer to the focus."
        )


def flattened(remarks: Remarks, share: float) -> None:
    """Warn if a flat substrate was forced on planes that show something else."""
    if share > FLATTENED:
        remarks.warn(
            f"A flat substrate leaves {share:.0%} of the slow contrast unexplained, so the heights "
            "of wide objects are unsure. If the light changes from plane to plane, give a flat "
            "image for each. If the sample has no flat background, set background to offset.",
            background="offset",
        )
