"""What a forward model is to the solvers, and the adapter for a user's own."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from napari_sparse.core.arrays import Array, inner, norm

# Loose enough for single precision and NUFFTs; a wrong adjoint misses by a hundred times more.
_ADJOINT_TOLERANCE = 5e-3


class Operator(ABC):
    """A linear map A between arrays. Each method returns a new array and leaves its input alone."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]

    @abstractmethod
    def forward(self, image: Array) -> Array:
        """Return Ax."""

    @abstractmethod
    def adjoint(self, data: Array) -> Array:
        """Return Aᴴy."""

    def normal(self, image: Array) -> Array:
        """Return AᴴAx. Override it where there is a shorter way."""
        return self.adjoint(self.forward(image))


class MatrixOperator(Operator):
    """A SciPy ``LinearOperator``, dense matrix or sparse matrix that acts on the flattened image.

    Results are float32, or complex64 where the operator or its input is complex.

    Parameters
    ----------
    matrix
        Of shape (measurements, pixels). A ``LinearOperator`` needs ``matvec`` and ``rmatvec``.
    shape
        The image's shape. It may be left out where the image is shaped like the data.
    data_shape
        The shape of the measurements.
    """

    def __init__(
        self, matrix: Any, shape: Sequence[int] | int | None, data_shape: Sequence[int]
    ) -> None:
        self._matrix = _linear_operator(matrix)
        self.is_complex = np.dtype(self._matrix.dtype).kind == "c"
        rows, columns = self._matrix.shape
        self.output_shape = tuple(data_shape)
        if rows != math.prod(data_shape):
            raise ValueError(
                f"The operator gives {rows} measurements, but the data hold "
                f"{math.prod(data_shape)}. Its shape must be (measurements, pixels)."
            )
        if shape is None and columns != rows:
            raise ValueError(
                f"Please give shape: how the operator's {columns} pixels are laid out."
            )
        self.input_shape = tuple(map(int, np.atleast_1d(data_shape if shape is None else shape)))
        if columns != math.prod(self.input_shape) or min(self.input_shape, default=0) < 1:
            raise ValueError(
                f"The operator takes {columns} pixels, which do not fill the shape "
                f"{self.input_shape}. Give the shape of the image that it acts on."
            )
        self._check_adjoint()

    def forward(self, image: Array) -> Array:
        """Return Ax."""
        return self._apply(self._matrix.matvec, image).reshape(self.output_shape)

    def adjoint(self, data: Array) -> Array:
        """Return Aᴴy."""
        return self._apply(self._matrix.rmatvec, data).reshape(self.input_shape)

    def _apply(self, product: Any, array: Array) -> Array:
        if np.iscomplexobj(array) and not self.is_complex:
            # A function declared real may drop or refuse an imaginary part.
            return self._apply(product, array.real) + 1j * self._apply(product, array.imag)
        # The user's function gets a copy in its own type, which it is free to overwrite.
        result = product(array.astype(np.result_type(self._matrix.dtype, np.float32)).ravel())
        if np.iscomplexobj(result) and not self.is_complex:
            raise ValueError("The operator returns complex values. Declare it with dtype=complex.")
        return np.array(result, np.complex64 if self.is_complex else np.float32)

    def _check_adjoint(self) -> None:
        """Test ⟨Ax, Ax⟩ = ⟨x, AᴴAx⟩, since a wrong adjoint gives a wrong image without an error."""
        real, imaginary = np.random.default_rng(0).standard_normal((2, *self.input_shape))
        x = real + 1j * imaginary if self.is_complex else real
        image = self.forward(x)
        size = float(np.abs(image).max())
        if not 0 < size < np.inf:
            raise ValueError("The operator returns only zeros, or NaN or infinity. Check matvec.")
        image /= size
        try:
            back = self.adjoint(image) / size
        except NotImplementedError:
            raise ValueError("The operator has no adjoint. Give it an rmatvec.") from None
        if not abs(inner(x, back) / norm(image) ** 2 - 1) < _ADJOINT_TOLERANCE:
            raise ValueError(
                "The operator's rmatvec is not the adjoint of its matvec. It must be the "
                "conjugate transpose, with the same scale, and not the inverse."
            )


def _linear_operator(matrix: Any) -> Any:
    if not (scipy.sparse.issparse(matrix) or hasattr(matrix, "matvec")):
        dense = np.asarray(matrix)
        if dense.ndim != 2 or dense.dtype.kind not in "biufc":
            raise ValueError(
                "The operator must be a scipy LinearOperator or a 2D dense or sparse matrix, "
                f"not {type(matrix).__name__} of shape {dense.shape}."
            )
        matrix = dense
    return aslinearoperator(matrix)
