"""A user's own linear operator and own potential, on the solver of MRI and CT."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_sparse.core.arrays import Array, as_numbers, inner, norm
from napari_sparse.core.settings import Count, option
from napari_sparse.methods.base import Callback, Method, Result, Values
from napari_sparse.methods.linear import LinearProblem, LinearSettings, Prior, start_run
from napari_sparse.operators.channels import from_channels, to_channels
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Mirrored
from napari_sparse.operators.linear import MatrixOperator
from napari_sparse.priors.potentials import Tabulated
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.iterative import IterativeStep, probe_gram
from napari_sparse.solvers.run import Run

# The data are nudged by this share of the misfit: clear of rounding, yet within the noise.
_NUDGE = 0.5
# With a sparse prior the plain score smooths too little, so a degree of freedom counts for more.
_FREEDOM_COST = 1.05
# The first estimate is a Tikhonov solution of this weight, for an operator of unit gain.
_START_PENALTY = 0.1
# Nothing is known of the operator, so the preconditioner may be poor and CG gets more iterations.
_CG_FACTOR = 2
# The steps between neighbours, as shares of the peak, on which a potential is compared with TV.
_TYPICAL_STEPS = np.geomspace(0.01, 0.3, 16)


class CustomSettings(LinearSettings):
    """The layout of the unknown image, and one more prior."""

    prior: Literal["auto", "tikhonov", "tv", "student", "potential"] = option(  # type: ignore[assignment]
        "auto", help="auto is your potential if you give one, and otherwise tv."
    )
    shape: tuple[Count, ...] | Count | None = option(
        None,
        help="The image's shape, of 1 to 3 axes. For a square operator, by default the data's.",
    )


class CustomProblem(LinearProblem):
    """Measurements by any operator."""

    # The risk rests on the difference of two solutions, so each must be precise.
    trial_tol = 2e-4
    trial_steps = 30

    def __init__(self, data: Array, operator: MatrixOperator) -> None:
        self._operator = operator
        self._complex = operator.is_complex or np.iscomplexobj(data)
        grid = operator.input_shape
        self._shape = (2, *grid) if self._complex else grid
        self.stencil = Stencil.gradient((1,) * len(grid), periodic=False)
        self._basis = Mirrored(grid)
        real, imaginary = np.random.default_rng(0).choice(np.array([-1, 1], "f4"), (2, *data.shape))
        self._probe = real + 1j * imaginary if self._complex else real
        self.gain = self._largest_gain()
        self._gram = probe_gram(self._normal, self._basis, self._shape)
        size = float(np.abs(data).max()) or 1.0
        self._data = data / size
        start = self.fit(1)[1]
        peak = float(np.abs(start).max()) or 1.0
        self.first_epsilon = float(np.abs(self.stencil.forward(start)).mean()) / peak or 1.0
        # The search comes from above, because below the best τ the risk is flat and noisy.
        self.first_tau = 2 * self.first_epsilon
        self._data /= peak
        self.scale = size * peak / self.gain

    def fit(self, iterations: int) -> tuple[DataStep, Array]:
        """Return the CG step and a smooth first estimate."""
        back = self._adjoint(self._data)
        step = partial(IterativeStep, self._normal, back, self.stencil, self._basis, self._gram)
        start = step(np.zeros_like(back), 10).solve(np.zeros_like(back), _START_PENALTY)
        return step(start, _CG_FACTOR * iterations), start

    def risk(self, prior: Prior, tau: float) -> float:
        """Return the generalised cross-validation score, with a random probe for its trace.

        Holding data out would judge how well gaps are filled, which says little about denoising.
        """
        misfit = self._data - self._forward(self.trial(prior, tau))
        power = inner(misfit, misfit)
        if not power:
            return 0.0
        nudge = self._probe * (_NUDGE * norm(misfit) / norm(self._probe))
        nudged = copy(self)
        nudged._data = self._data + nudge
        change = nudged._data - self._forward(nudged.trial(prior, tau)) - misfit
        cost = 1 if prior.name == "tikhonov" else _FREEDOM_COST
        unfitted = 1 - cost * (1 - inner(change, nudge) / inner(nudge, nudge))
        # A nearly perfect fit has no score. It gets a huge one that leads to larger misfits.
        return power / unfitted**2 if unfitted > 0 else 1e30 / power

    def output(self, x: Array) -> Array:
        """Return the image, complex if the data or the operator is."""
        return (from_channels(x) if self._complex else x) * np.float32(self.scale)

    def _forward(self, x: Array) -> Array:
        return self._operator.forward(from_channels(x) if self._complex else x) / self.gain

    def _adjoint(self, data: Array) -> Array:
        image = self._operator.adjoint(data) / self.gain
        return to_channels(image) if self._complex else image

    def _normal(self, x: Array) -> Array:
        return self._adjoint(self._forward(x))

    def _largest_gain(self) -> float:
        """Estimate the operator's norm by a few power iterations."""
        x = np.random.default_rng(0).random(self._shape, np.float32)
        for _ in range(5):
            image = self._forward(x / norm(x))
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
        problem, function = CustomProblem(data, operator), inputs.get("potential")
        if settings.prior != "auto" and (settings.prior == "potential") != (function is not None):
            raise ValueError(
                'A potential goes with prior="potential" or "auto", and only with them.'
            )
        prior = None if function is None else _tabulate(function, problem.scale)
        return start_run(problem, settings, prior)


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


def _tabulate(function: Any, scale: float) -> Prior:
    """Return a user's potential as a prior on the scaled image."""
    if not callable(function):
        raise ValueError("The potential must be a function of an array, such as numpy.sqrt.")
    potential = Tabulated(lambda magnitude: function(scale * magnitude))
    rises = potential(_TYPICAL_STEPS) - potential(np.zeros(1))
    if rises.max() <= 0 or (np.diff(rises) < -1e-9 * rises.max()).any():
        raise ValueError(
            f"The potential must rise, and never fall, on magnitudes up to {scale:.2g}. "
            "It is a cost: the negative logarithm of a density."
        )
    return Prior("potential", float(1 / (rises / _TYPICAL_STEPS).max()), potential)
