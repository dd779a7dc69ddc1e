"""From a real stack of two channels to a deconvolved file that opens again."""

import os

import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog

import napari_sparse as ns
from napari_sparse.widgets.deconvolution import DeconvolutionWidget


def test_two_channels_to_a_deconvolved_file(
    real_data, viewer, dock, finish, qtbot, shoot, tmp_path, monkeypatch
):
    path = real_data / "fluo-neubias" / "xyzc_16bit__spots.tif"
    widget = dock(DeconvolutionWidget)
    raw = viewer.open(path, plugin="napari-sparse")
    assert [each.colormap.name for each in raw] == ["green", "magenta"]
    assert widget.source.layers == raw and viewer.dims.ndim == 3
    assert widget.form.origins["spacing"] == "file"
    # The file does not state its optics. These are plausible ones.
    widget.form.editors["na"].value = "1,4"
    widget.form.editors["wavelength"].value = "520, 610 nm"
    if "NAPARI_SPARSE_SHOTS" not in os.environ:  # Nobody looks, so a rough result will do.
        widget.set_options({"max_iter": 10, "refine_psf": False})
    shoot("deconvolution-1-opened")

    widget.run_button.click()
    first = finish(widget)
    widget.keep_button.click()
    widget.tau.slider.setValue(30)
    steered = finish(widget)
    assert steered.tau == pytest.approx(2 * first.tau, rel=0.01)
    for switch in widget.comparison.beside, widget.comparison.profile:
        switch.click()
    shoot("deconvolution-2-side-by-side")
    widget.comparison.profile.click()

    widget.channel.setCurrentIndex(1)
    second = finish(widget)
    assert second.recipe["steps"][0]["settings"]["wavelength"] == pytest.approx(0.61)
    assert "tau" in second.recipe["steps"][0]["automatic"]
    widget.experiment.save_report(tmp_path / "report.html")
    assert "0.61 µm" in (tmp_path / "report.html").read_text("utf-8")
    widget.experiment.save(tmp_path / "one.yaml")
    assert "choices of this one" in widget.status.text()
    widget.comparison.residual.click()
    finish(widget)
    shoot("deconvolution-3-residual")
    widget.comparison.residual.click()
    finish(widget)

    with qtbot.waitSignal(widget.experiment.applied, timeout=300_000):
        widget.experiment.apply_button.click()
    shown = [each.data for each in widget.experiment.layers]
    assert len(shown) == 2, widget.status.text()
    widget.comparison.cuts.click()
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "sharp"), ""))
    widget.experiment.result_button.click()
    shoot("deconvolution-4-saved")

    saved, source = ns.read(tmp_path / "sharp.ome.tif"), ns.read(path)
    assert saved.sizes == source.sizes
    assert saved.spacing == pytest.approx(source.spacing)
    frames = saved.metadata["recipe"]["steps"][0]["frames"]
    assert [each["settings"]["tau"] for each in frames] == [steered.tau, second.tau]
    assert list(widget.experiment.recipe().steps[0].frames) == frames
    reopened = viewer.open(tmp_path / "sharp.ome.tif", plugin="napari-sparse")
    for layer, data, before in zip(reopened, shown, raw, strict=True):
        np.testing.assert_array_equal(layer.data, data)
        np.testing.assert_allclose(layer.extent.world, before.extent.world, atol=1e-6)
        assert layer.data.max() > before.data.max()
