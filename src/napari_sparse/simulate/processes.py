"""Sparse stochastic processes: white noise through an inverse operator (Bostan 2016, ch. 3).

A process s solves Ls = w. The law of the innovation w sets how sparse s is, and L how smooth.
"""

from collections.abc import Sequence

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.fourier import Periodic

KINDS = ("gaussian", "laplace", "poisson", "stable")


def innovation(
    kind: str, shape: int | Sequence[int], *, rate: float = 0.05, alpha: float = 1.2, seed: int = 0
) -> Array:
    """Return independent samples of an infinitely divisible law.

    Parameters
    ----------
    kind
        "gaussian" or "laplace", of unit variance; "poisson", for impulses of standard normal
        height; or "stable", with the characteristic function exp(−|ω|^α).
    rate
        The mean number of impulses per sample.
    alpha
        The index of stability, in (0, 2]: 1 is Cauchy's law and 2 the Gaussian.
    """
    rng = np.random.default_rng(seed)
    if kind == "gaussian":
        return rng.standard_normal(shape)
    if kind == "laplace":
        return rng.laplace(scale=0.5**0.5, size=shape)
    if kind == "poisson":
        if not rate >= 0:
            raise ValueError(f"rate must be 0 or more, not {rate!r}.")
        return np.sqrt(rng.poisson(rate, shape)) * rng.standard_normal(shape)
    if kind == "stable":
        if not 0 < alpha <= 2:
            raise ValueError(f"alpha must be above 0 and at most 2, not {alpha!r}.")
        # Imported here, as scipy.stats is slow to load.
        from scipy.stats import levy_stable

        return levy_stable.rvs(alpha, 0, size=shape, random_state=rng)
    raise ValueError(f"There is no innovation {kind!r}. Choose from {', '.join(KINDS)}.")


def inverse_derivative(innovations: Array) -> Array:
    """Return the Lévy process along the last axis whose increments are the innovations."""
    return np.cumsum(innovations, axis=-1)


def inverse_fractional_laplacian(innovations: Array, order: float) -> Array:
    """Return the periodic field s of zero mean that solves (−Δ)^(order/2) s = w − mean(w)."""
    basis = Periodic(innovations.shape)
    frequency = 2 * np.pi * np.sqrt(basis.squared_frequency())
    response = np.power(frequency, -order, out=np.zeros_like(frequency), where=frequency > 0)
    return basis.filter(innovations, response)
