import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator

import napari_sparse as ns
from napari_sparse.simulate.ct import shepp_logan
from napari_sparse.simulate.measures import add_noise, snr
from tests.helpers import random_array

SIGNAL = np.repeat([0.0, 40, 10, 70, 30], 12)
MATRIX = random_array((36, 60), np.float64)
DATA = add_noise(MATRIX @ SIGNAL, 35)


def test_a_convex_potential_reaches_the_minimum_of_the_documented_objective():
    def potential(m):
        return np.hypot(m, 2)

    def cost(x):
        return np.sum((MATRIX @ x - DATA) ** 2) / 2 + 30 * potential(np.diff(x)).sum()

    options = {"shape": 60, "potential": potential, "tau": 30, "tol": 1e-5}
    result = ns.reconstruct_linear(DATA, MATRIX, **options)
    np.testing.assert_allclose(result.data, minimize(cost, SIGNAL).x, atol=0.05)


def test_a_tabulated_student_potential_matches_the_built_in_one():
    own, built_in = (
        ns.reconstruct_linear(DATA, MATRIX, shape=60, tau=200, tol=1e-4, **options).data
        for options in (
            {"potential": lambda m: np.log1p((m / 2) ** 2)},
            {"prior": "student", "epsilon": 2},
        )
    )
    assert snr(built_in, own) > 45


def test_a_concave_potential_beats_tv_on_steps_and_repeats_from_its_recipe():
    result = ns.reconstruct_linear(DATA, MATRIX, shape=60, potential=np.sqrt)
    tv = ns.reconstruct_linear(DATA, MATRIX, shape=60)
    assert (result.prior, tv.prior) == ("potential", "tv")
    assert snr(SIGNAL, result.data) > snr(SIGNAL, tv.data) > 35
    settings = result.recipe["steps"][0]["settings"]
    again = ns.reconstruct_linear(DATA, MATRIX, potential=np.sqrt, **settings)
    np.testing.assert_array_equal(again.data, result.data)


@pytest.mark.parametrize(("of_data", "of_matrix"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6)])
def test_follows_the_scale_of_the_data_and_of_the_operator(of_data, of_matrix):
    plain = ns.reconstruct_linear(DATA, MATRIX, shape=60).data
    scaled = ns.reconstruct_linear(of_data * DATA, of_matrix * MATRIX, shape=60).data
    assert snr(plain, scaled * of_matrix / of_data) > 45


def test_a_complex_operator_gives_a_complex_signal():
    matrix, signal = random_array((36, 60), np.complex64), SIGNAL * np.exp(0.03j * SIGNAL)
    assert snr(signal, ns.reconstruct_linear(matrix @ signal, matrix, shape=60).data) > 35


def test_tikhonov_stays_moderate_where_no_measurement_predicts_another():
    rows = scipy.fft.dct(np.eye(60), axis=0, norm="ortho")[:40]
    result = ns.reconstruct_linear(add_noise(rows @ SIGNAL, 30), rows, shape=60, prior="tikhonov")
    assert snr(SIGNAL, result.data) > 15


def test_a_linear_operator_deblurs_an_image():
    def blur(x):
        return gaussian_filter(x.reshape(48, 48), 1).ravel()

    image = shepp_logan(48)
    blurred = add_noise(gaussian_filter(image, 1), 40)
    result = ns.reconstruct_linear(blurred, LinearOperator((48**2, 48**2), blur, blur, dtype=float))
    assert snr(image, result.data) > snr(image, blurred) + 6


def test_a_sparse_matrix_fills_a_volume():
    volume = np.pad(np.ones((6, 8, 8)), 2) + 1
    sampling = scipy.sparse.eye_array(volume.size, format="csr")[random_array((volume.size,)) > 0]
    result = ns.reconstruct_linear(sampling @ volume.ravel(), sampling, shape=volume.shape)
    assert snr(volume, result.data) > 17


def test_zeros_give_zeros():
    assert not ns.reconstruct_linear(0 * DATA, MATRIX, shape=60, potential=np.sqrt).data.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (2, 2, 3, 5)}, "1 to 3 axes"),
        ({"potential": "sqrt"}, "must be a function"),
        ({"potential": np.negative}, "must rise"),
        ({"potential": np.log}, "finite"),
        ({"potential": np.sqrt, "prior": "tv"}, "goes with"),
        ({"prior": "potential"}, "goes with"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(ValueError, match=message), np.errstate(divide="ignore"):
        ns.reconstruct_linear(DATA, MATRIX, **{"shape": 60, **options})


@pytest.mark.parametrize("prior", ["hessian", "wavelet"])
def test_other_priors_denoise_and_leave_a_residual_of_noise(prior):
    signal = np.sin(np.linspace(0, 9, 400))
    noisy = add_noise(signal, 15)
    result = ns.reconstruct_linear(noisy, np.eye(400), prior=prior)
    assert snr(signal, result.data) > 23
    assert result.extras["residual"].std() == pytest.approx(1, abs=0.2)
