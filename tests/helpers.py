"""Checks that every operator and every proximal map goes through."""

import numpy as np
import pytest
from scipy.optimize import minimize


def random_array(shape, dtype=np.float32, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


def assert_adjoint(forward, adjoint, shape, dtype=np.float32, rtol=1e-5):
    """Check ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ on random arrays."""
    x = random_array(shape, dtype)
    image = forward(x.copy())
    y = random_array(image.shape, image.dtype, seed=1)
    bound = float(rtol * np.linalg.norm(image) * np.linalg.norm(y)) + 1e-6
    assert np.vdot(image, y) == pytest.approx(np.vdot(x, adjoint(y.copy())), abs=bound)


def assert_prox(prox, penalty, point, atol=1e-5):
    """Check that a numerical minimiser finds no lower `penalty(u) + ½‖u − point‖²` than `prox`."""

    def cost(u):
        u = np.reshape(u, point.shape).astype(np.float64)
        return float(np.sum(penalty(u)) + 0.5 * np.sum((u - point) ** 2))

    ours = prox(point.copy())
    for start in (ours, point, np.zeros_like(point)):
        assert cost(ours) <= minimize(cost, np.ravel(start), method="Powell").fun + atol
