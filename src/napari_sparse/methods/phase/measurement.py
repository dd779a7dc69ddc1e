"""A data term that is diagonal in frequency: the form in which every model meets the priors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.operators.fourier import Basis, Mirrored
from napari_sparse.priors.registry import Prior, make_prior
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.tuning.measurement import Measurement
from napari_sparse.tuning.samples import Box

# Where the planes' response is above this, the risk is that of the phase; below, of the planes.
_WELL_SEEN = 0.3


class Diagonal(Measurement):
    """``½·Σ gram·|φ̂|² − Re(back*·φ̂)``, where the noise in `back` has the variance noise²·gram.

    As a measurement, that is one image: the phase filtered by √gram, with white noise.

    Attributes
    ----------
    anchored
        Whether the large scales are held, so that no prior can move them.
    finish, explain
        Return the user's result, and the planes' residual, for a phase.
    step
        Makes the data step from a prior's symbol, for a model that is only locally like this one.
    """

    anchored = False
    finish: Callable[[Array], Array]
    explain: Callable[[Array], Array]
    step: Callable[[Array], DataStep] | None = None

    def __init__(self, basis: Basis, gram: Array, back: Array, noise: float) -> None:
        self.basis, self.gram, self.back = basis, gram, back
        self.noise, self.variance = noise, noise**2

    @cached_property
    def data(self) -> Array:  # type: ignore[override]
        """The image whose misfit this is."""
        return self.basis.inverse(self.back / np.sqrt(self.gram).clip(1e-15))

    @cached_property
    def start(self) -> Array:
        """The first estimate."""
        return self.pilot()

    def add(self, phase: Array) -> None:
        """Change the data to what a sample with this much more phase would have given."""
        self.back += self.gram * self.basis.forward(phase.astype(np.float32))

    def rising(self) -> Array:
        """Return `gram` as it would be if it kept rising with f⁴, as it does at first."""
        squared = self.basis.squared_frequency()
        return self.gram[0, 1] * (squared / squared[0, 1]) ** 2

    def pilot(self) -> Array:
        """Return the least-squares phase, unbiased at low frequencies and free of any τ."""
        # The ridge bridges the CTF's zeros. It fades out below the first peak of the response.
        rising = self.rising().clip(max=1e6)
        ridge = 0.2 * (rising / (1 + rising)) ** 2
        return self.basis.inverse(self.back / np.maximum(self.gram + ridge, np.float32(1e-30)))

    def prior(self, name: str, **parameters: Any) -> Any:
        """Return the prior of this name on the phase's grid."""
        return make_prior(name, (1, 1), periodic=self.basis.periodic, **parameters)

    def linear(self) -> "Diagonal":
        """Return this data term alone, without the model that it stands for."""
        plain = Diagonal(self.basis, self.gram, self.back, self.noise)
        plain.start, plain.anchored = self.start, self.anchored
        return plain

    def predict(self, x: Array) -> Array:
        """Return the image of a phase."""
        return self.basis.filter(x, np.sqrt(self.gram))

    def data_step(self, prior: Prior) -> tuple[DataStep, Array]:
        """Return the step, and the first estimate."""
        symbol = prior.symbol(self.basis)
        step = (
            self.step(symbol)
            if self.step
            else DiagonalStep(self.basis, self.gram, self.back, symbol)
        )
        return step, self.start

    def output(self, x: Array) -> Array:
        """Return the phase with its background at zero."""
        return self.finish(x)

    def residual(self, x: Array) -> Array:
        """Return the planes less their prediction, in standard deviations."""
        return self.explain(x)

    def with_data(self, data: Array) -> "Diagonal":
        """Return the same measurement of another image."""
        other = Diagonal(
            self.basis, self.gram, np.sqrt(self.gram) * self.basis.forward(data), self.noise
        )
        other.start = self.start
        return other

    def weigh(self, errors: Array) -> Array:
        """Return the error of the phase where it is well seen, and of the image elsewhere."""
        return self.basis.filter(errors, 1 / np.sqrt(1 + self.gram / _WELL_SEEN))

    def crop(self, box: Box) -> "Diagonal":
        """Return the same problem on a part of the field, with the response of each ring."""
        start, rest = self.start[box], (self.data - self.predict(self.start))[box]
        small, squared = Mirrored(start.shape), self.basis.squared_frequency().ravel()
        ring = np.rint(np.sqrt(squared) * 4 * max(start.shape)).astype(np.int32)
        count = np.bincount(ring)
        knots, levels = (
            np.bincount(ring, each)[count > 0] / count[count > 0]
            for each in (squared, np.sqrt(self.gram).ravel())
        )
        root = np.interp(small.squared_frequency(), knots, levels).astype(np.float32)
        data = root * small.forward(start) + small.forward(rest)
        part = Diagonal(small, root**2, root * data, self.noise)
        part.start = np.ascontiguousarray(start)
        return part
