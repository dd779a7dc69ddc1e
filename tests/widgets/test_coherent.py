import numpy as np
import pytest

from napari_sparse import Dataset
from napari_sparse.io.layers import image_layer
from napari_sparse.samples.coherent import rough_object, transparent_object
from napari_sparse.simulate.coherent import band_limited, random_phase, shapes
from napari_sparse.simulate.measures import snr
from napari_sparse.widgets.coherent import CoherentWidget


def test_magnitude_and_phase_overlay_the_hologram_and_unwrap_on_request(dock, finish, viewer):
    widget = dock(CoherentWidget, transparent_object())
    widget.run()
    finish(widget)
    hologram, phase, magnitude = viewer.layers
    for layer in phase, magnitude:
        assert layer.scale * layer.data.shape == pytest.approx(hologram.scale * hologram.data.shape)
    assert np.ptp(phase.data) == pytest.approx(8, abs=0.6)
    widget.form.editors["unwrap"].value = False
    finish(widget)
    assert np.abs(phase.data).max() <= np.float32(np.pi)
    assert not widget.result_dataset().metadata["recipe"]["steps"][0]["settings"]["unwrap"]


def test_steering_smooths_and_another_operator_starts_afresh(dock, finish):
    widget = dock(CoherentWidget, rough_object())
    widget.set_options({"max_iter": 10})
    widget.run()
    first = finish(widget)
    widget.tau.steered.emit(5 * first.tau)
    roughness = [np.abs(np.diff(np.abs(each.data))).mean() for each in (first, finish(widget))]
    assert roughness[1] < 0.7 * roughness[0]

    widget.set_options({"tau": first.tau})
    widget.form.editors["operator"].value = "plane-wave"
    assert widget.form.editors["distance"].native.isHidden()
    assert not widget.form.editors["pitch"].native.isHidden()
    assert not {"tau", "distance", "sideband"} & widget.options().keys()


def test_a_complex_layer_is_reconstructed(dock, finish):
    hologram = band_limited((48, 48)).forward(random_phase(shapes(48)))
    widget = dock(CoherentWidget, [image_layer(Dataset(hologram, "YX"), "spectrum")])
    widget.set_options({"operator": "fourier", "shape": (48, 48)})
    widget.run()
    finish(widget)
    assert snr(shapes(48), widget.outputs.get("magnitude").data) > 18
