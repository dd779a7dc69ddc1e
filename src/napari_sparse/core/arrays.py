"""The array type, and checks of the arrays that users hand in."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]


def as_numbers(
    value: ArrayLike, name: str, dtype: DTypeLike = np.float32, *, finite: bool = True
) -> Array:
    """Return a C-ordered copy of a user's array, which the caller is free to change.

    The masked elements of a masked array become NaN. `name` is what messages call the array,
    such as "the stack". With `finite`, NaN and infinity are refused.
    """
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"The parts of {name} differ in shape. Crop them to one size.") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"Expected an array of numbers for {name}, not {type(value).__name__}.")
    if array.dtype.kind == "c" and np.dtype(dtype).kind != "c":
        raise ValueError(f"Expected real values in {name}, not complex. Pass their magnitude.")
    if array.size == 0:
        raise ValueError(f"There is nothing in {name}: its shape is {array.shape}.")
    with np.errstate(over="ignore"):
        array = np.array(array, dtype=dtype, order="C")
    if isinstance(value, np.ma.MaskedArray):
        array[np.ma.getmaskarray(value)] = np.nan
    if finite and not np.isfinite(array).all():
        count = np.count_nonzero(~np.isfinite(array))
        raise ValueError(
            f"Found {count} NaN or infinite value(s) in {name}. Replace them or crop them away."
        )
    return array


def as_mask(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    """Return a boolean copy of a user's mask or labels, broadcast to `shape`."""
    mask = as_numbers(value, name) != 0
    try:
        return np.broadcast_to(mask, shape).copy()
    except ValueError:
        raise ValueError(
            f"The shape of {name} is {mask.shape}, but {shape} is needed: one value per pixel."
        ) from None


def inner(a: Array, b: Array) -> float:
    """Return the real inner product, without BLAS, whose spinning threads slow our own."""
    if a.dtype.kind == "c" or b.dtype.kind == "c":
        return inner(a.real, b.real) + inner(a.imag, b.imag)
    # Rows are summed in the arrays' precision and the row sums in double.
    return float(np.sum(np.einsum("...i,...i->...", a, b), dtype=np.float64))


def norm(a: Array) -> float:
    """Return the Euclidean norm over all elements."""
    return inner(a, a) ** 0.5
