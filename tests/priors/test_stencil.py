import numpy as np
import pytest

from napari_sparse.operators.differences import Stencil
from napari_sparse.priors.potentials import Laplace, Student
from napari_sparse.priors.splits import ProxSplit
from napari_sparse.priors.stencil import StencilSplit
from tests.helpers import random_array


@pytest.mark.parametrize("potential", [Laplace(), Student(0.8)])
@pytest.mark.parametrize("kind", [Stencil.gradient, Stencil.hessian])
@pytest.mark.parametrize(("shape", "ndim"), [((9, 51), 2), ((4, 5, 6), 3), ((2, 7, 32), 2)])
def test_fused_split_matches_its_numpy_twin(potential, kind, shape, ndim):
    stencil = kind((1,) * ndim, periodic=False)

    def prox(v, threshold):
        magnitude = np.sqrt((v**2).sum(tuple(range(v.ndim - ndim)))) + 1e-12
        return (v * potential.prox(magnitude, threshold) / magnitude).astype(np.float32)

    outputs = []
    for split in (
        StencilSplit(stencil, potential),
        ProxSplit(stencil.forward, stencil.adjoint, prox),
    ):
        split.reset(random_array(shape))
        split.update(random_array(shape, seed=1), 0.6, 1.5)
        split.rescale(0.5)
        sums = split.update(random_array(shape, seed=2), 0.3, 1.5)
        pull = np.empty(shape, np.float32)
        split.pull(pull)
        outputs.append((sums, pull))
    np.testing.assert_allclose(outputs[0][0], outputs[1][0], rtol=1e-3)
    np.testing.assert_allclose(outputs[0][1], outputs[1][1], atol=2e-3)
