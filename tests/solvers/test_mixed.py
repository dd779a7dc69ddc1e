import numpy as np
import pytest
from scipy import ndimage

from napari_sparse.operators.convolution import Support
from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.mixing import Modes, multiply, source_symbol
from napari_sparse.priors.sources import StackedTv
from napari_sparse.solvers.admm import Quadratic
from napari_sparse.solvers.mixed import MixedStep, PartlyObservedStep
from tests.dense import dense
from tests.helpers import random_array

GRID = (6, 7)
GRADIENT = Stencil.gradient((1, 1), periodic=True)


def convolutions(kernels, grid=GRID):
    def forward(x):
        return [
            sum(ndimage.convolve(*pair, mode="wrap") for pair in zip(x, row, strict=True))
            for row in kernels
        ]

    return dense(forward, (kernels.shape[1], *grid))


@pytest.mark.parametrize("adjoint", [False, True])
def test_multiply_matches_numpy(adjoint):
    matrices = random_array((3, 2, 40, 31), np.complex64)
    twin = matrices.conj().swapaxes(0, 1) if adjoint else matrices
    spectra = random_array(twin.shape[1:], np.complex64, seed=1)
    expected = np.einsum("ksyx,syx->kyx", twin, spectra)
    assert multiply(matrices, spectra, adjoint=adjoint) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("counts", [(3, 3), (4, 2), (2, 3), (3, 1)])
@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_one_factorisation_solves_the_dense_system_at_every_penalty(counts, coupled, symmetric):
    kernels = random_array((*counts, 3, 3))
    kernels = kernels + symmetric * kernels[..., ::-1, ::-1]
    basis, shape = Support(GRID), (counts[1], *GRID)
    y, pull = random_array((counts[0], *GRID), seed=1), random_array(shape, seed=2)
    pull -= pull.mean()  # As every Lᵀz of a difference does.
    symbol = GRADIENT.symbol(basis) + source_symbol(counts[1]) if coupled else 1.0
    step = MixedStep(basis, Modes(basis.transfer(kernels), symbol), 1.0, y)
    h, prior = convolutions(kernels), dense(StackedTv().forward if coupled else np.array, shape)
    for penalty in 0.05, 3.0:
        system = h.T @ h + penalty * prior.T @ prior
        expected = np.linalg.solve(system, h.T @ y.ravel() + penalty * pull.ravel())
        assert step.solve(pull.copy(), penalty).ravel() == pytest.approx(expected, abs=2e-4)


def test_unobserved_pixels_are_left_out_of_the_fit():
    kernels, y = random_array((3, 2, 3, 3)) / 3, random_array((3, 4, 5), seed=1)
    support = Support((4, 5), GRID)
    modes, embedded = Modes(support.transfer(kernels), 1.0), support.embed(y)
    step = PartlyObservedStep(support, modes, GRADIENT.symbol(support), embedded, support.extend(y))
    x = Quadratic(step, np.zeros((2, *GRID), np.float32), 0.1, 0).solve(300).estimate
    h, prior = convolutions(kernels)[~np.isnan(embedded).ravel()], dense(GRADIENT.forward, x.shape)
    expected = np.linalg.solve(h.T @ h + 0.2 * prior.T @ prior, h.T @ y.ravel())
    assert x.ravel() == pytest.approx(expected, abs=1e-3)
