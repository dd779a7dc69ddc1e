"""The undecimated wavelet transform: shift-invariant, periodic, on any shape."""

from collections.abc import Sequence

import numpy as np
import pywt

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Basis

# Samples filtered at a time: they stay in the first-level cache through all taps.
_CHUNK = 2048


class Wavelets:
    """A map from an image to its detail bands, ``(levels, orientations, *image.shape)``.

    With the coarse band, which is left out, they form a tight frame. The filters are PyWavelets';
    its own transform is not used because it needs lengths that are multiples of ``2**levels``.

    Parameters
    ----------
    axes
        The axes to transform, counted from the end: (-2, -1) for planes.
    name
        An orthogonal wavelet of PyWavelets.
    levels
        The number of scales.
    """

    def __init__(self, axes: Sequence[int], name: str = "haar", levels: int = 2) -> None:
        if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
            raise ValueError(f"{name!r} is not an orthogonal wavelet. Try haar, db2 or sym8.")
        self.axes, self.levels = tuple(axes), levels
        self._filters = (np.array(pywt.Wavelet(name).filter_bank[:2]) / 2**0.5).astype(np.float32)

    def forward(self, image: Array) -> Array:
        """Return the detail bands, the finest level first."""
        coarse = np.ascontiguousarray(image, np.float32)
        out = np.empty((self.levels, 2 ** len(self.axes) - 1, *image.shape), np.float32)
        for level, details in enumerate(out):
            bands = [coarse]
            for axis in self.axes:
                last = axis == self.axes[-1]
                count = 1 if last else 2 * len(bands)
                halves = [np.empty_like(coarse) for _ in range(count)]
                halves += list(details) if last else []
                for index, half in enumerate(halves):
                    self._filter(bands[index // 2], half, index % 2, axis, 2**level, add=False)
                bands = halves
            coarse = bands[0]
        return out

    def adjoint(self, details: Array) -> Array:
        """Return the image that these detail bands and an empty coarse band stand for."""
        coarse = np.zeros(details.shape[2:], np.float32)
        for level in reversed(range(self.levels)):
            bands = [coarse, *np.ascontiguousarray(details[level], np.float32)]
            for axis in reversed(self.axes):
                merged = [np.empty_like(coarse) for _ in bands[::2]]
                for index, band in enumerate(bands):
                    high = index % 2
                    self._filter(band, merged[index // 2], high, axis, -(2**level), add=high == 1)
                bands = merged
            coarse = bands[0]
        return coarse

    def symbol(self, basis: Basis) -> Array:
        """Return the eigenvalues of LᵀL in a periodic basis: one, less the coarse band's share."""
        frequencies = basis.frequencies()
        coarse = np.ones(np.broadcast_shapes(*(f.shape for f in frequencies)))
        for axis in self.axes:
            delay = np.exp(-2j * np.pi * frequencies[axis].astype(np.float64))
            for level in range(self.levels):
                coarse *= np.abs(np.polyval(self._filters[0], delay ** (2**level))) ** 2
        return (1 - coarse / coarse.flat[0]).clip(0).astype(np.float32)

    def _filter(self, x: Array, out: Array, high: int, axis: int, step: int, *, add: bool) -> None:
        # In a flat row, a periodic shift along any axis is a rotation by a multiple of its stride.
        length = int(np.prod(x.shape[axis:]))
        taps = self._filters[high]
        offsets = np.arange(len(taps)) - len(taps) // 2
        shifts = offsets * step * (length // x.shape[axis]) % length
        rows, into = x.reshape(-1, length), out.reshape(-1, length)
        chunks = len(rows) * -(-length // _CHUNK)
        over_slabs(_correlate, chunks, x.size, rows, taps, shifts, add, into)


@kernel
def _correlate(
    start: int, stop: int, rows: Array, taps: Array, shifts: Array, add: bool, out: Array
) -> None:
    length = rows.shape[1]
    for index in range(start, stop):
        row, chunk = divmod(index, (length + _CHUNK - 1) // _CHUNK)
        target = out[row, chunk * _CHUNK : (chunk + 1) * _CHUNK]
        if not add:
            target[:] = 0
        for t in range(len(taps)):
            weight, first = taps[t], (chunk * _CHUNK + shifts[t]) % length
            source = rows[row, first : first + len(target)]
            for i in range(len(source)):
                target[i] += weight * source[i]
            wrapped, source = target[len(source) :], rows[row]
            for i in range(len(wrapped)):
                wrapped[i] += weight * source[i]
