import numpy as np
import pytest

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.layers import image_layer
from napari_sparse.samples.ct import few_angles
from napari_sparse.simulate.ct import scan, shepp_logan
from napari_sparse.simulate.measures import snr
from napari_sparse.widgets.ct import CtWidget


def test_the_sample_runs_at_once(dock, finish):
    widget = dock(CtWidget, few_angles())
    widget.run()
    assert finish(widget).recipe["steps"][0]["settings"]["centre"] == pytest.approx(123.5, abs=0.1)
    assert snr(shepp_logan(256), widget.outputs.get("slice").data) > 18


def test_projections_give_a_square_slice_in_the_plane_on_screen(viewer, dock, finish):
    sinogram, angles = scan(shepp_logan(32), 20)
    projections = np.stack([sinogram] * 3, axis=1)
    dataset = Dataset(projections, "YZX", (1, 0.5, 0.5), extras={"angles": angles})
    widget = dock(CtWidget, [image_layer(dataset, "scan")])
    widget.run()
    finish(widget)
    layer = widget.outputs.get("slice")
    assert [layer.data.shape[axis] for axis in viewer.dims.displayed] == [32, 32]
    assert [layer.scale[axis] for axis in viewer.dims.displayed] == [0.5, 0.5]
