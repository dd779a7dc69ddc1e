"""What MRI, CT and a user's own operator share: ``½‖Ax − y‖² + τ·R(x)`` for a linear A."""

from dataclasses import replace
from functools import partial
from typing import Literal

from napari_sparse.core.settings import Auto, Positive, SolverSettings, option
from napari_sparse.priors.registry import Prior, StudentT
from napari_sparse.solvers.run import Run
from napari_sparse.tuning.start import start_run
from napari_sparse.tuning.validation import CrossValidation, FirstGuesses, Validated

PriorName = Literal["auto", "tikhonov", "tv", "student", "hessian", "wavelet", "sparse"]


class InversionSettings(SolverSettings):
    """The prior."""

    prior: PriorName = option(
        "auto",
        help="tv (Laplace) suits most images, student flat regions, hessian smooth shading, "
        "wavelet and tikhonov (Gaussian) texture, and sparse points on nothing. auto is tv.",
        essential=True,
    )
    epsilon: Positive | Auto = option(
        "auto",
        help="For student: the step between neighbouring pixels that counts as an edge.",
        group="Prior",
        when={"prior": ("student",)},
    )


def cg_iterations(prior: Prior) -> int:
    """Return how many CG iterations a data step should take under this prior.

    ADMM corrects an inexact step in the next one, while a quadratic problem gains from unbroken
    CG. Student's penalty μ is so large that the preconditioner is nearly exact.
    """
    return 8 if prior.degree == 2 else 1 if prior.name == "student" else 2


def invert(
    measurement: Validated,
    settings: InversionSettings,
    own: Prior | None = None,
    *,
    draft: bool = False,
) -> Run:
    """Make the automatic choices, or for a `draft` guess them, and start the run.

    `own` replaces the prior of the settings.
    """
    validation = (FirstGuesses if draft else CrossValidation)(measurement)
    prior = own or measurement.prior(
        "tv" if settings.prior == "auto" else settings.prior, epsilon=1
    )
    choices: dict[str, str | float] = {"prior": prior.name} if settings.prior == "auto" else {}
    if own is None and isinstance(prior, StudentT):
        epsilon = settings.epsilon
        if epsilon == "auto":
            choices["epsilon"] = epsilon = validation.epsilon(prior) * measurement.scale
        prior = replace(prior, epsilon=epsilon / measurement.scale)
    run = start_run(measurement, prior, settings.tau, settings.tol, partial(validation.tau, prior))
    run.choices |= choices
    return run
