"""What passes between a widget and its worker: a job one way, and frames the other. Free of Qt."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from napari_sparse.core.dataset import Dataset
from napari_sparse.methods.base import Method, Result, Values
from napari_sparse.widgets.layers import crop, crop_companion


@dataclass(frozen=True)
class Job:
    """What to solve: a method, one frame of a dataset, and the user's options and inputs.

    `guess` holds the choices of an earlier run, for the draft of a method that has none of its own.
    """

    method: Method[Any]
    dataset: Dataset
    position: Mapping[str, int]
    options: Values
    inputs: Values
    guess: Values = field(default_factory=dict)

    def cropped(self, region: Mapping[str, slice]) -> "Job":
        """Return the job on some rows and columns, with the inputs that lie on them."""
        inputs = dict(self.inputs)
        for each in self.method.inputs:
            if each.name in inputs and each.kind == "points" and len(inputs[each.name]):
                inputs[each.name] = np.array(inputs[each.name], float)
                inputs[each.name][:, -2:] -= region["Y"].start, region["X"].start
            elif each.name in inputs and (each.aligned or each.kind == "mask"):
                inputs[each.name] = crop_companion(inputs[each.name], self.dataset, region)
        return replace(self, dataset=crop(self.dataset, region), inputs=inputs)


@dataclass(frozen=True)
class Frame:
    """One iterate, copied out of the solver. A preview has no `result`.

    Attributes
    ----------
    draft
        Whether it rests on first guesses, while the automatic choices are still being made.
    checked
        Whether the result has what the run's checks add: the residual, and warnings from it.
    steps
        The steps taken since τ last changed.
    """

    source: Dataset
    output: Dataset
    result: Result | None
    automatic_tau: float | None = None
    draft: bool = False
    checked: bool = False
    steps: int = 0


@dataclass
class News:
    """What the worker has posted since the mailbox was last emptied."""

    frame: Frame | None = None
    views: Any = None
    status: str | None = None
    error: str | None = None
    residuals: list[float] = field(default_factory=list)
    busy: bool = False


def explain(error: BaseException) -> str:
    """Return the sentence that a widget shows for an exception; log the unexpected ones."""
    if isinstance(error, ValueError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory. Pick a region, or use the command with --memory."
    logging.getLogger(__name__).info("The work failed", exc_info=error)
    return f"That failed: {type(error).__name__}: {error}"
