"""A user's own linear operator and own potential, on the solver of MRI and CT."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_numbers, norm
from napari_sparse.core.settings import Count, option
from napari_sparse.methods.base import Callback, Method, Result, Values
from napari_sparse.methods.inversion import InversionSettings, PriorName, cg_iterations, invert
from napari_sparse.operators.base import MatrixOperator
from napari_sparse.operators.channels import from_channels, to_channels
from napari_sparse.operators.fourier import Mirrored
from napari_sparse.priors.potentials import Tabulated
from napari_sparse.priors.registry import OwnPotential, Prior, Tv
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.iterative import IterativeStep, probe_gram
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.noise.white import noise_level
from napari_sparse.tuning.risk import generalised_cross_validation
from napari_sparse.tuning.validation import Validated

# With a sparse prior the plain score smooths too little, so a degree of freedom counts for more.
_FREEDOM_COST = 1.05
# The first estimate is a Tikhonov solution of this weight, for an operator of unit gain.
_START_PENALTY = 0.1
# Nothing is known of the operator, so the preconditioner may be poor and CG gets more iterations.
_CG_FACTOR = 2
# The steps between neighbours, as shares of the peak, on which a potential is compared with TV.
_TYPICAL_STEPS = np.geomspace(0.01, 0.3, 16)


class CustomSettings(InversionSettings):
    """The layout of the unknown image, and one more prior."""

    prior: Literal[PriorName, "potential"] = option(  # type: ignore[assignment]
        "auto", help="auto is your potential if you give one, and otherwise tv."
    )
    shape: tuple[Count, ...] | Count | None = option(
        None,
        help="The image's shape, of 1 to 3 axes. For a square operator, by default the data's.",
    )


class OwnMeasurement(Validated):
    """Measurements by any operator."""

    periodic = False
    # The risk rests on the difference of two solutions, so each must be precise.
    trial_tol = 2e-4
    trial_steps = 30

    def __init__(self, data: Array, operator: MatrixOperator) -> None:
        self._operator = operator
        self._complex = operator.is_complex or np.iscomplexobj(data)
        grid = operator.input_shape
        self.ndim, self._shape = len(grid), (2, *grid) if self._complex else grid
        self._basis = Mirrored(grid)
        self.gain = self._largest_gain()
        self._gram = probe_gram(self._normal, self._basis, self._shape)
        size = float(np.abs(data).max()) or 1.0
        self.data = (data / size).astype(np.complex64 if self._complex else np.float32)
        gradient = Tv((1,) * self.ndim, periodic=False)
        start = self._start(gradient)
        peak = float(np.abs(start).max()) or 1.0
        self.first_epsilon = float(np.abs(gradient.stencil.forward(start)).mean()) / peak or 1.0
        # The search comes from above, because below the best τ the risk is flat and noisy.
        self.first_tau = 2 * self.first_epsilon
        self.data /= peak
        self.scale = size * peak / self.gain
        self.variance = noise_level(self.data, range(self.data.ndim)) ** 2 or 1.0

    def predict(self, x: Array) -> Array:
        """Return Ax."""
        return self._operator.forward(from_channels(x) if self._complex else x) / self.gain

    def data_step(self, prior: Prior) -> tuple[DataStep, Array]:
        """Return the CG step and a smooth first estimate."""
        start = self._start(prior)
        return self._step(prior, start, _CG_FACTOR * cg_iterations(prior)), start

    def risk(self, prior: Prior, tau: float) -> float:
        """Return the generalised cross-validation score.

        Holding data out would judge how well gaps are filled, which says little about denoising.
        """
        cost = 1 if prior.degree == 2 else _FREEDOM_COST
        return generalised_cross_validation(self, lambda each: each.trial(prior, tau), cost)

    def output(self, x: Array) -> Array:
        """Return the image, complex if the data or the operator is."""
        return super().output(from_channels(x) if self._complex else x)

    def _start(self, prior: Prior) -> Array:
        zeros = np.zeros(self._shape, np.float32)
        return self._step(prior, zeros, 10).solve(zeros.copy(), _START_PENALTY)

    def _step(self, prior: Prior, start: Array, iterations: int) -> DataStep:
        back = self._adjoint(self.data)
        return IterativeStep(self._normal, back, prior, self._basis, self._gram, start, iterations)

    def _adjoint(self, data: Array) -> Array:
        image = self._operator.adjoint(data) / self.gain
        return to_channels(image) if self._complex else image

    def _normal(self, x: Array) -> Array:
        return self._adjoint(self.predict(x))

    def _largest_gain(self) -> float:
        """Estimate the operator's norm by a few power iterations."""
        x = np.random.default_rng(0).random(self._shape, np.float32)
        for _ in range(5):
            image = self.predict(x / norm(x))
            gain = norm(image)
            x = self._adjoint(image / gain)
        return gain


class Custom(Method[CustomSettings]):
    """It takes Python objects, so it has no widget and no command."""

    name = "linear"
    settings = CustomSettings

    def recipe(
        self, run: Run, settings: CustomSettings, inputs: Values | None = None
    ) -> dict[str, Any]:
        """Leave out the operator and the potential, which are code."""
        return super().recipe(run, settings)

    def start(self, data: Any, settings: CustomSettings, inputs: Values) -> Run:
        """Check the operator, tabulate the potential and choose τ."""
        data = as_numbers(data, "the data", np.complex64 if np.iscomplexobj(data) else np.float32)
        operator = MatrixOperator(inputs.get("operator"), settings.shape, data.shape)
        if not 1 <= len(operator.input_shape) <= 3:
            raise ValueError(f"shape must have 1 to 3 axes, not {operator.input_shape}.")
        measurement, function = OwnMeasurement(data, operator), inputs.get("potential")
        if settings.prior != "auto" and (settings.prior == "potential") != (function is not None):
            raise ValueError(
                'A potential goes with prior="potential" or "auto", and only with them.'
            )
        prior = None if function is None else _tabulate(function, measurement)
        run = invert(measurement, settings, prior)
        if data.shape != operator.input_shape:
            # Only in data that are an image do neighbours tell the noise, which scales a residual.
            run.checks.clear()
        return run


METHOD = Custom()


@METHOD.document
def reconstruct_linear(
    data: ArrayLike,
    operator: Any,
    *,
    potential: Callable[[Array], Array] | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """Reconstruct a signal, image or volume from any linear measurements, with any potential.

    Minimises ``½‖Ax − y‖² + τ·Σ Φ(|∇x|)`` by ADMM, with conjugate gradients for A and a look-up
    table for the proximal map of Φ (Bostan 2016, section 3.6).

    Parameters
    ----------
    data
        The measurements y, real or complex, in any shape.
    operator
        A, which acts on the flattened image: a SciPy ``LinearOperator`` with ``matvec`` and
        ``rmatvec``, or a dense or sparse matrix.
    potential
        Φ, as a function of an array of magnitudes in the image's units. It must not fall, and need
        not be convex or smooth.
    **options

    Returns
    -------
    Result
        ``data`` is x, complex if the data or the operator is.
    """
    return METHOD.solve(data, options, {"operator": operator, "potential": potential}, callback)


def _tabulate(function: Any, measurement: Validated) -> Prior:
    """Return a user's potential as a prior on the scaled image."""
    scale = measurement.scale
    if not callable(function):
        raise ValueError("The potential must be a function of an array, such as numpy.sqrt.")
    potential = Tabulated(lambda magnitude: function(scale * magnitude))
    rises = potential(_TYPICAL_STEPS) - potential(np.zeros(1))
    if rises.max() <= 0 or (np.diff(rises) < -1e-9 * rises.max()).any():
        raise ValueError(
            f"The potential must rise, and never fall, on magnitudes up to {scale:.2g}. "
            "It is a cost: the negative logarithm of a density."
        )
    epsilon = float(1 / (rises / _TYPICAL_STEPS).max())
    return OwnPotential((1,) * measurement.ndim, epsilon, potential, periodic=False)
