"""The convolutional dictionary prior (Dogan and Oktem, sections 3.2.2 and 3.2.3)."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Basis, Periodic
from napari_sparse.priors.dictionaries.atoms import CONVOLUTIONS, normalised
from napari_sparse.priors.dictionaries.base import DictionarySplit, move_codes, sparse_codes
from napari_sparse.priors.splits import Sums

# The penalty on t = z, relative to that on w = x. Overlapping atoms make Dz several times z, and
# with a penalty to match, ADMM needs a third of the steps.
CODE_PENALTY = 6.0
# The squared gradient at which the high-pass filter levels off: the largest that a plane has.
SMOOTH = 8.0
# The weight of differences between neighbouring bands, against what they have in common.
LIKENESS = 4.0
# Steps of descent on the atoms for each set of codes.
FIT_STEPS = 3
# Frequencies per pass of the kernel, so that all atoms' share stays in the cache.
_BLOCK = 512


def highpass(basis: Basis, atom: Sequence[int], spacing: Sequence[float]) -> Array:
    """Return the response of the filter W that gives the detail which atoms are to code.

    It is the size of the gradient, levelling off at the finest scale. Atoms that span the first
    axis take it for bands: their differences then add to the detail only where there is some.
    """
    if len(atom) == 3 and atom[0] == basis.shape[0]:
        spacing = (np.inf, *spacing[1:])
        emphasis = 1 + LIKENESS * 4 * np.sin(np.pi * basis.frequencies()[0]) ** 2
    else:
        emphasis = np.ones((), np.float32)
    gradient = Stencil.gradient(spacing, periodic=True).symbol(basis)
    return np.sqrt(emphasis * gradient / (1 + gradient / SMOOTH))


class Coder:
    """Convolutional sparse coding by ADMM, on a periodic grid.

    Images are ``(batch, *grid)`` and their codes ``(batch, atoms, *grid)``.
    """

    def __init__(self, atoms: Array, grid: Sequence[int]) -> None:
        self.basis = Periodic(grid)
        self.atoms = atoms
        self.spectra = self._transform(atoms)
        self._energy = (self.spectra.real**2 + self.spectra.imag**2).sum(axis=0)

    def solve(
        self, point: Array, signal: Array, weight: Array | float, damping: Array | float
    ) -> tuple[Array, Array]:
        """Return the z that minimises ``weight·‖Dz − x‖² + damping·‖z‖² + ‖z − point‖²``.

        `signal` is the spectrum of x, and the two factors may vary with frequency. Each frequency
        is a diagonal plus a matrix of rank one (Wohlberg 2016). The second result is the
        spectrum of ``weight·(x − Dz)``.
        """
        keep = np.broadcast_to(np.float32(1) / (1 + damping), self._energy.shape).flatten()
        gain = (weight / (1 + weight * self._energy / (1 + damping))).ravel()
        spectrum = np.ascontiguousarray(self.basis.forward(point))
        error = np.array(signal, order="C")
        size = keep.size
        over_slabs(
            _solve,
            -(-size // _BLOCK),
            point.size,
            spectrum.reshape(*point.shape[:2], size),
            error.reshape(-1, size),
            self.spectra.reshape(-1, size),
            keep,
            gain,
        )
        return self.basis.inverse(spectrum, overwrite=True), error

    def fit(self, codes: Array, signal: Array) -> Array:
        """Return unit atoms that lower ``‖Dz − x‖²``, by a few steps of steepest descent."""
        spectra = self.basis.forward(codes)
        usage = np.array([self.product(each, each) for each in spectra.swapaxes(0, 1)])
        if not usage.any():
            return self.atoms
        # Scaling by usage lets rare atoms move as fast as common ones.
        pace = (usage.max() / (usage + 1e-3 * usage.max())).astype(np.float32)
        axes, atoms = self.basis.axes, self.atoms
        error = signal - (spectra * self.spectra).sum(axis=1)
        for _ in range(FIT_STEPS):
            slope = self._crop((spectra.conj() * error[:, None]).sum(axis=0))
            slope -= atoms * (slope * atoms).sum(axis=axes, keepdims=True)
            direction = slope * np.expand_dims(pace, axes)
            direction /= np.abs(direction).max() or 1
            change = (spectra * self._transform(direction)).sum(axis=1)
            curvature = self.product(change, change)
            if curvature <= 0:
                break
            step = self.product(change, error) / curvature
            atoms = atoms + step * direction
            error -= step * change
        return normalised(atoms)

    def product(self, a: Array, b: Array) -> float:
        """Return the inner product of two images, given their half spectra."""
        unpaired = [0] if self.basis.shape[-1] % 2 else [0, -1]
        total = 2 * inner(a.view(np.float32), b.view(np.float32))
        return (total - inner(a[..., unpaired], b[..., unpaired])) / int(np.prod(self.basis.shape))

    def _transform(self, atoms: Array) -> Array:
        """Return the spectra of zero-padded atoms. Axis by axis, the zeros cost almost nothing."""
        spectra = scipy.fft.rfft(atoms, self.basis.shape[-1])
        for axis in self.basis.axes[-2::-1]:
            spectra = scipy.fft.fft(spectra, self.basis.shape[axis], axis)
        return np.ascontiguousarray(spectra)

    def _crop(self, spectra: Array) -> Array:
        """Return the images of `spectra` on the atoms' support."""
        for axis in self.basis.axes[:-1]:
            spectra = scipy.fft.ifft(spectra, axis=axis).take(range(self.atoms.shape[axis]), axis)
        return scipy.fft.irfft(spectra, self.basis.shape[-1])[..., : self.atoms.shape[-1]]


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
        blank = np.zeros((len(v), len(self.atoms), *self._grid), np.float32)
        codes, _ = self.coder.solve(blank, self._detail(v), 1.0, 0.0)
        self.state = v, v.copy(), codes.copy(), codes, self.atoms
        return float(np.abs(codes).mean())

    def pull(self, out: Array) -> None:
        """Write 2w − v."""
        v, w = (each.reshape(out.shape) for each in self.state[:2])
        np.subtract(w, v, out=out)
        out += w

    def _adopt_atoms(self) -> None:
        self.coder = Coder(self.atoms.copy(), self._grid)

    def _advance(self, x: Array, threshold: float, relaxation: float) -> Sums:
        v, previous, point, codes, _ = self.state
        x, basis = x.reshape(v.shape), self.coder.basis
        v += relaxation * (x - previous)
        gap = move_codes(point, codes, threshold / CODE_PENALTY, relaxation)
        stiffness = threshold / self.misfit
        weight = stiffness / (1 + stiffness * self.highpass**2)
        damping = stiffness * self.gradient_penalty / CODE_PENALTY * self._gradient
        codes, error = self.coder.solve(point, self._detail(v), weight / CODE_PENALTY, damping)
        u = CODE_PENALTY * basis.inverse(error * self.highpass, overwrite=True)
        w = v - u
        self.state = v, w, point, codes, self.atoms
        primal, *others = (inner(a, a) for a in (x - w, w - previous, x - x.mean(), u))
        return Sums(primal + CODE_PENALTY * gap, *others)

    def _fit_atoms(self, x: Array, threshold: float) -> Array:
        v, _, point, codes, _ = self.state
        sparse = sparse_codes(point, codes, threshold / CODE_PENALTY)
        fitted = self.coder.fit(sparse, self._detail(x.reshape(v.shape)))
        # Left free, the atoms drift towards the noise of the very estimate that they shape.
        return normalised(fitted + self._first)

    def _detail(self, image: Array) -> Array:
        return self.coder.basis.forward(image) * self.highpass


@kernel
def _solve(
    start: int, stop: int, codes: Array, errors: Array, atoms: Array, keep: Array, gain: Array
) -> None:
    for block in range(start, stop):
        part = slice(block * _BLOCK, (block + 1) * _BLOCK)
        k, g = keep[part], gain[part]
        for image in range(len(codes)):
            e = errors[image, part]
            total = np.zeros(len(e), np.complex64)
            for m in range(len(atoms)):
                z, d = codes[image, m, part], atoms[m, part]
                for i in range(len(e)):
                    total[i] += d[i] * z[i]
            for i in range(len(e)):
                e[i] = g[i] * (e[i] - k[i] * total[i])
            for m in range(len(atoms)):
                z, d = codes[image, m, part], atoms[m, part]
                for i in range(len(e)):
                    z[i] = k[i] * (z[i] + d[i].conjugate() * e[i])
