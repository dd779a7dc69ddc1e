"""A plane of flow as a Gaussian process: a sum of random eddies of several sizes.

Eddies of the size l have the spectrum ``l⁴·k²·exp(−k²l²/2)``, with k in radians per shortest
step. They come in three kinds: swirls, whose velocity is across the wave vector and so free of
divergence; sources, whose velocity is along it; and the component across a stereo plane.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from napari_sparse.core.arrays import Array

SIZES = 0.7 * 1.5 ** np.arange(8)
"""In shortest steps. Neighbours overlap enough for their sum to follow any power law."""
BANDS = (slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8))
"""The sizes that share a gain."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The second moments of a measured plane.

    Attributes
    ----------
    eddies
        The variance that each kind and size adds to a component, ``(components, sizes)``.
    noise
        The variance of each component's noise.
    window
        The side of the interrogation window, in steps: 1 without overlap.
    mixture
        The shares of the noise of single particles, of pairs, and of each window alone.
    """

    eddies: Array
    noise: Array
    window: float = 1.0
    mixture: tuple[float, ...] = (0.0, 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Process:
    """The statistics of a plane, or of a stack of them, in the symbols of `solvers.kriging`.

    Attributes
    ----------
    spectrum
        Cᵍ, H and R.
    gains
        aᵍ, shaped ``(bands, *grid)``.
    level
        s.
    excess
        V, in units of the noise's variance at s = 1.
    """

    spectrum: Spectrum
    gains: Array
    level: Array
    excess: Array

    def crop(self, box: tuple[slice | int, ...]) -> Self:
        """Return the statistics of a part."""
        return type(self)(self.spectrum, self.gains[:, *box], self.level[box], self.excess[box])


class Filters(NamedTuple):
    """The spectra of H, of the noise that windows share, and of Lᵍ = amplitudes·directions."""

    window: Array
    shared: Array
    amplitudes: Array
    """Each twice in a row, for the real and the imaginary part."""
    directions: Array
    analysis: Array
    """The conjugate directions times H."""
    tables: Array
    """The covariance of each band and of the shared noise, as `solvers.neighbours` takes it."""


@lru_cache(maxsize=2)
def filters(spectrum: Spectrum, shape: tuple[int, int], steps: tuple[float, ...]) -> Filters:
    """Return the filters that give a periodic grid of `shape` this spectrum."""
    count, profiles = len(spectrum.noise), eddy_profiles(shape, steps)
    powers = np.array([np.tensordot(spectrum.eddies[:, b], profiles[b], 1) for b in BANDS])
    # Smaller numbers would leave the range in which single precision is fast.
    amplitudes = np.sqrt(powers * (powers > 1e-20)).astype(np.float32).repeat(2, axis=-1)
    directions = eddy_directions(shape, steps, count)
    window = window_response(shape, spectrum.window)
    sorts = [shared_noise(shape, spectrum.window, power) for power in (1, 2)]
    shared = np.multiply.outer(spectrum.noise, np.tensordot(spectrum.mixture[:2], sorts, 1))
    # The entries aa, ab and bb of each pair; that between the third component and its copy is 0.
    first, second = np.array([[0, 0, 1, 2, 0, 2], [0, 1, 1, 2, 2, 2]])[:, : 3 * count - 3]
    products = (directions[:, first] * directions[:, second].conj()).real * window**2
    bands = np.einsum("gkyx,keyx->geyx", powers, products)
    tables = scipy.fft.irfft2([*bands, shared[first] * (first == second)[:, None, None]], shape)
    tables = tables.reshape(len(tables), -1, 3, *shape).transpose(1, 3, 4, 0, 2)
    return Filters(
        window.astype(np.complex64),
        shared.astype(np.float32),
        amplitudes,
        directions.astype(np.complex64),
        (directions.conj() * window).astype(np.complex64),
        np.ascontiguousarray(tables.reshape(len(tables), *shape, -1)),
    )


def waves(shape: Sequence[int]) -> tuple[Array, ...]:
    """Return a real FFT's frequencies along each axis, in radians per sample."""
    lines = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return np.ix_(*(2 * np.pi * line for line in lines))


def window_response(shape: Sequence[int], window: float) -> Array:
    """Return how much of each wave a plane's vectors show; all of it for a window of one step.

    One pass of correlation gives the mean over the window, B. Programs deform the images by a first
    pass and correlate again, which recovers the longest waves: B + (1 − B)·B² follows the response
    that `benchmarks.flow_instrument` measures.
    """
    y, x = (np.sinc(window * k / (2 * np.pi)) for k in waves(shape))
    mean = y * x if window > 1 else np.ones((y.size, x.size))
    return mean + (1 - mean) * mean**2


def shared_noise(shape: Sequence[int], window: float, power: int = 1) -> Array:
    """Return the spectrum of unit noise whose correlation is a power of the windows' common area.

    The error that one particle makes is shared by the windows that hold it, which gives the first
    power. That of a chance match needs two particles in the window, which gives the second.
    """
    lags = np.arange(1, math.ceil(window))
    lines = [
        1 + 2 * np.cos(k[..., None] * lags) @ (1 - lags / window) ** power for k in waves(shape)
    ]
    return np.maximum(reduce(np.multiply, lines), 0)


def eddy_profiles(shape: Sequence[int], steps: Sequence[float]) -> Array:
    """Return each size's spectrum, summed over two components of unit variance."""
    squared = sum((k / step) ** 2 for k, step in zip(waves(shape), steps, strict=True))
    sizes = SIZES[:, None, None]
    return 2 * np.pi / math.prod(steps) * sizes**4 * squared * np.exp(-squared * sizes**2 / 2)


def eddy_directions(shape: Sequence[int], steps: Sequence[float], components: int) -> Array:
    """Return each kind's velocity for a wave of unit power, ``(kinds, components, y, x)``."""
    ky, kx = waves(shape)
    angle = np.arctan2(ky / steps[0], kx / steps[1])
    # A wave of two samples travels both ways at once, so it has no direction.
    moving = (np.abs(ky) < 3.1415) & (kx < 3.1415) & ((ky != 0) | (kx != 0))
    y, x, none = 1j * np.sin(angle), 1j * np.cos(angle), np.zeros(angle.shape)
    kinds = np.array([[x, -y, none], [y, x, none], [none, none, none + 0.5**0.5]]) * moving
    return kinds[:components, :components]


def eddy_covariances(shape: Sequence[int], steps: Sequence[float], components: int) -> Array:
    """Return the products of those velocities, ``(kinds, components, components, y, x)``."""
    kinds = eddy_directions(shape, steps, components)
    return (kinds[:, :, None] * kinds[:, None].conj()).real
