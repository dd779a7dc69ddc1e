import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from napari_sparse.core import threads
from napari_sparse.core.threads import limit_threads, over_slabs

LARGE = 10**9


@pytest.fixture
def pool(monkeypatch):
    with ThreadPoolExecutor(1) as pool, limit_threads(3):
        monkeypatch.setattr(threads, "_pool", lambda: pool)
        yield pool


def test_slabs_cover_the_range_in_order(pool):
    assert over_slabs(range, 10, LARGE) == [range(3), range(3, 6), range(6, 10)]
    assert over_slabs(range, 10, 10) == [range(10)]


def test_the_caller_does_the_slabs_that_a_busy_pool_has_not_begun(pool):
    release = threading.Event()
    pool.submit(release.wait, 30)
    try:
        ran_on = over_slabs(lambda *_: threading.get_ident(), 3, LARGE)
    finally:
        release.set()
    assert ran_on == [threading.get_ident()] * 3


def test_no_slab_is_still_at_work_after_an_error(pool):
    begun, finished = threading.Event(), []

    def work(start, stop):
        if start == 0:
            begun.wait(30)
            raise MemoryError
        begun.set()
        threading.Event().wait(0.05)
        finished.append(start)

    with pytest.raises(MemoryError):
        over_slabs(work, 2, LARGE)
    assert finished == [1]
