"""The search along a risk curve, for τ or any other positive parameter."""

import math
from collections.abc import Callable
from typing import NamedTuple


class Found(NamedTuple):
    """The end of a search."""

    value: float
    risk: float = math.nan
    edge: int = 0
    """+1 or −1 if the risk still fell at the largest or the smallest value tried, otherwise 0."""

    def times(self, factor: float) -> "Found":
        """Return the same outcome in another unit."""
        return self._replace(value=self.value * factor)


def search(
    risk: Callable[[float], float], start: float, *, factor: float = 2.5, max_trials: int = 8
) -> Found:
    """Walk downhill from `start` in steps of `factor`, and return the value of least risk.

    Successive trials are neighbours, so `risk` can steer one warm solver. Once the minimum is
    bracketed, a parabola in the logarithm refines it, so the value moves smoothly with the data.
    """
    risks = {0: risk(start), -1: risk(start / factor)}
    while True:
        best = min(risks, key=risks.__getitem__)
        untried = [step for step in (best - 1, best + 1) if step not in risks]
        if not untried:
            break
        if len(risks) >= max_trials:
            return Found(start * factor**best, risks[best], untried[0] - best)
        risks[untried[0]] = risk(start * factor ** untried[0])
    below, here, above = (risks[best + step] for step in (-1, 0, 1))
    curvature = below - 2 * here + above
    if not 0 < curvature < math.inf:
        return Found(start * factor**best, here)
    shift = (below - above) / (2 * curvature)
    return Found(start * factor ** (best + shift), here - shift * (below - above) / 4)
