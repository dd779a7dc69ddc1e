"""Choosing τ: the noise in the data, and a search along a risk curve."""

from collections.abc import Callable, Sequence

import numpy as np

from napari_sparse.core.arrays import Array

_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745


def noise_level(data: Array, axes: Sequence[int] = (-2, -1)) -> float:
    """Estimate the standard deviation of white noise from second differences along `axes`.

    The median makes edges count little. Differences that touch a NaN are left out.
    """
    gain = 1.0
    for axis in axes:
        if data.shape[axis] > 2:
            data = np.diff(data, 2, axis=axis)
            gain *= 6**0.5
    sizes = np.abs(data[np.isfinite(data)])
    return float(np.median(sizes)) / (_MEDIAN_OF_ABSOLUTE_NORMAL * gain) if sizes.size else 0.0


def search_tau(
    risk: Callable[[float], float], start: float, *, factor: float = 2.5, max_trials: int = 8
) -> tuple[float, float]:
    """Walk downhill from `start` in steps of `factor`, and return the best τ and its risk.

    Successive trials are neighbours, so `risk` can steer one warm solver. Once the minimum is
    bracketed, a parabola in log τ refines it.
    """
    risks = {0: risk(start), -1: risk(start / factor)}
    while True:
        best = min(risks, key=risks.__getitem__)
        untried = [step for step in (best - 1, best + 1) if step not in risks]
        if not untried:
            break
        if len(risks) >= max_trials:
            return start * factor**best, risks[best]
        risks[untried[0]] = risk(start * factor ** untried[0])
    below, here, above = (risks[best + step] for step in (-1, 0, 1))
    curvature = below - 2 * here + above
    shift = (below - above) / (2 * curvature) if 0 < curvature < np.inf else 0.0
    return start * factor ** (best + shift), here - shift * (below - above) / 4 if shift else here
