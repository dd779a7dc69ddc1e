"""The fit of a spectrum by Whittle's likelihood, with what is known of the spectra of flows.

The unknowns are logarithms: of the eddies' variances by kind and size, then of the noise's by
component, and last of the odds of the noise's second and third sorts.
"""

from collections.abc import Callable

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.priors.eddies import SIZES

# The weights of the penalties on the logarithms of the variances: on their second differences from
# size to size, on changes in the share of sources, and on breaking one of the bounds below.
_BEND, _TILT, _FIRM = 0.3, 3.0, 10.0
# No flow has more energy in its small eddies than Kolmogorov's law gives them; noise has.
_SMALL, _KOLMOGOROV = 4, 2 / 3 * np.log(SIZES[1] / SIZES[0])
# Viscosity steepens the spectrum by about this much from each of them to the next smaller one.
_STEEPENING = 1.0
# The log-odds of the noise of pairs and of white noise, as `benchmarks.flow_instrument` finds them.
USUAL_ODDS = (-0.4, -3.0)
_MOST_STEPS = 60


class Penalty:
    """What is known of spectra, as rows A and values b of the cost ½‖A·logs − b‖²."""

    def __init__(self, kinds: int, size: int, unknowns: int) -> None:
        unit = np.eye(unknowns)
        eddy, noise = unit[:size].reshape(kinds, -1, unknowns), unit[size:]
        bends = np.diff(eddy[::2], 2, axis=1)
        tilts = np.diff(eddy[1] - eddy[0], axis=0)
        smooth = [_BEND * np.concatenate(bends), _TILT * tilts, np.diff(noise[:-2], axis=0)]
        self._rows = np.vstack([*smooth, noise[-2:]])
        self._values = np.append(np.zeros(sum(map(len, smooth))), USUAL_ODDS[: len(noise)])
        falls = -np.concatenate(np.diff(eddy[:, :_SMALL], axis=1))
        curves = np.concatenate(bends[:, :_SMALL])
        self._bounded = _FIRM * np.vstack([falls, curves])
        self._bounds = _FIRM * np.repeat([-_KOLMOGOROV, -_STEEPENING], [len(falls), len(curves)])

    def __call__(self, logs: Array) -> tuple[Array, Array]:
        """Return A, with the bounds that are broken, and A·logs − b."""
        broken = self._bounded @ logs > self._bounds
        rows = np.vstack([self._rows, self._bounded[broken]])
        return rows, rows @ logs - np.append(self._values, self._bounds[broken])


def likeliest(
    observed: Array,
    trust: Array,
    model: Callable[[Array], tuple[Array, Array]],
    penalty: Penalty,
    logs: Array,
) -> tuple[Array, float]:
    """Return the `logs` of least cost, and that cost, by Fisher's scoring with damping.

    The cost is ``Σ trust·(r − log r)`` plus the penalty, where r is the `observed` spectrum over
    the model's. `model` returns its spectrum and the derivatives of that.
    """

    def local(logs: Array) -> tuple[float, Array, Array]:
        (total, parts), (rows, excess) = model(logs), penalty(logs)
        ratio, slopes = observed / total, parts / total
        cost = trust @ (ratio - np.log(ratio)) + excess @ excess / 2
        pull = slopes @ (trust * (ratio - 1)) - rows.T @ excess
        return float(cost), pull, slopes * trust @ slopes.T + rows.T @ rows

    (least, pull, curvature), damping = local(logs), 1.0
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(curvature + damping * np.eye(len(logs)), pull)
        trial = (logs + step / max(1, np.abs(step).max() / 3)).clip(-30, 8)
        if (found := local(trial))[0] >= least:
            damping = 10 * damping + 1
            continue
        gain, logs, damping = least - found[0], trial, damping / 4
        least, pull, curvature = found
        if gain < 0.01:
            break
    return logs, least
