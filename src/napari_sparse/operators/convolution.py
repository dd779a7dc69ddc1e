"""Convolution on a periodic support that may be larger than the observed field."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.operators.fft.lines import Lines
from napari_sparse.operators.fourier import Periodic, fast_shape

# The share of a kernel's weight, on each side, that may lie beyond its reach. Such light is still
# modelled: it comes from the margin of the opposite edge.
_TAIL = 0.01
# Room in which the prior can join opposite edges without bending the image next to them.
_SEAM = 8
# Light from further away than the field is long arrives as a haze that a shorter margin explains.
_SHORTEST_CAP = 32
_FAR = 44


def reach(kernels: Array, ndim: int) -> tuple[int, ...]:
    """Return how far from its centre a kernel carries weight, on each of the last `ndim` axes."""
    found = []
    for axis in range(kernels.ndim - ndim, kernels.ndim):
        others = tuple(each for each in range(kernels.ndim) if each != axis)
        profile = np.abs(kernels).sum(axis=others, dtype=np.float64)
        ends = np.searchsorted(profile.cumsum(), profile.sum() * np.array([_TAIL, 1 - _TAIL]))
        found.append(int(np.abs(ends - len(profile) // 2).max()))
    return tuple(found)


def core_widths(psf: Array) -> Array:
    """Return the standard deviations of the Gaussian that matches the lines through the peak."""
    peak: Any = np.unravel_index(psf.argmax(), psf.shape)
    lines = (psf[(*peak[:axis], slice(None), *peak[axis + 1 :])] for axis in range(psf.ndim))
    return np.array([line.clip(0).sum() / line.max() for line in lines]) / math.sqrt(2 * math.pi)


class Support(Periodic):
    """The periodic grid on which an image is solved for. The field lies at its start.

    The margin behind the field also lies, periodically, before it. Arrays may have leading axes.
    """

    def __init__(self, field: Sequence[int], shape: Sequence[int] | None = None) -> None:
        super().__init__(field if shape is None else shape)
        self.field = tuple(field)

    @classmethod
    def around(cls, field: Sequence[int], kernels: Array, boundary: str = "unknown") -> "Support":
        """Return the field itself for "periodic", else with room for the light from outside."""
        if boundary == "periodic":
            return cls(field)
        lengths = (
            n + min(2 * r + _SEAM, max(n, _SHORTEST_CAP)) if n > 1 or r else 1
            for n, r in zip(field, reach(kernels, len(field)), strict=True)
        )
        return cls(field, fast_shape(list(lengths)))

    @classmethod
    def tight(cls, field: Sequence[int], kernels: Array, margin: int | None = None) -> "Support":
        """Return a support with at most this `margin`, or by default the kernel's reach once.

        In a plane, light from further than `_FAR` is faint and smooth, so the default ends there.
        """
        reaches = np.array(reach(kernels, len(field)))
        reaches[-2:] = reaches[-2:].clip(max=_FAR)
        limits = np.add(field, margin or reaches.clip(_SHORTEST_CAP))
        return cls(field, fast_shape(np.minimum(cls.around(field, kernels).shape, limits).tolist()))

    def crop(self, image: Array) -> Array:
        """Return a view of the field."""
        lead = (slice(None),) * (image.ndim - len(self.field))
        return image[lead + tuple(map(slice, self.field))]

    def embed(self, image: Array) -> Array:
        """Return a field on the support, with NaN in the margin."""
        out = np.full((*image.shape[: -len(self.shape)], *self.shape), np.nan, np.float32)
        self.crop(out)[...] = image
        return out

    def extend(self, image: Array) -> Array:
        """Return a field on the support, with the margin and any NaN bridged by straight lines."""
        out = self.embed(image)
        for axis in reversed(self.axes):
            _bridge(out.reshape(-1, out.shape[axis], math.prod(out.shape[axis:][1:])))
        return out

    def transfer(self, kernels: Array) -> Array:
        """Return the spectrum of kernels centred at ``n // 2``. Larger ones wrap around."""
        spectrum = np.asarray(kernels, np.float32)
        # Each axis is padded only when its turn comes, which spares the transforms of zeros.
        for axis in reversed(self.axes):
            size, shape = self.shape[axis], list(spectrum.shape)
            shape[axis] = size
            wrapped = np.zeros(shape, spectrum.dtype)
            planes, places = np.moveaxis(spectrum, axis, 0), np.moveaxis(wrapped, axis, 0)
            # Runs of planes that do not cross the end of the axis are added at once.
            first = len(planes) // 2
            ends = [0, *range(first % size or size, len(planes), size), len(planes)]
            for start, stop in pairwise(ends):
                places[(start - first) % size :][: stop - start] += planes[start:stop]
            lines = Lines("real" if axis == -1 else "complex", size, axis, len(self.shape))
            spectrum = lines.forward(wrapped, overwrite=True)
        return spectrum


@kernel
def _bridge(lines: Array) -> None:
    """Interpolate NaN along the middle axis, periodically. A line without a number stays."""
    outer, length, inner = lines.shape
    for index in range(outer * inner):
        line = lines[index // inner, :, index % inner]
        left = length - 1
        while left >= 0 and np.isnan(line[left]):
            left -= 1
        if left < 0:
            continue
        value, left = line[left], left - length
        for right in range(length):
            if not np.isnan(line[right]):
                for i in range(left + 1, right):
                    line[i] = value + (line[right] - value) * (i - left) / (right - left)
                value, left = line[right], right


class Blur:
    """Convolution on a support, by one PSF or by one that changes along the first axis.

    With several PSFs hₖ, ``Hx = Σ hₖ ∗ (wₖ·x)``: each plane of x is blurred by a linear blend of
    the two nearest. `psfs` belong to planes at even steps from the field's first to its last.
    """

    def __init__(self, support: Support, psfs: Sequence[Array]) -> None:
        self.support, self.psf, self._psfs = support, psfs[len(psfs) // 2], psfs
        self._transfers = [support.transfer(each) for each in psfs]
        self.transfer = self._transfers[len(psfs) // 2]
        """The spectrum of `psf`, the middle one."""
        self.core = core_widths(self.psf)
        self.core_share = float(self.psf.max() * np.prod(math.sqrt(2 * math.pi) * self.core))
        """The share of the light in the Gaussian of the widths `core`. The rest is haze."""
        length, planes = support.shape[0], support.field[0]
        # The second half of the margin lies before the field.
        index = np.arange(length) - length * (np.arange(length) >= (planes + length) // 2)
        nodes, column = np.linspace(0, planes - 1, len(psfs)), (-1, *(1,) * (self.psf.ndim - 1))
        self._blends = [
            np.interp(index, nodes, one).astype(np.float32).reshape(column)
            for one in np.eye(len(psfs))
        ]

    def binned(self) -> "Blur":
        """Return the blur between the sums of 2 × 2 pixels, of x and of the image."""
        field, shape = (
            (*each[:-2], *((n + 1) // 2 for n in each[-2:]))
            for each in (self.support.field, self.support.shape)
        )
        return Blur(Support(field, shape), [_halved(_halved(each, -2), -1) for each in self._psfs])

    def forward(self, x: Array) -> Array:
        """Return Hx in the field, for x on the support."""
        support = self.support
        if len(self._transfers) == 1:
            return support.filter(x, self.transfer, crop=support.field)
        total = np.zeros_like(self.transfer)
        for transfer, blend in zip(self._transfers, self._blends, strict=True):
            spectrum = support.forward(blend * x)
            spectrum *= transfer
            total += spectrum
        return support.inverse(total, overwrite=True, crop=support.field)

    def adjoint(self, image: Array) -> Array:
        """Return Hᵀ times an image of the field."""
        if len(self._transfers) == 1:
            return self.support.filter(image, self.transfer, conjugate=True)
        spectrum, total = self.support.forward(image), np.zeros(self.support.shape, np.float32)
        for transfer, blend in zip(self._transfers, self._blends, strict=True):
            total += blend * self.support.inverse(transfer.conj() * spectrum, overwrite=True)
        return total


def _halved(psf: Array, axis: int) -> Array:
    """Return the light that an evenly lit pair of pixels sends into each pair, along an axis."""
    centre, widths = psf.shape[axis] // 2, [(0, 0)] * psf.ndim
    half = (centre + 1) // 2
    widths[axis] = 2 * half + 1 - centre, 2 * half + 2 + centre - psf.shape[axis]
    lines = np.moveaxis(np.pad(psf, widths), axis, 0)
    return np.moveaxis(lines[1::2] + (lines[:-1:2] + lines[2::2]) / 2, 0, axis)
