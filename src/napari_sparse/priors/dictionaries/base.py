"""What the two dictionary priors share.

Both have the form ``R(x) = min_z ‖z‖₁ + ‖Dz − Px‖²/2λ``. Splitting off w = Px and t = z leaves
two blocks: (x, t), which is the data step and a soft threshold, and (w, z), which is linear. So
ADMM needs no inner iteration, and converges for as long as the atoms stay fixed.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.priors.dictionaries.atoms import Dictionary
from napari_sparse.priors.splits import Split, Sums

LEARN_EVERY = 4
# Atoms that change only finitely often leave a convex problem, on which ADMM settles.
LESSONS = 8


class DictionarySplit(Split):
    """A dictionary prior on the last two or three axes of x, with LᵀL = I.

    Parameters
    ----------
    atoms
        The first atoms, normalised.
    misfit
        λ: structure weaker than about this is smoothed rather than coded.
    learn
        Whether the atoms are fitted to the image during the first steps.

    Attributes
    ----------
    state
        ``(v, w)`` for the image and the same pair for the codes, then what a subclass adds.
    extras
        Holds the present atoms under "dictionary". A run may take it as its own `extras`.
    """

    prior: str

    def __init__(self, atoms: Array, misfit: float, *, learn: bool) -> None:
        self.atoms = atoms.copy()
        self.misfit = float(misfit)
        self.learn = learn
        self.extras: dict[str, Any] = {"dictionary": Dictionary(atoms, self.prior)}
        self._steps = 0

    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Move both pairs, and now and then the atoms."""
        self._steps += 1
        lesson, phase = divmod(self._steps, LEARN_EVERY)
        if self.learn and phase == 0 and lesson <= LESSONS:
            self.atoms[...] = self._fit_atoms(x, float(threshold))
        # A warm start writes to the atoms too.
        if not np.array_equal(self.atoms, self.extras["dictionary"].atoms):
            self.extras["dictionary"] = Dictionary(self.atoms, self.prior)
            self._adopt_atoms()
        return self._advance(x, float(threshold), relaxation)

    def rescale(self, factor: float) -> None:
        """Multiply both multipliers by `factor`."""
        for v, z in self.state[:2], self.state[2:4]:
            v -= z
            v *= factor
            v += z

    @abstractmethod
    def _advance(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Take the step with the present atoms."""

    @abstractmethod
    def _fit_atoms(self, x: Array, threshold: float) -> Array:
        """Return atoms that represent x better with the present codes."""

    @abstractmethod
    def _adopt_atoms(self) -> None:
        """Recompute what is derived from the atoms."""


def sparse_codes(point: Array, codes: Array, threshold: float) -> Array:
    """Return the thresholded twin t of the codes z: exactly sparse, and equal to z in the end."""
    reflected = 2 * codes - point
    return reflected - reflected.clip(-threshold, threshold)


def move_codes(point: Array, codes: Array, threshold: float, relaxation: float) -> float:
    """Add ``relaxation·(t − z)`` to `point`, and return ‖t − z‖²."""
    rows = [each.reshape(-1, each.shape[-1]) for each in (point, codes)]
    factors = np.float32(threshold), np.float32(relaxation)
    return sum(over_slabs(_move, len(rows[0]), point.size, *rows, *factors))


@kernel
def _move(
    start: int, stop: int, point: Array, codes: Array, threshold: float, relaxation: float
) -> float:
    total = 0.0
    for row in range(start, stop):
        v, z = point[row], codes[row]
        squares = np.float32(0)
        for i in range(len(v)):
            gap = z[i] - v[i] - min(max(z[i] + z[i] - v[i], -threshold), threshold)
            v[i] += relaxation * gap
            squares += gap * gap
        total += float(squares)
    return total
