"""What the measurements say about the sources, under Gaussian models that can be fitted exactly.

If the sources have the power spectrum P, each mode of each frequency is seen independently, with
variance ``σ² + gain·P``. The most likely P sets the scale of every prior, and the likelihoods of
two models tell whether the sources resemble each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.signal.windows import tukey

from napari_sparse.core.arrays import Array
from napari_sparse.operators.convolution import Support, reach
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.mixing import Modes, multiply, source_symbol
from napari_sparse.tuning.noise.white import noise_level

# The lowest frequencies are all used, since a wide blur passes no others. The rest are sampled.
_LOWEST, _SAMPLED = 600, 1400
# The weight of differences between neighbours in the model of sources that are alike.
_LIKENESS = 10.0
# Frequencies that pass less power than this, relative to the best, count as blocked.
_PASSED = 1e-3
# The share of the modes in which the noise is measured.
_QUIET = 0.2
# Even noise-free data has the rounding of single precision, which weak modes would amplify.
_LEAST_NOISE = 1e-4
# A margin of limited width explains the light from outside only to about this.
_LEAST_NOISE_WITH_MARGIN = 1e-3


@dataclass(frozen=True)
class _Observations:
    """For each mode: its gain, its |f|², its power over σ², and how many it stands for."""

    gains: Array
    gradient: Array
    power: Array
    counts: Array
    floor: Array
    """The variance over σ² that the sources do not explain."""

    def fit(self) -> tuple[Array, float]:
        """Return the most likely P/σ², a 1/|f|² that may bend twice, and its cost over noise's."""
        g, power = self.gradient, self.power / self.floor

        def spectrum(logs: Array) -> Array:
            level, fall, rise = np.exp(logs)
            return level / g * (1 + rise * g) / (1 + fall * g) ** 2

        def cost(logs: Array) -> float:
            snr = self.gains * spectrum(logs) / self.floor
            return float(np.average(np.log1p(snr) - power * snr / (1 + snr), weights=self.counts))

        level = minimize_scalar(lambda each: cost(np.array([each, 0, 0.5])), bounds=(-15, 30)).x
        best = minimize(cost, [level, 0, 0.5], bounds=[(-15, 30), (-5, 8), (-5, 8)])
        return spectrum(best.x), float(best.fun)

    def smoothing(self, spectrum: Array) -> float:
        """Return the μ with which ``(HᴴH + μ|∇|²)⁻¹Hᴴy`` has the least expected error."""

        def error(log_weight: float) -> float:
            penalty = np.exp(log_weight) * self.gradient
            errors = (self.gains + penalty**2 * spectrum) / (self.gains + penalty) ** 2
            return float(np.log(errors @ self.counts))

        return float(np.exp(minimize_scalar(error, bounds=(-25, 12), options={"xatol": 1e-7}).x))


class Statistics:
    """What a sample of the frequencies shows, for measurements and kernels scaled to about 1."""

    def __init__(
        self, measurements: Array, kernels: Array, noise: float | None, *, periodic: bool
    ) -> None:
        basis = Support(measurements.shape[1:])
        # Edges that do not match would pass for detail at every frequency.
        window = np.outer(*(tukey(n + 2, 0 if periodic else 0.5)[1:-1] for n in basis.shape))
        level = np.average(measurements, (1, 2), window, keepdims=True)
        tapered = (measurements - level) * window / np.linalg.norm(window)
        gradient = Stencil.gradient((1, 1), periodic=True).symbol(basis).ravel()
        order = np.argsort(gradient, kind="stable")
        stride = max(1, (len(order) - _LOWEST) // _SAMPLED)
        picks = np.concatenate([order[:_LOWEST], order[_LOWEST::stride]])
        self._counts = np.where(np.arange(len(picks)) < _LOWEST, 1, stride)[:, None]
        self._gradient = gradient[picks, None]
        # The mean may separate the sources, but tells nothing about their detail.
        self._counts[0], self._gradient[0] = 0, 1
        self._values = _pick(basis.forward(tapered.astype(np.float32)), picks)
        self._transfer = _pick(basis.transfer(kernels), picks)
        least = _LEAST_NOISE if periodic else _LEAST_NOISE_WITH_MARGIN
        self.noise = max(self._noise(measurements) if noise is None else noise, least)
        """The deviation σ of the noise, measured unless it was given."""
        self._values /= self.noise
        # The window does not commute with a wide blur: strong modes leak into the weak ones.
        leak = 0 if periodic else min(np.divide(reach(kernels, 2), basis.shape).max(), 0.25)
        self._floor = 1 + leak**2 * (np.abs(self._values.astype(complex)) ** 2).mean(axis=0)
        self._separate = self._observe(1.0)
        self._spectrum, self._cost = self._separate.fit()

    def smoothing(self) -> float:
        """Return the best weight μ of the squared gradient, ``σ²/s²`` for a typical gradient s."""
        return self._separate.smoothing(self._spectrum)

    def alike(self) -> bool:
        """Return whether sources that resemble their neighbours explain the data better."""
        sources = self._transfer.shape[1]
        if sources == 1:
            return False
        return self._observe(1 + _LIKENESS * source_symbol(sources)).fit()[1] < self._cost

    def separation(self) -> float:
        """Return the weakest mode's gain over the mean, at the frequency where that is highest."""
        # A source that is merely dim can be separated as well as any.
        power = (np.abs(self._transfer) ** 2).sum(axis=(0, 2, 3), keepdims=True)
        gains = Modes(self._transfer / np.sqrt(power + 1e-30), 1.0).gains
        typical = gains.mean(axis=0)
        return float((gains.min(axis=0) / (typical + _PASSED * typical.max() + 1e-30)).max())

    def _noise(self, measurements: Array) -> float:
        """Measure σ in the combinations of measurements and frequencies that hold least signal."""
        modes = Modes(self._transfer.conj().swapaxes(0, 1), 1.0)
        gains = modes.gains / (modes.gains.max() or 1)
        signal = ((gains + 1e-6) / self._gradient)[:, 1:]
        quiet = signal <= np.quantile(signal, _QUIET)
        amplitudes = multiply(modes.vectors, self._values, adjoint=True)[:, 1:][quiet]
        level = float(np.sqrt(np.mean(np.abs(amplitudes) ** 2)))
        if gains[:, 1:][quiet].mean() < _PASSED:
            return level
        # Without such a gap, edges add to it; they hardly move the median of the differences.
        robust = np.sqrt(np.mean([noise_level(each) ** 2 for each in measurements]))
        return min(level, float(robust))

    def _observe(self, coupling: Array | float) -> _Observations:
        modes = Modes(self._transfer, coupling)
        gains = modes.gains.astype(float).ravel()
        amplitudes = multiply(modes.responses, self._values, adjoint=True).astype(complex).ravel()
        power = np.abs(amplitudes) ** 2 / np.where(gains > 0, gains, 1)
        gradient, counts, floor = (
            np.broadcast_to(a, modes.gains.shape).ravel()
            for a in (self._gradient, self._counts, self._floor)
        )
        return _Observations(
            gains / modes.symbol.ravel(), gradient.astype(float), power, counts, floor
        )


def _pick(spectra: Array, picks: Array) -> Array:
    """Return some frequencies as a grid of one column."""
    return np.ascontiguousarray(spectra.reshape(*spectra.shape[:-2], -1)[..., picks, None])
