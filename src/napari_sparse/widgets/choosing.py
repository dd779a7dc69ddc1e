"""A method's automatic choices, made on a thread of their own while a draft is steered."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from napari_sparse.core.watch import Cancelled, Watcher, checkpoint, watching
from napari_sparse.solvers.run import Run

_POLL_SECONDS = 0.01
# The hold is limited, since the thread may stand at a checkpoint with a lock that the draft needs.
_LONGEST_HOLD = 0.5


@contextmanager
def optional() -> Iterator[None]:
    """Go on if a draft fails: the automatic choices alone say what is wrong with the input."""
    try:
        yield
    except Cancelled:
        raise
    except Exception:
        logging.getLogger(__name__).info("The draft failed", exc_info=True)


class Chooser:
    """Calls `start` on a new thread, and `watch` at its checkpoints."""

    def __init__(self, start: Callable[[], Run], watch: Watcher) -> None:
        self._outcome: list[Run | Exception] = []
        self._free = threading.Event()
        self._free.set()
        self._release = 0.0
        self._thread = threading.Thread(
            target=self._work, args=(start, watch), name="napari-sparse-choices"
        )
        self._thread.start()

    def wait(self, seconds: float | None = _POLL_SECONDS) -> bool:
        """Wait for the thread, at most `seconds`, and return whether it has ended."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def result(self) -> Run:
        """Wait for the run and hand it over, or raise what `start` raised."""
        while not self.wait():
            checkpoint()
        if isinstance(self._outcome[0], Exception):
            raise self._outcome.pop()  # type: ignore[misc]
        return self._outcome.pop()  # type: ignore[return-value]

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep the thread at its checkpoints, so that what the user waits for has the cores."""
        self._release = time.monotonic() + _LONGEST_HOLD
        self._free.clear()
        try:
            yield
        finally:
            self._free.set()

    def _work(self, start: Callable[[], Run], watch: Watcher) -> None:
        def yielding(status: str | None) -> None:
            self._free.wait(self._release - time.monotonic())
            watch(status)

        try:
            with watching(yielding):
                self._outcome.append(start())
        except Exception as error:
            self._outcome.append(error)
