import numpy as np
import pytest
import scipy.signal

from napari_sparse.coherent import (
    ComplexPsf,
    FourierHologram,
    Propagation,
    SpotlightSar,
    Ultrasound,
)
from tests.helpers import assert_adjoint, random_array

SHAPE = 13, 16
OPTICS = {"wavelength": 0.5, "pixel_size": 2.0}
RADAR = {"frequencies": np.linspace(9.8e9, 1.02e10, 7), "angles": [-1, 0, 2, 40], "spacing": 0.3}
SOUND = {"frequencies": [7e5, 9e5], "positions": 5, "pitch": 2e-3, "depths": [0.02, 0.021, 0.025]}
BAND = random_array(SHAPE) > 0
OPERATORS = {
    "fourier": lambda: FourierHologram(SHAPE, (8, 11)),
    "masked": lambda: FourierHologram(SHAPE, BAND),
    "angular": lambda: Propagation(SHAPE, distance=30, band=BAND, **OPTICS),
    "near": lambda: Propagation(SHAPE, distance=30, model="fresnel", **OPTICS),
    "far": lambda: Propagation(SHAPE, distance=900, model="fresnel", **OPTICS),
    "behind": lambda: Propagation(SHAPE, distance=-900, model="fresnel", **OPTICS),
    "psf": lambda: ComplexPsf(SHAPE, random_array((4, 5), np.complex64)),
    "sar": lambda: SpotlightSar(SHAPE, **RADAR),
    "ultrasound": lambda: Ultrasound(**SOUND, columns_per_pitch=2, element_width=1e-3),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_adjoint_and_normal(name):
    operator = OPERATORS[name]()
    assert_adjoint(operator.forward, operator.adjoint, operator.input_shape, np.complex64)
    field = random_array(operator.input_shape, np.complex64)
    twice = operator.adjoint(operator.forward(field))
    np.testing.assert_allclose(operator.normal(field), twice, atol=1e-5 * np.abs(twice).max())
    np.testing.assert_array_equal(field, random_array(operator.input_shape, np.complex64))


def test_fourier_hologram_is_the_middle_of_the_centred_transform():
    field = random_array(SHAPE, np.complex64)
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(field), norm="ortho"))
    np.testing.assert_allclose(
        OPERATORS["fourier"]().forward(field), spectrum[2:10, 3:14], atol=1e-5
    )


@pytest.mark.parametrize("size", [(4, 5), (7, 2), (31, 40)])
def test_psf_is_centred_and_does_not_wrap(size):
    field, psf = random_array(SHAPE, np.complex64), random_array(size, np.complex64, seed=2)
    full = scipy.signal.convolve(field, psf)[size[0] // 2 :, size[1] // 2 :]
    np.testing.assert_allclose(ComplexPsf(SHAPE, psf).forward(field), full[:13, :16], atol=1e-4)


def test_periodic_psf_wraps():
    field = random_array(SHAPE, np.complex64)
    shifted = ComplexPsf(SHAPE, [[0, 0, 1j]], periodic=True).forward(field)
    np.testing.assert_allclose(shifted, 1j * np.roll(field, 1, 1), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "distance"),
    [("angular-spectrum", 300), ("fresnel", 300), ("fresnel", 700), ("fresnel", -700)],
)
def test_a_gaussian_beam_spreads_as_theory_says(model, distance):
    def beam(spacing, z):
        y, x = (np.indices((63, 64)) - [[[31]], [[32]]]) * np.reshape(spacing, (2, 1, 1))
        q = 1 + 1j * z * 0.5 / (np.pi * 9.0**2)
        return np.exp(-((y - 4) ** 2 + x**2) / (9.0**2 * q)) / q * np.prod(spacing) ** 0.5

    operator = Propagation((63, 64), distance=distance, model=model, **OPTICS)
    arrived = operator.forward(beam(operator.spacing, 0))
    np.testing.assert_allclose(arrived, beam((2, 2), distance), atol=2e-3)


def test_radar_is_the_sum_over_scatterers():
    scene = random_array(SHAPE, np.complex64)
    y, x = 0.3 * (np.indices(SHAPE) - [[[6]], [[8]]])
    ranges = np.array([x * np.cos(a) + y * np.sin(a) for a in np.radians(RADAR["angles"])])
    waves = np.exp(-4j * np.pi * RADAR["frequencies"] / 299_792_458 * ranges[..., None])
    expected = np.einsum("ayxf,yx->af", waves, scene)
    np.testing.assert_allclose(OPERATORS["sar"]().forward(scene), expected, atol=1e-4)


@pytest.mark.parametrize("transmit", ["monostatic", "plane-wave"])
def test_ultrasound_follows_the_greens_function(transmit):
    scene = np.zeros((3, 10))
    scene[1, 7] = 1
    r = np.hypot(0.021, 7e-3 - 2e-3 * np.arange(5))
    k = 2 * np.pi * np.array([[7e5], [9e5]]) / 1540
    green = 0.022 / r * np.exp(-1j * k * r)
    expected = green * (green if transmit == "monostatic" else np.exp(-1j * k * 0.021))
    operator = Ultrasound(**SOUND, columns_per_pitch=2, transmit=transmit, pulse=[1, 2j])
    np.testing.assert_allclose(operator.forward(scene), expected * [[1], [2j]], atol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FourierHologram((8, 8), (9, 8)), "does not fit"),
        (lambda: FourierHologram((8, 0), (4, 4)), "whole numbers"),
        (lambda: ComplexPsf((8, 8), np.ones(3)), "axes"),
        (lambda: ComplexPsf((8, 8), np.zeros((3, 3))), "zero everywhere"),
        (lambda: Propagation((8, 8), distance=1, model="far", **OPTICS), "model"),
        (lambda: Propagation((8, 8), distance=1, wavelength=0, pixel_size=1), "positive"),
        (lambda: Ultrasound(**SOUND, pulse=[1]), "each of the 2"),
        (lambda: Ultrasound(**SOUND, columns_per_pitch=10**11), "GB"),
    ],
)
def test_bad_geometry_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
