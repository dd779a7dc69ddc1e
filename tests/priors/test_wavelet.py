import numpy as np
import pytest

from napari_sparse.operators.wavelets import Wavelets
from napari_sparse.priors.splits import ProxSplit
from napari_sparse.priors.wavelet import WaveletSplit
from tests.helpers import assert_prox, random_array

TRANSFORM = Wavelets((-2, -1), "db2", 2)
WEIGHTS = np.array([1, 1 / 3], np.float32).reshape(2, 1, 1, 1)


def sizes(v):
    return np.linalg.norm(v, axis=1, keepdims=True)


def shrink(v, threshold):
    return v * np.maximum(1 - threshold * WEIGHTS / sizes(v), 0)


def test_the_twin_is_the_proximal_map():
    point = random_array((2, 3, 1, 1))
    assert_prox(lambda v: shrink(v, 0.7), lambda u: 0.7 * WEIGHTS * sizes(u), point)


def test_the_kernel_agrees_with_numpy():
    images = random_array((3, 37, 41))
    results = []
    for split in WaveletSplit(TRANSFORM), ProxSplit(TRANSFORM.forward, TRANSFORM.adjoint, shrink):
        split.reset(images[0])
        split.update(images[1], 0.4, 1.8)
        split.rescale(0.5)
        sums, pull = split.update(images[2], 0.2, 1.8), np.empty_like(images[0])
        split.pull(pull)
        results.append(np.concatenate([sums, pull.ravel()]))
    np.testing.assert_allclose(*results, rtol=1e-4, atol=1e-5)


def test_the_value_does_not_change_with_a_shift():
    x, prior = random_array((13, 17)), WaveletSplit(TRANSFORM)
    assert prior.value(x) == pytest.approx(np.sum(WEIGHTS * sizes(TRANSFORM.forward(x))), 1e-5)
    assert prior.value(np.roll(x, (1, 3), (0, 1))) == pytest.approx(prior.value(x), 1e-5)
