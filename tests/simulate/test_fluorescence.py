import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.simulate.fluorescence import FluorescenceMicroscope


@pytest.mark.parametrize("spherical", [0, 0.3])
def test_a_point_gives_the_psf_that_the_ring_integral_does(spherical):
    spacing, point = (0.2, 0.04, 0.04), np.zeros((1, 9, 128, 128), np.float32)
    point[0, 4, 64, 64] = 1
    light = FluorescenceMicroscope(spacing, spherical=spherical).blur(point)[0, :, 52:77, 52:77]
    psf = ns.psf.widefield((9, 25, 25), spacing, 1.3, 0.52, aberration=spherical)
    np.testing.assert_allclose(light / light.max(), psf / psf.max(), atol=0.04)


def test_the_camera_has_its_gain_and_the_stack_bleaches():
    microscope = FluorescenceMicroscope((0.3, 0.1, 0.1), gain=3, read_noise=0, bleaching=0.5)
    counts = microscope.record(np.ones((3, 96, 96)), 200, margin=32).image - 100.0
    assert counts.mean(axis=(1, 2)) == pytest.approx([600, 424, 300], rel=0.02)
    assert counts[0].var() == pytest.approx(1800, rel=0.15)
