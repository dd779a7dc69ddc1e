"""An imaging system together with its data."""

from dataclasses import dataclass, field
from typing import Any

from napari_sparse.core.arrays import Array
from napari_sparse.operators.base import Operator


@dataclass(frozen=True)
class System:
    """An operator, the complex data that it explains, and what was decided on the way."""

    operator: Operator
    data: Array
    choices: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    noise: float | None = None
    """The deviation of the data's noise, where they are an image that shows it."""
