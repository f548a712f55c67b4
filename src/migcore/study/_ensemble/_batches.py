"""Running batches of an ensemble's members on an executor, and keeping them on disk until they are all in."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore._arrays.checks import is_a
from migcore._system.files import locked, whole_file
from migcore._system.threads import serial_blas, thread_count
from migcore.errors import InputError, MigcoreError
from migcore.kernels.options import Floats
from migcore.study._ensemble._cluster import GO_ON, Cluster, checked_batch

if TYPE_CHECKING:
    from distributed import Client

_IN_FLIGHT = 128
_THREADED_CELLS = 15_000  # A smaller step is mostly Python, and threads would only queue for the GIL.


class Checkpoint:
    """A file for each batch, which is there only if it is whole. Batches of any other `key` are removed."""

    def __init__(self, folder: Path, key: str, batches: Sequence[range]) -> None:
        self.paths = {batch: folder / f"{key}-{batch.start}-{batch.stop}.npy" for batch in batches}
        for stale in set(folder.iterdir()) - {folder / "lock", *self.paths.values()}:
            stale.unlink()

    def missing(self) -> list[range]:
        return [batch for batch, path in self.paths.items() if not _is_whole(path)]

    def keep(self, batch: range, values: Floats) -> None:
        with whole_file(self.paths[batch]) as unfinished, unfinished.open("wb") as file:
            np.save(file, values)

    def year(self, index: int) -> Floats:
        """(member, band, zone)."""
        return np.concatenate([np.array(np.load(path, mmap_mode="r")[index]) for path in self.paths.values()])


def _is_whole(path: Path) -> bool:
    try:
        np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError):
        return False
    return True


@contextmanager
def checkpoint_folder(out: Path) -> Iterator[Path]:
    """A hidden folder beside `out`. It stays if the block fails, so that the next run can go on from there."""
    folder = out.with_name(f".{out.name[:100]}.ensemble")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as cause:
        raise InputError(
            f"Cannot write {out}: {cause.strerror}.", "Choose a folder that exists and is yours."
        ) from None
    is_needed = True
    try:
        with locked(folder / "lock") as is_ours:
            if not is_ours:
                raise InputError(f"Another ensemble is being written to {out}.", "Wait for it, or choose another name.")
            try:
                yield folder
                is_needed = False
            except BaseException:
                is_needed = any(folder.glob("*.npy"))
                raise
    finally:
        if not is_needed:  # Only now that the lock is closed, as Windows requires.
            shutil.rmtree(folder, ignore_errors=True)


def check_executor(given: object) -> None:
    if not (given is None or isinstance(given, Executor) or is_a(given, "distributed", "Client")):
        raise InputError(
            f"executor is a {type(given).__name__}.", "Give a concurrent.futures.Executor or a Dask Client."
        )


@contextmanager
def own_threads(cells: int) -> Iterator[Executor]:
    """For members with so many cells in a step."""
    threads = thread_count() if cells >= _THREADED_CELLS else 1
    with serial_blas(), ThreadPoolExecutor(threads, "migcore-ensemble") as executor:
        yield executor


def run_batches(
    work: Callable[[range], Floats],
    batches: Sequence[range],
    given: "Executor | Client",
    keep: Callable[[range, Floats], None],
) -> None:
    """Call `keep` in this thread, as each batch comes back."""
    running: dict[Future[Any], range] = {}
    try:
        cluster = None if isinstance(given, Executor) else Cluster(given, work)
        waiting = iter(batches)
        while True:
            for batch in islice(waiting, _IN_FLIGHT - len(running)):
                future = cluster.submit(batch) if cluster else given.submit(work, batch)
                running[future] = batch
            if not running:
                return
            done = wait(running, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda each: (_has_failed(each), running[each].start)):
                keep(running.pop(future), checked_batch(future.result()))
    except Exception as cause:
        if isinstance(cause, BrokenExecutor) or is_a(cause, "distributed", "KilledWorker"):
            raise MigcoreError(f"The workers have died: {cause}", GO_ON) from None
        if not isinstance(given, Executor) and (isinstance(cause, CancelledError) or given.status != "running"):
            raise MigcoreError("The Dask scheduler has stopped, or has cancelled the work.", GO_ON) from None
        raise
    finally:
        for future in running:
            future.cancel()


def _has_failed(future: Future[Floats | str]) -> bool:
    return future.cancelled() or future.exception() is not None or isinstance(future.result(), str)
