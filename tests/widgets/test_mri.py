import pytest
from napari.layers import Layer

from napari_sparse.samples import mri
from napari_sparse.simulate.measures import snr
from napari_sparse.simulate.mri import brain_phantom
from napari_sparse.widgets.layers import array_of
from napari_sparse.widgets.mri import MriWidget


@pytest.mark.parametrize("sample", [mri.radial_lines, mri.eight_coils])
def test_a_sample_gives_its_magnitude_and_phase(sample, dock, finish):
    widget = dock(MriWidget, sample())
    widget.run()
    assert finish(widget).converged
    assert snr(brain_phantom(), widget.outputs.get("magnitude").data) > 20
    assert widget.outputs.get("phase").data.shape == (256, 256)


def test_a_layer_stands_for_its_complex_data_until_that_is_replaced():
    layer = Layer.create(*mri.radial_lines()[0])
    assert array_of(layer).dtype.kind == "c"
    layer.data = layer.data + 1
    assert array_of(layer) is layer.data
