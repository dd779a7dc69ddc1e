"""From a real stereo PIV file to a cleaned one that opens again."""

import numpy as np
import pytest
from qtpy.QtWidgets import QFileDialog

import napari_sparse as ns
from napari_sparse.widgets.flow import FlowWidget


def test_stereo_piv_to_a_cleaned_file(
    real_data, viewer, dock, finish, shoot, tmp_path, monkeypatch
):
    path = real_data / "pivpr-stereo" / "Ely_May28th01000.v3d"
    widget = dock(FlowWidget)
    (raw,) = viewer.open(path, plugin="napari-sparse")
    assert widget.source.layer is raw and widget.options()["leave_empty"]
    shoot("flow-1-opened")

    widget.run_button.click()
    result = finish(widget)
    status, source = result.extras["status"], ns.read(path)
    assert np.mean(status == 0) == pytest.approx(0.35, abs=0.01)
    assert (status[:, -12:] == 3).all(), "the wild vectors at the right edge leave no trace"
    assert "left empty" in widget.status.text() and "blend" not in widget.status.text().lower()
    arrows = widget.outputs.get("flow")
    grey = np.ptp(arrows.edge_color[:, :3], axis=1) < 0.01
    np.testing.assert_array_equal(grey, arrows.features["status"] > 0)
    np.testing.assert_array_equal(widget.outputs.get("third component").data, result.data[..., 2])
    assert widget.outputs.get("reference speed").text.values.item().endswith(" m/s")
    shoot("flow-2-cleaned")

    widget.shows["third component"].setChecked(False)
    widget.shows["vorticity"].setChecked(True)
    finish(widget)
    assert 100 < np.nanmax(np.abs(widget.outputs.get("vorticity").data)) < 3000
    assert "1/s" in widget.status.text()
    shoot("flow-3-vorticity")

    target = tmp_path / "clean.flow.csv"
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(target), ""))
    widget.experiment.result_button.click()
    saved = ns.read(target)
    np.testing.assert_allclose(saved.data, result.data, rtol=1e-6)
    np.testing.assert_allclose(saved.extras["error"], result.extras["error"], rtol=1e-3)
    np.testing.assert_array_equal(saved.extras["status"], status)
    np.testing.assert_array_equal(saved.valid, status == 0)
    assert saved.spacing == pytest.approx(source.spacing) and saved.units == source.units

    shown = arrows.data.copy()
    viewer.layers.clear()
    (reopened,) = viewer.open(target, plugin="napari-sparse")
    np.testing.assert_allclose(reopened.data, shown, rtol=1e-5)
    np.testing.assert_array_equal(np.ptp(reopened.edge_color[:, :3], axis=1) < 0.01, grey)
    shoot("flow-4-reopened")
