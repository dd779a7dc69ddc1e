"""The parallel-beam Radon transform of an image made of linear B-splines (Bostan 2016, 4.4.3).

At one angle every pixel casts the same footprint, shifted. So the pixels are first summed into bins
much finer than the detector's, at one addition each, and the tabulated footprint is applied once
to that line. The adjoint takes the same steps backwards, with the same rounding.
"""

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.base import Operator

# Fine bins per detector pixel. A footprint is misplaced by at most 1/64 pixel.
_FINE = 32
# A footprint reaches √2 pixels to each side.
_TAPS = 3 * _FINE
# Positions on the fine line are fixed-point integers with this many fractional bits.
_BITS = 32


class Radon(Operator):
    """Maps a square image to its sinogram ``(angle, detector)``, oriented as in scikit-image.

    The rotation axis passes through pixel ``size // 2`` of the image. Only the disc that the
    detector sweeps is projected.

    Parameters
    ----------
    size
        The image's side, in detector pixels.
    angles
        In degrees.
    detectors, centre
        The detector's length, and where the axis falls on it. By default `size` and its middle.

    Attributes
    ----------
    support
        Which pixels are in the disc.
    """

    def __init__(
        self, size: int, angles: Array, detectors: int | None = None, centre: float | None = None
    ) -> None:
        detectors = detectors or size
        centre = detectors // 2 if centre is None else centre
        self.angles = np.asarray(angles, np.float64)
        self.input_shape, self.output_shape = (size, size), (len(angles), detectors)
        offsets = np.arange(size) - size // 2
        radius = max(centre, detectors - 1 - centre) + 0.5
        self.support = np.hypot(offsets, offsets[:, None]) <= radius
        first = self.support.argmax(1)
        spans = np.stack([first, first + self.support.sum(1)], 1)

        # The fine line holds the whole disc and the whole detector, with a footprint to spare.
        margin = int(radius) + 3
        cos, sin = np.cos(np.deg2rad(self.angles)), np.sin(np.deg2rad(self.angles))
        corner = _FINE * (margin + (sin - cos) * (size // 2)) + 0.5
        steps = np.stack([corner, -_FINE * sin, _FINE * cos], 1)
        detector_zero = _FINE * (margin - centre)
        first_tap = int(detector_zero) - _TAPS // 2 + 1
        distance = (first_tap + np.arange(_TAPS) - detector_zero) / _FINE
        self._geometry = (
            spans,
            np.round(steps * 2.0**_BITS).astype(np.int64),
            footprint(distance, self.angles[:, None]).astype(np.float32),
            first_tap,
            2 * margin * _FINE,
        )
        self._work = size * size * len(angles) // 4

    def forward(self, image: Array) -> Array:
        """Return the line integrals, with the pixel as the unit of length."""
        image = np.ascontiguousarray(image, np.float32).reshape(self.input_shape)
        sinogram = np.empty(self.output_shape, np.float32)
        over_slabs(_project, len(sinogram), self._work, image, *self._geometry, sinogram)
        return sinogram

    def adjoint(self, data: Array) -> Array:
        """Return the unfiltered back-projection."""
        sinogram = np.ascontiguousarray(data, np.float32).reshape(self.output_shape)
        size = self.input_shape[0]
        first, *rest = over_slabs(
            _smear, len(sinogram), self._work, sinogram, *self._geometry, size
        )
        return sum(rest, first)

    def filtered_back_projection(self, sinogram: Array) -> Array:
        """Return the classical inverse, with each angle weighted by the arc that it stands for."""
        folded = self.angles % 180
        order = np.argsort(folded)
        gaps = np.diff(folded[order], append=folded[order[0]] + 180)
        # A missing wedge is not credited to the two angles at its edges.
        gaps = np.minimum(gaps, 4 * 180 / len(gaps))
        arcs = np.empty(len(gaps))
        arcs[order] = np.deg2rad(gaps + np.roll(gaps, 1)) / 2
        return self.adjoint(ramp_filter(sinogram) * arcs[:, None])


def footprint(distance: Array, angle: Array) -> Array:
    """Return the line integral of tri(x)·tri(y) at a `distance` from its centre.

    It is the convolution of two triangles, of half-widths |cos| and |sin| of the `angle`.
    """
    cos, sin = np.abs(np.cos(np.deg2rad(angle))), np.abs(np.sin(np.deg2rad(angle)))
    wide, narrow = np.maximum(cos, sin), np.maximum(np.minimum(cos, sin), 1e-12)

    def rounded_ramp(t: Array) -> Array:
        # max(t, 0) convolved with the narrow triangle, in a form that is stable as that vanishes.
        return np.maximum(t, 0) + np.maximum(narrow - np.abs(t), 0) ** 3 / (6 * narrow**2)

    t = -np.abs(distance)
    return (rounded_ramp(t + wide) - 2 * rounded_ramp(t) + rounded_ramp(t - wide)) / wide**2


def ramp_filter(sinogram: Array) -> Array:
    """Filter each projection by |f|."""
    return _filtered(sinogram, 1)[..., : sinogram.shape[-1]]


def root_ramp_filter(sinogram: Array) -> Array:
    """Filter each projection by √|f|, and keep what spreads beyond the detector."""
    return _filtered(sinogram, 0.5)


def _filtered(sinogram: Array, power: float) -> Array:
    """Filter by a power of |f|, which is sampled in space so that the mean comes out right."""
    length = scipy.fft.next_fast_len(2 * sinogram.shape[-1], real=True)
    lag = np.minimum(np.arange(length), length - np.arange(length))
    taps = -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2
    taps[0] = 0.25
    response = np.maximum(scipy.fft.rfft(taps).real, 0).astype(np.float32) ** power
    return scipy.fft.irfft(scipy.fft.rfft(sinogram, length) * response, length)


@kernel
def _project(
    start: int,
    stop: int,
    image: Array,
    spans: Array,
    steps: Array,
    footprints: Array,
    first_tap: int,
    length: int,
    sinogram: Array,
) -> None:
    line = np.empty(length, np.float32)
    for angle in range(start, stop):
        corner, down, right = steps[angle]
        line[:] = 0
        for j in range(len(image)):
            row = image[j, spans[j, 0] : spans[j, 1]]
            position = corner + j * down + spans[j, 0] * right
            for i in range(len(row)):
                line[np.uint64(position >> _BITS)] += row[i]
                position += right
        weights = footprints[angle]
        for m in range(sinogram.shape[1]):
            window = line[first_tap + m * _FINE :]
            total = np.float32(0)
            for k in range(len(weights)):
                total += weights[k] * window[k]
            sinogram[angle, m] = total


@kernel
def _smear(
    start: int,
    stop: int,
    sinogram: Array,
    spans: Array,
    steps: Array,
    footprints: Array,
    first_tap: int,
    length: int,
    size: int,
) -> Array:
    image = np.zeros((size, size), np.float32)
    line = np.empty(length, np.float32)
    for angle in range(start, stop):
        corner, down, right = steps[angle]
        line[:] = 0
        weights = footprints[angle]
        for m in range(sinogram.shape[1]):
            window, value = line[first_tap + m * _FINE :], sinogram[angle, m]
            for k in range(len(weights)):
                window[k] += weights[k] * value
        for j in range(size):
            row = image[j, spans[j, 0] : spans[j, 1]]
            position = corner + j * down + spans[j, 0] * right
            for i in range(len(row)):
                row[i] += line[np.uint64(position >> _BITS)]
                position += right
    return image
