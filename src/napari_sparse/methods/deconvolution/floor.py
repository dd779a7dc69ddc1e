"""Whether the result has a floor, and at which level.

A floor stops the ringing around bright objects, and so lets the prior be weaker. It only acts
where the image comes near it: on a grey ground, it must lie at that ground and not at zero.
"""

import math

import numpy as np

from napari_sparse.methods.deconvolution.observation import Observation
from napari_sparse.methods.deconvolution.settings import (
    ADAPTIVE,
    RICHARDSON_LUCY,
    DeconvolutionSettings,
)
from napari_sparse.tuning.survey import BLOCK

# A floor pays once a linear solution puts this share of the pixels below it.
_UNDERSHOOT = 0.01
# A ground is flat if half of the image lies within this share of the objects' height from it.
_FLAT = 0.1


def find_floor(seen: Observation, settings: DeconvolutionSettings) -> tuple[bool, float]:
    """Return whether the result is kept above a background, and the background's level."""
    free, photons = settings.nonnegative == "auto", seen.photons is not None
    if settings.background != "auto":
        return settings.nonnegative != "off", settings.background
    if not free or settings.boundary == "periodic" or settings.prior == RICHARDSON_LUCY:
        return photons if free else settings.nonnegative == "on", seen.offset
    if (ground := _ground(seen)) is not None:
        return True, ground
    if photons:
        return True, seen.offset
    # Noise alone takes a black image less far down than this.
    if np.nanquantile(seen.crops, 0.002) < seen.offset - 3.5 * seen.camera.read_noise:
        return False, seen.offset
    pays = settings.prior == ADAPTIVE or np.mean(seen.pilots < seen.offset) > _UNDERSHOOT
    return bool(pays), seen.offset


def _ground(seen: Observation) -> float | None:
    """Return the level of a flat ground under bright objects, if it is not the offset.

    The darkest level of a stack is mostly haze, the very thing to remove, so it only counts if it
    lies below the offset.
    """
    if not (blocks := seen.blocks[np.isfinite(seen.blocks)]).size:
        return None
    darkest, median, bright = np.quantile(blocks, [0, 0.5, 0.999])
    noise = math.sqrt(seen.camera.variance(np.asarray(darkest))) / BLOCK
    # The darkest of many blocks lies about three deviations below their level.
    level = min(darkest + 3 * noise, median)
    if seen.photons and level < seen.offset - 3 * noise:
        return float(level)
    if seen.image.ndim == 3 or median - level >= _FLAT * (bright - median):
        return None
    # The PSF's wings lift the ground, and a linear solution takes them off again.
    level = min(level, float(np.median(seen.pilots)))
    return float(level) if abs(level - seen.offset) > 2 * noise else None
