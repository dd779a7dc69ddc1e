import json

import numpy as np
import pytest
import skimage
from scipy.sparse.linalg import LinearOperator

import napari_sparse as ns
from benchmarks.coherent import smoothed_parts, two_points
from napari_sparse.coherent import ComplexPsf, FourierHologram, Propagation
from napari_sparse.methods.coherent import METHOD
from napari_sparse.simulate.coherent import band_limited, random_phase, shapes
from napari_sparse.simulate.measures import add_noise, snr
from tests.helpers import random_array

TRUTH = shapes(48)
OPERATOR = band_limited(TRUTH.shape)
HOLOGRAM = add_noise(OPERATOR.forward(random_phase(TRUTH)), 30, seed=1)


def settings_of(result):
    return json.loads(json.dumps(result.recipe))["steps"][0]["settings"]


@pytest.mark.parametrize("scene", ["shapes", "phantom"])
def test_the_papers_experiment(scene):
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96), order=0)
    truth = shapes(96) if scene == "shapes" else phantom
    operator = band_limited(truth.shape)
    hologram = add_noise(operator.forward(random_phase(truth)), 30, seed=1)
    result = ns.reconstruct_coherent(hologram, operator)
    ours = snr(truth, result.extras["magnitude"])
    assert (result.prior, result.converged) == ("tv", True)
    assert ours > snr(truth, np.abs(operator.adjoint(hologram))) + 6
    assert ours > smoothed_parts(truth, operator, hologram) + 5


@pytest.mark.parametrize(
    "options",
    [{"potential": "log"}, {"potential": "saturating"}, {"p": 0.5}, {"prior": "tv-anisotropic"}],
)
def test_each_penalty_removes_speckle(options):
    result = ns.reconstruct_coherent(HOLOGRAM, "fourier", shape=TRUTH.shape, **options)
    assert snr(TRUTH, np.abs(result.data)) > snr(TRUTH, np.abs(OPERATOR.adjoint(HOLOGRAM))) + 6


def test_points_closer_than_the_resolution_are_separated():
    conventional, ours, gap = two_points(6, 0)
    assert conventional > 1
    assert ours < 0.1
    assert gap == 6


def test_points_get_the_sparse_prior():
    field = np.zeros((32, 32))
    field[10, [10, 13]] = field[20, 5] = 1
    operator = FourierHologram((32, 32), (8, 8))
    result = ns.reconstruct_coherent(operator.forward(field), operator)
    assert result.prior == "sparse"
    assert snr(field, result.data) > 15


def test_the_cost_is_the_documented_one_and_never_rises():
    costs, data = [], 7 * HOLOGRAM
    options = {"tau": 0.2, "epsilon": 0.05, "shrinkage": 0, "p": 0.8, "tol": 0, "max_iter": 30}
    result = ns.reconstruct_coherent(
        data, OPERATOR, callback=lambda run: costs.append(run.cost), **options
    )
    m = np.abs(result.data)
    squares = np.diff(m, axis=0, append=m[-1:]) ** 2 + np.diff(m, append=m[:, -1:]) ** 2
    misfit = np.linalg.norm(OPERATOR.forward(result.data) - data)
    assert (result.tau, len(costs)) == (0.2, 30)
    assert (np.diff(costs) <= 0).all()
    expected = misfit**2 / 2 + 0.2 * np.sum((squares + 0.05**2) ** 0.4)
    assert costs[-1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("gain", [1e-7, 1e7])
def test_a_users_operator_may_have_any_gain(gain):
    theirs = LinearOperator(
        (HOLOGRAM.size, TRUTH.size),
        matvec=lambda x: gain * OPERATOR.forward(x.reshape(TRUTH.shape)).ravel(),
        rmatvec=lambda y: gain * OPERATOR.adjoint(y.reshape(HOLOGRAM.shape)).ravel(),
        dtype=complex,
    )
    result = ns.reconstruct_coherent(gain * HOLOGRAM.ravel(), theirs, shape=TRUTH.shape)
    assert snr(ns.reconstruct_coherent(HOLOGRAM, OPERATOR).data, result.data) > 40


@pytest.mark.parametrize("shape", [(60,), (6, 10), (3, 4, 5)])
def test_a_matrix_recovers_points_in_any_dimension(shape):
    matrix, field = random_array((30, 60), np.complex64), np.zeros(60, complex)
    field[[4, 31, 50]] = 1, 2j, -1
    result = ns.reconstruct_coherent(matrix @ field, matrix, shape=shape, prior="sparse")
    assert snr(field.reshape(shape), result.data) > 25


@pytest.mark.parametrize("factor", [1e-6, 10, 1e6])
def test_the_result_scales_with_the_data(factor):
    data = HOLOGRAM * factor
    scaled = ns.reconstruct_coherent(data, OPERATOR, p=0.8)
    assert snr(factor * ns.reconstruct_coherent(HOLOGRAM, OPERATOR, p=0.8).data, scaled.data) > 50
    np.testing.assert_array_equal(data, HOLOGRAM * factor)


def test_the_recipe_repeats_the_result():
    first = ns.reconstruct_coherent(HOLOGRAM, "fourier", shape=(48, 48))
    assert snr(first.data, ns.reconstruct_coherent(HOLOGRAM, **settings_of(first)).data + 1e-9) > 80


def test_zeros_of_a_fourier_hologram_count_as_missing():
    padded = ns.reconstruct_coherent(np.pad(HOLOGRAM, 3), "fourier")
    assert snr(ns.reconstruct_coherent(HOLOGRAM, OPERATOR).data, padded.data + 1e-9) > 50


@pytest.mark.parametrize("model", ["angular-spectrum", "fresnel"])
@pytest.mark.parametrize("unit", [1, 10])
def test_a_named_propagation_refocuses_in_any_unit(model, unit):
    optics = {"wavelength": 0.5, "distance": 900, "pixel_size": 2}
    camera = Propagation(TRUTH.shape, model=model, **optics).forward(random_phase(TRUTH))
    result = ns.reconstruct_coherent(camera, model, **{k: v * unit for k, v in optics.items()})
    assert snr(random_phase(TRUTH), result.data) > 30


def test_a_named_psf_is_undone():
    psf = np.exp(-((np.indices((7, 7)) - 3) ** 2).sum(0) * (0.7 - 0.3j))
    blurred = add_noise(ComplexPsf(TRUTH.shape, psf).forward(random_phase(TRUTH)), 40, seed=1)
    assert snr(TRUTH, np.abs(ns.reconstruct_coherent(blurred, "psf", psf=psf).data)) > 14


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 3), (13, 11)])
@pytest.mark.parametrize("options", [{}, {"prior": "sparse"}, {"tau": 0}, {"tau": 1e9, "p": 0.1}])
@pytest.mark.parametrize("operator", ["fourier", "angular-spectrum"])
def test_tiny_and_constant_data_give_a_finite_field(shape, options, operator):
    result = ns.reconstruct_coherent(np.full(shape, 2j), operator, unwrap=True, **options)
    assert result.data.shape == shape
    assert np.isfinite(result.data).all()


def test_drivers_get_magnitude_and_phase_on_the_objects_grid():
    dataset = ns.Dataset(np.stack([HOLOGRAM] * 2), "TYX", (2, 2), ("µm", "µm"))
    options = {"operator": "fresnel", "wavelength": 0.5, "distance": 840}
    assert METHOD.frame_axes(dataset, options, {}) == "YX"
    frame, settings, _ = METHOD.prepare(dataset, {"T": 1}, options, {})
    output = METHOD.describe(frame, HOLOGRAM, settings)
    assert (output.axes, output.spacing) == ("CYX", (5, 5))
    np.testing.assert_allclose(output.data[0] * np.exp(1j * output.data[1]), HOLOGRAM, atol=1e-5)


@pytest.mark.parametrize(
    ("data", "operator", "options", "message"),
    [
        (HOLOGRAM * 0, "fourier", {}, "zero everywhere"),
        (HOLOGRAM * np.nan, "fourier", {}, "NaN"),
        (HOLOGRAM[None], "fourier", {}, "one 2D array"),
        (HOLOGRAM, "radar", {}, "operator is 'radar'"),
        (HOLOGRAM, "custom", {}, "from Python"),
        (HOLOGRAM, "psf", {}, "Please give psf"),
        (HOLOGRAM, "sar", {}, "Please give angle_span in degrees"),
        (HOLOGRAM, "fourier", {"p": 2.5}, "p is 2.5"),
        (HOLOGRAM, "fourier", {"pitch": 1}, "no use for pitch"),
        (HOLOGRAM, "fourier", {"sideband": (0.2, 0.2)}, "no fringes"),
        (HOLOGRAM, "fresnel", {"distance": 9}, "Please give wavelength"),
        (HOLOGRAM, "fresnel", {"distance": 9, "wavelength": 633, "pixel_size": 1}, "in µm"),
        (HOLOGRAM[1:], OPERATOR, {}, "operator gives"),
        (HOLOGRAM, OPERATOR, {"shape": (9, 9)}, "built for"),
        (np.ones(3), np.ones((3, 4)), {}, "Please give shape"),
    ],
)
def test_bad_input_is_refused_by_name(data, operator, options, message):
    with pytest.raises(ValueError, match=message):
        ns.reconstruct_coherent(data, operator, **options)


def test_oblong_pixels_give_no_pixel_size():
    frames = (ns.Dataset(TRUTH, "YX", (step, 0.5), ("µm",) * 2) for step in (0.5, 1))
    assert [METHOD.calibration(frame) for frame in frames] == [{"pixel_size": 0.5}, {}]
