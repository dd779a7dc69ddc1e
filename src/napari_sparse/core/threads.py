"""One thread pool, on which serial kernels run over slabs of an array.

numba's own ``parallel=True`` is avoided: its fallback threading layer aborts the process when two
threads enter it, and napari calls such kernels too.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

T = TypeVar("T")

# Below this many elements, handing work to another thread costs more than it saves.
_ELEMENTS_PER_THREAD = 60_000
# Kernels in explicit vectors take this many floats in the time of one such element.
FLOATS_PER_ELEMENT = 8

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@cache
def cores() -> int:
    """Return the number of usable cores, or ``NAPARI_SPARSE_THREADS`` where that is set."""
    if setting := os.environ.get("NAPARI_SPARSE_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"NAPARI_SPARSE_THREADS must be 1 or more, not {setting!r}.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Cap the threads of the calling thread's solvers, as when frames already run in parallel."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def workers(size: int) -> int:
    """Return how many threads pay off on an array of `size` elements."""
    return max(1, min(_limit.get() or cores(), size // _ELEMENTS_PER_THREAD))


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="napari-sparse-slab")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def over_slabs(kernel: Callable[..., T], count: int, size: int, *args: Any) -> list[T]:
    """Call ``kernel(start, stop, *args)`` on slabs that cover ``range(count)``, in parallel.

    `size` is the number of elements touched in all, which decides the number of slabs. The kernel
    must release the GIL, and must not call this function.
    """
    slabs = min(workers(size), count)
    if slabs <= 1:
        return [kernel(0, count, *args)]
    first, *rest = pairwise(count * i // slabs for i in range(slabs + 1))
    futures = [_pool().submit(kernel, *slab, *args) for slab in rest]
    try:
        results = [kernel(*first, *args)]
        for slab, future in zip(rest, futures, strict=True):
            # A slab that no thread has begun, as when the cores are busy, is not waited for.
            results.append(kernel(*slab, *args) if future.cancel() else future.result())
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise
    return results
