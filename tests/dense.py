"""Linear maps as matrices, to check fast solves against plain ones."""

import numpy as np


def dense(function, shape):
    """Return the matrix of a linear map on float32 arrays of this shape."""
    units = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)
    return np.array([np.ravel(function(unit)) for unit in units], float).T
