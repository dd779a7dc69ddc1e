import numpy as np

import napari_sparse as ns
from napari_sparse.samples.deconvolution import widefield_image, widefield_stack
from napari_sparse.widgets.deconvolution import DeconvolutionWidget


def test_the_sample_runs_at_once_and_its_psf_can_be_shown(viewer, dock, finish):
    ((image, arguments, kind),) = widefield_image()
    widget = dock(DeconvolutionWidget, [(image[:64, :64], arguments, kind)])
    widget.psf_button.click()
    result = finish(widget)
    assert result.data.std() > 1.2 * image[:64, :64].std()
    np.testing.assert_array_equal(viewer.layers["PSF"].data, result.extras["psf"])
    np.testing.assert_allclose(viewer.layers["PSF"].scale, arguments["scale"])
    assert widget.source.layer.name == arguments["name"]


def test_a_finer_2d_psf_layer_is_resampled_for_the_plane_on_screen(viewer, dock, finish):
    ((stack, arguments, kind),) = widefield_stack()
    widget = dock(DeconvolutionWidget, [(stack[:, :40, :40], arguments, kind)])
    layer = viewer.add_image(ns.psf.gaussian((33, 33), 4), scale=(0.05, 0.05), units="µm")
    widget.inputs["psf"].refresh(viewer.layers, [layer])
    widget.set_options({"prior": "tv"})
    assert widget.form.editors["na"].native.isHidden()
    widget.show_psf()
    result = finish(widget)
    assert result.data.shape == (40, 40)
    assert viewer.layers["PSF"].data.shape == (17, 17)
