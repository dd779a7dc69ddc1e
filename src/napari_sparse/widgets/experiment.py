"""The panel that takes a widget from one frame to an experiment: all frames, files and recipes."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QProgressBar

from napari_sparse.core.dataset import Dataset
from napari_sparse.io.report import REPORT_SUFFIX, write_report
from napari_sparse.io.steps import Step
from napari_sparse.io.writing import SUFFIXES, write
from napari_sparse.widgets.all_frames import AllFrames, Look
from napari_sparse.widgets.calibration import typed_steps
from napari_sparse.widgets.control import Premises
from napari_sparse.widgets.controls import button, compact, lay_out
from napari_sparse.widgets.dialogs import ask_for_path
from napari_sparse.widgets.errands import Errand
from napari_sparse.widgets.layers import ALL_FRAMES, Anchor, current_position, own_metadata
from napari_sparse.widgets.lifetime import Worker
from napari_sparse.widgets.recipe_buttons import RecipeButtons
from napari_sparse.widgets.running import RunningWidget

_POLL_MILLISECONDS = 100
_APPLY = "Apply to all frames"
# A larger result is written on a worker, so that the window stays alive.
_WRITTEN_AT_ONCE = 2**25
_IMAGE_FILES = "OME-TIFF (*.tif *.tiff);;OME-Zarr (*.zarr);;NumPy (*.npz *.npy)"
_FLOW_FILES = "NumPy (*.npz *.npy);;Table (*.csv);;VTK (*.vti);;OME-TIFF (*.tif)"


class ExperimentPanel(RecipeButtons):
    """Save result, Save report, the recipe's buttons and Apply to all frames."""

    applied = Signal()
    """The work on all frames has ended, for whatever reason."""

    def __init__(self, widget: RunningWidget) -> None:
        super().__init__(widget)
        self._work: AllFrames | None = None
        self._show_work: Callable[[], str] = str
        self.saving: Errand | None = None
        self._timer = QTimer(self, interval=_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        help = "Save the newest result whole, with its calibration, recipe and warnings."
        self.result_button = button("Save result", help, self._ask_for_result)
        help = "Save one page on the last Run: pictures, optics, choices, warnings and methods."
        self.report_button = button("Save report", help, self._ask_for_report)
        help = "Solve every time point, channel and position, with the choices that you have seen."
        self.apply_button = button(_APPLY, help, self._toggle)
        self.progress = QProgressBar(toolTip="How much of all frames is done.")
        saving = compact(self.result_button, self.report_button, self.save_button)
        lay_out(
            self, saving, compact(self.load_button, self.apply_button), self.chain, self.progress
        )
        self.chain.hide()
        self.progress.hide()

    @property
    def busy(self) -> bool:
        """Whether all frames are being solved."""
        return self._work is not None

    @property
    def layers(self) -> list[Any]:
        """The layers of the result of all frames, while that is the newest result."""
        return [] if self._widget.series is None else self._widget.result_layers()

    def show_buttons(self) -> None:
        """Enable the buttons that have something to work on."""
        widget, frame = self._widget, self._widget.frame
        solved = bool(frame and frame.result and not frame.draft)
        self.result_button.setEnabled((solved or widget.series is not None) and not self.saving)
        self.report_button.setEnabled(solved)
        self.apply_button.setEnabled(self.busy or widget.source.layer is not None)

    def save_result(self, path: str | os.PathLike[str]) -> None:
        """Write the newest result, in place of any file that is there."""

        def start() -> str:
            dataset = self._with_earlier_steps(self._widget.result_dataset())
            action = partial(_written, dataset, path, self._extent())
            if dataset.data.nbytes <= _WRITTEN_AT_ONCE:
                return action()
            self.saving = Errand(action)
            Worker(self.saving).start()
            self._show_state()
            return f"Saving {Path(path).name}…"

        self._widget.attempt(start)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write the report on the frame that was last run, in place of any file that is there."""

        def save() -> str:
            frame = self._widget.frame
            if frame is None or frame.result is None or frame.draft:
                raise ValueError("There is no result yet. Press Run, and wait for the choices.")
            output = frame.output if self._widget.series else self._widget.result_dataset()
            write_report(path, frame.source, output, frame.result, overwrite=True)
            return f"Saved {Path(path).name}.{self._caveat()}"

        self._widget.attempt(save)

    def apply(self) -> None:
        """Start on all frames of the input, without the region.

        The choices of series scope that are on screen hold for all frames of their channel.
        """

        def start() -> str:
            widget = self._widget
            widget.form.check()
            dataset, layer, premises = widget.dataset(), widget.grid_layer(), widget.premises()
            options, chosen = widget.options(), widget.control.seen(premises)
            if widget.tau.value is not None and widget.tau.relative and chosen:
                # A τ that was steered on one channel is not meant for the others.
                steered = (*widget.control.chosen, "tau")
                options = {k: v for k, v in options.items() if k not in steered}
            if widget.tau.value is not None and (channel := widget.control.channel) in chosen:
                chosen[channel] = {**chosen[channel], "tau": widget.tau.value}
            shown = dataset.at(dict.fromkeys(widget.joined_axis, 0))
            anchor = Anchor.of(layer, shown.axes[: layer.ndim], {})
            sliders = current_position(widget.viewer, layer, shown, "YXSV")
            step = Step(widget.method, options, widget.input_arrays())
            self._work = work = AllFrames(
                dataset.at(widget.padding()), step, chosen, self._look(anchor)
            )
            self._show_work = partial(self._show_result, work, anchor, sliders, premises)
            widget.links.cancels["all frames"] = work.cancellation.set
            Worker(work).start()
            self._show_state()
            return f"Solving all frames{', with the choices on screen' * bool(chosen)}…"

        if not self.busy:
            self._widget.attempt(start)

    def shutdown(self) -> None:
        """Cancel the work on all frames, if there is any. This is safe once Qt's side is gone."""
        if self._work is not None:
            self._work.cancellation.set()
        self._work, self._show_work = None, str

    def _look(self, anchor: Anchor) -> Look:
        widget = self._widget
        layers = [(anchor.name, widget.colormap)]
        if widget.channel.count():
            own = None if widget.colormap == "gray" else widget.colormap
            layers = [(each.name, own or each.colormap) for each in widget.source.layers]
        return Look(widget.output_name, widget.output_unit, layers)

    def _show_result(
        self, work: AllFrames, anchor: Anchor, sliders: dict[str, int], premises: Premises
    ) -> str:
        widget, outcome = self._widget, work.outcome()
        steps = typed_steps(work.dataset, outcome.dataset) if widget.has_region else {}
        layers = work.show(widget.viewer, widget.calibrate(anchor, steps), sliders)
        widget.show_series(outcome.dataset, layers, premises)
        notes = [each for each in outcome.notes if each not in widget.notices.warnings]
        return " ".join(["All frames are done.", *widget.status_notes(notes)])

    def _with_earlier_steps(self, dataset: Dataset) -> Dataset:
        recipe, earlier = dataset.metadata["recipe"], []
        # A result is worth saving even if its input's recipe cannot be read.
        with suppress(ValueError):
            earlier = [step.to_dict() for step in self._earlier_steps()]
        whole = {**recipe, "steps": [*earlier, *recipe["steps"]]}
        return replace(dataset, metadata={**dataset.metadata, "recipe": whole})

    def _caveat(self) -> str:
        widget = self._widget
        if widget.notices.outdated.text():
            return " It is outdated: it has the settings of its run, not those of the form."
        result = widget.frame.result if widget.frame and widget.series is None else None
        unfinished = result and result.prior and not result.converged
        return " The solver had not converged." if unfinished else ""

    def _extent(self) -> str:
        """Say so if the result is only a part of the input, or is not to be relied on."""
        shown = self._widget.control.shown
        parts = [f"{axis} = {at}" for axis, at in shown.position.items()] if shown else []
        parts += ["the region"] * bool(shown and shown.region and self._widget.series is None)
        only = f" It holds only {', '.join(parts)}: use {_APPLY} for the whole." if parts else ""
        return only + self._caveat()

    def _toggle(self) -> None:
        if self.busy:
            self._end()
            self._widget.say("Cancelled.")
        else:
            self.apply()

    def _poll(self) -> None:
        if self.saving and self.saving.ended:
            self._widget.say(self.saving.message, error=self.saving.failed)
            self.saving = None
        if (work := self._work) is None:
            self._show_state()
            return
        self.progress.setValue(int(100 * work.fraction))
        self.progress.setFormat(work.status)
        if work.ended:
            self._widget.attempt(self._show_work)
            self._end()

    def _end(self) -> None:
        self.shutdown()
        self._show_state()
        self.applied.emit()

    def _show_state(self) -> None:
        self.apply_button.setText("Cancel" if self.busy else _APPLY)
        self.progress.reset()
        self.progress.setVisible(self.busy)
        (self._timer.start if self.busy or self.saving else self._timer.stop)()
        self._widget.show_buttons()

    def _suggested(self, ending: str) -> str:
        """Return a name for a file, beside the input's own."""
        layers, source = self._widget.result_layers(), self._widget.source.layer
        noted = own_metadata(source) if source is not None else {}
        name = f"{noted['title']} {self._widget.output_name}" if len(layers) > 1 else ""
        name = name or (layers[0].name.removesuffix(ALL_FRAMES) if layers else "result")
        folder = Path(noted.get("metadata", {}).get("source", "")).parent
        return str(folder / "".join("_" if c in '\\/:*?"<>| ' else c for c in name)) + ending

    def _ask_for_result(self) -> None:
        flow = self._widget.method.output == "vectors"
        suffix, kinds = (".npz", _FLOW_FILES) if flow else (".ome.tif", _IMAGE_FILES)
        name, suffixes = self._suggested(suffix), (suffix, *SUFFIXES)
        if path := ask_for_path(self._widget, "Save result", name, kinds, suffixes):
            self.save_result(path)

    def _ask_for_report(self) -> None:
        name, kinds = self._suggested(REPORT_SUFFIX), "Web page (*.html)"
        if path := ask_for_path(self._widget, "Save report", name, kinds, (REPORT_SUFFIX,)):
            self.save_report(path)


def _written(dataset: Dataset, path: str | os.PathLike[str], remark: str) -> str:
    write(dataset, path, overwrite=True)
    return f"Saved {Path(path).name}.{remark}"
