"""The Richardson-Lucy iteration, which is regularised only by being stopped."""

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.core.jit import kernel
from napari_sparse.core.threads import over_slabs
from napari_sparse.operators.fourier import Periodic
from napari_sparse.solvers.run import Run

# A pixel that sends less of its light to observed ones is moved as if it sent this much.
_LEAST_SEEN = 0.01
# Below this share of the mean, a prediction is the transform's rounding error.
_DARKEST = 1e-6


class RichardsonLucy(Run):
    """``x ← x·Hᵀ(y/Hx)/Hᵀ1`` over the observed pixels, from a flat start, for 1/τ steps.

    Parameters
    ----------
    basis, transfer
        The transform on the support, and the spectrum of the PSF.
    data
        y ≥ 0 on the support, NaN where it was not observed. Beyond the last observed pixel along
        each axis, Hx is not computed.
    tau, tol
        With either at 0, the run never counts as converged.
    """

    def __init__(
        self, basis: Periodic, transfer: Array, data: Array, tau: float, tol: float
    ) -> None:
        super().__init__(tau, tol)
        self._basis, self._transfer, self._sum = basis, transfer, transfer.flat[0].real
        self._mean = float(data.sum(axis=-1).sum(dtype=np.float64)) / data.size
        if np.isnan(self._mean):
            seen = ~np.isnan(data)
            field = tuple(slice(_extent(seen, axis)) for axis in basis.axes)
            data, seen = data[field], seen[field]
            self._mean = float(data.sum(where=seen, dtype=np.float64)) / np.count_nonzero(seen)
            light = basis.filter(seen.astype(np.float32), transfer, conjugate=True)
        else:
            # Where every pixel is observed, Hᵀ1 is one number: the PSF's sum.
            light = np.full(1, self._sum)
        self._data = np.ascontiguousarray(data)
        self._rate = np.reciprocal(light.clip(_LEAST_SEEN, out=light), out=light)
        self._restart()

    @property
    def estimate(self) -> Array:
        """The present iterate."""
        return self._x

    def _restart(self) -> None:
        self._x, self._steps = np.full(self._basis.shape, self._mean, np.float32), 0

    def _retune(self, previous: float) -> None:
        if (self._steps - 0.5) * self.tau >= 1:
            self._restart()

    def _advance(self) -> float:
        x = self._x
        if not self._steps or not self.tol or self._remaining() > 0:
            if self._steps:
                error = self._basis.filter(x, self._transfer, crop=self._data.shape)
            else:
                error = np.full_like(self._data, self._mean * self._sum)
            darkest, size = np.float32(_DARKEST * self._mean or 1), error.size
            over_slabs(_compare, size, size, error.reshape(-1), self._data.reshape(-1), darkest)
            error = self._basis.filter(error, self._transfer, conjugate=True)
            over_slabs(_correct, x.size, x.size, *(a.reshape(-1) for a in (x, error, self._rate)))
            self._steps += 1
        # On a logarithmic plot, this falls in a straight line to `tol` at the last step.
        return self.tol ** (1 - self._remaining()) if self.tol else 1.0

    def _remaining(self) -> float:
        return max(1 - (self._steps + 0.5) * self.tau, 0)


def _extent(seen: Array, axis: int) -> int:
    """Return the length along `axis` up to the last place where anything is seen."""
    others = tuple(each for each in range(-seen.ndim, 0) if each != axis)
    return seen.shape[axis] - int(np.flip(seen.any(others)).argmax())


@kernel
def _compare(start: int, stop: int, blurred: Array, data: Array, darkest: float) -> None:
    """Replace Hx by ``y/Hx − 1``, which is 0 where there is no y."""
    out, y = blurred[start:stop], data[start:stop]
    for i in range(len(out)):
        out[i] = y[i] / max(out[i], darkest) - np.float32(1) if y[i] == y[i] else np.float32(0)


@kernel
def _correct(start: int, stop: int, image: Array, error: Array, rate: Array) -> None:
    """Add ``x·error·rate`` to x. A single rate holds everywhere."""
    x, e, r, even = image[start:stop], error[start:stop], rate[start:stop], len(rate) == 1
    for i in range(len(x)):
        moved = x[i] + x[i] * e[i] * (rate[0] if even else r[i])
        # Dark pixels would otherwise decay into denormal numbers, which are very slow.
        x[i] = max(moved, np.float32(1e-20))
