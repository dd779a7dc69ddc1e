import numpy as np
import pytest
from scipy.optimize import brentq

from napari_sparse.priors.schatten import project_dual, schatten_norm, schatten_prox
from tests.helpers import assert_prox, random_array

ORDERS = {"nuclear": "nuc", "frobenius": "fro", "spectral": 2}
SINGULAR_VALUES = [
    (0, 0, 0), (2, 0, 0), (2, 2, 0), (2, 2, 2), (1, 1, 1), (3, 0.5, 0.5), (3, 3, 0.5),
    (2.0001, 2, 1.9999), (300, 1.2, 0.7), (300, 300, 0.9), (1e-12, 1e-13, 0), (3, 1.5, 0.2),
]  # fmt: skip


def hard_matrices(rows, columns, rng):
    rank = min(rows, columns)
    sigma = np.repeat(SINGULAR_VALUES, 30, axis=0)[:, :rank]
    u, v = (np.linalg.qr(rng.normal(size=(len(sigma), n, rank)))[0] for n in (rows, columns))
    u[::10], v[::10] = np.eye(rows, rank), np.eye(columns, rank)
    return ((u * sigma[:, None]) @ v.mT).astype(np.float32)


def project_by_svd(matrix, norm):
    u, s, vt = np.linalg.svd(matrix.astype(float), full_matrices=False)
    if norm == "nuclear":
        s = np.minimum(s, 1)
    elif norm == "frobenius":
        s = s / max(np.linalg.norm(s), 1)
    elif s.sum() > 1:
        s = np.maximum(s - brentq(lambda cut: np.maximum(s - cut, 0).sum() - 1, 0, s[0]), 0)
    return u * s @ vt


@pytest.mark.parametrize("norm", ORDERS)
@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (7, 2), (3, 3), (2, 3), (6, 3), (1, 3), (4, 1)])
def test_kernels_match_the_svd_at_repeated_and_zero_singular_values(norm, shape, rng):
    matrices = hard_matrices(*shape, rng)
    field = np.moveaxis(matrices, 0, -1)
    sizes = np.linalg.norm(matrices.astype(float), ORDERS[norm], axis=(1, 2))
    np.testing.assert_allclose(schatten_norm(field, norm), sizes, rtol=1e-5, atol=1e-11)
    expected = np.array([project_by_svd(matrix, norm) for matrix in matrices])
    error = np.abs(np.moveaxis(project_dual(field, norm, 1), -1, 0) - expected).max(axis=(1, 2))
    assert np.all(error <= 2e-6 * (1 + sizes))


@pytest.mark.parametrize("norm", ORDERS)
def test_prox_minimises_its_objective(norm):
    assert_prox(
        lambda m: schatten_prox(m, 0.7, norm),
        lambda m: 0.7 * np.linalg.norm(m, ORDERS[norm]),
        random_array((3, 2)),
    )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_projection_scales_with_its_input(scale):
    field = random_array((3, 3, 5, 7))
    scaled = project_dual(field * scale, "nuclear", scale) / scale
    np.testing.assert_allclose(scaled, project_dual(field, "nuclear", 1), atol=1e-5)


def test_four_columns_are_refused():
    with pytest.raises(ValueError, match="at most 3 columns"):
        schatten_norm(np.ones((4, 4, 2)), "nuclear")
