"""The optics that the user does not know, from the evidence of the planes' spectra."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.methods.phase.fit import Fit
from napari_sparse.methods.phase.grid import Stack
from napari_sparse.methods.phase.spectra import Rings
from napari_sparse.operators.bright_field import Optics

# The sines of the widest dry condenser in common use, and of the longest step of the search.
_WIDEST, _STEP = 0.9, 0.07
_GROWTH = 1.7
# A rival within this much log evidence has not been ruled out. No model is exact, so it is large.
_DOUBT = 10.0
# The focus is put on a plane if it is within this share of the way to the next one.
_ON_A_PLANE = 0.02
_TRIAL_STEPS = (5, 6)
# Such short fits differ by chance by up to this share of their residual's variance.
_CLEARLY_BETTER = 0.12
# With this share of the contrast unexplained, the start may be in the wrong valley.
_LOST = 0.25
# This much log evidence of the spectra counts as a factor of e in a trial's residual variance.
_EVIDENCE = 3000


class Instrument(NamedTuple):
    """The source's radius and the defocus of the true focus, in the units of `Optics`."""

    source: float
    focus: float
    sources: tuple[float, float]
    """The smallest and the largest source that the planes leave possible."""


def identify(
    rings: Rings, optics: Optics, defocus: Array, source: bool, foci: list[float]
) -> Instrument:
    """Return the most likely instrument.

    The `source` is searched for if that is true. The focus is sought near `foci`, if there are any.
    """
    cost = _spectral_cost(rings, optics, defocus)
    radii = _radii(optics, np.ptp(defocus) / 2, rings.side) if source else np.array([optics.source])
    levels = np.unique(defocus)
    starts = dict.fromkeys(foci or [0.0])
    radius, focus = min(((r, f) for f in starts for r in radii.tolist()), key=lambda at: cost(*at))
    gap = float(np.sort(np.abs(levels - focus))[1])
    width = float(np.gradient(radii)[radii == radius][0]) if len(radii) > 1 else 0.0
    for turn, share in enumerate([1, 0.3, 0.1]):
        if foci:
            focus = _descend(partial(cost, radius), focus, share * gap / 4, gap)
        if width and turn == 0:
            costs = np.array([cost(r, focus) for r in radii.tolist()])
            radius, possible = float(radii[costs.argmin()]), radii[costs < costs.min() + _DOUBT]
        if width:
            radius = _descend(partial(cost, focus=focus), radius, share * width / 2, width)
            radius = min(abs(radius), optics.pupil)
    nearest = float(levels[np.argmin(np.abs(levels - focus))])
    focus = nearest if foci and abs(nearest - focus) < _ON_A_PLANE * gap else focus
    span = np.r_[possible, radius] if width else np.array([radius])
    return Instrument(radius, focus, (float(span.min()), float(span.max())))


def polish(
    found: Instrument, stack: Stack, rings: Rings, optics: Optics, foci: list[float]
) -> Instrument:
    """Return the instrument that lets the full model fit a small `stack` best.

    Tall cells mislead the weak-object model, and it is they that make this misfit tell. Three
    planes can be fitted to below their noise with many a condenser, so there a small misfit proves
    nothing: the search always runs, on the misfit and the spectra's evidence together.
    The trials use every pixel, because the coarse grid has errors of its own on such cells.
    """

    @cache
    def trial(radius: float, focus: float) -> tuple[float, float]:
        checkpoint("Fitting the condenser and the focus")
        moved = replace(stack, defocus=stack.defocus - focus)
        fit = Fit(
            moved, rings, replace(optics, source=min(abs(radius), optics.pupil)), coarse=False
        )
        fit.solve(None, _TRIAL_STEPS)
        misfit = (1 + fit.excess / stack.noise**2).clip(1e-3)
        return float(np.log(misfit).mean()), fit.unexplained()

    def cost(radius: float, focus: float) -> float:
        return trial(radius, focus)[0]

    first = radius, focus = found.source, found.focus
    three = len(set(stack.defocus)) == 3
    if cost(*first) < _CLEARLY_BETTER and not three:
        return found
    if trial(*first)[1] > _LOST:
        radii = _radii(optics, np.ptp(stack.defocus) / 2, rings.side)
        rivals = [(r, foci[0] if foci else 0.0) for r in radii[::-1][1:12:2].tolist()]
        radius, focus = min([first, *rivals], key=lambda at: cost(*at))
    gap = float(np.sort(np.abs(np.unique(stack.defocus) - focus))[1])
    step = max(0.1 * radius, np.pi / np.ptp(stack.defocus))
    if three:
        spectral, near = _spectral_cost(rings, optics, stack.defocus), focus

        def focused(r: float) -> tuple[float, float]:
            return r, _descend(partial(spectral, r), near, 0.03 * gap, gap / 4) if foci else near

        def both(r: float) -> float:
            return cost(*focused(r)) + spectral(*focused(r)) / _EVIDENCE

        radius, focus = focused(_descend(both, radius, step, 8 * step))
    else:
        radius = _descend(lambda r: cost(r, focus), radius, step, 8 * step, _CLEARLY_BETTER)
        if foci and (radius, focus) != first:
            focus = _descend(partial(cost, radius), focus, 0.06 * gap, gap / 2, _CLEARLY_BETTER)
    if foci and trial(radius, focus)[1] > _LOST:
        focus = foci[0]
    radius = min(abs(radius), optics.pupil)
    possible = found.sources[0] <= radius <= found.sources[1]
    return Instrument(radius, focus, found.sources if possible else (radius, radius))


def _spectral_cost(rings: Rings, optics: Optics, defocus: Array) -> Callable[..., float]:
    """Return the negative log evidence of the spectra, by the source's radius and the focus."""

    @cache
    def cost(radius: float, focus: float) -> float:
        checkpoint("Fitting the condenser and the focus")
        return rings.fit(replace(optics, source=abs(radius)), defocus - focus).cost

    return cost


def _radii(optics: Optics, defocus: float, side: int) -> Array:
    """Return sources from a point, through blurs of a pixel, to the widest that can be told."""
    widest = min(optics.pupil, _WIDEST / optics.sine, np.pi * side / (2 * defocus))
    radii = [0.0, min(np.pi / defocus, _STEP / optics.sine, widest)]
    while radii[-1] < widest:
        radii.append(min(radii[-1] * _GROWTH, radii[-1] + _STEP / optics.sine, widest))
    return np.array(radii)


def _descend(
    cost: Callable[[float], float], start: float, step: float, reach: float, gain: float = 0
) -> float:
    """Walk downhill, at most `reach` far, and return the vertex of a parabola at the bottom.

    The start is kept unless that lowers the cost by `gain`.
    """
    at = 0
    while True:
        below, here, above = (cost(start + (at + each) * step) for each in (-1, 0, 1))
        if here <= min(below, above):
            curvature = below - 2 * here + above
            shift = (below - above) / (2 * curvature) if curvature else 0
            least = here - shift * (below - above) / 4
            break
        at += 1 if above < below else -1
        if abs(at * step) >= reach:
            shift, least = 0, min(below, above)
            break
    return start + (at + shift) * step if least <= cost(start) - gain else start
