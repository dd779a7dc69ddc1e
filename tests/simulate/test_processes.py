import numpy as np
import pytest

from napari_sparse.simulate import processes


@pytest.mark.parametrize(
    ("kind", "exponent"),
    [
        ("gaussian", lambda w: -(w**2) / 2),
        ("laplace", lambda w: -np.log1p(w**2 / 2)),
        ("poisson", lambda w: 0.3 * np.expm1(-(w**2) / 2)),
        ("stable", lambda w: -(w**1.5)),
    ],
)
def test_each_innovation_has_its_levy_exponent(kind, exponent):
    samples = processes.innovation(kind, (200, 200), rate=0.3, alpha=1.5)
    for w in 0.5, 1, 2:
        assert np.exp(1j * w * samples).mean() == pytest.approx(np.exp(exponent(w)), abs=0.015)


def test_the_operators_whiten_their_processes():
    w = processes.innovation("laplace", (15, 16))
    np.testing.assert_allclose(np.diff(processes.inverse_derivative(w), prepend=0), w, atol=1e-12)
    field = processes.inverse_fractional_laplacian(w, 1.3)
    omega = 2 * np.pi * np.hypot(np.fft.fftfreq(15)[:, None], np.fft.fftfreq(16))
    whitened = np.fft.ifft2(np.fft.fft2(field) * omega**1.3).real
    np.testing.assert_allclose(whitened, w - w.mean(), atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("levy", {}, "Choose from"),
        ("stable", {"alpha": 3}, "alpha"),
        ("poisson", {"rate": -1}, "rate"),
    ],
)
def test_faults_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        processes.innovation(kind, 8, **options)
