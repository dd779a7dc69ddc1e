import numpy as np
import pytest

from napari_sparse.core.arrays import inner
from napari_sparse.priors.magnitude import GradientBound, MagnitudePrior
from tests.helpers import random_array


def differences(image):
    return np.array([np.diff(image, axis=k, append=image.take([-1], k)) for k in range(image.ndim)])


def product(bound, field):
    return bound.add_product(field, np.zeros_like(field))


@pytest.mark.parametrize("shape", [(9,), (5, 7), (1, 4), (3, 4, 5), (401, 330)])
def test_kernel_matches_numpy(shape):
    field = random_array(shape, np.complex64)
    phasor = np.exp(1j * random_array(shape, seed=1))
    weights = random_array((len(shape), *shape), seed=2) ** 2
    flux = weights * differences(phasor.conj() * field)
    expected = -phasor * sum(np.diff(each, axis=k, prepend=0) for k, each in enumerate(flux))
    np.testing.assert_allclose(product(GradientBound(weights, phasor), field), expected, atol=1e-4)


@pytest.mark.parametrize("kind", ["tv", "tv-anisotropic", "sparse"])
def test_values_are_those_of_the_paper(kind):
    field = random_array((6, 7), np.complex64)
    slopes = differences(np.abs(field)) ** 2
    squares = {"tv": slopes.sum(0), "tv-anisotropic": slopes, "sparse": np.abs(field) ** 2}[kind]
    u = (squares + 0.1**2) ** (0.7 / 2)
    for potential, psi in ("power", u), ("saturating", u / (1 + u)), ("log", np.log1p(u)):
        prior = MagnitudePrior(kind, potential, 0.7, epsilon=0.1, delta=1)
        assert prior.value(field) == pytest.approx(psi.sum(), rel=1e-5)


@pytest.mark.parametrize("kind", ["tv", "tv-anisotropic", "sparse"])
@pytest.mark.parametrize("potential", ["power", "saturating", "log"])
@pytest.mark.parametrize("p", [0.4, 1, 2])
def test_the_quadratic_touches_the_prior_from_above(kind, potential, p):
    prior = MagnitudePrior(kind, potential, p, epsilon=0.1, delta=0.6, shrinkage=0.5)
    field = random_array((6, 7), np.complex64)
    bound = prior.bound(field, 1.0)

    def gap(point):
        return inner(point, product(bound, point)) / 2 - prior.value(point)

    for seed, size in enumerate([0.003, -0.003, 0.1, 1, 5], 1):
        assert gap(field + size * random_array((6, 7), np.complex64, seed)) >= gap(field) - 1e-4
    assert min(gap(0.99 * field), gap(1.01 * field)) >= gap(field) - 1e-4
