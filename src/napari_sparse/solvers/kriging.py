"""The expected flow, given vectors that were measured through windows and in noise.

The model is ``y = H·f + n``, where H is the response of a window. The flow is ``f = Σ Lᵍ·aᵍ·wᵍ``:
wᵍ is white noise, the filter Lᵍ turns it into one band of eddy sizes, and the gain aᵍ says how
strong those are at each point. Its covariance is ``C = Σ Lᵍ·aᵍ²·Lᵍᵀ``. The noise n has the
covariance ``N = s·R·s + V``, where R is that of overlapping windows, s is a local gain, and V a
further variance for each vector. With M picking the measured vectors, the estimate is

    f = C·Hᵀ·α,   where   M·(H·C·Hᵀ + t²·N)·Mᵀ·α = y,

and t scales the noise. Conjugate gradients find α, with products by FFT on a grid with a margin.
They need double precision, because the largest eddies may have 10⁸ times the power of the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import scipy.fft
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import workers
from napari_sparse.core.watch import checkpoint
from napari_sparse.priors import eddies
from napari_sparse.priors.eddies import SIZES, Spectrum
from napari_sparse.solvers.neighbours import earlier_neighbours, innovations, other_neighbours

BANDS = (slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8))
"""The eddy sizes that share a gain."""

# The largest eddies must not reach round the grid from one edge to the opposite one.
_MARGIN = int(3 * SIZES[-1])
# How many neighbours precondition a vector, and how many judge it.
_NEIGHBOURS, _JUDGES = 16, 12
# In double precision, a plane without noise still needs this much of it, for data of unit size.
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Process:
    """The statistics of a plane, or of a stack of them.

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


class Covariance:
    """The covariance of one plane's measured vectors, at the scale t = `noise` of their noise.

    Its methods take stacks of planes, shaped ``(planes, components, y, x)``.
    """

    def __init__(
        self, process: Process, known: Array, steps: Sequence[float], noise: float = 1.0
    ) -> None:
        self.known, spectrum = known, process.spectrum
        self._shape = tuple(scipy.fft.next_fast_len(n + _MARGIN, True) for n in known.shape)
        self._window = eddies.window_response(self._shape, spectrum.window)
        self._atoms, self._shared, self._tables = _filters(spectrum, self._shape, tuple(steps))
        self._level = process.level.astype(float) * noise
        # Each edge's gains go on for half of the margin.
        lines = [
            np.r_[: (n + m) // 2, (n + m) // 2 - m : 0]
            for n, m in zip(known.shape, self._shape, strict=True)
        ]
        self._eddies = (
            process.gains.take(lines[0], 1, mode="clip")
            .take(lines[1], 2, mode="clip")[:, None]
            .astype(float)
        )
        # An eddy spreads its gain over its own size.
        spread = [
            ndimage.gaussian_filter(g**2, SIZES[b][0] / 2, truncate=3) ** 0.5
            for g, b in zip(process.gains, BANDS, strict=True)
        ]
        self._gains = np.stack([*spread, self._level], axis=-1)
        levels = spectrum.noise[:, None, None]
        self._own = levels * spectrum.mixture[2] * self._level**2 + _LEAST_VARIANCE
        self._white = self._own + levels * noise**2 * process.excess
        self.nearest = ndimage.distance_transform_edt(~known, None, False, True)
        self._root: scipy.sparse.csr_array | None = None

    def strengths(self, weights: Array) -> Array:
        """Return the expected wᵍ over aᵍ, as ``(planes, bands, kinds, y, x)`` with the margin."""
        spectrum = self._spectrum(weights) * self._window
        return scipy.fft.irfft2(
            _analyse(self._atoms, spectrum), self._shape, workers=workers(spectrum.size)
        )

    def apply(self, weights: Array) -> Array:
        """Return the covariance times α."""
        shared = self._image(self._shared * self._spectrum(self._level * weights))
        return (self.flow(weights, 0) + self._level * shared + self._white * weights) * self.known

    def precondition(self, rest: Array) -> Array:
        """Return about the covariance's inverse times `rest`."""
        if self._root is None:
            self._root = self._innovations(
                earlier_neighbours(self.known, _NEIGHBOURS), self._white
            )[0]
        flat = rest.reshape(len(rest), -1).T
        return (self._root.T @ (self._root @ flat)).T.reshape(rest.shape)

    def flow(self, weights: Array, sharpen: float) -> Array:
        """Return H·f, with the share `sharpen` of the way from there to f."""
        spectrum = self._flow_spectrum(self.strengths(weights) * self._eddies**2)
        return self._image(spectrum * (self._window + sharpen * (1 - self._window)))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return random H·f, f and y of these statistics."""
        white = rng.standard_normal(
            (count, len(BANDS) + 1, len(self._white), *self._shape), np.float32
        )
        spectrum = self._flow_spectrum(white[:, :-1] * self._eddies)
        blurred = self._image(spectrum * self._window)
        noise = self._level * self._image(np.sqrt(self._shared) * scipy.fft.rfft2(white[:, -1]))
        noise += np.sqrt(self._white) * rng.standard_normal(noise.shape)
        return blurred, self._image(spectrum), blurred + noise

    def left_out(self, data: Array, targets: Array) -> tuple[Array, Array]:
        """Predict the `targets` of one plane from their known neighbours, as if V were 0 for them.

        Returns the errors in standard deviations and their variances, by component and target.
        """
        rows = other_neighbours(self.known, targets, _JUDGES)
        matrix, variances = self._innovations(rows, self._own)
        return (matrix @ data.ravel()).reshape(-1, len(data)).T, variances

    def _innovations(self, rows: Array, own: Array) -> tuple[scipy.sparse.csr_array, Array]:
        return innovations(rows, self._tables, self._gains, self._white, own)

    def _flow_spectrum(self, strengths: Array) -> Array:
        spectra = scipy.fft.rfft2(strengths, workers=workers(strengths.size))
        return _synthesise(self._atoms, spectra)

    def _spectrum(self, planes: Array) -> Array:
        # The margin holds zeros and is never read, so its rows are not transformed.
        threads = workers(planes.size)
        rows = scipy.fft.rfft(planes, self._shape[1], workers=threads)
        return scipy.fft.fft(rows, self._shape[0], -2, workers=threads)

    def _image(self, spectrum: Array) -> Array:
        (height, width), threads = self.known.shape, workers(spectrum.size)
        rows = scipy.fft.ifft(spectrum, axis=-2, workers=threads)[..., :height, :]
        return scipy.fft.irfft(rows, self._shape[1], workers=threads)[..., :width]


class Weights:
    """Conjugate gradients for α, on several planes of data side by side.

    Attributes
    ----------
    found
        α so far.
    """

    def __init__(self, covariance: Covariance, data: Array) -> None:
        self.covariance = covariance
        self._rest = data * covariance.known.astype(float)
        self.found = np.zeros_like(self._rest)
        self._direction = covariance.precondition(self._rest)
        self._energy = _dots(self._rest, self._direction)
        self._scale = self._energy.clip(1e-30, np.count_nonzero(covariance.known) * data.shape[1])

    @property
    def error(self) -> float:
        """The largest residual of a plane, in standard deviations or as a share of its data."""
        return float(np.sqrt(np.max(self._energy / self._scale)))

    def flow(self, sharpen: float) -> Array:
        """Return the estimate of H·f, with the share `sharpen` of the way from there to f.

        What is left of the residual is smooth, and belongs to the flow. With it, the estimate is
        ``y − N·α`` at the measured vectors, which is right long before C·α is.
        """
        return self.covariance.flow(self.found, sharpen) + self._rest[..., *self.covariance.nearest]

    def step(self) -> None:
        """Take one step."""
        if self.error < 1e-9:
            return
        image = self.covariance.apply(self._direction)
        length = self._energy / _dots(self._direction, image)
        self.found += length * self._direction
        self._rest -= length * image
        descent = self.covariance.precondition(self._rest)
        previous, self._energy = self._energy, _dots(self._rest, descent)
        self._direction = descent + self._energy / previous * self._direction

    def solve(self, tol: float, max_iter: int = 100) -> Array:
        """Step until the error is within `tol`, and return α."""
        for _ in range(max_iter):
            if self.error <= tol:
                break
            checkpoint()
            self.step()
        return self.found


@kernel
def _analyse(atoms: Array, spectrum: Array) -> Array:
    bands, kinds, components, height, width = atoms.shape
    out = np.zeros((len(spectrum), bands, kinds, height, width), np.complex128)
    for n, g, k, a in np.ndindex(len(spectrum), bands, kinds, components):
        if (k < 2) == (a < 2):
            for y, x in np.ndindex(height, width):
                out[n, g, k, y, x] += atoms[g, k, a, y, x].conjugate() * spectrum[n, a, y, x]
    return out


@kernel
def _synthesise(atoms: Array, spectra: Array) -> Array:
    bands, kinds, components, height, width = atoms.shape
    out = np.zeros((len(spectra), components, height, width), np.complex128)
    for n, g, k, a in np.ndindex(len(spectra), bands, kinds, components):
        if (k < 2) == (a < 2):
            for y, x in np.ndindex(height, width):
                out[n, a, y, x] += atoms[g, k, a, y, x] * spectra[n, g, k, y, x]
    return out


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("nayx,nayx->n", first, second).reshape(-1, 1, 1, 1) + 1e-200


@lru_cache(maxsize=2)
def _filters(
    spectrum: Spectrum, shape: tuple[int, int], steps: tuple[float, ...]
) -> tuple[Array, Array, Array]:
    """Return the spectra of Lᵍ and of R, and by lag the covariance of each band and of R."""
    count, profiles = len(spectrum.noise), eddies.eddy_profiles(shape, steps)
    powers = np.array([np.tensordot(spectrum.eddies[:, b], profiles[b], 1) for b in BANDS])
    atoms = np.sqrt(powers)[:, :, None] * eddies.eddy_directions(shape, steps, count)
    sorts = [eddies.shared_noise(shape, spectrum.window, power) for power in (1, 2)]
    shared = np.multiply.outer(spectrum.noise, np.tensordot(spectrum.mixture[:2], sorts, 1))
    powers *= eddies.window_response(shape, spectrum.window) ** 2
    bands = np.einsum("gkyx,kabyx->gabyx", powers, eddies.eddy_covariances(shape, steps, count))
    tables = scipy.fft.irfft2([*bands, np.eye(count)[..., None, None] * shared], shape)
    return atoms, shared, np.ascontiguousarray(np.moveaxis(tables, (-2, -1), (0, 1)))
