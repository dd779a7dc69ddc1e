from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

from napari_sparse.simulate.spectral_measures import psnr, spectral_angle, ssim
from napari_sparse.simulate.unmixing import EUV_SIEVE, VISIBLE_SIEVE, painted_scene, solar_scene


def test_the_focal_lengths_are_the_papers():
    assert EUV_SIEVE.focal_length(0.0333) == pytest.approx(3.754e6, rel=1e-3)
    assert VISIBLE_SIEVE.focal_length(0.58) == pytest.approx(9.08e4, rel=1e-3)


def test_in_focus_it_is_an_airy_pattern_and_out_of_focus_a_disc():
    psfs = EUV_SIEVE.psfs()
    offsets = np.arange(psfs.shape[-1]) - psfs.shape[-1] // 2
    radius = np.hypot(offsets[:, None], offsets) * EUV_SIEVE.pixel_size
    v = np.pi * radius / EUV_SIEVE.smallest_hole + 1e-9
    assert psfs.sum(axis=(2, 3)) == pytest.approx(1, abs=1e-5)
    assert psfs[1, 1] / psfs[1, 1].max() == pytest.approx((2 * j1(v) / v) ** 2, abs=2e-3)
    geometric = EUV_SIEVE.diameter / 2 * (0.0335 / 0.0333 - 1)
    assert psfs[0, 2][radius < geometric / 2].sum() == pytest.approx(0.25, abs=0.04)
    assert psfs[0, 2][radius < 1.15 * geometric].sum() > 0.97


def test_coarse_pixels_gather_the_light_of_finer_ones():
    psf = replace(EUV_SIEVE, pixel_size=20).psfs()[0, 0]
    assert psf[len(psf) // 2, len(psf) // 2] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("scene", [solar_scene, painted_scene])
def test_scenes_are_repeatable_with_a_peak_of_one(scene):
    cube = scene(33, 4)
    assert (cube.shape, cube.max()) == ((4, 33, 33), 1)
    assert np.array_equal(cube, scene(33, 4))


def test_the_measures_on_known_errors(rng):
    truth = rng.random((2, 16, 16))
    truth[:, 0, 0] = 0
    assert psnr(truth, truth + 0.01 * truth.max()) == pytest.approx(40)
    assert ssim(truth, truth) == pytest.approx(1)
    assert ssim(truth, truth[::-1]) < 0.3
    turn = np.array([[np.sqrt(3), -1], [1, np.sqrt(3)]])
    assert spectral_angle(truth, np.tensordot(turn, truth, 1)) == pytest.approx(30)
    with pytest.raises(ValueError, match="one shape"):
        psnr(truth, truth[0])
