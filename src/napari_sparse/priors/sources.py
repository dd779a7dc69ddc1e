"""Priors that couple the planes of a stack of sources, ``(S, y, x)``."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.wavelets import Wavelets
from napari_sparse.priors.potentials import Laplace
from napari_sparse.priors.splits import ProxSplit, Split, Sums
from napari_sparse.priors.wavelet import WaveletSplit

LEVELS = 3
# The weight of the coarse band's gradient, relative to the finest details.
COARSE = 0.14


class Combined(Split):
    """Another prior, on the combinations of the sources that the rows of `matrix` give."""

    def __init__(self, matrix: Array, prior: Split) -> None:
        self._matrix, self._prior = matrix.astype(np.float32), prior

    @property
    def state(self) -> tuple[Array, ...]:  # type: ignore[override]
        """The state of the other prior."""
        return self._prior.state

    def reset(self, x: Array) -> float:
        """Start from z = Lx and u = 0."""
        return self._prior.reset(_combine(self._matrix, x))

    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Update the other prior."""
        return self._prior.update(_combine(self._matrix, x), threshold, relaxation)

    def pull(self, out: Array) -> None:
        """Write Lᵀ(z − u)."""
        self._prior.pull(out)
        out[...] = _combine(self._matrix.T, out)

    def rescale(self, factor: float) -> None:
        """Multiply u by `factor`."""
        self._prior.rescale(factor)


def _combine(matrix: Array, x: Array) -> Array:
    return np.einsum("ab,byx->ayx", matrix, x, order="C")


class StackedTv(ProxSplit):
    """TV in three dimensions: periodic in the plane, but not from the last source to the first."""

    def __init__(self) -> None:
        super().__init__(self.forward, self.adjoint, self.prox)
        self._plane = Stencil.gradient((1, 1), periodic=True)

    def forward(self, x: Array) -> Array:
        """Return the differences along y, x and the sources, ``(S, 3, y, x)``."""
        across = np.diff(x, axis=0, append=x[-1:])
        return np.concatenate([self._plane.forward(x), across[:, None]], axis=1)

    def adjoint(self, field: Array) -> Array:
        """Return the adjoint of `forward`."""
        x = self._plane.adjoint(field[:, :2])
        x[1:] += field[:-1, 2]
        x[:-1] -= field[:-1, 2]
        return x

    @staticmethod
    def prox(field: Array, threshold: float) -> Array:
        """Shrink each pixel's three differences together."""
        size = np.sqrt(np.einsum("sdyx,sdyx->syx", field, field))
        return field * (Laplace().prox(size, threshold) / (size + 1e-30))[:, None]


class SymmletSplit(Split):
    """Shift-invariant Symmlet-8 details of each plane, and the slope of its coarse band.

    Kernels differ least at the lowest frequencies, so there the noise is amplified most: unlike
    in deconvolution, the coarse band cannot be left free. Its slope is ``|f|`` times its spectrum.
    """

    def __init__(self, basis: Periodic) -> None:
        transform = Wavelets((-2, -1), "sym8", LEVELS)
        details = transform.symbol(basis)
        slope = (
            COARSE**2
            * (1 - details).clip(0)
            * Stencil.gradient((1, 1), periodic=True).symbol(basis)
        )
        self.symbol = details + slope
        """The eigenvalues of LᵀL."""
        response = np.sqrt(slope)

        def coarse(x: Array) -> Array:
            return basis.filter(x, response)

        self._parts = (
            WaveletSplit(transform),
            ProxSplit(coarse, coarse, lambda v, threshold: v - v.clip(-threshold, threshold)),
        )

    @property
    def state(self) -> tuple[Array, ...]:  # type: ignore[override]
        """The states of both parts."""
        return tuple(array for part in self._parts for array in part.state)

    def reset(self, x: Array) -> float:
        """Start from z = Lx and u = 0."""
        return max(part.reset(x) for part in self._parts)

    def update(self, x: Array, threshold: float, relaxation: float) -> Sums:
        """Update both parts."""
        sums = [part.update(x, threshold, relaxation) for part in self._parts]
        return Sums(*map(sum, zip(*sums, strict=True)))

    def pull(self, out: Array) -> None:
        """Write Lᵀ(z − u)."""
        details, coarse = self._parts
        rest = np.empty_like(out)
        details.pull(out)
        coarse.pull(rest)
        out += rest

    def rescale(self, factor: float) -> None:
        """Multiply u by `factor`."""
        for part in self._parts:
            part.rescale(factor)
