"""Dense stacks: a few averages of neighbouring planes hold nearly all that they show."""

import numpy as np

from napari_sparse.core.arrays import Array

_MOST_PLANES = 7
# Each pair of planes is this many times nearer to the focus than the last.
_RATIO = 3.5
# Planes whose defocus differs by up to this share are averaged. That lowers their first lobe by 1%.
_ALIKE = 0.12


def groups(defocus: Array, focus: float) -> list[Array]:
    """Return the indices of the planes that are averaged into each plane of the fit."""
    if len(defocus) <= _MOST_PLANES:
        return list(np.arange(len(defocus))[:, None])
    offsets, free = defocus - focus, np.ones(len(defocus), bool)
    below, above = max(-offsets.min(), 0), max(offsets.max(), 0)
    # Pairs at opposite distances are worth most, since their even terms cancel.
    below, above = min(below, 2 * above) or below, min(above, 2 * below) or above
    shares = (1 - _ALIKE) / _RATIO ** np.arange(_MOST_PLANES // 2)
    found = []
    for target in [0, *(side * share for share in shares for side in (-below, above) if side)]:
        if free.any():
            centre = offsets[free][np.argmin(np.abs(offsets[free] - target))]
            found.append(np.flatnonzero(free & (np.abs(offsets - centre) <= _ALIKE * abs(centre))))
            free[found[-1]] = False
    return sorted(found, key=lambda members: members[0])
