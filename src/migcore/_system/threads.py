"""The one thread pool, and holding BLAS to one thread while the pool multiplies.

Work is cut into tasks that depend on the input alone, so a result never depends on the number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from migcore.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

THREADED_CELLS = 1_000_000  # Below this, waking a thread costs more than it saves.
_ROW_BLOCKS = 8


def thread_count() -> int:
    """`MIGCORE_NUM_THREADS`, else the number of cores that this process may use."""
    setting = os.environ.get("MIGCORE_NUM_THREADS", "").strip()
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise InputError(f"MIGCORE_NUM_THREADS is {setting!r}.", "Set it to a whole number from 1 up, or unset it.")
    return int(setting)


def row_blocks(rows: int, cells: int, halved_from: int = THREADED_CELLS) -> list[tuple[int, int]]:
    """The ranges of rows in which to work through a matrix: a single one unless it is large.

    Work that takes long on each cell gains from two threads sooner, from `halved_from` cells.
    """
    count = 1
    if cells >= THREADED_CELLS:
        count = min(rows, _ROW_BLOCKS)
    elif cells >= halved_from:
        count = min(rows, 2)
    return [(rows * block // count, rows * (block + 1) // count) for block in range(count)]


def parallel_map(work: Callable[[Task], Result], tasks: Sequence[Task], threaded: bool = True) -> list[Result]:
    """Return ``[work(task) for task in tasks]``, or raise the error that it would, using the pool if `threaded`.

    The caller takes tasks too and never waits for a helper that has not started, so calls may nest, and
    may come from many threads at once, without deadlock.
    """
    threads = thread_count() if threaded and len(tasks) > 1 else 1
    if threads == 1:
        return [work(task) for task in tasks]

    results: dict[int, Result] = {}
    failures: dict[int, Exception] = {}
    waiting = list(reversed(range(len(tasks))))

    def take_tasks() -> None:
        while not failures:
            try:
                index = waiting.pop()
            except IndexError:
                return
            try:
                results[index] = work(tasks[index])
            except Exception as failure:
                failures[index] = failure

    pool = _pool(threads - 1)
    helpers = [pool.submit(take_tasks) for _ in range(min(threads, len(tasks)) - 1)]
    try:
        take_tasks()
    finally:
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(tasks))]


@cache
def _pool(helpers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(helpers, thread_name_prefix="migcore")


@cache
def _blas(with_scipy: bool) -> Any:
    if with_scipy:
        import scipy.linalg.cython_blas  # noqa: F401  SciPy has a BLAS of its own, which must be in the list.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _BlasHold:
    """The limit is process-wide, and threadpoolctl lets only the thread that set it lift it. So it has one owner."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limit: Any = None


_hold = _BlasHold()


@contextmanager
def serial_blas(with_scipy: bool = True) -> Iterator[bool]:
    """Keep BLAS on one thread, then restore the host's setting. If another call is doing so, leave it to that one.

    Gives whether this is the call that does so.
    """
    hold = _hold
    if not hold.lock.acquire(blocking=False):
        yield False
        return
    try:
        with _blas(with_scipy).limit(limits=1) as hold.limit:
            yield True
    finally:
        hold.limit = None
        hold.lock.release()


def _start_afresh() -> None:
    """A forked child has none of its parent's threads, and may have a lock that one of them held."""
    global _hold
    _pool.cache_clear()
    if _hold.limit is not None:
        _hold.limit.restore_original_limits()
    _hold = _BlasHold()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
