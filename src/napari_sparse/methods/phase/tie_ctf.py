"""The linear models, TIE and CTF, as one least-squares problem per frequency.

The contrast of plane k has the spectrum ``p_k(f)·φ + a_k(f)·A``, with A the absorption. Fitting A
leaves a data term in φ alone, ``½·Σ gram·|φ|² − Re(back*·φ)`` up to a constant.
"""

from collections.abc import Iterator

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.methods.phase.measurement import Diagonal
from napari_sparse.operators.bright_field import Optics
from napari_sparse.operators.defocus import nearest_planes, tie_weights, transfer
from napari_sparse.operators.fourier import Basis, Mirrored


class LinearModel:
    """The "tie" or the "ctf" model of planes at these defoci."""

    def __init__(self, model: str, defocus: Array, basis: Basis, optics: Optics) -> None:
        self._basis, squared = basis, basis.squared_frequency()
        if model == "tie":
            weights = tie_weights(defocus, squared)
            responses = [(np.float32(2 * d) * squared, np.full((), 2, np.float32)) for d in defocus]
        else:
            weights = [np.ones((), np.float32)] * len(defocus)
            responses = [transfer(d, squared, optics) for d in defocus]
        self._terms = [(w, p, a) for w, (p, a) in zip(weights, responses, strict=True)]
        self._absorbing = sum(w * a * a for w, _, a in self._terms) + np.float32(1e-7)
        self._overlap = sum(w * p * a for w, p, a in self._terms) / self._absorbing

    def measurement(self, intensity: Array, noise: float) -> Diagonal:
        """Return the data term of these planes."""
        gram, back = np.zeros_like(self._basis.squared_frequency()), np.zeros((), np.float32)
        for plane, (w, p, a) in zip(intensity, self._terms, strict=True):
            own = p - self._overlap * a
            gram += w * own * own
            back = back + w * own * self._basis.forward(plane - 1, overwrite=True)
        return Diagonal(self._basis, gram, back, noise)

    def errors(self, intensity: Array, phase: Array) -> Iterator[Array]:
        """Yield each plane less its prediction, at the frequencies at which it counts."""
        spectrum, planes = self._basis.forward(phase), self._basis.forward(intensity - 1)
        rests = [(y - p * spectrum, w, a) for y, (w, p, a) in zip(planes, self._terms, strict=True)]
        absorption = sum(w * a * rest for rest, w, a in rests) / self._absorbing
        for rest, w, a in rests:
            yield self._basis.inverse(w * (rest - a * absorption))


def quick_tie(intensity: Array, defocus: Array) -> Array:
    """Return the plain Poisson solve of the near planes: one transform each way."""
    near = nearest_planes(defocus)
    shares = np.where(near, defocus - defocus[near].mean(), 0)
    slope = np.einsum("k,kyx->yx", (shares / np.sum(shares**2)).astype(np.float32), intensity)
    basis = Mirrored(slope.shape)
    squared = basis.squared_frequency()
    # Periods beyond a third of the field are mostly cloud, and would hide the sample.
    return basis.filter(slope, squared / (2 * squared**2 + 2 * (3 / max(slope.shape)) ** 4))
