"""What a residual says about a model. Residuals are in standard deviations, 0 where unmeasured."""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.solvers.run import Remarks
from napari_sparse.tuning.measurement import Measurement
from napari_sparse.tuning.search import Found

# Gaussian noise passes this once in 15,000 samples. Wilder ones must not decide a check alone.
_WILD = 4.0


def misfit(residual: Array) -> float:
    """Return the root mean square of the measured samples: about 1 or less, if the model holds."""
    count = np.count_nonzero(residual)
    return float((inner(residual, residual) / count) ** 0.5) if count else 0.0


def correlation(residual: Array, axes: Sequence[int] = (-2, -1)) -> float:
    """Return the mean correlation of neighbours along `axes`.

    It is near 0 for white noise, and rises with the share of signal that is left in the residual.
    """
    spread = misfit(residual)
    if not spread:
        return 0.0
    tame = residual / np.maximum(np.abs(residual) / (_WILD * spread), 1)
    found = []
    for axis in axes:
        lines = np.moveaxis(tame, axis, 0)
        power = (inner(lines[1:], lines[1:]) * inner(lines[:-1], lines[:-1])) ** 0.5
        if power:
            found.append(inner(lines[1:], lines[:-1]) / power)
    return float(np.mean(found)) if found else 0.0


def unexplained(measurement: Measurement, x: Array) -> float:
    """Return the size of the residual that is not noise, as a share of the data's variation."""
    errors = measurement.data - measurement.predict(x)
    excess = inner(errors, errors) / errors.size - float(np.mean(measurement.variance))
    variation = float(measurement.data.var())
    return float((max(excess, 0) / variation) ** 0.5) if variation else 0.0


def report_edge(remarks: Remarks, found: Found) -> None:
    """Say so if the search for τ ended without a minimum."""
    if found.edge > 0:
        remarks.warn(
            "The search for τ ended at the top of its range: the data may be mostly noise, or not "
            "fit the model. Check the input and its options, or set tau yourself."
        )
    elif found.edge < 0:
        remarks.notes.append(
            "The search for τ ended at the bottom of its range, as it does for data with almost "
            "no noise. If the result looks grainy, raise tau."
        )
