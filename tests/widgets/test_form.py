"""What the form shows of where its values came from, and how the docks fit a laptop."""

import numpy as np
import pytest
import tifffile

import napari_sparse as ns
from napari_sparse.methods import get_method
from napari_sparse.widgets import errands, memory
from napari_sparse.widgets.deconvolution import DeconvolutionWidget
from napari_sparse.widgets.mri import MriWidget
from napari_sparse.widgets.opening import SAMPLES
from napari_sparse.widgets.phase import PhaseWidget
from napari_sparse.widgets.segmentation import SegmentationWidget
from tests.widgets.conftest import LAPTOP
from tests.widgets.test_live import OPTICS, QUICK, STACK


def test_remembered_values_look_different_and_rounding_loses_nothing(dock):
    memory.remember("phase", {"wavelength": 0.63, "pixel_size": 9.0})
    widget = dock(PhaseWidget, [(STACK, {"scale": (3, 1 / 3, 1 / 3), "units": "µm"}, "image")])
    wavelength, pixel = (widget.form.editors[name] for name in ("wavelength", "pixel_size"))
    assert (pixel.value, widget.options()["pixel_size"]) == ("0.3333", 1 / 3)
    assert "" != wavelength.native.styleSheet() != pixel.native.styleSheet() != ""
    assert "check: Wavelength<" in widget.form.key.text()
    wavelength.value = "550 nm"
    assert float(widget.options()["wavelength"]) == 0.55
    assert wavelength.native.styleSheet() == ""
    wavelength.value = "1,064"
    widget.run()
    assert "ambiguous" in widget.status.text()


def test_a_typed_pixel_size_reaches_the_layers_and_the_file(dock, viewer, finish, tmp_path):
    widget = dock(PhaseWidget, [(STACK, {}, "image")])
    other = viewer.add_image(np.ones((9, 9)))
    assert (
        not widget.form.more.isAncestorOf(widget.axes)
        and "guessed" in widget.axes.placeholderText()
    )
    for size in 0.4, 0.5:
        widget.set_options({**OPTICS, **QUICK, "pixel_size": size})
        widget.run()
        finish(widget)
        source, result = viewer.layers[0], viewer.layers[-1]
        assert tuple(result.scale) == tuple(source.scale[1:]) == (size, size)
        assert widget.notices.outdated.text() == ""
    assert tuple(other.scale) == (1, 1)
    result.save(str(tmp_path / "a.ome.tif"))
    saved = ns.read(tmp_path / "a.ome.tif")
    assert (saved.step("X"), saved.metadata["recipe"]) == (0.5, widget.frame.result.recipe)


def test_a_file_that_napari_opened_gets_its_axes_and_optics(dock, viewer, tmp_path):
    metadata = {"na": 1.3, "wavelength": [0.45, 0.52]}
    data = np.ones((5, 2, 40, 40), "u2")
    ns.write(
        ns.Dataset(data, "ZCYX", (0.4, 0.1, 0.1), ("µm",) * 3, metadata=metadata),
        tmp_path / "a.tif",
    )
    (layer,) = viewer.open(tmp_path / "a.tif", plugin="napari")
    widget = dock(DeconvolutionWidget)
    dataset = widget.dataset()
    assert (dataset.sizes["C"], dataset.spacing, dataset.metadata["na"]) == (
        2,
        (0.4, 0.1, 0.1),
        1.3,
    )
    assert [dataset.axes[index] for index in viewer.dims.order[1:]] == [*"ZYX"]
    assert widget.form.more.isAncestorOf(widget.axes)
    viewer.layers.remove(layer)
    tifffile.imwrite(tmp_path / "plain.tif", data[:, 0], metadata=None)
    viewer.open(tmp_path / "plain.tif", plugin="napari")
    assert not widget.form.more.isAncestorOf(widget.axes)


def test_phase_and_segment_fit_a_laptop_together(dock, viewer, qtbot, shoot):
    phase, segment = dock(PhaseWidget, [(STACK, {}, "image")]), dock(SegmentationWidget)
    window = viewer.window._qt_window
    qtbot.waitUntil(lambda: window.tabifiedDockWidgets(phase.parent()) == [segment.parent()])
    assert window.minimumSizeHint().height() <= LAPTOP[1] - 40
    shoot("laptop")
    qtbot.waitUntil(lambda: segment.height() > 600)
    third = dock(DeconvolutionWidget)
    qtbot.waitUntil(lambda: third.height() > 600)
    assert (window.width(), window.height()) == LAPTOP


def test_the_sample_is_tried_in_one_click(dock, viewer, finish):
    widget = dock(MriWidget, [(np.ones((9, 9)), {}, "image")])
    widget.set_options({"max_iter": "nonsense"})
    widget.opening.sample_button.click()
    assert finish(widget).data.shape == (256, 256)
    assert "k-space" in widget.source.layer.name


@pytest.mark.parametrize("name", ["deconvolve", "mri"])
def test_the_warm_up_runs_on_a_part_of_the_sample(name, monkeypatch):
    monkeypatch.setattr(errands, "WARMED", set())
    errands.warm_up(get_method(name), SAMPLES[name][:1], cropped=name != "mri")
    assert {SAMPLES[name][0]} == errands.WARMED
