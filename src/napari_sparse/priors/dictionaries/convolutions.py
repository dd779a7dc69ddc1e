"""The convolutional dictionary prior (Dogan and Oktem, sections 3.2.2 and 3.2.3)."""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array, inner
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Basis
from napari_sparse.priors.dictionaries.atoms import CONVOLUTIONS, normalised
from napari_sparse.priors.dictionaries.base import DictionarySplit, move_codes, sparse_codes
from napari_sparse.priors.dictionaries.coder import Coder
from napari_sparse.priors.splits import Sums

# The penalty on t = z, relative to that on w = x. Overlapping atoms make Dz several times z, and
# with a penalty to match, ADMM needs a third of the steps.
CODE_PENALTY = 6.0
# The squared gradient at which the high-pass filter levels off: the largest that a plane has.
SMOOTH = 8.0


def highpass(basis: Basis, atom: Sequence[int], spacing: Sequence[float]) -> Array:
    """Return the response of the filter W that gives the detail which atoms are to code.

    It is the size of the gradient, levelling off at the finest scale. Atoms that span the first
    axis take it for bands, which have levels of their own: only the plane is differentiated.
    """
    if len(atom) == 3 and atom[0] == basis.shape[0]:
        spacing = (np.inf, *spacing[1:])
    gradient = Stencil.gradient(spacing, periodic=True).symbol(basis)
    return np.sqrt(gradient / (1 + gradient / SMOOTH))


class ConvolutionalSplit(DictionarySplit):
    """``min_z ‖z‖₁ + (‖Σₘ dₘ∗zₘ − Wx‖² + γ·Σₘ‖∇zₘ‖²)/2λ``, with γ the `gradient_penalty`.

    Small atoms code smooth shading badly, so they code the detail Wx that `highpass` gives.
    `spacing` is the relative step along each axis of the atoms.
    """

    prior = CONVOLUTIONS

    def __init__(
        self,
        atoms: Array,
        misfit: float,
        *,
        learn: bool,
        gradient_penalty: float,
        spacing: Sequence[float],
    ) -> None:
        super().__init__(atoms, misfit, learn=learn)
        self.gradient_penalty, self.spacing = gradient_penalty, spacing
        self._first = atoms.copy()

    def reset(self, x: Array) -> float:
        """Start from x and its least-squares codes."""
        self._grid = x.shape[1 - self.atoms.ndim :]
        self._adopt_atoms()
        basis = self.coder.basis
        self._gradient = Stencil.gradient([1] * len(self._grid), periodic=True).symbol(basis)
        self.highpass = highpass(basis, self.atoms.shape[1:], self.spacing)
        v = x.reshape(-1, *self._grid).copy()
        codes = self.coder.blank(len(v))
        self.coder.solve(codes, self._detail(v), codes)
        self.state = v, v.copy(), codes.copy(), codes, self.atoms
        return float(np.abs(codes).mean())

    def pull(self, out: Array) -> None:
        """Write 2w − v."""
        v, w = (each.reshape(out.shape) for each in self.state[:2])
        np.subtract(w, v, out=out)
        out += w

    def _adopt_atoms(self) -> None:
        self.coder = Coder(self.atoms.copy(), self._grid)
        self._weighed_at: float | None = None

    def _advance(self, x: Array, threshold: float, relaxation: float) -> Sums:
        v, previous, point, codes, _ = self.state
        x, basis = x.reshape(v.shape), self.coder.basis
        v += relaxation * (x - previous)
        gap = move_codes(point, codes, threshold / CODE_PENALTY, relaxation)
        if threshold != self._weighed_at:
            self._weigh(threshold)
        error = self.coder.solve(point, self._detail(v), codes)
        u = CODE_PENALTY * basis.inverse(error * self.highpass, overwrite=True)
        w = v - u
        self.state = v, w, point, codes, self.atoms
        primal, *others = (inner(a, a) for a in (x - w, w - previous, x - x.mean(), u))
        return Sums(primal + CODE_PENALTY * gap, *others)

    def _weigh(self, threshold: float) -> None:
        """Set up the problem for z that is left once w has been solved for."""
        stiffness = threshold / self.misfit
        weight = stiffness / (1 + stiffness * self.highpass**2)
        damping = stiffness * self.gradient_penalty * self._gradient
        self.coder.weigh(weight / CODE_PENALTY, damping / CODE_PENALTY)
        self._weighed_at = threshold

    def _fit_atoms(self, x: Array, threshold: float) -> Array:
        v, _, point, codes, _ = self.state
        sparse = sparse_codes(point, codes, threshold / CODE_PENALTY)
        fitted = self.coder.fit(sparse, self._detail(x.reshape(v.shape)))
        # Left free, the atoms drift towards the noise of the very estimate that they shape.
        return normalised(fitted + self._first)

    def _detail(self, image: Array) -> Array:
        return self.coder.basis.forward(image) * self.highpass
