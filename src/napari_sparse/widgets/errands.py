"""Work beside a run: saving, training, or compiling a method's kernels early. Free of Qt."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from napari_sparse.core.threads import limit_threads
from napari_sparse.core.watch import Cancelled, checkpoint, watching
from napari_sparse.io.layers import LayerData, layer_dataset
from napari_sparse.io.record import RECORD_KEY
from napari_sparse.methods.base import Method
from napari_sparse.widgets.jobs import Job, explain

WARMED: set[str] = set()
"""The samples on which the kernels have been compiled in this process."""

_WARM_UP_SIDE = 64


class Errand:
    """A function for a worker. The GUI thread reads `ended`, and then `message` and `failed`."""

    def __init__(self, action: Callable[[], str]) -> None:
        self._actions = [action]
        self._cancelled = threading.Event()
        self.ended = self.failed = False
        self.message = ""

    def cancel(self) -> None:
        """End the work at its next checkpoint."""
        self._cancelled.set()

    def work(self, aborted: Callable[[], bool]) -> None:
        """Call the function. Never raises."""

        def watch(status: str | None) -> None:
            if self._cancelled.is_set() or aborted():
                raise Cancelled

        try:
            with suppress(Cancelled), watching(watch):
                self.message = self._actions.pop()()
        except Exception as error:
            self.message, self.failed = explain(error), True
        self.ended = True


def sample_layers(name: str) -> list[LayerData]:
    """Return the layers of a sample that is named as MODULE:FUNCTION of `napari_sparse.samples`."""
    module, _, function = name.partition(":")
    return getattr(import_module(f"napari_sparse.samples.{module}"), function)()


def warm_up(method: Method[Any], samples: Sequence[str], *, cropped: bool) -> str:
    """Take two steps on each sample, or on its middle, so that the kernels are compiled."""
    with limit_threads(1):
        for name in samples:
            if name not in WARMED:
                checkpoint()
                job = _job_of(method, sample_layers(name))
                middle = {
                    axis: slice(max(size - _WARM_UP_SIDE, 0) // 2, (size + _WARM_UP_SIDE) // 2)
                    for axis, size in job.dataset.sizes.items()
                    if axis in "YX"
                }
                _exercise(job.cropped(middle) if cropped else job)
                WARMED.add(name)
    return ""


def _job_of(method: Method[Any], layers: list[LayerData]) -> Job:
    data, arguments, _ = layers[0]
    noted = arguments.get("metadata", {}).get(RECORD_KEY, {})
    dataset = noted.get("dataset") or layer_dataset(data, arguments)
    by_name = {each["name"]: array for array, each, _ in layers}
    inputs = {name: by_name[layer] for name, layer in noted.get("inputs", {}).items()}
    options = noted.get("options", {})
    position = next(dataset.positions(method.frame_axes(dataset, options, inputs)))
    return Job(method, dataset, position, options, inputs)


def _exercise(job: Job) -> None:
    frame, settings, inputs = job.method.prepare(job.dataset, job.position, job.options, job.inputs)
    for begin in job.method.draft, job.method.start:
        if (run := begin(frame.data, settings, inputs)) is not None:
            run.solve(2)
    job.method.result(run, settings)  # type: ignore[arg-type]
