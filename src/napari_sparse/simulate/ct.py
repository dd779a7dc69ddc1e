"""The Shepp-Logan phantom and its sinogram."""

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

from napari_sparse.core.arrays import Array
from napari_sparse.operators.radon import Radon


def shepp_logan(size: int) -> Array:
    """Return the piecewise-constant head phantom, with values from 0 to 1."""
    phantom = resize(shepp_logan_phantom(), (size, size), order=0, anti_aliasing=False)
    return phantom.astype(np.float32)


def scan(image: Array, count: int, centre: float | None = None) -> tuple[Array, Array]:
    """Return the sinogram of a square image at `count` angles over half a turn, and the angles."""
    angles = np.arange(count) * 180 / count
    return Radon(len(image), angles, centre=centre).forward(image), angles
