"""What a method tells the engine about its data. Tuning and checks use nothing else."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any, Self

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.priors.registry import Prior
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.regularised import solver_for
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.samples import Box

# The variance that single precision adds to data of about 1.
_ROUNDING = 1e-14


class Measurement(ABC):
    """Data y and their model, ``y = predict(x) + noise``, scaled so that x is about 1.

    Attributes
    ----------
    data
        The samples y.
    variance
        The noise's variance, as one number or one for each sample.
    weight
        How far each sample is trusted, from 1 down to 0 for one that is left out.
    scale, gain
        The user's x is `scale` times this one, and the user's data `scale` times `gain` times y.
    """

    data: Array
    variance: Array | float
    weight: Array | float = 1.0
    scale = 1.0
    gain = 1.0

    @abstractmethod
    def predict(self, x: Array) -> Array:
        """Return the samples that x would give without noise."""

    def data_step(self, prior: Prior) -> tuple[DataStep, Array]:
        """Return the data term's half of an ADMM step for this prior, and a first estimate."""
        raise NotImplementedError(f"{type(self).__name__} has a solver of its own.")

    def solver(self, prior: Any, tau: float, tol: float) -> Run:
        """Start a solver of the scaled problem. A model that is not for ADMM overrides this."""
        step, start = self.data_step(prior)
        return solver_for(prior, step, start, tau, tol)

    def output(self, x: Array) -> Array:
        """Return the user's result for the solver's x."""
        return x * np.float32(self.scale)

    def tau_unit(self, prior: Any) -> float:
        """Return the user's τ for a τ of 1 here. The data term is a sum of squares by default."""
        return float(self.gain**2 * self.scale ** (2 - prior.degree))

    def with_data(self, data: Array) -> Self:
        """Return the same measurement with other samples."""
        other = copy(self)
        other.data = data
        return other

    def without(self, hidden: Array) -> Self:
        """Return the same measurement with the samples in the mask `hidden` left out."""
        other = copy(self)
        other.weight = self.weight * ~hidden
        return other

    def crop(self, box: Box) -> Self:
        """Return the measurement of a part of the field, or the whole if each sample sees all."""
        return self

    def draw_noise(self, rng: np.random.Generator) -> Array:
        """Return random signs with the noise's covariance. By default samples are independent."""
        signs = rng.choice(np.array([-1, 1], np.float32), (2, *self.data.shape))
        probe = (signs[0] + 1j * signs[1]) / 2**0.5 if np.iscomplexobj(self.data) else signs[0]
        return (probe * np.sqrt(self.variance)).astype(self.data.dtype)

    def weigh(self, errors: Array) -> Array:
        """Return errors of the samples, mapped linearly so that their norm is what matters.

        By default that is in standard deviations. A model that can undo its blur in part does so
        here, and a risk then stands for the error of x.
        """
        return np.where(self.weight, self._standardised(errors) * np.sqrt(self.weight), 0)

    def residual(self, x: Array) -> Array:
        """Return the data less their prediction in standard deviations, 0 where there are none."""
        residual = self._standardised(self.data - self.predict(x))
        return np.where(np.isfinite(residual), residual, 0).astype(self.data.dtype)

    def _standardised(self, errors: Array) -> Array:
        return errors / np.sqrt(np.maximum(self.variance, _ROUNDING)).astype(np.float32)
