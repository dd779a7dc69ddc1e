"""Drafts, the lens, notices and comparisons, on a toy method in a real window."""

import numpy as np
import pytest

from tests.widgets.toy import AUTOMATIC, GUESS, ToyWidget

DATA = np.random.default_rng(0).random((3, 6, 40, 50), np.float32) + 1


@pytest.fixture
def widget(toy, dock):
    return dock(ToyWidget, [(DATA, {"name": "data"}, "image")])


@pytest.fixture
def solved(widget, toy, finish):
    toy.chosen.set()
    widget.run()
    finish(widget)
    return widget


def drafting(widget, qtbot):
    widget.run()
    qtbot.waitUntil(lambda: bool(widget.frame and widget.frame.draft), timeout=20_000)


def test_the_automatic_tau_arrives_later_and_the_result_does_not_depend_on_when(
    widget, toy, qtbot, finish
):
    assert not widget.tau.slider.isEnabled()
    drafting(widget, qtbot)
    assert (widget.frame.result.tau, widget.tau.number.text()) == (GUESS, "3")
    assert not widget.experiment.result_button.isEnabled()
    qtbot.waitUntil(lambda: "Choosing τ" in widget.status.text() and widget.progress.value() > 0)
    toy.chosen.set()
    late = finish(widget)
    assert (late.tau, widget.tau.number.text(), widget.tau.value) == (AUTOMATIC, "1", None)
    np.testing.assert_array_equal(late.data, toy.solve(widget.frame.source.data, {}, {}).data)


def test_a_tau_that_was_steered_on_the_draft_stays(widget, toy, qtbot, finish):
    drafting(widget, qtbot)
    widget.tau.slider.setValue(100)
    qtbot.waitUntil(lambda: widget.frame.result.tau == pytest.approx(10 * GUESS))
    assert widget.frame.draft
    toy.chosen.set()
    assert (finish(widget).tau, widget.tau.slider.value()) == (pytest.approx(10 * GUESS), 100)
    widget.tau.auto.click()
    assert (finish(widget).tau, widget.tau.slider.value()) == (AUTOMATIC, 0)


def test_without_a_draft_the_last_choices_serve_and_a_broken_one_does_no_harm(
    solved, toy, qtbot, finish, monkeypatch
):
    toy.chosen.clear()
    monkeypatch.setattr(toy, "draft", lambda *_: None)
    drafting(solved, qtbot)
    assert solved.frame.result.tau == AUTOMATIC
    monkeypatch.setattr(toy, "draft", lambda *_: toy.chosen.set() or 1 / 0)
    solved.run()
    assert finish(solved).converged


def test_on_large_data_the_view_answers_first_and_leaves_no_trace(toy, dock, qtbot, finish, rng):
    data = rng.normal(size=(1024, 1024)).astype(np.float32)
    widget = dock(ToyWidget, [(data, {}, "image")])
    toy.chosen.set()
    widget.run()
    finish(widget)
    toy.stepping.clear()
    widget.tau.slider.setValue(100)
    shown, box = widget.outputs.get("result"), widget.lens.box
    qtbot.waitUntil(lambda: shown.data[box].std() < 0.12, timeout=20_000)
    assert widget.frame.result.data[box].std() == pytest.approx(0.5, abs=0.01)
    toy.stepping.set()
    np.testing.assert_array_equal(finish(widget).data, shown.data)


def test_a_warning_stands_out_as_text_and_its_remedy_takes_one_click(solved, finish):
    assert solved.notices.warnings == ["The <b>sign</b> is wrong."]
    assert "sign" not in solved.status.text()
    level = solved.form.editors["level"].native
    assert level.isHidden()
    (remedy,) = solved.notices.remedies
    assert remedy.text() == "Set Flip to on and run"
    remedy.click()
    assert finish(solved).warnings == () and solved.notices.isHidden()
    assert not level.isHidden()


def test_a_result_says_when_it_is_outdated(solved, viewer, finish):
    notice, at = solved.notices.outdated, solved.session.job.position["T"]
    viewer.dims.set_current_step(1, 0)
    assert notice.text() == ""
    viewer.dims.set_current_step(0, 2)
    assert f"of T = {at}, not T = 2" in notice.text()
    viewer.dims.set_current_step(0, at)
    solved.set_options({"max_iter": 77})
    assert "Max. iter changed" in notice.text() and notice.isVisible()
    solved.form.reset(["max_iter"])
    assert notice.text() == ""
    viewer.layers["data"].data = DATA + 1
    assert "Image changed" in notice.text()
    solved.run()
    finish(solved)
    assert notice.text() == ""


def test_after_stop_every_enabled_control_does_something(solved):
    solved.stop_button.click()
    assert not (solved.stop_button.isEnabled() or solved.pause_button.isEnabled())
    solved.comparison.residual.click()
    frame = solved.frame
    np.testing.assert_allclose(
        solved.outputs.get("residual").data, frame.source.data - frame.result.data
    )


def test_after_stop_only_run_starts_again_and_takes_a_typed_tau(solved, finish, qtbot):
    def enter(text):
        solved.tau.number.selectAll()
        qtbot.keyClicks(solved.tau.number, text)
        solved.tau.number.editingFinished.emit()

    solved.stop_button.click()
    notice = solved.notices.outdated
    assert not (solved.tau.slider.isEnabled() or notice.text())
    enter("7")
    assert solved.session is None and "τ changed" in notice.text()
    solved.tau.auto.click()
    assert solved.session is None and not notice.text()
    enter("7")
    solved.run_button.click()
    assert (finish(solved).tau, notice.text(), solved.tau.slider.isEnabled()) == (7, "", True)


def test_before_and_after_by_key_and_side_by_side(solved, viewer, qtbot):
    solved.keep()
    data, kept, result = viewer.layers
    kept.visible = False
    assert result.colorbar.visible and viewer.canvas.overlays.scale_bar.visible
    assert viewer.canvas.overlays["napari_sparse_caption_right"].text == "result (counts)"
    (key,) = viewer.keymap.values()
    key(viewer)
    assert [each.visible for each in viewer.layers] == [True, False, False]
    solved.comparison.beside.click()
    cells = [viewer.canvas.grid.position(index, viewer.layers) for index in range(3)]
    assert cells == [(0, 0), (-1, -1), (0, 1)]
    viewer.window.remove_dock_widget(solved)
    assert (data.visible, kept.visible, result.visible) == (True, False, True)
    assert not viewer.canvas.grid.enabled and not viewer.keymap


def test_the_profile_follows_tau_and_the_sections_cut_the_stack(solved, viewer, finish, qtbot):
    panel, frame = solved.comparison, solved.frame.source.data
    solved.keep()
    panel.profile.click()
    viewer.layers["profile"].data = [(10, 0), (10, 49), (0, 0)]
    solved.tau.slider.setValue(100)
    finish(solved)
    qtbot.waitUntil(lambda: not panel._timer.isActive())
    raw, kept, live = panel.plot.curves.values()
    row = frame[viewer.dims.current_step[1], 10]
    np.testing.assert_allclose(raw, np.interp(np.linspace(0, 49, 400), range(50), row), 1e-5)
    np.testing.assert_allclose([kept, live], [raw / 2, raw / 11], atol=0.005)
    viewer.scene.camera.center = (0, 7, 9)
    panel.cuts.click()
    planes = {title: values for title, values, _ in panel.sections.planes}
    np.testing.assert_array_equal(planes["input xz"], frame[:, 7])
    np.testing.assert_array_equal(planes["result yz"], solved.frame.result.data[:, :, 9])


def test_a_large_result_is_saved_while_the_window_goes_on(solved, qtbot, tmp_path, monkeypatch):
    monkeypatch.setattr("napari_sparse.widgets.experiment._WRITTEN_AT_ONCE", 0)
    solved.experiment.save_result(tmp_path / "a.npz")
    assert solved.status.text() == "Saving a.npz…"
    qtbot.waitUntil(lambda: solved.experiment.saving is None, timeout=20_000)
    assert "Saved a.npz. It holds only T = " in solved.status.text()
