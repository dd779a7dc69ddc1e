import numpy as np
import pytest
import tifffile
from scipy.special import j1

from napari_sparse import psf
from napari_sparse.psf import measured


def airy(shape, step, na, wavelength):
    y, x = np.indices(shape) - np.array(shape)[:, None, None] // 2
    v = 2 * np.pi * na / wavelength * step * np.hypot(y, x) + 1e-9
    return (2 * j1(v) / v) ** 2


def width(line):
    return np.count_nonzero(line > line.max() / 2)


def test_the_focal_plane_is_the_airy_pattern():
    stack = psf.widefield((4, 64, 51), (0.2, 0.04, 0.04), 1.2, 0.52, 1.33)
    assert stack.dtype == np.float32
    assert stack.sum() == pytest.approx(1)
    np.testing.assert_allclose(stack[2] / stack.max(), airy((64, 51), 0.04, 1.2, 0.52), atol=2e-4)


def test_large_pixels_are_integrated_over():
    fine = airy((225, 225), 0.5 / 25, 1.2, 0.52).reshape(9, 25, 9, 25).sum(axis=(1, 3))
    np.testing.assert_allclose(psf.widefield((9, 9), 0.5, 1.2, 0.52), fine / fine.sum(), atol=2e-3)


def test_a_low_aperture_has_the_paraxial_axial_profile():
    axis = psf.widefield((41, 1, 1), (4, 0.1, 0.1), 0.1, 0.5, 1.0).ravel()
    expected = np.sinc(np.arange(-20, 21) * 4 * 0.1**2 / (2 * 0.5)) ** 2
    np.testing.assert_allclose(axis / axis.max(), expected, atol=5e-3)


def test_a_mismatch_at_depth_skews_and_lengthens_the_psf_but_keeps_it_centred():
    arguments = (81, 1, 1), (0.05, 0.05, 0.05), 1.3, 0.52, 1.518
    matched = psf.widefield(*arguments, depth=15).ravel()
    deep = psf.widefield(*arguments, sample_index=1.35, depth=15).ravel()
    np.testing.assert_allclose(matched, matched[::-1], atol=1e-6)
    assert deep.argmax() == 40
    assert width(deep) > 1.3 * width(matched)
    assert np.abs(deep - deep[::-1]).sum() > 0.1


@pytest.mark.parametrize(("pinhole", "power", "error"), [(0, 2, 1e-3), (12, 1, 0.01)])
def test_a_confocal_psf_lies_between_its_two_limits(pinhole, power, error):
    plane = psf.confocal((31, 31), 0.03, 1.2, 0.52, excitation=0.52, pinhole=pinhole)
    expected = airy((31, 31), 0.03, 1.2, 0.52) ** power
    np.testing.assert_allclose(plane / plane.max(), expected, atol=error)


def test_the_gaussian_has_the_width_asked_for_or_that_of_the_optics():
    line = psf.gaussian((40, 21), (0.3, 0.2), spacing=0.1).sum(axis=1)
    assert line @ (np.arange(40) - 20) ** 2 == pytest.approx(9, rel=1e-3)
    assert psf.gaussian((5,), 0.5)[2] == pytest.approx(0.6827, abs=1e-3)
    optics = {"spacing": (0.02, 0.01, 0.01), "na": 0.8, "wavelength": 0.5}
    ours, exact = (model((121, 61, 61), **optics) for model in (psf.gaussian, psf.widefield))
    for line in np.s_[:, 30, 30], np.s_[60, 30]:
        assert abs(width(ours[line]) - width(exact[line])) <= 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wavelength": 520}, "in µm"),
        ({"na": 1.4, "immersion_index": 1.33}, "below the immersion index"),
        ({"spacing": 100}, "in µm"),
        ({"spacing": (0.1, 0.1, 0.1)}, "each of 2 axes"),
        ({"shape": (5, 0)}, "shape"),
        ({"sample_index": 0.5}, "sample_index"),
        ({"depth": -1}, "depth"),
    ],
)
def test_wrong_optics_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        psf.widefield(**{"shape": (9, 9), "spacing": 0.1, "na": 1, "wavelength": 0.5, **change})


def test_the_model_resembles_a_measured_psf(real_data):
    stack = tifffile.imread(next((real_data / "psf-pyotf").glob("*.tif"))).astype(np.float32)
    assert measured.background_of(stack) == pytest.approx(248, abs=10)
    assert measured.displacement(stack - 248) == (0, 0, 3)
    model = psf.widefield((25, 33, 33), (0.3, 0.13, 0.13), 0.85, 0.52, 1.0)
    assert np.corrcoef(stack[:, 112:145, 115:148].ravel(), model.ravel())[0, 1] > 0.85
