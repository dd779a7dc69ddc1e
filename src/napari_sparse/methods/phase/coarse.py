"""A coarse copy of the image grid, on which smooth corrections are fitted."""

import numpy as np
from scipy import ndimage, sparse

from napari_sparse.core.arrays import Array

_CELLS = 96


class CoarseGrid:
    """Nearly square blocks of pixels, `cells` along the longer side, or as many as `like` has."""

    def __init__(
        self, shape: tuple[int, ...], cells: int = _CELLS, like: "CoarseGrid | None" = None
    ) -> None:
        side = max(1.0, max(shape) / cells)
        self.shape: tuple[int, ...] = (
            like.shape if like else tuple(min(n, max(4, round(n / side))) for n in shape)
        )
        self.rows, self.columns = map(_averaging, shape, self.shape)

    def reduce(self, image: Array) -> Array:
        """Return the mean of each block."""
        return self.rows @ image.astype(np.float32, copy=False) @ self.columns.T


def texture(image: Array, grid: CoarseGrid) -> Array:
    """Return the size of the detail that is about as fine as the cells of the coarse grid."""
    fine = CoarseGrid(image.shape, 3 * max(grid.shape))
    curvature = ndimage.gaussian_laplace(fine.reduce(image), 1.0)
    energy = CoarseGrid(fine.shape, like=grid).reduce(curvature**2)
    return np.sqrt(ndimage.gaussian_filter(energy, 0.7))


def _averaging(length: int, count: int) -> sparse.csr_array:
    """Return the matrix that averages `length` pixels into `count` cells of exactly equal width."""
    edges = np.linspace(0, length, count + 1)[:, None]
    overlap = np.diff((edges - np.arange(length)).clip(0, 1), axis=0)
    return sparse.csr_array((overlap * count / length).astype(np.float32))
