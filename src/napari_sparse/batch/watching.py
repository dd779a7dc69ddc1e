"""Processing the files of a folder as an acquisition writes them."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from napari_sparse.batch.file_job import Receipt
from napari_sparse.batch.files import Batch
from napari_sparse.batch.fingerprint import files_of
from napari_sparse.batch.grouping import is_plane, list_folder
from napari_sparse.batch.sources import Sources
from napari_sparse.batch.targets import folder_targets

_POLL_SECONDS = 0.2
# A file that has not changed for this long is tried.
_SETTLE_SECONDS = 1.0

State = tuple[tuple[int, int], ...]


class Watch:
    """Follows folders, and runs a batch on each file once it has stopped changing.

    No pause proves that a file is complete. So one that changes again is done again, whether it
    could not be read before or gave a result from the part that was there.
    """

    def __init__(
        self, batch: Batch, folders: Sequence[Path], output: Path, form: str | None
    ) -> None:
        self._batch, self._folders, self._output, self._form = batch, folders, output, form
        self._seen: dict[Path, tuple[State, float]] = {}
        self._tried: dict[Sources, list[State]] = {}
        self._written: set[Sources] = set()
        self._is_plane: dict[Path, bool] = {}
        self._last_activity = time.monotonic()

    def run(self, idle: float = math.inf) -> None:
        """Go on until nothing has happened for `idle` seconds."""
        while True:
            self.poll()
            if time.monotonic() - self._last_activity > max(idle, _SETTLE_SECONDS + _POLL_SECONDS):
                return
            self._batch.progress(0, "waiting for files")
            time.sleep(_POLL_SECONDS)

    def poll(self) -> None:
        """Look once, and process whatever is complete, in the natural order of the names."""
        for folder in self._folders:
            for group in self._settled(folder):
                states = [self._seen[path][0] for path in group]
                if self._tried.get(group) != states:
                    self._tried[group] = states
                    self._process(group, folder)
                    self._last_activity = time.monotonic()

    def _process(self, group: Sources, folder: Path) -> None:
        def report(receipt: Receipt) -> None:
            if receipt.error is None:
                self._written.add(group)
            self._batch.report(receipt)

        output = self._output / folder.resolve().name if len(self._folders) > 1 else self._output
        overwrite = self._batch.overwrite or group in self._written
        batch = replace(self._batch, report=report, overwrite=overwrite)
        batch.run(folder_targets([group], output, batch.recipe, self._form))

    def _settled(self, folder: Path) -> list[Sources]:
        """Return the jobs whose files are all at rest. Planes are taken a stack at a time."""
        step = self._batch.recipe.steps[0]
        files = list_folder(folder, step.method, self._batch.protected)
        resting = {path for path in files if self._is_resting(path)}
        z = step.options.get("z") if step.method.stacked else None
        if not isinstance(z, list | tuple):
            return [(path,) for path in files if path in resting]
        for path in resting - self._is_plane.keys():
            self._is_plane[path] = is_plane(path, self._batch.reading)
        others: list[Sources] = [
            (path,) for path in files if path in resting and not self._is_plane[path]
        ]
        # Among whole stacks, a single plane is the beginning of one.
        if len(others) == len(resting) or self._written.intersection(others):
            return others
        stacks = zip(*[iter(files)] * len(z), strict=False)
        return [stack for stack in stacks if resting.issuperset(stack)]

    def _is_resting(self, path: Path) -> bool:
        try:
            stats = [file.stat() for file in files_of([path])]
        except (OSError, ValueError):
            return False
        state, now = tuple((each.st_size, each.st_mtime_ns) for each in stats), time.monotonic()
        if path not in self._seen or self._seen[path][0] != state:
            self._seen[path], self._last_activity = (state, now), now
            self._is_plane.pop(path, None)
        return any(size for size, _ in state) and now - self._seen[path][1] >= _SETTLE_SECONDS
