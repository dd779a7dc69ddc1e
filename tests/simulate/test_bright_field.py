from dataclasses import replace

import numpy as np
import pytest

from napari_sparse.simulate.bright_field import BrightField
from napari_sparse.simulate.phase import defocus_stack, dish, round_cell

PHASE, LABELS = dish((64, 72), 0.4, lambda rng: round_cell(9, 1, rng))


def test_a_dish_has_the_cover_asked_for():
    assert np.mean(LABELS > 0) == pytest.approx(0.42, abs=0.04)
    assert PHASE[LABELS == 0].max() < 0.1


def test_a_closed_condenser_and_coarse_pixels_give_fresnel_diffraction():
    scope = BrightField((-40, 0, 40), pixel_size=2, condenser_na=0, oversampling=1)
    expected = defocus_stack(PHASE, scope.z, 0.55, 2)
    np.testing.assert_allclose(scope.light(PHASE), expected, atol=0.01)


def test_oblique_light_raises_the_contrast_of_a_slow_ripple():
    ripple = 0.1 * np.cos(2 * np.pi * np.indices((128, 128))[1] / 128)
    scope = BrightField((1,), condenser_na=0.5, oversampling=1)
    wide, closed = (np.ptp(each.light(ripple)) for each in (scope, replace(scope, condenser_na=0)))
    # The mean over the aperture of (1/cos θ + 1/cos³ θ)/2 is 1/cos θ at its rim.
    assert wide / closed == pytest.approx(0.75**-0.5, rel=0.01)


def test_the_camera_counts_photons_in_a_cut_field_through_its_flaws():
    scope = BrightField((-2, 2), margin=8, dust=3, vignetting=0.2, drift=1, photons=400)
    counts = scope.record(0 * PHASE, seed=3)
    expected = 400 * scope.flat((48, 56), 3)
    assert counts.shape == (2, 48, 56)
    assert np.std((counts - expected) / expected**0.5) == pytest.approx(1, abs=0.05)
