"""Whether an image can be the phase of cells."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.solvers.run import Remarks

# A ball of 100 µm with the refractive index of a cell delays green light by about this much.
_THICKEST = 50.0
FAINTEST = 0.1
"""In radians: the delay of 0.3 µm of cytoplasm. The middle of any cell is thicker."""


def check_phase(phase: Array, remarks: Remarks, *, inverted: bool) -> None:
    """Warn of an image that is not a phase in radians, with bright cells on zero."""
    low, middle, high = np.percentile(phase.ravel()[:: phase.size // 200_000 | 1], [0.1, 50, 99.9])
    if max(high, -low) > _THICKEST:
        remarks.warn(
            f"This is not the phase of cells in radians: its values reach {max(high, -low):.4g}, "
            "so the dry masses mean nothing. If it is bright field, retrieve the phase first; "
            "if it is a phase in another unit, convert it."
        )
    elif -low > max(2 * high, FAINTEST):
        remarks.warn(
            "The phase is negative, but cells are denser than their medium. "
            "Invert it, or retrieve it again with z reversed.",
            invert=not inverted,
        )
    elif low > max(FAINTEST, (high - low) / 5):
        remarks.warn(
            f"The image is nowhere near zero: half of it lies above {middle:.3g}. If it is bright "
            "field, retrieve the phase first; if it is a phase, subtract its background, which "
            "now counts as dry mass."
        )
