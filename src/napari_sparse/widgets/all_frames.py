"""A batch on all frames of a layer, on a worker thread, and the layer that shows its result."""

import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from napari.qt.threading import FunctionWorker

from napari_sparse.batch.driver import apply
from napari_sparse.batch.job import Outcome
from napari_sparse.batch.workers import Threads
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import Cancelled
from napari_sparse.io.layers import vectors_layer
from napari_sparse.io.recipes import Step
from napari_sparse.widgets.layers import Anchor, own_metadata
from napari_sparse.widgets.outputs import Outputs, View, image_view

# A larger result stays on disk, and napari reads the frame under its sliders.
_IN_MEMORY_BYTES = 256 * 2**20
_CONTRAST_FRAMES = 5


class AllFrames:
    """One step on a whole dataset. The worker's thread writes the attributes, and the GUI's reads.

    Attributes
    ----------
    cancellation
        Set it to end the work within one step of the solver.
    fraction, status, ended
        How far the work has come.
    """

    def __init__(
        self,
        dataset: Dataset,
        step: Step,
        anchor: Anchor,
        sliders: Mapping[str, int],
        name: str,
        colormap: str,
    ) -> None:
        self._dataset, self._step, self._anchor = dataset, step, anchor
        self._sliders = sliders
        self._name, self._colormap = f"{name} (all frames)", colormap
        self.cancellation = threading.Event()
        self.fraction, self.status, self.ended = 0.0, "", False
        self._error: Exception = Cancelled()
        self._result: tuple[Outcome, View] | None = None

    def start(self) -> None:
        """Begin on one of napari's workers."""
        _Worker(self).start()

    def work(self, worker: Any) -> None:
        """Solve all frames and prepare their view. Never raises."""

        def progress(fraction: float, status: str) -> None:
            if self.cancellation.is_set() or worker.abort_requested:
                raise Cancelled
            self.fraction, self.status = fraction, status

        try:
            with Threads() as workers:
                outcome = apply(self._dataset, self._step, workers, progress)
            self._result = outcome, self._view(outcome.dataset)
        except Exception as error:
            # Its traceback would keep the frames under way in memory.
            self._error = error.with_traceback(None)
        self.ended = True

    def show(self, viewer: Any) -> str:
        """Add the result as a layer and return a status line, or raise what ended the work."""
        if self._result is None:
            raise self._error
        outcome, view = self._result
        outputs = Outputs(viewer)
        outputs.show([view], self._in_sight(view), outcome.dataset.metadata["recipe"], final=True)
        layer = outputs.get(view.name)
        if outcome.table is not None:
            layer.metadata["table"] = outcome.table
        if view.kind == "vectors" or outcome.dataset.data.dtype.kind == "c":
            # The layer shows only some of the arrows, or only the magnitude.
            own_metadata(layer)["dataset"] = outcome.dataset
        return " ".join(["All frames are done.", *outcome.notes])

    def _in_sight(self, view: View) -> Anchor:
        """Put a result under the slider of an axis that it lacks, as phase lacks the stack's z."""
        anchor = self._anchor
        steps = [0 if axis in view.axes else self._sliders.get(axis, 0) for axis in anchor.axes]
        return replace(anchor, translate=tuple(anchor.translate + np.multiply(steps, anchor.scale)))

    def _view(self, result: Dataset) -> View:
        kind, data = self._step.method.output, result.data
        if kind == "vectors":
            vectors, style, _ = vectors_layer(result, f"{self._anchor.name} {self._name}")
            return View(self._name, vectors, result.axes.removesuffix("V"), kind, style)
        data = abs(data) if data.dtype.kind == "c" else data
        if data.nbytes <= _IN_MEMORY_BYTES:
            data = np.asarray(data)
        if kind == "labels":
            return View(self._name, data, result.axes, kind)
        planes = np.linspace(0, np.prod(data.shape[:-2]) - 1, _CONTRAST_FRAMES).astype(int)
        sample = np.array([data[np.unravel_index(plane, data.shape[:-2])] for plane in planes])
        view = image_view(self._name, sample, result.axes, colormap=self._colormap)
        return replace(view, data=data)


class _Worker(FunctionWorker):
    """napari's worker, which holds the work only while it runs, since napari keeps workers."""

    def __init__(self, work: AllFrames) -> None:
        super().__init__(lambda: None)
        self._works = [work]

    def work(self) -> None:
        """Do the work."""
        self._works.pop().work(self)
