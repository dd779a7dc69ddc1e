"""Whether the result has a floor, and at which level.

A floor stops the ringing around bright objects, and so lets the prior be weaker. It only acts
where the image comes near it: on a grey ground, it must lie at that ground and not at zero.
"""

import math
from dataclasses import replace

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.deconvolution.crops import BLOCK
from napari_sparse.methods.deconvolution.problem import Problem
from napari_sparse.methods.deconvolution.settings import RICHARDSON_LUCY, DeconvolutionSettings

# A floor pays once a linear solution puts this share of the pixels below it.
_UNDERSHOOT = 0.01
# A ground is flat if half of the image lies within this share of the objects' height from it.
_FLAT = 0.1


def with_floor(
    problem: Problem, crops: Array, blocks: Array, settings: DeconvolutionSettings
) -> Problem:
    """Return the problem with the floor that the settings ask for, or that suits the image."""
    camera, free = problem.camera, settings.nonnegative == "auto"
    if settings.background != "auto":
        on = settings.nonnegative != "off"
        return replace(problem, nonnegative=on, background=settings.background)
    if not free or settings.boundary == "periodic" or settings.prior == RICHARDSON_LUCY:
        on = bool(camera.gain) if free else settings.nonnegative == "on"
        return replace(problem, nonnegative=on)
    if (ground := _ground(problem, crops, blocks)) is not None:
        return replace(problem, nonnegative=True, background=ground)
    if camera.gain:
        return replace(problem, nonnegative=True)
    # Noise alone takes a black image less far down than this.
    if np.nanquantile(crops, 0.002) < camera.offset - 3.5 * camera.read_noise:
        return problem
    undershoot = np.mean(problem.pilots(crops) < camera.offset)
    return replace(problem, nonnegative=bool(undershoot > _UNDERSHOOT))


def _ground(problem: Problem, crops: Array, blocks: Array) -> float | None:
    """Return the level of a flat ground under bright objects, if it is not the offset.

    A stack has no `blocks`: its darkest level is mostly haze, the very thing to remove.
    """
    if not blocks.size:
        return None
    darkest, median, bright = np.quantile(blocks, [0, 0.5, 0.999])
    noise = math.sqrt(problem.camera.variance(np.asarray(darkest))) / BLOCK
    # The darkest of many blocks lies about three deviations below their level.
    level = min(darkest + 3 * noise, median)
    if median - level >= _FLAT * (bright - median):
        return None
    # The PSF's wings lift the ground, and a linear solution takes them off again.
    level = min(level, float(np.median(problem.pilots(crops))))
    return float(level) if abs(level - problem.camera.offset) > 2 * noise else None
