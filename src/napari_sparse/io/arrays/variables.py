"""The named arrays of a file, whatever its format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_sparse.io.limits import describe_shape

# Attributes in which a reader passes on what its format says of an array: that it is the declared
# vectors, which program wrote it, whether y points "up" or "down", and that it is MATLAB's own.
ACTIVE, PROGRAM, Y_AXIS, FROM_MATLAB = "@active", "@program", "@y_axis", "@matlab"


@dataclass(frozen=True)
class Variable:
    """An array, perhaps unread, with its attributes and the names of its axes if it has any."""

    data: Any
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] = ()

    @property
    def unit(self) -> str | None:
        """The unit, under any usual name of that attribute."""
        return next(filter(None, map(self.text, ("units", "unit", "Units", "Unit"))), None)

    def text(self, name: str) -> str | None:
        """Return an attribute as text, however the format stores it."""
        if name not in self.attrs or not np.size(self.attrs[name]):
            return None
        value = np.ravel(self.attrs[name])[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


# By path, as in "exchange/data".
Variables = Mapping[str, Variable]


def list_variables(variables: Variables) -> str:
    """Return the names and shapes of the first few variables, for a message."""
    described = [f"{name} ({describe_shape(v.data.shape) or 1})" for name, v in variables.items()]
    return ", ".join(described[:12]) + ", …" * (len(described) > 12) or "no array of numbers"
