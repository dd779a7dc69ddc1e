"""The planes as a Gaussian random field, whose covariance shows the optics and the specimen.

At each frequency the planes are a sum of independent parts: the phase and the amplitude, each
times its weak-object response, a pattern that is fixed on the camera, the terms of second order,
and white noise. Each part has a smooth power spectrum, which is found by maximum likelihood.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbsv
from scipy.signal.windows import tukey

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.methods.phase.drift import shift_ramps
from napari_sparse.operators.bright_field import SQUARES, Optics
from napari_sparse.operators.fourier import Periodic

_RINGS, _RADII_PER_RING = 32, 4
# No model is exact, so a ring counts as at most this many samples, and each plane's response may
# be wrong by this share of its power.
_MOST_SAMPLES = 300
_MODEL_ERROR, _THIRD_ORDER = 0.01, 0.3
# The first estimate is unbiased below this frequency, in cycles per pixel.
_UNBIASED = 0.02
_LONGEST = 8192.0  # period, in pixels
# The prior on log power against log frequency: the slope of each part, and how far the slope may
# differ from that and change from ring to ring.
_SLOPES, _SLOPE_SPREAD, _BEND = (-4, -3, -4), 4.0, 1.0


class Spectra(NamedTuple):
    """The power spectra that explain the planes best, and the negative log of their evidence."""

    radii: Array
    log_power: Array
    """By ring and part: phase, amplitude, fixed pattern, second order."""
    cost: float

    def tables(self) -> Array:
        """Return each part's power at `SQUARES`. The phase's keeps rising towards f = 0."""
        radii = np.log(SQUARES.clip(_LONGEST**-2)) / 2
        knots = np.log(self.radii)
        tables = np.array([np.interp(radii, knots, each) for each in self.log_power.T])
        tables += np.outer(_SLOPES, (radii - knots[-1]).clip(0))
        tables[0] += _SLOPES[0] * (radii - knots[0]).clip(max=0)
        return np.exp(tables)


class Rings:
    """The covariance of aligned planes in rings of frequency."""

    def __init__(self, intensity: Array, shifts: Array, noise: Array) -> None:
        self.noise, shape = noise, intensity.shape[1:]
        self.side, basis = min(shape), Periodic(shape)
        taper = np.outer(*(tukey(length + 2, 0.3)[1:-1] for length in shape)).astype(np.float32)
        contrast = (intensity - intensity.mean(axis=(1, 2), keepdims=True)) * taper
        spectra = basis.forward(contrast) / np.sqrt(np.sum(taper**2))
        for spectrum, shift in zip(spectra, shifts, strict=True):
            spectrum *= np.multiply(*shift_ramps(basis, shift))
        lowest = min(2 / min(shape), 0.1)
        edges = np.linspace(lowest**0.5, 0.5**0.5, _RINGS + 1) ** 2
        radius = basis.squared_frequency().ravel() ** 0.5
        order = np.argsort(radius, kind="stable")
        values = np.ascontiguousarray(spectra.reshape(len(spectra), -1)[:, order])
        cuts = np.unique(np.searchsorted(radius[order], edges))
        parts = [values[:, a:b].view(np.float32) for a, b in pairwise(cuts)]
        self.covariance = np.array([2 * (x @ x.T) / x.shape[1] for x in parts], np.float64)
        self.samples = 1 / (1 / (1.5 * np.diff(cuts)) + 1 / _MOST_SAMPLES)
        steps = (np.arange(_RADII_PER_RING) + 0.5) / _RADII_PER_RING
        self._radii = radius[order][(cuts[:-1, None] + np.outer(np.diff(cuts), steps)).astype(int)]
        self._radii = self._radii.astype(np.float64)
        variance = np.einsum("r,rkk->k", np.diff(cuts), self.covariance) / radius.size
        self._second_order = (variance - noise**2).clip(1e-12) / max(variance.max(), 1e-12)

    def _parts(self, response: Array) -> tuple[Array, Array]:
        """Return how the parts show in the planes, given G by plane and radius.

        That is the vectors of phase, amplitude and pattern, ``(radius, 3, plane)``, and each
        part's covariance for a power of 1, ``(radius, part, plane, plane)``.
        """
        response = response.T
        # Light is conserved, so errors and higher terms vanish where defocus changes nothing.
        changed = (2 * np.abs(1 - response)).clip(max=1)
        second = self._second_order * (np.abs(response) + 0.05) * changed
        vectors = np.stack([-2 * response.imag, 2 * response.real, 2 + 0 * second, second], axis=1)
        errors = np.stack(
            [
                _MODEL_ERROR + 0 * changed,
                *[_MODEL_ERROR * changed**2] * 2,
                _THIRD_ORDER + 0 * changed,
            ],
            axis=1,
        )
        outer = (
            vectors[..., None]
            * vectors[..., None, :]
            * (1 + errors[..., None] * np.eye(len(self.noise)))
        )
        return vectors[:, :3], np.stack([outer[:, 0], outer[:, 1] + outer[:, 2], outer[:, 3]], 1)

    def fit(self, optics: Optics, defocus: Array) -> Spectra:
        """Return the most likely spectra for these optics, by Fisher scoring."""
        rings, parts = len(self._radii), len(_SLOPES)
        outer = self._parts(optics.weak_response(defocus, self._radii.ravel()))[1]
        outer = outer.reshape(rings, -1, *outer.shape[1:])
        radii = np.exp(np.log(self._radii).mean(axis=1))
        falling = (self._radii / radii[:, None])[..., None] ** np.array(_SLOPES)
        outer = np.einsum("rsp,rspkl->rpkl", falling / _RADII_PER_RING, outer, order="C")
        slopes = np.diff(np.eye(rings), axis=0) / np.diff(np.log(radii))[:, None]
        bends = np.diff(slopes, axis=0) / _BEND
        prior = np.kron(slopes.T @ slopes / _SLOPE_SPREAD**2 + bends.T @ bends, np.eye(parts))
        nominal = np.outer(np.log(radii), _SLOPES)
        noise = np.diag(self.noise**2)
        # Only neighbouring rings are coupled, so the matrix of a step is banded.
        bands = np.array([np.pad(prior.diagonal(k), (0, k)) for k in range(2 * parts + 1)])
        bands[0] += 0.1

        def evaluate(log_power: Array) -> tuple[float, Array, Array]:
            pull, matrix = prior @ (off := (log_power - nominal).ravel()), bands.copy()
            known = outer, noise, self.covariance, self.samples
            return float(off @ pull) / 2 + _score(log_power, *known, pull, matrix), pull, matrix

        seen = np.einsum("rkk->r", self.covariance)[:, None] + noise.trace()
        guess = np.log(seen / (np.einsum("rpkk->rp", outer) + 1e-30)) - nominal
        log_power = nominal + np.median(guess[: rings // 2 + 1], axis=0) - [0, 3, 3]
        cost, slope, matrix = evaluate(log_power)
        for _ in range(40):
            step = dpbsv(matrix, slope, lower=1)[1].reshape(rings, parts)
            step *= min(1, 3 / (np.abs(step).max() + 1e-30))
            for length in 1, 0.3, 0.1:
                if (found := evaluate(trial := log_power - length * step))[0] < cost:
                    break
            else:
                break
            gain, log_power, (cost, slope, matrix) = cost - found[0], trial, found
            if gain < 0.05:
                break
        return Spectra(radii, log_power, cost)

    def wiener(self, spectra: Spectra, response: Array) -> Array:
        """Return the filters from each plane to phase, amplitude and pattern, at `SQUARES`."""
        (vectors, outer), power = self._parts(response), spectra.tables().T
        power[:, 0] *= 1 + (_UNBIASED**2 / SQUARES.clip(_LONGEST**-2)) ** 2
        total = np.einsum("rp,rpkl->rkl", power, outer) + np.diag(self.noise**2)
        weighted = (power[:, [0, 1, 1]] * [1, 1, 2])[..., None] * vectors
        return np.linalg.solve(total, weighted.swapaxes(1, 2)).T


@kernel
def _score(
    log_power: Array,
    outer: Array,
    noise: Array,
    covariance: Array,
    samples: Array,
    slope: Array,
    bands: Array,
) -> float:
    """Return ``½·Σ samples·(log det T + tr T⁻¹C)`` over the rings.

    C is the `covariance`, and T = noise + Σ power·outer its model. The gradient by `log_power` is
    added to `slope`, and the lower diagonals of Fisher's information to `bands`.
    """
    parts, n, cost = outer.shape[1], len(noise), 0.0
    blocks = np.empty((n, parts + 2, n))
    rows = blocks.reshape(n, -1)
    for r in range(len(outer)):
        power, half = np.exp(log_power[r]), samples[r] / 2
        for k, m in np.ndindex(n, n):
            blocks[k, -2, m], blocks[k, -1, m] = covariance[r, k, m], noise[k, m]
            for p in range(parts):
                blocks[k, p, m] = power[p] * outer[r, p, k, m]
                blocks[k, -1, m] += blocks[k, p, m]
        # Gauss-Jordan elimination multiplies every block by T⁻¹, the inverse of the last.
        for k in range(n):
            pivot = blocks[k, -1, k]
            cost += half * np.log(pivot)
            for m in range(n):
                if m != k:
                    factor = blocks[m, -1, k] / pivot
                    for i in range(rows.shape[1]):
                        rows[m, i] -= factor * rows[k, i]
            for i in range(rows.shape[1]):
                rows[k, i] /= pivot
        for k in range(n):
            cost += half * blocks[k, -2, k]
            for p, m in np.ndindex(parts, n):
                share = half * blocks[k, p, m]
                slope[r * parts + p] += share * ((k == m) - blocks[m, -2, k])
                for q in range(p, parts):
                    bands[q - p, r * parts + p] += share * blocks[m, q, k]
    return cost
