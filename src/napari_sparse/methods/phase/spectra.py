"""The planes as a Gaussian random field, whose covariance shows the optics and the specimen.

At each frequency the planes are a sum of independent parts: the phase and the amplitude, each
times its weak-object response, a pattern that is fixed on the camera, the terms of second order,
and white noise. Each part has a smooth power spectrum, which is found by maximum likelihood.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey

from napari_sparse.core.arrays import Array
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
        fy, fx = basis.frequencies()
        spectra = basis.forward(contrast) / np.sqrt(np.sum(taper**2))
        for spectrum, (dy, dx) in zip(spectra, shifts.tolist(), strict=True):
            spectrum *= np.exp(2j * np.pi * dy * fy) * np.exp(2j * np.pi * dx * fx)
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

    def fit(self, optics: Optics, defocus: Array, start: Spectra | None = None) -> Spectra:
        """Return the most likely spectra for these optics, by Fisher scoring."""
        rings, parts = len(self._radii), len(_SLOPES)
        outer = self._parts(optics.weak_response(defocus, self._radii.ravel()))[1]
        outer = outer.reshape(rings, -1, *outer.shape[1:])
        radii = np.exp(np.log(self._radii).mean(axis=1))
        falling = (self._radii / radii[:, None])[..., None] ** np.array(_SLOPES)
        outer = np.einsum("rsp,rspkl->rpkl", falling, outer) / _RADII_PER_RING
        slopes = np.diff(np.eye(rings), axis=0) / np.diff(np.log(radii))[:, None]
        bends = np.diff(slopes, axis=0) / _BEND
        prior = np.kron(slopes.T @ slopes / _SLOPE_SPREAD**2 + bends.T @ bends, np.eye(parts))
        nominal = np.outer(np.log(radii), _SLOPES)
        noise = np.diag(self.noise**2)

        def evaluate(log_power: Array) -> tuple[float, Array, Array]:
            terms = np.exp(log_power)[..., None, None] * outer
            total = terms.sum(axis=1) + noise
            inverse = np.linalg.inv(total)
            each = np.linalg.slogdet(total)[1] + np.einsum("rkl,rkl->r", inverse, self.covariance)
            off = (log_power - nominal).ravel()
            return float(self.samples @ each + off @ prior @ off) / 2, inverse, terms

        if start is None:
            seen = np.einsum("rkk->r", self.covariance)[:, None] + noise.trace()
            guess = np.log(seen / (np.einsum("rpkk->rp", outer) + 1e-30)) - nominal
            log_power = nominal + np.median(guess[: rings // 2 + 1], axis=0) - [0, 3, 3]
        else:
            log_power = start.log_power
        cost, inverse, terms = evaluate(log_power)
        for _ in range(40):
            shares = inverse[:, None] @ terms
            rest = np.eye(len(noise)) - inverse @ self.covariance
            slope = self.samples[:, None] * np.einsum("rpkl,rlk->rp", shares, rest) / 2
            fisher = np.einsum("r,rpkl,rqlk->rpq", self.samples / 2, shares, shares)
            matrix = prior + 0.1 * np.eye(len(prior))
            matrix.reshape(rings, parts, rings, parts)[range(rings), :, range(rings)] += fisher
            step = np.linalg.solve(matrix, slope.ravel() + prior @ (log_power - nominal).ravel())
            step *= min(1, 3 / (np.abs(step).max() + 1e-30))
            for length in 1, 0.3, 0.1:
                trial = log_power - length * step.reshape(rings, parts)
                if (found := evaluate(trial))[0] < cost:
                    break
            else:
                break
            gain, log_power, (cost, inverse, terms) = cost - found[0], trial, found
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
