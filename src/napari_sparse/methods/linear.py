"""What MRI, CT and a user's own operator share: ``½‖Ax − y‖² + τ·Σ Φ(|∇x|)``, and choosing τ.

τ is chosen by cross-validation: the τ that best predicts measurements that it has not seen wins.
That needs no noise level, and takes errors of the model into account.
"""

from abc import ABC, abstractmethod
from functools import cache, cached_property, partial
from typing import Literal, NamedTuple

from napari_sparse.core.arrays import Array, inner
from napari_sparse.core.settings import Auto, Positive, SolverSettings, option
from napari_sparse.core.watch import checkpoint
from napari_sparse.operators.differences import Stencil
from napari_sparse.priors.potentials import Potential
from napari_sparse.priors.stencil import StencilSplit
from napari_sparse.solvers.admm import DataStep
from napari_sparse.solvers.regularised import Ladder, regularised
from napari_sparse.solvers.run import Mapped, Run
from napari_sparse.tuning.search import search

_TRIALS = 8
# Under a non-convex prior, edges go on sharpening long after a convex one has settled.
_NON_CONVEX_PATIENCE = 7
# A search must lower the risk by this factor to overrule a reasoned guess.
_CLEAR_GAIN = 0.999
# A potential that levels off lets a spike of noise grow, unless it starts steeper than TV.
_SLOPE_PER_TV = 1.8
# ADMM corrects an inexact step in the next one; a quadratic problem gains from unbroken CG.
# Student's penalty μ is so large that the preconditioner is nearly exact.
_CG_ITERATIONS = {"tikhonov": 8, "tv": 2, "student": 1, "potential": 2}


class LinearSettings(SolverSettings):
    """The priors on the gradient."""

    prior: Literal["auto", "tikhonov", "tv", "student"] = option(
        "auto",
        help="tikhonov (Gaussian) suits texture, tv (Laplace) most images, and student those "
        "made of flat regions. auto is tv.",
        essential=True,
    )
    epsilon: Positive | Auto = option(
        "auto", help="For student: the step between neighbouring pixels that counts as an edge."
    )


class Prior(NamedTuple):
    """A potential Φ of the gradient, in the scaled problem's units."""

    name: str
    epsilon: float | None = None
    """For a prior that starts from TV, one over its steepest slope."""
    potential: Potential | None = None
    """A user's own Φ."""


class LinearProblem(ABC):
    """Measurements and their model, scaled so that the image's values are about 1.

    Attributes
    ----------
    scale
        The user's image is this times the solver's.
    gain
        The user's operator is this times the solver's.
    """

    stencil: Stencil
    scale: float
    gain = 1.0
    first_tau: float
    """Where the search for the weight of TV starts."""
    first_epsilon = 0.01
    """Where the search for Student's ε starts."""
    trial_tol = 2e-3
    trial_steps: int
    """The steps after which an estimate is good enough to compare one τ with another."""

    @abstractmethod
    def fit(self, iterations: int) -> tuple[DataStep, Array]:
        """Return the data step, with so many CG iterations if it needs any, and a start."""

    @abstractmethod
    def risk(self, prior: Prior, tau: float) -> float:
        """Return how badly the solution predicts unseen data, from trials on altered problems."""

    @abstractmethod
    def output(self, x: Array) -> Array:
        """Return the user's image."""

    def solver(self, prior: Prior, tau: float, tol: float) -> Run:
        """Start a solver of the scaled problem."""
        data, start = self.fit(_CG_ITERATIONS[prior.name])
        if prior.potential is not None:
            assert prior.epsilon is not None
            return Ladder(
                data,
                StencilSplit(self.stencil, prior.potential),
                StencilSplit(self.stencil),
                1 / prior.epsilon,
                start,
                tau,
                tol,
            )
        return regularised(prior.name, data, self.stencil, start, tau, tol, prior.epsilon)

    def trial(self, prior: Prior, tau: float) -> Array:
        """Return a quick solution, good enough to compare with those of other τ."""
        steps = self.trial_steps * (1 if prior.epsilon is None else _NON_CONVEX_PATIENCE)
        return self.solver(prior, tau, self.trial_tol).solve(steps).estimate


class CrossValidation:
    """The automatic choices for one problem, in its scaled units.

    No trial starts from another τ's result: a τ too small to move it would inherit its merit.
    """

    def __init__(self, problem: LinearProblem) -> None:
        self._problem = problem

    def tau(self, prior: Prior) -> float:
        """Return the best weight of a prior."""
        if prior.name == "tv":
            return self._slope
        if prior.epsilon is None:
            return self._quadratic_tau(prior)
        return self._search(prior, _SLOPE_PER_TV * self._slope * prior.epsilon, 1.6)

    def epsilon(self) -> float:
        """Return the best ε of Student's prior."""
        slope = _SLOPE_PER_TV * self._slope
        checkpoint("Choosing ε")

        def risk(epsilon: float) -> float:
            return self._problem.risk(Prior("student", epsilon), slope * epsilon)

        return search(risk, self._problem.first_epsilon, factor=3, max_trials=_TRIALS)[0]

    @cached_property
    def _slope(self) -> float:
        """The best weight of TV, which guides that of the priors that start from it."""
        return self._search(Prior("tv"), self._problem.first_tau, 3)

    def _quadratic_tau(self, prior: Prior) -> float:
        """Start where m² pulls on the edges as hard as the best TV does.

        That guess must often stand: a linear filter predicts no frequency from the others.
        """
        sparse = self._problem.trial(Prior("tv"), self._slope)
        steps = StencilSplit(self._problem.stencil).magnitude(sparse)
        energy = inner(steps, steps)
        guess = self._slope * (float(steps.sum()) / (2 * energy) if energy else 1)
        risk = cache(partial(self._problem.risk, prior))
        best, lowest, _ = search(risk, guess, factor=3, max_trials=_TRIALS)
        return best if lowest < _CLEAR_GAIN * risk(guess) else guess

    def _search(self, prior: Prior, first: float, factor: float) -> float:
        checkpoint("Choosing τ")
        risk = partial(self._problem.risk, prior)
        return search(risk, first, factor=factor, max_trials=_TRIALS)[0]


def start_run(problem: LinearProblem, settings: LinearSettings, prior: Prior | None = None) -> Run:
    """Make the automatic choices, and return the run in the user's units.

    A `prior` takes the place of the one that the settings name.
    """
    validation = CrossValidation(problem)
    prior = prior or Prior("tv" if settings.prior == "auto" else settings.prior)
    choices: dict[str, str | float] = {"prior": prior.name} if settings.prior == "auto" else {}
    if prior.name == "student":
        epsilon = settings.epsilon
        if epsilon == "auto":
            choices["epsilon"] = epsilon = validation.epsilon() * problem.scale
        prior = prior._replace(epsilon=epsilon / problem.scale)
    # The data term grows as the square of the image, m² likewise, m linearly, and m/ε not at all.
    unit = problem.gain**2 * problem.scale ** {"tikhonov": 0, "tv": 1}.get(prior.name, 2)
    tau = validation.tau(prior) * unit if settings.tau == "auto" else settings.tau
    run = Mapped(problem.solver(prior, tau / unit, settings.tol), problem.output, unit)
    run.tau = tau  # The round trip through the unit may have changed its last digit.
    run.automatic_tau = tau if settings.tau == "auto" else None
    run.choices = choices
    return run
