import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.simulate.coherent import in_line_hologram, specks
from napari_sparse.simulate.measures import snr

OPTICS = {"wavelength": 0.5, "pixel_size": 2, "distance": 800}
REACH = 100


def scene(delay, opacity):
    transmission = specks(128, 16, delay, opacity, seed=3)
    return transmission[32:96, 32:96], in_line_hologram(transmission, REACH, 1e4)


@pytest.mark.parametrize(("delay", "opacity"), [(0, 0.9), (1, 0.1)])
def test_the_twin_image_is_removed(delay, opacity):
    truth, hologram = scene(delay, opacity)
    result = ns.reconstruct_coherent(hologram, "angular-spectrum", max_iter=200, **OPTICS)
    amplitude = np.sqrt(hologram / np.median(hologram))
    conventional = ns.coherent.Propagation(truth.shape, **OPTICS).adjoint(amplitude)
    assert snr(truth - 1, result.data - 1) > snr(truth - 1, conventional - 1) + 6
    assert 0.5 < result.extras["residual"].std() < 1.5
    settings = result.recipe["steps"][0]["settings"]
    assert settings["sideband"] == [0, 0]
    np.testing.assert_array_equal(ns.reconstruct_coherent(hologram, **settings).data, result.data)


def test_uneven_light_is_divided_out():
    _, hologram = scene(0, 0.9)
    light = np.linspace(0.5, 1, 64) * np.full((64, 1), np.median(hologram))
    options = {"operator": "angular-spectrum", "max_iter": 20, **OPTICS}
    uneven = hologram * light / np.median(hologram)
    divided = ns.reconstruct_coherent(uneven, background=light, **options).data
    assert snr(ns.reconstruct_coherent(hologram, **options).data, divided) > 40


@pytest.mark.parametrize(
    ("shift", "options", "message"),
    [
        (0, {"distance": 0}, "For an in-line hologram"),
        (0, {"distance": 0, "sideband": (0, 0)}, "with a distance"),
        (0, {"prior": "tv-anisotropic"}, "tv or sparse"),
        (0, {"operator": "fresnel"}, "needs the operator angular-spectrum"),
        (-2e4, {}, "no background subtracted"),
    ],
)
def test_faults_are_named(shift, options, message):
    options = {"operator": "angular-spectrum", **OPTICS, **options}
    with pytest.raises(ValueError, match=message):
        ns.reconstruct_coherent(scene(0, 0.9)[1] + shift, **options)
