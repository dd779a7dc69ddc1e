"""The two linear problems of a convolutional dictionary: for its codes and for its atoms."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Periodic, fft_along
from napari_sparse.priors.dictionaries.atoms import normalised

# Steps of descent on the atoms for each set of codes.
FIT_STEPS = 3


def paired(maps: Array) -> Array:
    """Turn ``(batch, atoms, *grid)`` into ``(batch, pairs, *grid)``, interleaved on the last axis.

    Two real maps then are one complex map, which is transformed in place and a quarter faster.
    """
    pairs = maps[:, ::2].astype(np.complex64, order="C")
    pairs.imag[:, : maps.shape[1] // 2] = maps[:, 1::2]
    return pairs.view(np.float32)


def unpaired(pairs: Array, count: int) -> Array:
    """Undo `paired` for `count` atoms."""
    maps = np.stack([pairs[..., ::2], pairs[..., 1::2]], axis=2)
    return maps.reshape(len(maps), -1, *maps.shape[3:])[:, :count]


class Coder:
    """Atoms on a periodic grid. Images are ``(batch, *grid)``, and their codes are `paired`."""

    def __init__(self, atoms: Array, grid: Sequence[int]) -> None:
        self.basis = Periodic(grid)
        self.atoms = atoms
        self.spectra = self._transform(atoms)
        self._energy = (self.spectra.real**2 + self.spectra.imag**2).sum(axis=0)
        # d₁∗z₁ + d₂∗z₂ is the real part of (d₁ − j·d₂)∗(z₁ + j·z₂).
        pairs = paired(atoms[None])[0].view(np.complex64).conj()
        self._pairs = scipy.fft.fftn(pairs, grid, self.basis.axes).reshape(len(pairs), -1, grid[-1])
        opposite = np.ix_(*(-np.arange(n) % n for n in grid[:-1]))
        mirrors = np.ravel_multi_index(opposite, grid[:-1]).ravel()
        rows = np.flatnonzero(np.arange(len(mirrors)) <= mirrors)
        self._rows = np.column_stack([rows, mirrors[rows]])
        self.weigh(1.0)

    def blank(self, batch: int) -> Array:
        """Return codes of zero for `batch` images."""
        shape = batch, len(self._pairs), *self.basis.shape
        return np.zeros(shape, np.complex64).view(np.float32)

    def weigh(self, weight: Array | float, damping: Array | float = 0.0) -> None:
        """Set the two factors of `solve`. They may vary with frequency."""
        keep = np.ones_like(self._energy) / (1 + damping)
        gain = weight / (1 + weight * self._energy * keep)
        self._keep, self._gain = (each.reshape(-1, each.shape[-1]) for each in (keep, gain))

    def solve(self, point: Array, signal: Array, codes: Array) -> Array:
        """Write to `codes` the z that minimises ``weight·‖Dz − x‖² + damping·‖z‖² + ‖z − point‖²``.

        `signal` is the spectrum of x, and that of ``weight·(x − Dz)`` is returned. Each frequency
        is a diagonal plus a matrix of rank one (Wohlberg 2016).
        """
        codes[...] = point
        axes, maps = self.basis.axes, codes.view(np.complex64)
        spectra = fft_along(maps, axes)
        error = np.array(signal, order="C")
        over_slabs(
            _solve,
            len(self._rows),
            codes.size,
            self._rows,
            spectra.reshape(len(codes), *self._pairs.shape),
            error.reshape(len(codes), *self._keep.shape),
            self._pairs,
            self._keep,
            self._gain,
        )
        solved = fft_along(spectra, axes, inverse=True)
        if not np.may_share_memory(solved, maps):
            maps[...] = solved
        return error

    def fit(self, codes: Array, signal: Array) -> Array:
        """Return unit atoms that lower ``‖Dz − x‖²``, by a few steps of steepest descent."""
        spectra = self.basis.forward(unpaired(codes, len(self.atoms)))
        usage = np.array([self.basis.inner(each, each) for each in spectra.swapaxes(0, 1)])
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
            curvature = self.basis.inner(change, change)
            if curvature <= 0:
                break
            step = self.basis.inner(change, error) / curvature
            atoms = atoms + step * direction
            error -= step * change
        return normalised(atoms)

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


@kernel
def _solve(
    start: int,
    stop: int,
    rows: Array,
    codes: Array,
    errors: Array,
    atoms: Array,
    keep: Array,
    gain: Array,
) -> None:
    """Solve each row of frequencies together with its mirror image, which gives the real part."""
    width, half = codes.shape[-1], errors.shape[-1]
    totals, factor = np.empty((2, width), np.complex64), np.empty(width, np.float32)
    for index in range(start, stop):
        row = rows[index]
        sides = 1 if row[0] == row[1] else 2
        for image in range(len(codes)):
            totals[:] = 0
            for side in range(sides):
                total = totals[side]
                for m in range(len(atoms)):
                    z, d = codes[image, m, row[side]], atoms[m, row[side]]
                    for i in range(width):
                        total[i] += d[i] * z[i]
            for side in range(sides):
                here, opposite = totals[side], totals[sides - 1 - side]
                e, k, g = errors[image, row[side]], keep[row[side]], gain[row[side]]
                for i in range(half):
                    twice = here[i] + opposite[np.uintp(width - i if i else 0)].conjugate()
                    e[i] = _times(g[i], e[i] - _times(np.float32(0.5) * k[i], twice))
            for side in range(sides):
                e, k, full = errors[image, row[side]], keep[row[side]], totals[0]
                opposite, their_k = errors[image, row[1 - side]], keep[row[1 - side]]
                for i in range(half):
                    full[i], factor[i] = e[i], k[i]
                for i in range(1, width - half + 1):
                    far = np.uintp(width - i)
                    full[far], factor[far] = opposite[i].conjugate(), their_k[i]
                for m in range(len(atoms)):
                    z, d = codes[image, m, row[side]], atoms[m, row[side]]
                    for i in range(width):
                        z[i] = _times(factor[i], z[i] + d[i].conjugate() * full[i])


@kernel
def _times(factor: float, value: complex) -> complex:
    """Multiply by a real number, without first making it complex."""
    return complex(factor * value.real, factor * value.imag)
