import dask.array
import numpy as np
import pytest

import napari_sparse as ns
from tests.helpers import random_array


def test_mean_and_stresses_leave_out_what_is_missing(rng):
    series = random_array((30, 4, 6, 3)) @ rng.normal(size=(3, 3)) + (1, 2, 3)
    valid = rng.random((30, 4, 6)) > 0.3
    valid[:, 0, 0] = False
    found = ns.flow.statistics(np.where(valid[..., None], series, 1e9), valid=valid)
    kept = series[valid[:, 2, 3], 2, 3]
    np.testing.assert_allclose(found.mean[2, 3], kept.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(found.stresses[2, 3], np.cov(kept.T), rtol=1e-5)
    assert np.isnan(found.mean[0, 0]).all() and found.count[2, 3] == len(kept)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_spectrum_holds_the_energy_at_the_right_wavenumber(missing, rng):
    phase = rng.uniform(0, 2 * np.pi, (40, 8, 1)) + 2 * np.pi * np.arange(64) / 8
    series = np.stack([2 * np.sin(phase), 5 + 0 * phase], -1)
    series[rng.random(phase.shape) < missing] = np.nan
    found = ns.flow.statistics(ns.Dataset(dask.array.from_array(series), "TYXV", (1, 0.5)))
    k, spectrum = found.wavenumber, found.spectrum
    assert k[spectrum.argmax()] == pytest.approx(2 * np.pi / 4)
    assert np.trapezoid(spectrum, k) == pytest.approx(found.energy, rel=0.05)
    assert found.energy == pytest.approx(1, rel=0.03)
    assert spectrum[16:].max() < 0.003 * spectrum.max()


@pytest.mark.parametrize(
    "series", [np.ones((5, 5, 2)), np.ones((1, 5, 5, 2)), ns.Dataset(np.ones((3, 3, 3, 3)), "ZYXV")]
)
def test_one_frame_has_no_statistics(series):
    with pytest.raises(ValueError, match="tatistics"):
        ns.flow.statistics(series)


@pytest.mark.parametrize(
    ("velocity", "length", "unit", "factor"),
    [
        ("m/s", "mm", "1/s", 1000),
        ("mm/ms", "µm", "1/s", 1e6),
        ("pixel/frame", "pixel", "1/frame", 1),
        ("pixel", "pixel", "1/frame", 1),
        ("m/s", "pixel", "m/s per pixel", 1),
        (None, "mm", "velocity per mm", 1),
    ],
)
def test_gradients_of_a_dataset_come_in_its_units(velocity, length, unit, factor):
    y = 2.0 * np.indices((5, 6))[0]
    field = np.stack([0.1 * y, 0.153 * y], -1)
    flow = ns.Dataset(field, "YXV", (2, 2), (length,) * 2, metadata={"velocity_unit": velocity})
    assert ns.flow.rate_unit(flow) == unit
    np.testing.assert_allclose(ns.flow.vorticity(flow), 0.153 * factor, rtol=1e-5)
    np.testing.assert_allclose(ns.flow.divergence(flow), 0.1 * factor, rtol=1e-5)
