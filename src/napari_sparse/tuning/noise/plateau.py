"""The spectrum of a measured plane of vectors, parted into flow and noise.

Flow and noise pass through the same interrogation window, so the noise is the plateau that is
left of the spectrum once the window is divided out, and the window shows in the spectrum's zeros.

The fit maximises Whittle's likelihood. Gaps and edges are allowed for by comparing the measured
spectrum with what the model would give under the same mask (Sykulski et al. 2019). It is taken of
the Laplacian, so that the large eddies do not leak into the plateau.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy.fft
from scipy import ndimage, special

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint
from napari_sparse.priors import eddies
from napari_sparse.priors.eddies import SIZES, Spectrum
from napari_sparse.tuning.noise.whittle import USUAL_ODDS, Penalty, likeliest

OVERLAPS = (0.0, 0.5, 0.75, 2 / 3, 0.875)
"""Those that are tried; the last two are seldom used."""
FEWEST = 60
"""With fewer vectors whose four neighbours are measured, there is no spectrum to fit."""

# The longest lag that is used, and the grid on which the model is laid out.
_LAG = 16
_GRID = (4 * _LAG, 4 * _LAG)
# The Laplacian hides the largest eddies, so mean squared differences at these lags are fitted too.
_FAR = (4, 8, 16)
# Eddies below this share of the window pass for noise, unless there is evidence of them.
_FINEST = 0.3
_TINY = 1e-14
# In log-likelihood per vector: what a flow that is not Gaussian easily gives to a wrong window.
_EVIDENCE = 0.05
# Noise alone seldom makes a part this much rougher than the median one.
_ROUGH = 2.5


class Periodogram:
    """The second moments of some planes, and the spectra that explain them.

    Parameters
    ----------
    values
        Shaped ``(components, planes, y, x)``, of about unit size.
    weights
        Each vector's inverse variance up to a factor, 0 where there is none.
    steps
        The spacing along y and x.
    robust
        Whether to discount the roughest parts, so that walls and shear layers hide no noise.

    Attributes
    ----------
    count
        The number of vectors that enter the spectrum.
    """

    def __init__(
        self, values: Array, weights: Array, steps: Sequence[float], *, robust: bool = False
    ) -> None:
        self._steps, self._components = tuple(steps), len(values)
        values, known = values.astype(float), weights > 0
        variance = np.divide(1, weights, out=np.full(weights.shape, np.inf), where=known)
        spread = (16 * variance[..., 1:-1, 1:-1] + _around(variance)) / 20
        taper = spread**-0.5
        self.count = int(np.count_nonzero(taper))
        if self.count < FEWEST:
            return
        # A soft rim keeps a shear layer that crosses it from leaking into the finest eddies.
        inside = ndimage.gaussian_filter(np.sign(taper), (0, 1, 1), mode="constant")
        taper *= np.maximum(2 * inside - 1, 0.1)
        laplacian = _around(values) - 4 * values[..., 1:-1, 1:-1]
        if robust:
            sums = np.sum(laplacian**2, axis=0) * taper**2, np.sign(taper)
            total, count = (ndimage.uniform_filter(part, (1, 5, 5)) for part in sums)
            rough = total / count.clip(1e-6)
            taper /= np.maximum(rough / (_ROUGH * np.median(rough[taper > 0]) + 1e-30), 1)
        # The variance at unit weight, over the mean variance under the taper.
        self._unit = float(np.sum(taper**2) / np.sum(taper[taper > 0] ** 2 * spread[taper > 0]))
        shape = [scipy.fft.next_fast_len(max(n, _LAG) + _LAG, True) for n in taper.shape[1:]]
        bent = scipy.fft.rfft2(laplacian * taper, shape)
        lags = np.abs(np.fft.fftfreq(2 * _LAG, 0.5))
        bohman = (1 - lags) * np.cos(np.pi * lags) + np.sin(np.pi * lags) / np.pi
        fade = np.outer(bohman, bohman) / np.sum(taper**2)
        self._mask = fade * _lags(np.sum(np.abs(scipy.fft.rfft2(taper, shape)) ** 2, 0), shape)
        power = np.einsum("apyx,bpyx->abyx", bent, bent.conj()).real
        self._axes = eddies.eddy_covariances((2 * _LAG,) * 2, steps, len(values))
        self._axes += np.eye(len(values))[..., None, None] * ~self._axes.any(axis=(0, 1, 2)) / 2
        near = self._along_axes(fade * _lags(power, shape))
        far, pairs = np.array([_differences(values, known, lag) for lag in _FAR]).swapaxes(0, 1)
        self._observed = np.append(near, far).clip(_TINY)
        each = len(values) * self.count / near.size / 2
        apart = pairs / np.square(_FAR)[:, None, None] / 8 * (not robust)
        self._trust = np.append(np.full(near.size, each), apart)

    def best_window(self) -> float:
        """Return the side of the window, in steps. Any but the usual overlap needs evidence."""
        costs = []
        for index, overlap in enumerate(OVERLAPS):
            checkpoint()
            price = _EVIDENCE * self.count * ((overlap != 0.5) + (index > 2))
            costs.append(self._fit(1 / (1 - overlap), SIZES > 0, whitest=0.1)[1] + price)
        return 1 / (1 - OVERLAPS[int(np.argmin(costs))])

    def spectrum(self, window: float, known: Spectrum | None = None) -> Spectrum:
        """Return the likeliest spectrum; with the noise of a `known` one, if that is given."""
        if known is not None:
            return self._fit(window, known.eddies[0] > 0, known)[0]
        found, cost = self._fit(window, used := _FINEST * window <= SIZES)
        if used.all():
            return found
        finer, less = self._fit(window, SIZES > 0)
        return finer if cost - less > _EVIDENCE * self.count else found

    def _along_axes(self, covariance: Array) -> Array:
        """Return the power across and along each wave, and across the plane."""
        power = scipy.fft.rfft2(covariance).real
        return np.einsum("...abyx,kabyx->...kyx", power, self._axes)

    def _expected(self, window: float) -> tuple[Array, Array]:
        """Return what would be observed of each kind and size of eddy, and each sort of noise."""
        lags, far = _covariances(window, self._steps, self._components)
        near = self._along_axes(self._mask * lags).reshape(len(lags), -1)
        rows, count = np.hstack([near, far]).clip(0), self._components
        return rows[: -3 * count].reshape(count, len(SIZES), -1), rows[-3 * count :].reshape(
            3, count, -1
        )

    def _fit(
        self, window: float, used: Array, known: Spectrum | None = None, whitest: float = 0.9
    ) -> tuple[Spectrum, float]:
        """Return the likeliest spectrum and its cost. At most `whitest` of the noise is white.

        Only the `used` sizes of eddy are fitted, and the noise only if it is not `known`.
        """
        count, (flow, noises) = self._components, self._expected(window)
        flow = np.concatenate(flow[:, used])
        size = len(flow)

        def mixture(logs: Array) -> tuple[Array, Array]:
            pairs, white = odds = special.expit(logs[-2:])
            white *= whitest
            shares = [(1 - pairs) * (1 - white), pairs * (1 - white), white]
            slopes = [[white - 1, 1 - white, 0], whitest * np.array([pairs - 1, -pairs, 1])]
            return np.array(shares), slopes * (odds * (1 - odds))[:, None]

        def model(logs: Array) -> tuple[Array, Array]:
            parts = np.exp(logs[:size, None]) * flow
            if known is not None:
                noise = np.einsum("s,c,sco->o", known.mixture, known.noise / self._unit, noises)
                return parts.sum(0) + noise + _TINY, parts
            (shares, slopes), scaled = mixture(logs), np.exp(logs[size:-2, None]) * noises
            parts = np.vstack([parts, np.tensordot(shares, scaled, 1)])
            return parts.sum(0) + _TINY, np.vstack([parts, slopes @ scaled.sum(1)])

        start = np.quantile(self._observed / (np.vstack([flow, noises[2]]) + 1e-30), 0.02, 1)
        start = np.append(np.log(start).clip(-25, 0), USUAL_ODDS)[: size if known else None]
        penalty = Penalty(count, size, len(start))
        logs, cost = likeliest(self._observed, self._trust, model, penalty, start)
        variances = np.zeros((count, len(SIZES)))
        variances[:, used] = np.exp(logs[:size]).reshape(count, -1)
        if known is not None:
            return replace(known, eddies=variances), cost
        noise = np.exp(logs[size:-2]) * self._unit
        return Spectrum(variances, noise, window, tuple(mixture(logs)[0])), cost


@lru_cache(maxsize=8)
def _covariances(window: float, steps: tuple[float, ...], count: int) -> tuple[Array, Array]:
    """Return the Laplacian's covariance by lag, and the mean squared differences at far lags.

    There is one of each for each kind and size of eddy, then for each sort and component of noise.
    """
    profiles = eddies.eddy_profiles(_GRID, steps) * eddies.window_response(_GRID, window) ** 2
    flow = [profiles[:, None, None] * kind for kind in eddies.eddy_covariances(_GRID, steps, count)]
    own = (np.eye(count)[:, None] * np.eye(count)[..., None])[..., None, None]
    noise = [own * eddies.shared_noise(_GRID, *sort) for sort in ((window, 1), (window, 2), (1, 1))]
    spectra, (ky, kx) = np.concatenate(flow + noise), eddies.waves(_GRID)
    bending = (4 - 2 * np.cos(ky) - 2 * np.cos(kx)) ** 2
    plain = scipy.fft.irfft2(np.einsum("naayx->nayx", spectra), _GRID)
    far = [2 * (plain[..., :1, 0] - plain[..., [lag, 0], [0, lag]]) for lag in _FAR]
    return np.ascontiguousarray(_lags(spectra * bending, _GRID)), np.stack(far, 1).reshape(
        len(spectra), -1
    )


def _around(array: Array) -> Array:
    """Return the sum of the four neighbours of each inner point."""
    return (
        array[..., 2:, 1:-1] + array[..., :-2, 1:-1] + array[..., 1:-1, 2:] + array[..., 1:-1, :-2]
    )


def _lags(power: Array, shape: Sequence[int]) -> Array:
    """Return the covariance at the lags in use, in the order of an FFT."""
    lags = np.r_[:_LAG, -_LAG:0]
    return scipy.fft.irfft2(power, shape)[..., lags, :][..., lags]


def _differences(values: Array, known: Array, lag: int) -> tuple[Array, Array]:
    """Return the mean squared difference by component and axis, and the number of pairs."""
    squares, pairs = np.zeros((2, len(values), 2))
    for axis in range(2):
        lines, seen = values.swapaxes(-1, axis - 2), known.swapaxes(-1, axis - 2)
        both = seen[..., lag:] & seen[..., :-lag]
        pairs[:, axis] = both.sum()
        squares[:, axis] = np.sum((lines[..., lag:] - lines[..., :-lag])[:, both] ** 2, axis=1)
    return squares / pairs.clip(1), pairs
