"""Fields cut from a larger blurred scene."""

from functools import cache

import numpy as np

from benchmarks.common import picture
from napari_sparse.psf import gaussian
from napari_sparse.simulate.deconvolution import field_of
from napari_sparse.simulate.measures import add_noise

PSF = gaussian((11, 11), 1.5)


@cache
def scene(name="camera", size=64):
    """Return the truth, its blur, and that at 30 dB. They are read-only, as a user's may be."""
    truth, blurred = field_of(
        picture(name, 2 * size)[size // 2 :, size // 2 :][: size + 10, : size + 10], PSF
    )
    arrays = np.stack([truth, blurred, add_noise(blurred, 30, centred=True)])
    arrays.flags.writeable = False
    return arrays


def settings_of(result):
    return result.recipe["steps"][0]["settings"]
