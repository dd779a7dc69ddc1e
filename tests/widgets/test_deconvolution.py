import numpy as np

import napari_sparse as ns
from napari_sparse.samples.deconvolution import widefield_image, widefield_stack
from napari_sparse.widgets.deconvolution import DeconvolutionWidget


def test_the_sample_runs_at_once_and_its_psf_can_be_shown(viewer, dock, finish):
    ((image, arguments, kind),) = widefield_image()
    widget = dock(DeconvolutionWidget, [(image[:64, :64], arguments, kind)])
    widget.run()
    result = finish(widget)
    widget.psf_button.click()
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
    widget.run()
    result = finish(widget)
    assert result.data.shape == (40, 40)
    assert viewer.layers["PSF"].data.shape == (17, 17)


def test_the_psf_is_shown_before_any_run_with_its_z_on_the_z_slider(viewer, dock, qtbot, shoot):
    ((stack, arguments, kind),) = widefield_stack()
    arguments = {
        **arguments,
        "scale": (0.25, 1, 0.1, 0.1),
        "units": ("µm", "pixel", "µm", "µm"),
        "axis_labels": tuple("zcyx"),
    }
    widget = dock(DeconvolutionWidget, [(np.stack([stack, stack], axis=1), arguments, kind)])
    qtbot.waitUntil(lambda: len(widget.psf_sections.planes) == 2)
    xy, xz = (plane for _, plane, _ in widget.psf_sections.planes)
    assert xy.max() == xz.max() == 1
    widget.form.editors["na"].value = 0.7
    qtbot.waitUntil(lambda: widget.psf_sections.planes[0][1].sum() > 2 * xy.sum())
    widget.show_psf()
    assert viewer.layers["PSF"].data.shape == (25, 1, 65, 65)
    assert widget.frame is None
    shoot("psf")
