"""MRI's encoding: from an image, through the coils' sensitivities, to samples of k-space."""

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.operators.base import Operator
from napari_sparse.operators.channels import from_channels, to_channels
from napari_sparse.operators.fourier import fft_along

_PLANE = -2, -1


class Encoding(Operator):
    """Maps an image, as two channels, to the k-space of each coil where `mask` is set."""

    def __init__(self, mask: Array, maps: Array | None) -> None:
        self._mask, self._norm = mask.astype(np.float32), np.float32(mask.size**0.5)
        self._maps = np.ones((1, *mask.shape), np.complex64) if maps is None else maps
        self._conjugates = self._maps.conj()
        self._undersampled = tuple(axis for axis in _PLANE if np.diff(mask, axis=axis).any())
        self.input_shape, self.output_shape = (2, *mask.shape), self._maps.shape

    def forward(self, image: Array) -> Array:
        """Return the masked k-space."""
        return self._encode(image, _PLANE) / self._norm

    def adjoint(self, data: Array) -> Array:
        """Return the zero-filled images, combined."""
        return self._combine(data * (self._mask * self._norm), _PLANE)

    def normal(self, image: Array) -> Array:
        """Return AᴴAx, in which the transforms along a fully sampled readout cancel."""
        return self._combine(self._encode(image, self._undersampled), self._undersampled)

    def gram(self) -> Array:
        """Return the diagonal of AᴴA in k-space: the mask, blurred by the maps' power spectrum."""
        power = np.sum(np.abs(scipy.fft.fft2(self._maps, norm="forward")) ** 2, axis=0)
        blurred = scipy.fft.ifft2(scipy.fft.fft2(self._mask) * scipy.fft.fft2(power).conj())
        return np.maximum(blurred.real, 0)

    def _encode(self, image: Array, axes: tuple[int, ...]) -> Array:
        kspace = fft_along(self._maps * from_channels(image), axes)
        kspace *= self._mask
        return kspace

    def _combine(self, kspace: Array, axes: tuple[int, ...]) -> Array:
        views = fft_along(kspace, axes, inverse=True)
        views *= self._conjugates
        return to_channels(views.sum(axis=0))
