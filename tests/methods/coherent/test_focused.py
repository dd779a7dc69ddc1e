import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.methods.coherent.focused import focused_system
from napari_sparse.simulate.coherent import radar_chip, random_phase, shapes
from napari_sparse.simulate.measures import snr

SCENE = shapes(96)


def score(field):
    magnitude = abs(field)
    return snr(SCENE, magnitude * np.vdot(magnitude, SCENE) / np.vdot(magnitude, magnitude))


@pytest.mark.parametrize(("share", "centre"), [(0.6, (0, 0)), (0.8, (0.45, -0.2))])
def test_the_band_is_found_wherever_it_lies(share, centre):
    chip = radar_chip(SCENE, share, centre)
    predicted = focused_system(chip).operator.forward(random_phase(SCENE))
    assert abs(np.vdot(predicted, chip)) > 0.98 * np.linalg.norm(predicted) * np.linalg.norm(chip)


def test_speckle_is_removed():
    chip = radar_chip(SCENE)
    result = ns.reconstruct_coherent(chip, "image", max_iter=80)
    assert score(result.data) > score(chip) + 6
    assert result.extras["residual"].shape == chip.shape


def test_a_full_spectrum_is_all_band():
    assert "100%" in focused_system(random_phase(SCENE)).notes[0]


@pytest.mark.parametrize(("image", "message"), [(SCENE, "I \\+ jQ"), (SCENE[:8] * 1j, "too small")])
def test_faults_are_named(image, message):
    with pytest.raises(ValueError, match=message):
        ns.reconstruct_coherent(image, "image")
