"""Lets a driver follow and interrupt long work without a callback in every signature."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Watcher = Callable[[str | None], None]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


class Cancelled(Exception):
    """Raised by a watcher to unwind the work that it watches."""


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Call `watcher` at each checkpoint that this thread passes. It may raise `Cancelled`."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def checkpoint(status: str | None = None) -> None:
    """Offer the driver a chance to cancel, and tell it what is going on, as in "Choosing τ"."""
    if watcher := _watcher.get():
        watcher(status)
