import numpy as np
import pytest

import napari_sparse as ns
from napari_sparse.io.layers import vectors_layer
from napari_sparse.samples.flow import vortices_with_gaps
from napari_sparse.simulate import flow
from napari_sparse.simulate.measures import add_noise
from napari_sparse.widgets.flow import FlowWidget

FIELD = add_noise(flow.vortices((20, 24)), 15)
QUICK = {"prior": "nuclear", "tau": 0.1}


def solve(widget, finish):
    widget.set_options(QUICK)
    widget.run()
    return finish(widget)


def test_sample_with_every_derived_layer(viewer, dock, finish):
    widget = dock(FlowWidget, vortices_with_gaps())
    source, result = widget.source.layer, solve(widget, finish)
    arrows = widget.outputs.get("flow")
    shown = result.extras["status"] != 3
    assert 44 * 60 > len(arrows.data) == shown.sum() > len(source.data)
    np.testing.assert_allclose(
        arrows.features["speed"], np.linalg.norm(result.data[shown], axis=-1)
    )
    assert not widget.shows["third component"].isEnabled() and not widget.statistics.isEnabled()
    arrows.length *= 2
    assert widget.outputs.get("reference arrow").length == arrows.length
    assert len(widget.outputs.get("spurious").data) == result.extras["spurious"].sum() > 0
    for box in widget.shows.values():
        box.setChecked(True)
    section = viewer.add_points([(0, 5), (20, 5)], units=source.units)
    widget.section.refresh(viewer.layers, [section])
    finish(widget)
    assert widget.outputs.get("raw").visible and not arrows.visible
    assert len(widget.outputs.get("streamlines").data) > 1000
    vorticity = widget.outputs.get("vorticity")
    np.testing.assert_allclose(vorticity.data, ns.flow.vorticity(result.data, 0.5e-3), atol=0.01)
    assert vorticity.metadata["napari_sparse"]["unit"] == "1/s"
    assert viewer.layers.index(vorticity) < viewer.layers.index(arrows)
    assert all(np.array_equal(layer.scale, source.scale) for layer in widget.outputs)
    assert f"{abs(result.data[:, 10, 1].sum()) * 0.5:.4g} m/s × mm" in widget.status.text()
    section.data = [(1, 1)] * 3
    finish(widget)
    assert "place one point" in widget.status.text()


@pytest.mark.parametrize("form", ["last", "first", "layers", "vectors"])
def test_every_form_of_input_gives_the_same_aligned_result(form, viewer, dock, finish):
    widget = dock(FlowWidget)
    if form == "last":
        viewer.add_image(FIELD, scale=(2, 4, 1), translate=(8, 8, 0))
    elif form == "first":
        viewer.add_image(np.moveaxis(FIELD, -1, 0), scale=(1, 2, 4), translate=(0, 8, 8))
    elif form == "layers":
        parts = [
            viewer.add_image(part, scale=(2, 4), translate=(8, 8))
            for part in FIELD.transpose(2, 0, 1)
        ]
        widget.source.refresh(viewer.layers, parts)
    else:
        positions = np.argwhere(np.ones((20, 24))) * (2, 4) + 8
        viewer.add_vectors(np.stack([positions, FIELD.reshape(-1, 2)], axis=1)[::-1])
    result = solve(widget, finish)
    np.testing.assert_allclose(result.data, ns.denoise_flow(FIELD, spacing=(2, 4), **QUICK).data)
    arrows = widget.outputs.get("flow")
    np.testing.assert_allclose(arrows.data_to_world(arrows.data[-1, 0]), (46, 100))


def test_domain_drawn_on_a_finer_image(viewer, dock, finish):
    viewer.add_image(np.moveaxis(FIELD, -1, 0), scale=(1, 4, 4))
    widget = dock(FlowWidget)
    drawn = np.zeros((80, 96), np.uint8)
    drawn[:39] = 1
    widget.inputs["domain"].refresh(viewer.layers, [viewer.add_labels(drawn)])
    fluid = np.isfinite(solve(widget, finish).data).all(axis=(1, 2))
    np.testing.assert_array_equal(fluid, np.arange(20) < 10)
    assert len(widget.outputs.get("flow").data) == 10 * 24


def test_colour_image_and_plain_image(viewer, dock, finish, rng):
    viewer.add_image(rng.integers(0, 255, (40, 40, 3), np.uint8), rgb=True)
    widget = dock(FlowWidget)
    solve(widget, finish)
    assert widget.outputs.get("denoised").rgb
    widget.source.refresh(viewer.layers, [viewer.add_image(np.ones((8, 8)))])
    widget.run()
    assert "no axis of components" in widget.status.text()


@pytest.mark.parametrize("time_weight", ["auto", 0])
def test_statistics_of_a_series(time_weight, viewer, dock, finish, qtbot, shoot):
    series = add_noise(np.array([flow.eddies((24, 32), seed, 0.6) for seed in range(4)]), 10)
    dataset = ns.Dataset(series, "TYXV", (2, 2), ("mm", "mm"), metadata={"velocity_unit": "m/s"})
    widget = dock(FlowWidget, [vectors_layer(dataset, "series")])
    widget.set_options({"time_weight": time_weight})
    cleaned, panel = solve(widget, finish).data, widget.statistics
    if time_weight == 0:
        assert not panel.isEnabled()
        with qtbot.waitSignal(widget.experiment.applied, timeout=60_000):
            widget.experiment.apply_button.click()
        cleaned = np.asarray(widget.series.data)
    panel.choice.setCurrentText("stress xy")
    qtbot.waitUntil(lambda: not panel.busy)
    for name, data in ("raw stress xy", series), ("stress xy", cleaned):
        change = data - data.mean(axis=0)
        expected = np.sum(change[..., 0] * change[..., 1], axis=0) / 3
        np.testing.assert_allclose(panel.outputs.get(name).data, expected, atol=1e-5)
    assert panel.plot.curves["result"][-1] < panel.plot.curves["input"][-1] - 0.3
    assert "(m/s)²" in panel.label.text()
    shoot(f"flow-statistics-{time_weight}")
    panel.choice.setCurrentText("mean")
    assert len(panel.outputs.get("mean").data) == 24 * 32
    panel.choice.setCurrentText("none")
    assert not list(panel.outputs)
