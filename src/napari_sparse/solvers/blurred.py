"""ADMM's data step for one convolution, with unobserved pixels, photon noise or a floor.

The data term is ``Σ f(Hx, y)`` over the observed pixels, with x ≥ floor. Two variables are split
off, w = Hx and p = x, with scaled multipliers u and q and penalties ρ and ν. Given the prior's
penalty μ, its operator L and its `pull`, one step is::

    x ← (ρHᵀH + μLᵀL + ν)⁻¹ (ρHᵀ(w − u) + μ·pull + ν(p − q))
    v ← w + u + α(Hx − w);   w ← argmin f(w, y) + ρ/2·(w − v)²;   u ← v − w
    s ← p + q + α(x − p);    p ← max(s, floor);                    q ← s − p

The first line is a division of spectra. α is the over-relaxation, w = v where there is no y, and
ν = 0 without a floor. The last two lines are in `solvers.observed`.
"""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Periodic
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.observed import Floor, Observed

_SAMPLED_FREQUENCIES = 4000
# The penalties follow the curvature of the objective's softest modes, taken at this rank.
_SOFTEST = _SAMPLED_FREQUENCIES // 50
# The fit converges fastest near the geometric mean of that and the data's own curvature.
_FIT_PENALTY = 0.6
# A floor, or photon noise in the dark, makes some of the modes that the PSF passes stiff.
_STIFF_FIT_PENALTY = 2.5
_FLOOR_PENALTY = 4.0


class BlurredStep(DataStep):
    """Advances ``Σ f(Hx, y)``, optionally with x ≥ `floor`, at two transforms each way.

    Parameters
    ----------
    basis
        The transform on the support.
    transfer
        The spectrum of the PSF.
    data
        y on the support, NaN where it was not observed. It is not copied.
    symbol
        The eigenvalues of the prior's LᵀL.
    start
        The first estimate.
    poisson
        Whether f is the Poisson likelihood and not the squared error. See `Observed`.
    floor
        The lowest value that x may take. It is met in the limit, so clip the final estimate.
    """

    def __init__(
        self,
        basis: Periodic,
        transfer: Array,
        data: Array,
        symbol: Array,
        start: Array,
        *,
        poisson: bool = False,
        floor: float | None = None,
    ) -> None:
        self._basis = basis
        self._transfer = np.ascontiguousarray(transfer, np.complex64)
        self.symbol = np.require(np.broadcast_to(symbol, transfer.shape), np.float32, ["C", "W"])
        seen = data[~np.isnan(data)]
        self._curvature = 1 / (float(seen.mean()) or 1.0) if poisson else 1.0
        self._scale = (float(seen.std()) or float(np.abs(seen).max()) or 1.0) * data.size**0.5
        del seen
        self._picks = np.random.default_rng(0).integers(transfer.size, size=_SAMPLED_FREQUENCIES)
        self._gram = np.abs(self._transfer.flat[self._picks]) ** 2
        predicted = basis.filter(start, self._transfer)
        self._observed = Observed(data, predicted, self._curvature, poisson=poisson)
        self._floor = None if floor is None else Floor(start, floor, self._curvature)
        self._fit_penalty = _STIFF_FIT_PENALTY if poisson or self._floor else _FIT_PENALTY
        self._target: Array | None = None

    def warm_start(self, previous: DataStep) -> None:
        """Copy the split variables and their penalties."""
        if not isinstance(previous, BlurredStep):
            return
        for mine, theirs in (self._observed, previous._observed), (self._floor, previous._floor):
            if mine and theirs and mine.state.shape == theirs.state.shape:
                mine.state[...], mine.penalty = theirs.state, theirs.penalty
        self._target = None

    def solve(self, pull: Array, penalty: float) -> Array:
        """Solve for x, then move the split variables towards it."""
        basis, observed, floor = self._basis, self._observed, self._floor
        fit, bound = self._penalties(penalty)
        if self._target is None:
            self._target = basis.forward(observed.target(fit))
        if floor:
            floor.retune(bound)
            floor.add_target(pull, penalty)
        spectrum, blurred, self._target = basis.forward(pull), self._target, None
        flat = [each.reshape(-1) for each in (spectrum, blurred, self._transfer, self.symbol)]
        weights = map(np.float32, (observed.penalty, penalty, floor.penalty if floor else 0))
        over_slabs(_divide, spectrum.size, spectrum.size, *flat, *weights)
        del flat
        pull[...] = basis.inverse(spectrum, overwrite=True)
        del spectrum
        self._target = basis.forward(observed.update(basis.inverse(blurred, overwrite=True), fit))
        if floor:
            floor.update(pull)
        self.residual = max(observed.change, floor.change if floor else 0) / self._scale
        return pull

    def _penalties(self, penalty: float) -> tuple[float, float]:
        """Return the ρ of the fit and the ν of the floor that suit the prior's μ."""
        curvatures = self._gram + penalty / self._curvature * self.symbol.take(self._picks)
        softest = min(max(float(np.partition(curvatures, _SOFTEST)[_SOFTEST]), 1e-8), 1)
        return (
            self._curvature * min(self._fit_penalty * softest**0.5, 1),
            self._curvature * _FLOOR_PENALTY * softest,
        )


@kernel
def _divide(
    start: int,
    stop: int,
    spectrum: Array,
    target: Array,
    transfer: Array,
    symbol: Array,
    fit: float,
    penalty: float,
    bound: float,
) -> None:
    """Turn the spectra of the pull and of the target into those of x and of Hx."""
    x, t, h, s = spectrum[start:stop], target[start:stop], transfer[start:stop], symbol[start:stop]
    for i in range(len(x)):
        denominator = fit * (h[i].real * h[i].real + h[i].imag * h[i].imag) + penalty * s[i] + bound
        scale = np.float32(1) / denominator if denominator > 1e-36 else np.float32(0)
        x[i] = np.conj(h[i]) * t[i] * (fit * scale) + x[i] * (penalty * scale)
        t[i] = h[i] * x[i]
