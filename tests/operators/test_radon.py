import numpy as np
import pytest
from skimage.transform import iradon, radon

from napari_sparse.operators.radon import Radon, footprint
from napari_sparse.simulate.ct import shepp_logan
from napari_sparse.simulate.measures import snr
from tests.helpers import assert_adjoint, random_array

ANGLES = np.array([0, 1e-4, 17, 45, 90, 133.3, 200, -60])
GEOMETRIES = [(16, 16, 8), (17, 17, 8), (13, 23, 9.3), (20, 9, 0), (2, 2, 1), (11, 11, 10)]


@pytest.mark.parametrize("angle", [0, 10, 45, 90, 120])
def test_the_footprint_is_the_line_integral_of_a_b_spline(angle):
    cos, sin = np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))
    t, along = np.linspace(-1.6, 1.6, 33)[:, None], np.linspace(-2, 2, 4001)
    x, y = t * cos - along * sin, t * sin + along * cos
    spline = np.maximum(1 - abs(x), 0) * np.maximum(1 - abs(y), 0)
    np.testing.assert_allclose(footprint(t[:, 0], angle), np.trapezoid(spline, along), atol=1e-5)


@pytest.mark.parametrize(("size", "detectors", "centre"), GEOMETRIES)
def test_matches_the_system_matrix(size, detectors, centre):
    operator = Radon(size, ANGLES, detectors, centre)
    image = random_array((size, size))
    y, x = (np.argwhere(operator.support) - size // 2).T
    theta = np.deg2rad(ANGLES)[:, None, None]
    distance = np.arange(detectors)[:, None] - centre - x * np.cos(theta) + y * np.sin(theta)
    exact = footprint(distance, ANGLES[:, None, None]) @ image[operator.support]
    assert snr(exact, operator.forward(image)) > 33


@pytest.mark.parametrize(("size", "detectors", "centre"), GEOMETRIES)
def test_the_adjoint_is_exact(size, detectors, centre):
    operator = Radon(size, ANGLES, detectors, centre)
    assert_adjoint(operator.forward, operator.adjoint, (size, size), rtol=1e-6)


def test_threads_change_nothing(monkeypatch):
    operator, image = Radon(32, ANGLES), random_array((32, 32))
    alone = operator.normal(image)
    monkeypatch.setattr("napari_sparse.core.threads.workers", lambda size: 3)
    np.testing.assert_allclose(operator.normal(image), alone, atol=1e-4)


@pytest.mark.parametrize("size", [64, 65])
def test_agrees_with_scikit_image(size):
    image, angles = shepp_logan(size), np.arange(0, 180, 2.0)
    operator, theirs = Radon(size, angles), radon(image, angles)
    assert snr(theirs.T, operator.forward(image)) > 35
    ours = operator.filtered_back_projection(theirs.T)
    assert snr(image, ours) > snr(image, iradon(theirs, angles)) - 0.2


def test_back_projection_weighs_repeated_angles_less():
    image, even = shepp_logan(48), np.arange(0, 180, 3.0)
    scans = Radon(48, even), Radon(48, np.r_[even, even[:20] + 180])
    first, second = (scan.filtered_back_projection(scan.forward(image)) for scan in scans)
    assert snr(first, second) > 35
