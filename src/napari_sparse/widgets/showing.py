"""The part of every widget that puts frames into layers, and says when they are outdated."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from napari.layers import Image
from qtpy.QtCore import Signal

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.channel_layers import of_channel
from napari_sparse.io.hints import GUESSED
from napari_sparse.methods.base import Result
from napari_sparse.widgets.calibration import rescale, typed_steps
from napari_sparse.widgets.control import Control, Premises
from napari_sparse.widgets.controls import RED
from napari_sparse.widgets.jobs import Frame, Job, explain
from napari_sparse.widgets.layers import Anchor, own_metadata
from napari_sparse.widgets.legend import show_legend
from napari_sparse.widgets.lens import Lens, box_for
from napari_sparse.widgets.lifetime import Links, work_on
from napari_sparse.widgets.notices import Notices, StatusBox
from napari_sparse.widgets.outputs import Outputs, View, image_view, residual_view
from napari_sparse.widgets.source import SourceWidget

_UNFINISHED = (
    "This result was taken from a run that had not finished, and was not checked. "
    "Let the run come to its end."
)


class ShowingWidget(SourceWidget):
    """Shows a method's frames as layers, with their status line, warnings and legend."""

    output_name: ClassVar[str] = "result"
    """The name of the main view."""
    output_unit: ClassVar[str] = ""
    """The unit of the main view's values."""
    colormap: ClassVar[str] = "gray"

    painted = Signal()
    """A new `frame` is in the layers."""

    def __init__(self, viewer: Any) -> None:
        super().__init__(viewer)
        self.control, self.links = Control(), Links()
        self.lens: Lens | None = None
        self.outputs = Outputs(viewer)
        self.anchor: Anchor | None = None
        self.notices, self.status_box = Notices(), StatusBox()
        self.status = self.status_box.label
        self.shows_residual = self.calibrating = False
        self.series: Dataset | None = None
        """The result of all frames, while it is newer than `frame`."""
        self._series_layers: list[weakref.ref[Any]] = []
        self._sizes: Mapping[str, int] = {}
        self._position: Mapping[str, int] = {}
        self._coming: tuple[Mapping[str, int], Mapping[str, int]] = {}, {}
        self._look: dict[str, Any] = {}
        self._painted_at: Anchor | None = None

    @property
    def frame(self) -> Frame | None:
        """The iterate on screen."""
        return self.control.frame

    @frame.setter
    def frame(self, frame: Frame | None) -> None:
        self.control.frame = frame

    def views(self, frame: Frame) -> list[View]:
        """Return what to show of a frame. This runs on the worker's thread: touch no widget."""
        output = frame.output
        return [image_view(self.output_name, output.data, output.axes, colormap=self.colormap)]

    def summary(self, result: Result, state: str) -> str:
        """Return the status line of a result; `state` is a word such as "Converged"."""
        steps = f"{result.iterations} step{'s' * (result.iterations != 1)}"
        return " ".join([f"{state}: {result.prior}, {steps}.", *self.status_notes(result.notes)])

    def status_notes(self, notes: Sequence[str]) -> Sequence[str]:
        """Return what the status line says of a result's notes."""
        return notes

    def say(self, text: str, *, error: bool = False) -> None:
        """Write to the status line."""
        self.status.setText(text)
        style = f"color: {RED}" if error else ""
        if style != self.status.styleSheet():
            self.status.setStyleSheet(style)

    def attempt(self, action: Callable[[], str]) -> None:
        """Do what a button asks for, and say the sentence that it returns, or why it failed."""
        try:
            self.say(action())
        except Exception as error:
            self.say(explain(error), error=True)

    def result_layers(self) -> list[Any]:
        """Return the main layers of the newest result: one, or for all frames one per channel."""
        if self.series is not None:
            return [layer for each in self._series_layers if (layer := each()) is not None]
        main = self.outputs.get(self.output_name)
        return list(self.outputs)[:1] if main is None else [main]

    def result_recipe(self) -> dict[str, Any] | None:
        """Return the newest result's recipe, if any, with the display options as they now stand."""
        if self.series is not None:
            recipe = self.series.metadata["recipe"]
        elif self.frame and self.frame.result and not self.frame.draft:
            recipe = self.frame.result.recipe
        else:
            return None
        (step,), entered = recipe["steps"], self.form.values()
        settings = dict(step["settings"])
        if shown := {name: entered.get(name) for name in self.display_options}:
            settings |= self.method.settings.create(settings | shown).model_dump(include={*shown})
        return {**recipe, "steps": [{**step, "settings": settings}]}

    def result_dataset(self) -> Dataset:
        """Return the newest result as it is saved. Labels are taken from their layer, as edited."""
        dataset, frame = self.series, self.frame
        if dataset is None:
            if frame is None or (recipe := self.result_recipe()) is None:
                raise ValueError("There is no result yet. Press Run, and wait for the choices.")
            dataset = replace(frame.output, metadata={**self._metadata(frame), "recipe": recipe})
        shown = self.result_layers()
        if self.method.output == "labels" and len(shown) == 1:
            return replace(dataset, data=shown[0].data.reshape(dataset.data.shape))
        return dataset

    def show_series(self, dataset: Dataset, layers: Sequence[Any], premises: Premises) -> None:
        """Make the result of all frames, which `layers` show, the newest."""
        self.series, self._series_layers = dataset, [weakref.ref(each) for each in layers]
        self.control.shown = premises
        self.notices.set_warnings(dataset.metadata.get("warnings", ()))
        self.check_outdated()

    def calibrate(self, anchor: Anchor, steps: Mapping[str, float]) -> Anchor:
        """Give the input, and what lies on it, typed steps in µm; return its new place."""
        if not steps or self.method.output == "vectors":
            return anchor
        aligned = [each.name for each in self.method.inputs if each.aligned]
        images = [self.source.layers, *(self.inputs[name].layers for name in aligned)]
        moved = [
            layer
            for layer in self.viewer.layers
            if not isinstance(layer, Image)
            or any(layer in each for each in images)
            or ("output" in own_metadata(layer) and layer.name.startswith(anchor.name))
        ]
        self.calibrating = True
        try:
            rescale(moved, anchor, steps)
        finally:
            self.calibrating = False
        self.viewer.fit_to_view()
        return anchor.calibrated(steps)

    def check_outdated(self) -> None:
        """Say whether the result on screen still fits the form and the sliders."""
        control, sentence = self.control, ""
        if control.shown is not None and self.result_layers() and not control.pending:
            sentence = self._outdated_by(self.premises(self._sliders(control.shown.position)))
            # What is about to be replaced needs no notice.
            if control.session and control.choosing and control.begun is not control.shown:
                sentence = ""
        self.notices.set_outdated(sentence)
        for layer in *self.outputs, *self.result_layers():
            own_metadata(layer)["outdated"] = bool(sentence)
        show_legend(self.viewer)

    def aim_lens(self) -> None:
        """Prepare a small run on what is in view, if the whole is large."""
        session, frame, dims = self.control.session, self.frame, self.viewer.dims
        layer = self.outputs.get(self.output_name)
        if not (session and frame and self.has_region and self.method.output == "image"):
            return
        current = self.control.shown is self.control.begun
        if layer is None or not current or dims.displayed != (dims.ndim - 2, dims.ndim - 1):
            return
        box = box_for(frame, layer.corner_pixels[:, -2:])
        if box and not (self.lens and (self.lens.box, self.lens.draft) == (box, frame.draft)):
            self._drop_lens()
            self.lens = Lens(session.job, frame, box)
            self.links.cancels["lens"] = self.lens.session.cancel
            work_on(self.lens.session)

    def _outdated_by(self, now: Premises) -> str:
        return self.control.shown.outdated_by(now) if self.control.shown else ""

    def _drop_lens(self) -> None:
        lens, self.lens = self.lens, None
        self.links.cancels.pop("lens", lambda: None)()
        if lens and lens.patch is not None and self.frame:
            self.outputs.patch(self.output_name, lens.box, self.frame.output.data[(..., *lens.box)])

    def _sliders(self, position: Mapping[str, int]) -> dict[str, int]:
        """Return where the sliders stand now, for a result that was made at `position`."""
        if self._painted_at is None or self.follow.isChecked():
            return {}
        moved = self._painted_at.moved(self.viewer.dims.point, list(position))
        return {
            a: min(max(position[a] + by, 0), self._sizes.get(a, 1) - 1) for a, by in moved.items()
        }

    def _prepare(self, job: Job, anchor: Anchor) -> None:
        """Note what the frames of a new job will need."""
        self.anchor, self._coming = anchor, (job.dataset.sizes, job.position)
        layer = self.input_layer()
        one_channel = "channel" in own_metadata(layer)
        self._look = {"colormap": layer.colormap} if one_channel and self.colormap == "gray" else {}

    def _render(self, frame: Frame) -> list[View]:
        """Return the subclass's views and the residual's. This runs on the worker's thread."""
        views = [
            replace(each, unit=each.unit or self.output_unit, style={**each.style, **self._look})
            if each.name == self.output_name and each.kind == "image"
            else each
            for each in self.views(frame)
        ]
        if self.shows_residual and frame.result and self.anchor:
            residual = frame.result.extras.get("residual")
            views += filter(
                None, [residual_view(frame.source, frame.output, residual, self.anchor)]
            )
        return views

    def _metadata(self, frame: Frame) -> Mapping[str, Any]:
        metadata = {k: v for k, v in frame.output.metadata.items() if k != GUESSED}
        if not frame.checked:
            metadata["warnings"] = [*metadata.get("warnings", ()), _UNFINISHED]
        if "C" in self._position:
            return of_channel(metadata, self._position["C"], self._sizes["C"])
        return metadata

    def _show(self, frame: Frame, views: Sequence[View], *, final: bool) -> None:
        assert self.anchor is not None
        if self.anchor is not self._painted_at:
            steps = typed_steps(frame.source, frame.output) if self.has_region else {}
            self.anchor = self._painted_at = self.calibrate(self.anchor, steps)
            self._sizes, self._position = self._coming
            self.notices.set_warnings(())
        result, self.series = frame.result, None
        recipe = result.recipe if result else None
        self.outputs.show(views, self.anchor, recipe, final=final, metadata=self._metadata(frame))
        # A passing iterate lacks the checks' warnings, so the last ones stay.
        if result and not frame.draft and (frame.checked or not self.notices.warnings):
            warnings = frame.output.metadata.get("warnings", ())
            self.notices.set_warnings(warnings, result.extras.get("remedies"))
