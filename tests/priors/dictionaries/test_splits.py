import numpy as np
import pytest
from scipy.optimize import minimize

from napari_sparse.operators.differences import Stencil
from napari_sparse.operators.fourier import Periodic
from napari_sparse.priors.dictionaries.atoms import centred, flat_size, normalised
from napari_sparse.priors.dictionaries.base import move_codes, sparse_codes
from napari_sparse.priors.dictionaries.coder import Coder, paired, unpaired
from napari_sparse.priors.dictionaries.convolutions import ConvolutionalSplit
from napari_sparse.priors.dictionaries.patches import PatchGrid, PatchSplit, fit_patch_atoms
from napari_sparse.solvers.admm import Admm
from napari_sparse.solvers.diagonal import DiagonalStep
from tests.dense import dense
from tests.helpers import assert_adjoint, random_array

TAU, MISFIT = 0.3, 0.2


def synthesis(atoms, grid):
    """Return the dense matrix of Σ dₘ ∗ zₘ, built from shifted copies."""
    padded = np.pad(
        atoms, [(0, 0), *((0, n - q) for n, q in zip(grid, atoms.shape[1:], strict=True))]
    )
    axes = tuple(range(len(grid)))
    return np.array([np.roll(d, at, axes).ravel() for d in padded for at in np.ndindex(grid)]).T


def denoiser(split, y):
    basis = Periodic(y.shape)
    return Admm(DiagonalStep(basis, 1.0, basis.forward(y), 1.0), split, y, TAU, 0)


def reference(y, detail, atoms, weight, roughness=None):
    """Minimise ½‖x − y‖² + weight·(‖z‖₁ + (‖detail·x − atoms·z‖² + zᵀ·roughness·z)/2λ)."""

    def cost(unknowns):
        x, (up, down) = unknowns[: y.size], unknowns[y.size :].reshape(2, -1)
        z, stiffness = up - down, weight / MISFIT
        error = detail @ x - atoms @ z
        bend = 0 * z if roughness is None else roughness @ z
        value = np.sum((x - y) ** 2) / 2 + stiffness * (error @ error + z @ bend) / 2
        slope = stiffness * (bend - atoms.T @ error)
        slopes = [x - y + stiffness * detail.T @ error, weight + slope, weight - slope]
        return value + weight * (up + down).sum(), np.concatenate(slopes)

    bounds = [(None, None)] * y.size + [(0, None)] * 2 * atoms.shape[1]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    return minimize(cost, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).x[
        : y.size
    ]


def test_move_codes_matches_numpy():
    point, codes = random_array((2, 3, 50)), random_array((2, 3, 50), seed=1)
    gap = sparse_codes(point, codes, 0.7) - codes
    expected = point + 1.5 * gap
    assert move_codes(point, codes, 0.7, 1.5) == pytest.approx(np.sum(gap**2), rel=1e-5)
    assert point == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("patch", [(2, 3), (2, 2, 3), (3, 5, 2)])
def test_patches_cover_every_pixel_equally(patch):
    grid, x = PatchGrid((3, 5, 4), patch), random_array((3, 5, 4))
    assert_adjoint(grid.pad, grid.fold, x.shape)
    split, pull = (
        PatchSplit(normalised(random_array((4, *patch))), 1, learn=False),
        np.empty_like(x),
    )
    split.reset(x)
    split.pull(pull)
    assert pull == pytest.approx(x, abs=1e-5)


def test_the_patch_coding_step_matches_a_dense_solve():
    atoms = random_array((9, 2, 3))
    split, rows = PatchSplit(atoms, 1, learn=False), atoms.reshape(9, 6).astype(float)
    split.reset(random_array((4, 4)))
    point, patch = random_array((9,)), random_array((6,), seed=1)
    from_codes, from_patches = split.coding_matrices(0.7)
    expected = np.linalg.solve(0.7 * rows @ rows.T + np.eye(9), 0.7 * rows @ patch + point)
    assert point @ from_codes + patch @ from_patches == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("grid", "atom"), [((5, 6), (2, 3)), ((3, 4, 5), (2, 2, 3))])
def test_the_convolutional_coding_step_matches_a_dense_solve(grid, atom):
    atoms, gradient = random_array((3, *atom)), Stencil.gradient([1] * len(grid), periodic=True)
    x, point = random_array((2, *grid), seed=1), random_array((2, 3, *grid), seed=2)
    coder, d, g = Coder(atoms, grid), synthesis(atoms, grid), dense(gradient.forward, (3, *grid))
    coder.weigh(0.7, 0.4 * gradient.symbol(coder.basis))
    codes = coder.blank(2)
    error = coder.solve(paired(point), coder.basis.forward(x), codes)
    system = 0.7 * d.T @ d + 0.4 * g.T @ g + np.eye(d.shape[1])
    expected = np.linalg.solve(system, (0.7 * x.reshape(2, -1) @ d + point.reshape(2, -1)).T).T
    assert unpaired(codes, 3).reshape(2, -1) == pytest.approx(expected, abs=1e-4)
    left = coder.basis.inverse(error).reshape(2, -1)
    assert left == pytest.approx(0.7 * (x.reshape(2, -1) - expected @ d.T), abs=1e-4)


@pytest.mark.parametrize("patch", [(2, 3), (2, 2, 2), (3, 2, 2)])
def test_the_patch_prior_reaches_the_minimum_of_its_objective(patch):
    y = random_array((3, 3, 4))
    grid, flat = PatchGrid(y.shape, patch), flat_size(patch, y.shape)
    atoms = normalised(random_array((4, *patch), seed=1), flat)
    x = denoiser(PatchSplit(atoms, MISFIT, learn=False), y).solve(400).estimate
    detail = dense(lambda image: centred(grid.extract(image), flat), y.shape)
    synthesise = np.kron(np.eye(len(grid.corners)), atoms.reshape(4, -1).T)
    expected = reference(y.ravel(), detail, synthesise, TAU / grid.overlap)
    assert x.ravel() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize(("grid", "atom"), [((5, 6), (2, 3)), ((3, 3, 4), (3, 2, 2))])
def test_the_convolutional_prior_reaches_the_minimum_of_its_objective(grid, atom):
    y, atoms, ones = (
        random_array(grid),
        normalised(random_array((2, *atom), seed=1)),
        [1] * len(grid),
    )
    split = ConvolutionalSplit(atoms, MISFIT, learn=False, gradient_penalty=0.05, spacing=ones)
    x = denoiser(split, y).solve(600).estimate
    detail = dense(lambda image: Periodic(grid).filter(image, split.highpass), grid)
    g = dense(Stencil.gradient(ones, periodic=True).forward, (2, *grid))
    expected = reference(y.ravel(), detail, synthesis(atoms, grid), TAU, 0.05 * g.T @ g)
    assert x.ravel() == pytest.approx(expected, abs=2e-3)


def test_fitting_recovers_the_atoms_behind_known_codes():
    true, first = (normalised(random_array((3, 3, 4), seed=seed), 12) for seed in (0, 1))
    codes = random_array((2, 3, 16, 15), seed=2)
    coder = Coder(first, (16, 15))
    signal = (coder.basis.forward(codes) * Coder(true, (16, 15)).spectra).sum(axis=1)
    rows, weights = first.reshape(3, -1), codes.reshape(-1, 3)
    for _ in range(8):
        coder = Coder(coder.fit(paired(codes), signal), (16, 15))
        rows = fit_patch_atoms(rows, weights, weights @ true.reshape(3, -1), 12)
    assert coder.atoms == pytest.approx(true, abs=1e-3)
    assert rows == pytest.approx(true.reshape(3, -1), abs=1e-3)


def test_a_warm_start_brings_the_learned_atoms_along():
    y, atoms = random_array((12, 12)), normalised(random_array((5, 3, 3), seed=1), 9)
    first = denoiser(PatchSplit(atoms, MISFIT, learn=True), y).solve(200)
    second = denoiser(PatchSplit(atoms, MISFIT, learn=False), y)
    second.warm_start(first)
    assert not np.allclose(first.prior.atoms, atoms, atol=0.01)
    assert second.solve(2).estimate == pytest.approx(first.estimate, abs=2e-3)
