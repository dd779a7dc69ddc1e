"""Each prior minimises the objective that the manual gives, checked with dense matrices."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import null_space

import napari_sparse as ns
from napari_sparse.methods.flow import METHOD
from tests.helpers import random_array

SHAPE, SPACING = (5, 6, 2), (0.5, 0.8)
FIELD = 3 + 2 * random_array(SHAPE)
EXACT = {"spacing": SPACING, "outliers": False, "tol": 1e-6, "max_iter": 6000}


def matrix_of(function, shape=SHAPE):
    return np.array([function(e.reshape(shape)).ravel() for e in np.eye(np.prod(shape))]).T


def jacobian(f, periodic=False):
    ends = [f.take([0 if periodic else -1], a) for a in range(2)]
    return np.stack([np.diff(f, axis=a, append=ends[a]) / SPACING[a] for a in range(2)], axis=-1)


def hessian(f):
    h, k = SPACING
    out = np.zeros((*f.shape, 3))
    out[1:-1, :, :, 0] = np.diff(f, 2, axis=0) / h**2
    out[:, 1:-1, :, 1] = np.diff(f, 2, axis=1) / k**2
    out[:-1, :-1, :, 2] = 2**0.5 * np.diff(np.diff(f, axis=0), axis=1) / (h * k)
    return out


def div_curl(f):
    j = jacobian(f)
    return np.stack([3 * (j[..., 0, 0] + j[..., 1, 1]), j[..., 1, 0] - j[..., 0, 1]], axis=-1)


def central_divergence(f):
    return sum(np.gradient(f[..., a], SPACING[a], axis=a) for a in range(2))[1:-1, 1:-1]


def on_singular_values(shrink):
    def project(p):
        u, s, vt = np.linalg.svd(p, full_matrices=False)
        return u * shrink(s)[..., None, :] @ vt

    return project


def into_l1_ball(s):
    cut = np.maximum(np.maximum(s[..., :1] - 1, (s.sum(-1, keepdims=True) - 1) / 2), 0)
    return np.maximum(s - cut, 0)


def into_ball(axes):
    return lambda p: p / np.maximum(np.sqrt(np.sum(p**2, axes, keepdims=True)), 1)


NUCLEAR = on_singular_values(lambda s: np.minimum(s, 1))
PRIORS = {
    "nuclear": (jacobian, NUCLEAR),
    "frobenius": (jacobian, into_ball((-2, -1))),
    "spectral": (jacobian, on_singular_values(into_l1_ball)),
    "separable": (jacobian, into_ball(-1)),
    "hessian": (hessian, NUCLEAR),
    "div-curl": (div_curl, lambda p: p.clip(-1, 1)),
}


def by_admm(differences, project, tau, valid=True, subspace=None):
    basis = np.eye(FIELD.size) if subspace is None else subspace
    k, shape = matrix_of(differences) @ basis, differences(FIELD).shape
    w = np.broadcast_to(np.expand_dims(valid, -1), SHAPE).ravel()
    inverse = np.linalg.pinv(basis.T * w @ basis + tau * k.T @ k)
    z = u = np.zeros(len(k))
    for _ in range(600):
        x = inverse @ (basis.T @ (w * FIELD.ravel()) + tau * k.T @ (z - u))
        v = k @ x + u
        u = project(v.reshape(shape)).ravel()
        z = v - u
    return (basis @ x).reshape(SHAPE)


@pytest.mark.parametrize("prior", PRIORS)
def test_sparse_priors(prior):
    result = ns.denoise_flow(FIELD, prior=prior, tau=0.1, div_weight=3, **EXACT)
    np.testing.assert_allclose(result.data, by_admm(*PRIORS[prior], 0.1), atol=5e-3)
    assert (result.prior, result.tau) == (prior, 0.1)


def test_periodic_edges():
    result = ns.denoise_flow(FIELD, prior="nuclear", tau=0.3, boundary="periodic", **EXACT)
    expected = by_admm(lambda f: jacobian(f, periodic=True), NUCLEAR, 0.3)
    np.testing.assert_allclose(result.data, expected, atol=5e-3)


def test_gaps(rng):
    valid = rng.random(SHAPE[:2]) > 0.25
    result = ns.denoise_flow(FIELD, valid=valid, prior="frobenius", tau=0.3, **EXACT)
    np.testing.assert_allclose(result.data, by_admm(*PRIORS["frobenius"], 0.3, valid), atol=0.02)


def test_incompressible_sparse_prior():
    result = ns.denoise_flow(FIELD, prior="nuclear", tau=0.3, incompressible=True, **EXACT)
    subspace = null_space(matrix_of(central_divergence))
    np.testing.assert_allclose(
        result.data, by_admm(jacobian, NUCLEAR, 0.3, True, subspace), atol=0.01
    )


@pytest.mark.parametrize(
    ("prior", "incompressible"), list(product(["smooth", "div-curl-quadratic"], [False, True]))
)
def test_quadratic_priors(prior, incompressible, rng):
    valid = np.pad(rng.random((3, 4)) > 0.3, 1, constant_values=True)
    k, w = matrix_of(hessian if prior == "smooth" else div_curl), np.repeat(valid.ravel(), 2)
    basis = null_space(matrix_of(central_divergence)) if incompressible else np.eye(w.size)
    system = basis.T @ (np.diag(w) + 2 * 0.05 * k.T @ k) @ basis
    expected = basis @ np.linalg.solve(system, basis.T @ (w * FIELD.ravel()))
    options = {"order": 2, "div_weight": 9, "incompressible": incompressible, **EXACT}
    result = ns.denoise_flow(FIELD, valid=valid, prior=prior, tau=0.05, **options)
    np.testing.assert_allclose(result.data.ravel(), expected, atol=2e-3)


@pytest.mark.parametrize("prior", ["nuclear", "hessian", "smooth", "wavelet"])
@pytest.mark.parametrize("first", [0.02, 1.0])
def test_steering_ends_where_a_fresh_solve_does(prior, first):
    run = METHOD.start(FIELD, METHOD.settings.create({"prior": prior, "tau": first, **EXACT}), {})
    run.solve(30).tau = 0.2
    fresh = ns.denoise_flow(FIELD, prior=prior, tau=0.2, **EXACT)
    np.testing.assert_allclose(run.solve(6000).estimate, fresh.data, atol=0.01)
