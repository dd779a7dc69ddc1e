"""From a measurement, a prior and τ to a Run in the user's units."""

from collections.abc import Callable
from typing import Any, Literal

from napari_sparse.solvers.run import Mapped, Remarks, Run
from napari_sparse.tuning.checks import report_edge
from napari_sparse.tuning.measurement import Measurement
from napari_sparse.tuning.search import Found


class MeasuredRun(Mapped):
    """The solver of a measurement. Its review adds ``extras["residual"]``."""

    def __init__(self, measurement: Measurement, prior: Any, tau: float, tol: float) -> None:
        unit = measurement.tau_unit(prior)
        super().__init__(measurement.solver(prior, tau / unit, tol), measurement.output, unit)
        # The round trip through the unit may have changed the last digit.
        self._tau = float(tau)
        self.measurement = measurement
        self.choices, self.extras = self.solver.choices, self.solver.extras
        self.checks.append(_add_residual)


def _add_residual(run: Any, remarks: Remarks) -> None:
    remarks.extras["residual"] = run.measurement.residual(run.solver.estimate)


def start_run(
    measurement: Measurement,
    prior: Any,
    tau: float | Literal["auto"],
    tol: float,
    choose: Callable[[], Found],
) -> Run:
    """Start the run for the user's τ, or for "auto" with the scaled one that `choose` finds."""
    if tau != "auto":
        return MeasuredRun(measurement, prior, tau, tol)
    found = choose()
    run = MeasuredRun(measurement, prior, found.value * measurement.tau_unit(prior), tol)
    run.automatic_tau = run.tau
    report_edge(run, found)
    return run
