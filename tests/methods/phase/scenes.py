import numpy as np

from napari_sparse.simulate.measures import add_noise, snr
from napari_sparse.simulate.phase import cells, defocus_stack

OPTICS = {"z": (-8, -2, 0, 2, 8), "wavelength": 0.55, "pixel_size": 0.5}
# The choices, for tests that are about something else.
QUICK = {**OPTICS, "condenser_na": 0, "focus": 0, "prior": "hessian", "tau": 0.004}
TRUTH, LABELS = cells((128, 144), radius=15, count=6)


def record(phase=TRUTH, decibels=40, intensity=1.0, **changes):
    return add_noise(defocus_stack(phase, **{**OPTICS, **changes}, intensity=intensity), decibels)


def score(result, truth=TRUTH):
    """Return the SNR with the offset removed."""
    return snr(truth, result.data - np.mean(result.data - truth))
