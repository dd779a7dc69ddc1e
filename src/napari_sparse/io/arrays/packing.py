"""NetCDF's marks for missing values, and its packing of numbers into integers."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_sparse.core.arrays import Array
from napari_sparse.io.arrays.variables import Variable
from napari_sparse.io.deferred import Deferred, Index, native
from napari_sparse.io.flows.names import recognise

DEFAULT_FILL = "@fill"
"""The attribute in which a reader gives the value of elements that were never written."""

_MARKS = ("_FillValue", "missing_value", DEFAULT_FILL)
_RULES = (*_MARKS, "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset")


def unpacked(path: str, variable: Variable) -> Variable:
    """Return a variable as the numbers that it stands for, with NaN for the missing ones."""
    given = {key: np.ravel(variable.attrs[key]) for key in _RULES if key in variable.attrs}
    rules = {key: value for key, value in given.items() if value.dtype.kind in "iuf" and value.size}
    name, data = path.rpartition("/")[2], variable.data
    # In an image, the value of unwritten elements is also an ordinary brightness.
    velocity = recognise([name]).keys() & {*"uvw"} or name.lower().startswith("vel")
    if "_FillValue" in rules or not (velocity or len(rules) > 1):
        rules.pop(DEFAULT_FILL, None)
    unsigned = data.dtype.kind == "i" and (variable.text("_Unsigned") or "").lower() == "true"
    if not (rules or unsigned) or data.dtype.kind not in "iuf":
        return variable
    stored = np.dtype(f"u{data.dtype.itemsize}") if unsigned else native(data.dtype)
    dtype = np.result_type(stored, np.float32) if rules else stored
    fetch = partial(_fetch, data, stored, rules)
    return replace(variable, data=Deferred(data.shape, dtype, fetch))


def _fetch(data: Any, dtype: np.dtype[Any], rules: Mapping[str, Array], index: Index) -> Array:
    stored = np.asarray(data[index]).astype(dtype)
    if not rules:
        return stored
    values = stored * float(rules.get("scale_factor", [1])[0]) + rules.get("add_offset", [0])[0]

    def as_stored(key: str) -> Array:
        exact = dtype.kind == "f" or rules[key].dtype.itemsize == dtype.itemsize
        same = exact and (dtype.kind == "f" or rules[key].dtype.kind != "f")
        with np.errstate(over="ignore"):
            return rules[key].astype(dtype) if same else rules[key]

    missing = np.zeros(stored.shape, bool)
    for key in rules.keys() & _MARKS:
        missing |= np.isin(stored, as_stored(key))
    for key in rules.keys() & {"valid_range", "valid_min", "valid_max"}:
        # Limits are meant for the stored numbers, unless they have the type of the unpacked ones.
        judged = values if rules[key].dtype.kind == "f" and dtype.kind != "f" else stored
        missing |= (key != "valid_max") & (judged < as_stored(key)[0])
        missing |= (key != "valid_min") & (judged > as_stored(key)[-1])
    return np.where(missing, np.nan, values)
