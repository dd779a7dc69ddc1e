import numpy as np
import pytest
import scipy.io

import napari_sparse as ns
from benchmarks.coherent import DISK, speckle_contrast
from napari_sparse.coherent import SpotlightSar, Ultrasound
from napari_sparse.methods.coherent import METHOD
from napari_sparse.simulate.coherent import random_phase, shapes
from napari_sparse.simulate.measures import add_noise, snr

PROBE = {"frequency": 5e6, "bandwidth": 1.5e6, "pitch": 3e-4, "start_time": 1e-5}


def image_of(data, **options):
    """Return the magnitude as the drivers see it, with its grid in metres."""
    field = ns.reconstruct_coherent(data, **options).data
    output = METHOD.describe(ns.Dataset(data, "YX"), field, METHOD.settings.create(options))
    return output.data[0], np.divide(output.spacing, 1e6), np.divide(output.origin, 1e6)


def test_radar_speckle_is_removed():
    truth = shapes(40)
    sweep = {"frequencies": np.linspace(9.8e9, 1.02e10, 40), "angles": np.linspace(-1.15, 1.15, 40)}
    radar = SpotlightSar(truth.shape, spacing=0.32, **sweep)
    history = add_noise(radar.forward(random_phase(truth)), 30, seed=1)
    options = {"operator": "sar", "frequency": 1e10, "bandwidth": 4e8, "angle_span": 2.3}
    assert snr(truth, image_of(history, **options, grid_step=0.32)[0]) > 18
    assert image_of(history, **options, max_iter=1)[1] == pytest.approx([0.36, 0.36], abs=0.01)


@pytest.mark.parametrize("operator", ["ultrasound", "plane-wave"])
@pytest.mark.parametrize("rate", [20e6, 20e6 / 3])
def test_a_point_is_found_in_rf_samples(operator, rate):
    depth, side = 0.011, 3e-3
    r = np.hypot(depth, side - 3e-4 * np.arange(24))
    delay = (r + (r if operator == "ultrasound" else depth)) / 1540
    t = 1e-5 + np.arange(int(1e-5 * rate))[:, None] / rate - delay
    samples = np.cos(2 * np.pi * 5e6 * t) * np.exp(-((t / 3.5e-7) ** 2))
    image, step, origin = image_of(samples, operator=operator, sampling_rate=rate, **PROBE)
    found = origin + step * np.unravel_index(image.argmax(), image.shape)
    assert found == pytest.approx([depth, side], abs=step[0] * 0.6)


def test_one_frequency_finds_monostatic_scatterers():
    depths = 0.02 + 1e-3 * np.arange(11)
    probe = Ultrasound(frequencies=730e3, positions=48, pitch=1e-3, depths=depths)
    scene = np.zeros(probe.input_shape)
    scene[3, 20] = scene[7, 29] = 1
    options = {"frequency": 730e3, "pitch": 1e-3, "depth": (0.02, 0.03), "prior": "sparse"}
    result = ns.reconstruct_coherent(probe.forward(scene), "ultrasound", **options)
    assert snr(scene, result.data) > 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Please give sampling_rate"),
        ({"sampling_rate": 2e7, "bandwidth": 1.5, "frequency": 5.01e6}, "in Hz"),
        ({"sampling_rate": 2e7, "depth": (0.02, 0.01)}, "nearest depth first"),
    ],
)
def test_bad_ultrasound_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ns.reconstruct_coherent(np.ones((64, 8)), "ultrasound", **PROBE | options)


def test_the_real_disk_is_even_and_two_centimetres_wide(real_data):
    samples = scipy.io.loadmat(real_data / "us-pymust/PWI_disk.mat")["RF"][..., 0]
    image, step, _ = image_of(samples, **DISK, max_iter=45)
    area = np.sum(image > 0.4 * np.quantile(image, 0.9)) * step.prod()
    assert 2 * np.sqrt(area / np.pi) == pytest.approx(0.02, rel=0.06)
    assert speckle_contrast(image) < 0.2
