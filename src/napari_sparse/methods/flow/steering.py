"""A penalty on curvature along the layers of a flow, which carries a shear layer into a gap."""

from collections.abc import Callable
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import ndimage

from napari_sparse.core.arrays import Array
from napari_sparse.methods.flow.field import Field
from napari_sparse.operators.masked import Row

# The weight of curvature along a layer, on top of 1 for all curvature.
_PREFERENCE = 2.5


def steered_bending(field: Field, guide: Array) -> Callable[[Array], Array]:
    """Return SᵀS, where S takes second derivatives in the directions in which `guide` is even.

    Those directions come from the structure tensor J, as the matrix (I − J / trace J)².
    """
    ndim, channels = len(field.steps), range(len(guide))
    units = np.eye(field.domain.ndim, dtype=int)[field.series :]

    def central(channel: int, *axes: int) -> Row:
        # A repeated axis takes half steps, which makes the usual three-point difference.
        reach = 0.5 if axes[:1] == axes[1:] else 1.0
        row: dict[tuple[int, tuple[int, ...]], float] = {}
        for signs in product((-1, 1), repeat=len(axes)):
            offset = (reach * np.dot(signs, units[list(axes)])).astype(int)
            weight = np.prod(
                [s / (2 * reach * field.steps[a]) for s, a in zip(signs, axes, strict=True)]
            )
            tap = channel, tuple(offset.tolist())
            row[tap] = row.get(tap, 0.0) + float(weight)
        # Taps of no weight keep a mixed difference from slipping through a diagonal wall.
        for axis, sign in product(axes, (-1, 1)):
            row.setdefault((channel, tuple((sign * units[axis]).tolist())), 0.0)
        return row

    gradient = field.operator([central(c, axis) for axis in range(ndim) for c in channels])
    slopes = gradient.forward(guide).reshape(ndim, *guide.shape)
    tensor = np.einsum("ac...,bc...->ab...", slopes, slopes)
    tensor = ndimage.gaussian_filter(tensor, 0.6, radius=1, axes=range(-ndim, 0))
    even = -tensor / (np.trace(tensor) + 1e-20)
    even[np.diag_indices(ndim)] += 1
    pairs = list(combinations_with_replacement(range(ndim), 2))
    factors = np.array([np.sum(even[a] * even[b], axis=0) * (1 + (a != b)) for a, b in pairs])
    factors = factors[:, None] * np.float32(np.sqrt(_PREFERENCE))
    hessian = field.operator([central(c, *pair) for pair in pairs for c in channels])

    def bending(x: Array) -> Array:
        along = np.sum(factors * hessian.forward(x).reshape(len(pairs), *x.shape), axis=0)
        return hessian.adjoint((factors * along).reshape(-1, *x.shape[1:]))

    return bending
