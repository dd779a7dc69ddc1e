"""A batch on all frames of a layer, on a worker thread, and the layers that show its result."""

import threading
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_sparse.batch.driver import apply
from napari_sparse.batch.job import Outcome
from napari_sparse.batch.workers import Threads
from napari_sparse.core.dataset import Dataset
from napari_sparse.core.watch import Cancelled
from napari_sparse.io.channel_layers import of_channel
from napari_sparse.io.layers import vectors_layer
from napari_sparse.io.steps import Step
from napari_sparse.methods.base import Values
from napari_sparse.widgets.layers import ALL_FRAMES, Anchor, own_metadata
from napari_sparse.widgets.outputs import Outputs, View, image_view

# A larger result stays on disk, and napari reads the frame under its sliders.
_IN_MEMORY_BYTES = 256 * 2**20
_CONTRAST_FRAMES = 5


@dataclass(frozen=True)
class Look:
    """How the result is shown: the view's name and unit, and each layer's input and colour map.

    With several `layers`, each channel of the result gets its own.
    """

    name: str
    unit: str
    layers: Sequence[tuple[str, Any]]


class AllFrames:
    """One step on a whole dataset. The worker's thread writes the attributes, and the GUI's reads.

    Attributes
    ----------
    chosen
        The choices that the user has seen, by channel. They hold for all of its frames.
    cancellation
        Set it to end the work within one step of the solver.
    fraction, status, ended
        How far the work has come.
    """

    def __init__(
        self, dataset: Dataset, step: Step, chosen: Mapping[int, Values], look: Look
    ) -> None:
        self.dataset, self.chosen, self._step, self._look = dataset, chosen, step, look
        self.cancellation = threading.Event()
        self.fraction, self.status, self.ended = 0.0, "", False
        self._error: Exception = Cancelled()
        self._result: tuple[Outcome, list[tuple[Dataset, View]]] | None = None

    def work(self, aborted: Callable[[], bool]) -> None:
        """Solve all frames and prepare their views. Never raises."""

        def progress(fraction: float, status: str) -> None:
            if self.cancellation.is_set() or aborted():
                raise Cancelled
            self.fraction, self.status = fraction, status

        try:
            with Threads() as workers:
                outcome = apply(self.dataset, self._step, workers, progress, chosen=self.chosen)
            result = outcome.dataset
            if result.data.nbytes <= _IN_MEMORY_BYTES:
                outcome = replace(outcome, dataset=replace(result, data=np.asarray(result.data)))
            parts = self._channels(outcome.dataset)
            self._result = outcome, [(each, self._view(each, i)) for i, each in enumerate(parts)]
        except Exception as error:
            # Its traceback would keep the frames under way in memory.
            self._error = error.with_traceback(None)
        self.ended = True

    def outcome(self) -> Outcome:
        """Return the result, or raise what ended the work."""
        if self._result is None:
            raise self._error
        return self._result[0]

    def show(self, viewer: Any, anchor: Anchor, sliders: Mapping[str, int]) -> list[Any]:
        """Add the result's layers, and return them."""
        outcome, layers = self.outcome(), []
        assert self._result is not None
        parts, title = self._result[1], f"{anchor.name} {self._look.name}"
        group = {"joined": outcome.dataset.axes, "title": title, "group": uuid.uuid4().hex}
        for index, (dataset, view) in enumerate(parts):
            outputs, metadata = Outputs(viewer, copies=False), dataset.metadata
            place = replace(_in_sight(anchor, view, sliders), name=self._look.layers[index][0])
            outputs.show([view], place, metadata["recipe"], final=True, metadata=metadata)
            layers.append(layer := outputs.get(view.name))
            if outcome.table is not None:
                layer.metadata["table"] = outcome.table
            if len(parts) > 1:
                own_metadata(layer).update(group, channel=index)
            if view.kind == "vectors" or dataset.data.dtype.kind == "c":
                # The layer shows only some of the arrows, or only the magnitude.
                own_metadata(layer)["dataset"] = dataset
        return layers

    def _channels(self, result: Dataset) -> list[Dataset]:
        if (count := len(self._look.layers)) == 1 or result.sizes.get("C") != count:
            return [result]
        return [
            replace(result.at({"C": index}), metadata=of_channel(result.metadata, index, count))
            for index in range(count)
        ]

    def _view(self, result: Dataset, index: int) -> View:
        kind, data, look = self._step.method.output, result.data, self._look
        source, colormap = look.layers[index]
        name = look.name + ALL_FRAMES
        if kind == "vectors":
            vectors, style, _ = vectors_layer(result, f"{source} {name}")
            return View(name, vectors, result.axes.removesuffix("V"), kind, style)
        if kind == "labels":
            return View(name, data, result.axes, kind)
        data = abs(data) if data.dtype.kind == "c" else data
        planes = np.linspace(0, np.prod(data.shape[:-2]) - 1, _CONTRAST_FRAMES).astype(int)
        sample = np.array([data[np.unravel_index(plane, data.shape[:-2])] for plane in planes])
        # The lowest channel covers the input, and the others add their colours to it.
        style = {"colormap": colormap, "blending": "additive" if index else "translucent"}
        return replace(image_view(name, sample, result.axes, look.unit, **style), data=data)


def _in_sight(anchor: Anchor, view: View, sliders: Mapping[str, int]) -> Anchor:
    """Put a result under the slider of an axis that it lacks, as phase lacks the stack's z."""
    steps = [0 if axis in view.axes else sliders.get(axis, 0) for axis in anchor.axes]
    return replace(anchor, translate=tuple(anchor.translate + np.multiply(steps, anchor.scale)))
