import numpy as np
from napari_sparse.core.arrays import Array
def extend(image: Array, shape: tuple[int, ...]) -> Array:
    """Continue an image over a margin, blending the reflections of its opposite edges."""
    for axis, length in enumerate(shape):
        image = image.swapaxes(0, axis)
        if margin := length - len(image):
            padded = np.pad(image, [(margin, margin), (0, 0)], "symmetric")
            blend = np.sin(np.linspace(0, np.pi / 2, margin, dtype=np.float32))[:, None] ** 2
            image = np.vstack([image, (1 - blend) * padded[-margin:] + blend * padded[:margin]])
        image = image.swapaxes(0, axis)
    return np.ascontiguousarray(image, np.float32)
