"""The Run: a resumable solver whose caller owns the loop."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

from napari_sparse.core.arrays import Array
from napari_sparse.core.watch import checkpoint


class Remarks:
    """What a run has to say beside its estimate.

    Attributes
    ----------
    notes
        Sentences for the user: what was chosen, corrected or looks wrong.
    warnings
        Those of the notes that say why the result may be wrong, and what to do about it.
    extras
        By-products by name, such as the vectors that were found spurious.
    """

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.extras: dict[str, Any] = {}

    def warn(self, sentence: str, **remedy: Any) -> None:
        """Add a warning. Options that would mend its cause go to ``extras["remedies"]``."""
        self.notes.append(sentence)
        self.warnings.append(sentence)
        if remedy:
            self.extras["remedies"] = {**self.extras.get("remedies", {}), sentence: remedy}

    def take(self, other: "Remarks") -> None:
        """Add all of the other's remarks."""
        remedies = {**self.extras.get("remedies", {}), **other.extras.get("remedies", {})}
        self.notes += other.notes
        self.warnings += other.warnings
        self.extras.update(other.extras, **({"remedies": remedies} if remedies else {}))


class Run(Remarks, ABC):
    """A solver of ``data term + τ·prior`` that advances one `step` at a time.

    Attributes
    ----------
    iterations
        The steps taken so far.
    residual
        The relative distance from optimality after the last step, which `tol` is compared with.
    automatic_tau
        The τ that was chosen from the data, or None if it was given.
    choices
        The value taken by each other setting that was automatic, by the setting's name.
    checks
        What `review` calls, in order, as ``check(run, remarks)``.
    """

    def __init__(self, tau: float, tol: float) -> None:
        super().__init__()
        self._tau = float(tau)
        self.tol = tol
        self.iterations = 0
        self.residual = math.inf
        self.automatic_tau: float | None = None
        self.choices: dict[str, Any] = {}
        self.checks: list[Callable[[Any, Remarks], None]] = []

    @property
    @abstractmethod
    def estimate(self) -> Array:
        """The current solution. The next step may overwrite it: copy it to keep it."""

    @abstractmethod
    def _advance(self) -> float:
        """Take one step and return the residual."""

    def _retune(self, previous: float) -> None:
        """Adapt the state to the new `tau`, where it depends on it."""

    def warm_start(self, previous: "Run") -> None:
        """Take over the state of a run on a similar frame, where there is one that fits."""

    @property
    def tau(self) -> float:
        """The weight of the prior. Setting it keeps the state warm and wakes a converged run."""
        return self._tau

    @tau.setter
    def tau(self, value: float) -> None:
        if not 0 <= value < math.inf:
            raise ValueError(f"tau must be a finite number, 0 or more, not {value!r}.")
        if value != self._tau:
            previous, self._tau = self._tau, float(value)
            self.residual = math.inf
            self._retune(previous)

    @property
    def converged(self) -> bool:
        """Whether the residual is within `tol`. Never true when `tol` is 0."""
        return self.tol > 0 and self.residual <= self.tol

    def step(self) -> None:
        """Take one step."""
        checkpoint()
        self.residual = float(self._advance())
        self.iterations += 1
        if math.isnan(self.residual):
            raise ValueError("The solver diverged. Check the data's range, or use a larger tau.")

    def review(self) -> Remarks:
        """Return the run's remarks, with what its checks find in the present estimate."""
        remarks = Remarks()
        remarks.take(self)
        for check in self.checks:
            check(self, remarks)
        return remarks

    def solve(self, max_iter: int, callback: Callable[[Any], object] | None = None) -> Self:
        """Step until converged, at most `max_iter` more times, calling `callback` after each."""
        for _ in range(max_iter):
            if self.converged:
                break
            self.step()
            if callback is not None:
                callback(self)
        return self


class Direct(Run):
    """A method that needs no iteration: each step computes ``compute(tau)``."""

    def __init__(self, compute: Callable[[float], Array], tau: float, tol: float) -> None:
        super().__init__(tau, tol)
        self._compute = compute
        self._solution: Array | None = None

    @property
    def estimate(self) -> Array:
        """The solution of the last step."""
        if self._solution is None:
            self._solution = self._compute(self.tau)
        return self._solution

    def _advance(self) -> float:
        self._solution = self._compute(self.tau)
        return 0.0


class Mapped(Run):
    """A solver of a scaled or padded problem, seen in the user's units.

    Parameters
    ----------
    solver
        The run that does the work.
    output
        Turns its estimate into the user's: crops it and restores its scale.
    tau_unit
        The user's τ is the solver's times this.
    """

    def __init__(self, solver: Run, output: Callable[[Array], Array], tau_unit: float = 1) -> None:
        super().__init__(solver.tau * tau_unit, solver.tol)
        self.solver = solver
        self._output = output
        self._tau_unit = tau_unit

    @property
    def estimate(self) -> Array:
        """The solver's estimate, mapped."""
        return self._output(self.solver.estimate)

    def warm_start(self, previous: Run) -> None:
        """Pass the previous solver's state to this one."""
        if isinstance(previous, Mapped):
            self.solver.warm_start(previous.solver)

    def _advance(self) -> float:
        self.solver.step()
        return self.solver.residual

    def _retune(self, previous: float) -> None:
        self.solver.tau = self.tau / self._tau_unit
