"""What holds for every reconstruction, whatever the data."""

import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage
from skimage.transform import radon

import napari_sparse as ns
from napari_sparse.simulate.measures import add_noise
from napari_sparse.simulate.phase import cells, defocus_stack

SCENE = cells((40, 40), radius=8, count=2)[0]
PSF = np.outer([1, 3, 1], [1, 3, 1]) / 25
MIXED = np.multiply.outer([[1, 0.3], [0.2, 1]], PSF)
ANGLES = np.arange(0, 180, 12.0)
DISC = np.hypot(*(np.indices(SCENE.shape) - 20)) < 18
SAMPLED = np.random.default_rng(0).random(SCENE.shape) < 0.6
SPECKLED = SCENE * np.exp(2j * np.pi * np.random.default_rng(0).random(SCENE.shape))
Z = np.array([-2.0, 0, 2])


def phase(data, length=1, **options):
    return ns.retrieve_phase(
        data, z=Z * length, wavelength=0.5 * length, pixel_size=0.4 * length, **options
    )


def deconvolve(data, length=1, **options):
    return ns.deconvolve(data, PSF, spacing=(0.2 * length, 0.1 * length), **options)


def flow(data, length=1, **options):
    return ns.denoise_flow(data, spacing=(2 * length, 3 * length), **options)


def unmix(data, **options):
    return ns.unmix(data, MIXED, **options)


def coherent(data, **options):
    return ns.reconstruct_coherent(data, ns.coherent.ComplexPsf(SCENE.shape, PSF), **options)


def mri(data, **options):
    return ns.reconstruct_mri(data, mask=SAMPLED, **options)


def ct(data, **options):
    return ns.reconstruct_ct(data, ANGLES, **options)


BLURRED = ndimage.convolve(SCENE, PSF)
CLEAN = {
    phase: defocus_stack(SCENE, Z, 0.5, 0.4),
    deconvolve: BLURRED + 0.5,
    flow: np.stack([SCENE, SCENE.T], axis=-1),
    unmix: np.stack([BLURRED + 0.3 * BLURRED.T, 0.2 * BLURRED + BLURRED.T]),
    coherent: ndimage.convolve(SPECKLED, PSF),
    mri: np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(SCENE), norm="ortho")),
    ct: radon(SCENE * DISC, ANGLES).T,
}
DATA = {method: add_noise(clean, 30) for method, clean in CLEAN.items()}
every_method = pytest.mark.parametrize("method", DATA)


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@every_method
@settings(max_examples=2)
@given(exponent=st.sampled_from([-5.3, 1, 6.1]))
def test_the_result_scales_with_the_input(method, exponent):
    gain = 10.0**exponent
    # Phase is the exception: it is the same under any lamp.
    scaled = method(DATA[method] * gain).data / (1 if method is phase else gain)
    assert distance(scaled, method(DATA[method]).data) < 0.02


@pytest.mark.parametrize("method", [phase, deconvolve, flow])
@pytest.mark.parametrize("length", [1e-3, 25.4])
def test_the_unit_of_length_does_not_matter(method, length):
    assert distance(method(DATA[method], length).data, method(DATA[method]).data) < 0.01


@every_method
def test_the_input_is_untouched_and_zero_tolerance_takes_every_step(method):
    data = DATA[method].copy()
    data.flags.writeable = False
    result = method(data, tol=0, max_iter=7)
    np.testing.assert_array_equal(data, DATA[method])
    assert (result.iterations, result.converged) == (7, False)
    assert not np.shares_memory(result.data, data)
    assert json.loads(json.dumps(result.recipe)) == result.recipe


@every_method
@settings(max_examples=8)
@given(draw=st.data())
def test_any_data_gives_a_finite_result_or_a_value_error(method, draw):
    values = st.sampled_from([0, 1, -3, 1e-12, 1e12, 255, np.nan, np.inf])
    data = draw.draw(arrays(np.float64, DATA[method].shape, elements=values))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            result = method(data, max_iter=20)
        except ValueError as error:
            assert type(error) is ValueError
            assert str(error).endswith(".")
        else:
            assert np.isfinite(result.data).all()
