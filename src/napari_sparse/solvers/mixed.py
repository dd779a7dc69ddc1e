"""ADMM's data step for sums of convolutions (Dogan and Oktem, section 4.1.1)."""

import numpy as np

from napari_sparse.core.arrays import Array, norm
from napari_sparse.operators.fourier import Periodic
from napari_sparse.operators.mixing import Modes, multiply
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.observed import Observed

# The fit's penalty follows the softest curvatures of the linear step, read from a sample of them.
_FIT = 0.6
_QUANTILE = 0.02
_SAMPLED = 4001


class MixedStep(DataStep):
    """Solves ``(HᵀH + μLᵀL)x = Hᵀy + μ·pull`` for periodic measurements y, exactly.

    LᵀL is that of `modes`, times a `symbol` that treats every source alike. So one factorisation
    serves all priors that couple the sources in the same way.
    """

    def __init__(
        self, basis: Periodic, modes: Modes, symbol: Array | float, measurements: Array
    ) -> None:
        self.basis, self.modes = basis, modes
        self._symbol = modes.symbol * symbol
        self._penalty: float | None = None
        self._fit(measurements)

    def solve(self, pull: Array, penalty: float) -> Array:
        """Return the solution."""
        return self._image(self.modes.vectors, self._amplitudes(pull, penalty))

    def _fit(self, target: Array) -> None:
        self._back = multiply(self.modes.responses, self.basis.forward(target), adjoint=True)

    def _amplitudes(self, pull: Array, penalty: float) -> Array:
        """Return the solution as an amplitude for each mode."""
        if penalty != self._penalty:
            total = self.modes.gains + np.float64(penalty) * self._symbol
            inverse = 1 / np.where(total > 1e-36, total, np.inf)
            # Where L sees nothing, the pull is rounding, which a large μ would blow up.
            shares = inverse, penalty * inverse * (self._symbol > 0)
            self._penalty, self._shares = penalty, [each.astype(np.float32) for each in shares]
        amplitudes = multiply(self.modes.vectors, self.basis.forward(pull), adjoint=True)
        amplitudes *= self._shares[1]
        amplitudes += self._shares[0] * self._back
        return amplitudes

    def _image(self, matrices: Array, amplitudes: Array) -> Array:
        return self.basis.inverse(multiply(matrices, amplitudes), overwrite=True)


class PartlyObservedStep(MixedStep):
    """The same for measurements that are NaN where they were not observed, as in a margin.

    `filled` has a first guess in those places.
    """

    def __init__(
        self,
        basis: Periodic,
        modes: Modes,
        symbol: Array | float,
        measurements: Array,
        filled: Array,
    ) -> None:
        super().__init__(basis, modes, symbol, filled)
        self._observed = Observed(measurements, filled, 1.0)
        self._fresh = True
        picks = np.random.default_rng(0).integers(modes.gains.size, size=_SAMPLED)
        self._sample = modes.gains.take(picks), self._symbol.take(picks)
        self._scale = float(np.nanstd(measurements)) * filled.size**0.5 or norm(filled) or 1.0

    @property
    def predicted(self) -> Array:
        """The measurements, completed by the present Hx: a better `filled` for another step."""
        return np.where(np.isnan(self._observed.data), self._observed.state, self._observed.data)

    def warm_start(self, previous: DataStep) -> None:
        """Copy the split variable."""
        if isinstance(previous, PartlyObservedStep):
            mine, theirs = self._observed, previous._observed
            if mine.state.shape == theirs.state.shape:
                mine.state[...], mine.penalty = theirs.state, theirs.penalty
                self._fit(mine.target())
                self._fresh = False

    def solve(self, pull: Array, penalty: float) -> Array:
        """Solve for x, then move the split variable towards Hx."""
        gains, symbol = self._sample
        softest = np.quantile(gains + np.float64(penalty) * symbol, _QUANTILE).clip(1e-8, 1)
        fit = _FIT * float(softest) ** 0.5
        if self._fresh:
            # Too large a first penalty would amplify the errors of the guess without bound.
            self._observed.penalty, self._fresh = fit, False
        amplitudes = self._amplitudes(pull, penalty / self._observed.penalty)
        self._fit(self._observed.update(self._image(self.modes.responses, amplitudes), fit))
        self.residual = self._observed.change / self._scale
        return self._image(self.modes.vectors, amplitudes)
