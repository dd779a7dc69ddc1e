"""The linear step of ADMM when AᵀA and LᵀL are both diagonal in one basis."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import FLOATS_PER_ELEMENT, over_slabs
from napari_sparse.operators.fourier import Basis
from napari_sparse.solvers.admm import DataStep


class DiagonalStep(DataStep):
    """Solves ``(AᵀA + μLᵀL)x = Aᵀy + μ·pull`` with one transform each way.

    A frequency that neither A nor L sees is set to zero.

    Parameters
    ----------
    basis
        The transform.
    gram
        The eigenvalues of AᵀA.
    back
        The spectrum of Aᵀy. It is not copied, so its owner may update it between steps.
    symbol
        The eigenvalues of LᵀL.
    """

    def __init__(self, basis: Basis, gram: Array, back: Array, symbol: Array) -> None:
        self.basis = basis
        self.back = back
        self.gram, self.symbol = (
            np.require(np.broadcast_to(each, back.shape), np.float32, ["C", "W"])
            if np.shape(each) != back.shape
            else np.ascontiguousarray(each, np.float32)
            for each in (gram, symbol)
        )

    def solve_spectrum(self, pull: Array, penalty: float) -> Array:
        """Return the spectrum of the solution."""
        spectrum = np.ascontiguousarray(self.basis.forward(pull, overwrite=True))
        flat = [each.reshape(-1) for each in (spectrum, self.back, self.gram, self.symbol)]
        work = 2 * spectrum.size // FLOATS_PER_ELEMENT
        over_slabs(_divide, spectrum.size, work, *flat, np.float32(penalty))
        return spectrum

    def solve(self, pull: Array, penalty: float) -> Array:
        """Return the solution."""
        return self.basis.inverse(self.solve_spectrum(pull, penalty), overwrite=True)


@kernel
def _divide(
    start: int, stop: int, spectrum: Array, back: Array, gram: Array, symbol: Array, penalty: float
) -> None:
    x, b, g, s = spectrum[start:stop], back[start:stop], gram[start:stop], symbol[start:stop]
    for i in range(len(x)):
        denominator = g[i] + penalty * s[i]
        scale = np.float32(1) / denominator if denominator > 1e-36 else np.float32(0)
        x[i] = b[i] * scale + x[i] * (penalty * scale)
