from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.fft

from napari_sparse.core.threads import limit_threads
from napari_sparse.operators.fft.lines import Lines
from napari_sparse.operators.fourier import Mirrored, Periodic, fft2, ifft2
from tests.helpers import random_array

# Odd and prime lengths, lengths that SciPy takes over, partial blocks, and axes of one sample.
SHAPES = [
    *[(50,), (1, 1), (3, 5), (64, 64), (33, 47), (90, 17), (8, 600), (1031, 18), (131, 98)],
    *[(1, 40, 50), (2, 31, 32), (7, 25, 36), (40, 30, 3), (12, 1, 100), (3, 4, 10, 22)],
]


def assert_close(actual, expected):
    assert actual.shape == expected.shape
    assert actual.dtype == (np.complex64 if np.iscomplexobj(expected) else np.float32)
    assert np.abs(actual - expected).max() <= 3e-6 * np.abs(expected).max()


def twins(basis):
    """Return the forward and inverse transform in double precision."""
    options = {"s": basis.shape, "axes": basis.axes}
    if basis.periodic:
        return (
            lambda x: np.fft.rfftn(x.astype(float), **options),
            lambda x: np.fft.irfftn(x.astype(complex), **options),
        )
    return (
        lambda x: scipy.fft.dctn(x.astype(float), norm="ortho", **options),
        lambda x: scipy.fft.idctn(x.astype(float), norm="ortho", **options),
    )


@pytest.mark.parametrize("axis", [-1, -2])
def test_every_length_agrees_with_numpy(axis):
    for length in [*range(1, 131), 243, 343, 375, 1001, 1536, 2048, 4100]:
        shape = (37, length) if axis == -1 else (length, 37)
        x, z = random_array(shape), random_array(shape, np.complex64)
        cases = [
            ("complex", z, np.fft.fft(z.astype(complex), axis=axis)),
            ("cosine", x, scipy.fft.dct(x.astype(float), axis=axis, norm="ortho")),
            ("real", x, np.fft.rfft(x.astype(float))),
        ]
        for kind, signal, expected in cases[: 3 if axis == -1 else 2]:
            lines = Lines(kind, length, axis, 2)
            assert_close(spectrum := lines.forward(signal), expected)
            assert_close(lines.inverse(spectrum), signal)


@pytest.mark.parametrize("kind", [Periodic, Mirrored])
@pytest.mark.parametrize("shape", SHAPES)
def test_bases_agree_with_numpy_and_keep_their_input(kind, shape):
    basis, image = kind(shape), random_array((2, 3, *shape))
    forward, inverse = twins(basis)
    assert_close(spectrum := basis.forward(image), forward(image))
    # Not the spectrum of any real image: what breaks the symmetry is ignored, as in NumPy.
    other = random_array(spectrum.shape, spectrum.dtype, seed=1)
    assert_close(basis.inverse(other), inverse(other))
    for response in other, other[0], other[0, 0].real, other[:, :1], np.float32(2):
        assert_close(basis.filter(image, response), inverse(forward(image) * response))
        adjoint = basis.filter(image, response, conjugate=True)
        assert_close(adjoint, inverse(forward(image) * np.conj(response)))
    assert np.array_equal(image, random_array(image.shape))
    assert np.array_equal(other, random_array(spectrum.shape, spectrum.dtype, seed=1))
    assert np.array_equal(basis.forward(image, overwrite=True), spectrum)


@pytest.mark.parametrize("kind", [Periodic, Mirrored])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_small_image_is_padded_with_zeros_and_a_result_is_cropped(kind, shape):
    basis, crop = kind(shape), [n - n // 4 for n in shape]
    forward, inverse = twins(basis)
    image, box = random_array((2, *(n - n // 3 for n in shape))), (..., *map(slice, crop))
    assert_close(spectrum := basis.forward(image), forward(image))
    assert_close(basis.inverse(spectrum, crop=crop), inverse(spectrum)[box])
    assert_close(basis.filter(image, spectrum, crop=crop), inverse(forward(image) * spectrum)[box])


@pytest.mark.parametrize("shape", [(12, 15), (45, 70)])
@pytest.mark.parametrize("share", [(1, 1), (0.4, 0.55), (0.1, 1), (1, 0.1)])
def test_a_band_holds_the_lowest_frequencies(shape, share):
    field, band = random_array((3, *shape), np.complex64), np.multiply(shape, share).astype(int)
    kept = np.ix_(range(3), *(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in band))
    padded = np.zeros(field.shape, complex)
    padded[kept] = np.fft.fft2(field.astype(complex))[kept]
    assert_close(spectrum := fft2(field, tuple(band)), padded[kept])
    assert_close(ifft2(spectrum, shape), np.fft.ifft2(padded))
    assert_close(fft2(field.real), np.fft.fft2(field.real.astype(float)))


@pytest.mark.parametrize("kind", [Periodic, Mirrored])
def test_the_bits_depend_on_neither_batch_nor_threads(kind):
    basis, images = kind((250, 300)), random_array((12, 250, 300))
    images[5, 0, 0] = np.nan
    with limit_threads(3):
        together = basis.forward(images)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(basis.forward, images)), together)


def test_any_layout_and_precision_is_taken():
    basis, image = Mirrored((40, 50)), random_array((50, 40)).T
    expected, locked = twins(basis)[0](image), image.copy()
    locked.flags.writeable = False
    assert_close(basis.forward(image), expected)
    assert_close(basis.forward(locked, overwrite=True), expected)
    assert np.array_equal(locked, image)
    np.testing.assert_allclose(basis.forward(image.astype(float)), expected, atol=1e-12)


def test_an_image_larger_than_the_grid_is_refused():
    with pytest.raises(ValueError, match="no room"):
        Periodic((40, 50)).forward(random_array((40, 51)))
