"""The expected flow, given vectors that were measured through windows and in noise.

The model is ``y = H·f + n``, where H is the response of a window. The flow is ``f = Σ Lᵍ·aᵍ·wᵍ``:
wᵍ is white noise, the filter Lᵍ turns it into one band of eddy sizes, and the gain aᵍ says how
strong those are at each point. Its covariance is ``C = Σ Lᵍ·aᵍ²·Lᵍᵀ``. The noise n has the
covariance ``N = s·R·s + V``, where R is that of overlapping windows, s is a local gain, and V a
further variance for each vector. With M picking the measured vectors, the estimate is

    f = C·Hᵀ·α,   where   M·(H·C·Hᵀ + t²·N)·Mᵀ·α = y,

and t scales the noise. Conjugate gradients find α, with products by FFT on a grid with a margin.
The largest eddies may have 10⁸ times the power of the noise, and amplify the rounding errors of α.
So f is not computed from α, but summed from the same products as the residual, which corrects them.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.fourier import Mirrored, Periodic, fast_shape
from napari_sparse.priors.eddies import BANDS, SIZES, Process, filters
from napari_sparse.solvers.neighbours import Neighbours, Predictions

# The largest eddies must not reach round the grid from one edge to the opposite one.
_MARGIN = int(3 * SIZES[-1])
# A plane without noise still needs this much of it, for data of unit size.
_LEAST_VARIANCE = 1e-9
# Below this error, further steps would only amplify rounding.
_ROUNDING = 1e-6


class Covariance:
    """The covariance of one plane's measured vectors, at the scale t = `noise` of their noise.

    Its methods take stacks of planes, shaped ``(planes, components, y, x)``.
    """

    def __init__(
        self, process: Process, grid: Neighbours, steps: Sequence[float], noise: float = 1.0
    ) -> None:
        self.grid, spectrum, shape = grid, process.spectrum, grid.known.shape
        self._basis = Periodic(fast_shape([n + _MARGIN for n in shape]))
        self._filters = filters(spectrum, self._basis.shape, tuple(steps))
        self._level = (process.level * noise).astype(np.float32)
        # Each edge's gains go on for half of the margin.
        rows, columns = (
            np.r_[: (n + m) // 2, (n + m) // 2 - m : 0]
            for n, m in zip(shape, self._basis.shape, strict=True)
        )
        self._powers = np.square(process.gains, dtype=np.float32)
        self._padded = self._powers.take(rows, 1, mode="clip").take(columns, 2, mode="clip")[
            :, None
        ]
        levels = spectrum.noise[:, None, None].astype(np.float32)
        self._own = levels * float(spectrum.mixture[2]) * self._level**2 + _LEAST_VARIANCE
        self._white = self._own + levels * noise**2 * process.excess
        self._root: Predictions | None = None

    def strengths(self, weights: Array) -> Array:
        """Return the expected wᵍ over aᵍ, as ``(planes, bands, kinds, y, x)`` with the margin."""
        kinds = (self._filters.analysis * self._basis.forward(weights)[:, None]).sum(axis=2)
        bands = self._filters.amplitudes * kinds.view(np.float32)[:, None]
        return self._basis.inverse(bands.view(np.complex64), overwrite=True)

    def apply(self, weights: Array) -> tuple[Array, Array]:
        """Return the covariance times α, and the spectrum of C·Hᵀ·α."""
        strengths = self.strengths(weights)
        strengths *= self._padded
        spectrum = self._flow_spectrum(strengths)
        out = self.image(spectrum, 0) + self._white * weights
        if self._filters.shared.any():
            out += self._shared(self._level * weights, self._filters.shared)
        return out * self.grid.known, spectrum

    def precondition(self, rest: Array) -> Array:
        """Return about the covariance's inverse times `rest`."""
        self._root = self._root or self._predictions(self.grid.earlier, self._white)
        return self._root.inverse(rest)

    def image(self, spectrum: Array, sharpen: float) -> Array:
        """Return H·f for a spectrum of f, with the share `sharpen` of the way from there to f."""
        window = self._filters.window
        seen = spectrum * (window + sharpen * (1 - window) if sharpen else window)
        return self._basis.inverse(seen, overwrite=True, crop=self.grid.known.shape)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the spectra of random f of these statistics, and their y."""
        shape = count, len(BANDS) + 2, len(self._white), *self._basis.shape
        # Random signs are quicker to draw than Gaussian numbers, and have the same covariance.
        bits = np.unpackbits(np.frombuffer(rng.bytes(math.prod(shape) // 8 + 1), np.uint8))
        white = bits[: math.prod(shape)].reshape(shape) * np.float32(2) - 1
        spectrum = self._flow_spectrum(white[:, :-2] * np.sqrt(self._padded))
        height, width = self.grid.known.shape
        noise = self._shared(white[:, -2], np.sqrt(self._filters.shared))
        noise += np.sqrt(self._white) * white[:, -1, :, :height, :width]
        return spectrum, self.image(spectrum, 0) + noise

    def left_out(self, data: Array) -> tuple[Array, Array]:
        """Predict each known vector of one plane from the others, as if V were 0 for it.

        Returns the errors in standard deviations and their variances, by component and vector.
        """
        return self._predictions(self.grid.others, self._own).errors(data)

    def _predictions(self, rows: Array, own: Array) -> Predictions:
        # An eddy spreads its gain over its own size.
        widths = np.array([[SIZES[band][0] / 2] * 2 for band in BANDS])
        gains = np.stack([*np.sqrt(blurred(self._powers, widths)), self._level], axis=-1)
        return Predictions(rows, self._filters.tables, gains, self._white, own)

    def _shared(self, planes: Array, response: Array) -> Array:
        return self._level * self._basis.filter(planes, response, crop=self.grid.known.shape)

    def _flow_spectrum(self, strengths: Array) -> Array:
        bands = self._basis.forward(strengths, overwrite=True).view(np.float32)
        kinds = np.einsum("gkyx,ngkyx->nkyx", self._filters.amplitudes, bands)
        return (self._filters.directions * kinds.view(np.complex64)[:, :, None]).sum(axis=1)


class Weights:
    """Conjugate gradients for α, on several planes of data side by side.

    Attributes
    ----------
    found
        α so far.
    """

    def __init__(self, covariance: Covariance, data: Array) -> None:
        self.covariance, known = covariance, covariance.grid.known
        self._rest = (data * known).astype(np.float32)
        self.found = np.zeros_like(self._rest)
        self._spectrum: Array | None = None
        self._direction = covariance.precondition(self._rest)
        self._energy = _dots(self._rest, self._direction)
        self._scale = self._energy.clip(1e-30, np.count_nonzero(known) * data.shape[1])

    @property
    def error(self) -> float:
        """The largest residual of a plane, in standard deviations or as a share of its data."""
        return float(np.sqrt(np.max(self._energy / self._scale)))

    def flow(self, sharpen: float) -> Array:
        """Return the estimate of H·f, with the share `sharpen` of the way from there to f.

        What is left of the residual is smooth, and belongs to the flow. With it, the estimate is
        ``y − N·α`` at the measured vectors, which is right long before C·α is.
        """
        rest = self._rest[..., *self.covariance.grid.nearest]
        if self._spectrum is None:
            return rest
        return self.covariance.image(self._spectrum, sharpen) + rest

    def step(self) -> None:
        """Take one step."""
        if self.error < _ROUNDING:
            return
        image, spectrum = self.covariance.apply(self._direction)
        length = self._energy / _dots(self._direction, image)
        self.found += length * self._direction
        self._rest -= length * image
        spectrum *= length
        self._spectrum = spectrum if self._spectrum is None else self._spectrum + spectrum
        descent = self.covariance.precondition(self._rest)
        previous, self._energy = self._energy, _dots(self._rest, descent)
        self._direction = descent + self._energy / previous * self._direction

    def solve(self, tol: float, max_iter: int = 100) -> Self:
        """Step until the error is within `tol`."""
        for _ in range(max_iter):
            if self.error <= tol:
                break
            checkpoint()
            self.step()
        return self


def blurred(planes: Array, widths: Array) -> Array:
    """Smooth each plane, which is not negative, by a Gaussian of its own widths along y and x."""
    basis = Mirrored(planes.shape[-2:])
    y, x = (np.cos(2 * np.pi * f) - 1 for f in basis.frequencies())
    down, across = np.square(widths, dtype=np.float32).T[..., None, None]
    response = np.exp(down * y).clip(1e-9) * np.exp(across * x).clip(1e-9)
    return basis.filter(planes, response).clip(0)


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("nayx,nayx->n", first, second).reshape(-1, 1, 1, 1).clip(1e-30)
