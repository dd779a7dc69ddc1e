"""The smallest measurement that has a blur and a noise level for each sample."""

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_sparse.operators.fourier import Periodic
from napari_sparse.priors.registry import make_prior
from napari_sparse.solvers.diagonal import DiagonalStep
from napari_sparse.tuning.measurement import Measurement

BASIS = Periodic((96, 96))
TRANSFER = np.exp(-4 * BASIS.squared_frequency())
TRUTH = (gaussian_filter(np.random.default_rng(5).normal(size=(96, 96)), 5) > 0).astype("f4")


class Blurred(Measurement):
    def __init__(self, deviation, seed=1):
        noise = np.random.default_rng(seed).normal(size=TRUTH.shape) * deviation
        self.data = (self.predict(TRUTH) + noise).astype(np.float32)
        self.variance = deviation**2

    def predict(self, x):
        return BASIS.filter(x, TRANSFER)

    def data_step(self, prior):
        back = TRANSFER * BASIS.forward(self.data)
        return DiagonalStep(BASIS, TRANSFER**2, back, prior.symbol(BASIS)), self.data.copy()


def prior(name, **parameters):
    return make_prior(name, (1, 1), periodic=True, **parameters)
