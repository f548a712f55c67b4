"""Writing a file whole or not at all."""

import glob
import hashlib
import itertools
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from migcore.errors import InputError

_WAITS = 0.1, 0.3, 0.6  # Seconds. On Windows a virus scanner may hold a new file for a moment.


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write beside `path`, which takes that name only once the block has ended well.

    The claim on it is a lock on a file of its own. HDF5 may lock what it writes, and on SMB a lock bars other writers.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device.", "Give the name of a file.")
    prefix = f".{target.name[:100]}."
    partial = target.with_name(f"{prefix}{uuid.uuid4().hex[:8]}.partial")
    claim = partial.with_suffix(".lock")
    try:
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(claim))
                partial.touch(exist_ok=False)
            except OSError as cause:
                advice = "Choose a folder that exists and is yours."
                raise InputError(f"Cannot write {path}: {cause.strerror}.", advice) from None
            _clear_leftovers(claim, prefix)
            yield partial
            _flush(partial)
            _put_in_place(partial, target)
    except (OSError, RuntimeError) as cause:
        if full := re.search("No space left on device|File too large|Disk quota exceeded", str(cause)):
            raise OSError(f"Cannot write {path}: {full[0].lower()}. Any earlier file is as it was.") from None
        raise
    finally:
        for own in (partial, claim):
            with suppress(OSError):
                own.unlink()


@contextmanager
def whole_files(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """As `whole_file`, but none takes its name until all of them are safely on the disk."""
    with ExitStack() as stack:
        partials = [stack.enter_context(whole_file(path)) for path in paths]
        yield partials
        for partial in partials:
            _flush(partial)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"


def _flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def _put_in_place(partial: Path, target: Path) -> None:
    """Windows will not replace a file that another program has open. The work is then kept under another name."""
    for wait in (*_WAITS, 0):
        with suppress(PermissionError):
            partial.replace(target)
            return
        time.sleep(wait)
    names = (target.with_stem(f"{target.stem}-{number}") for number in itertools.count(2))
    kept = partial.rename(next(name for name in names if not name.exists()))
    raise PermissionError(
        f"{target} cannot be replaced, as when another program has it open. The new file is kept as {kept}."
    )


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Claim a file, which is made if need be, until the block or the process ends. Gives False if another has it."""
    with path.open("ab") as file:
        is_ours = _lock(file.fileno())
        try:
            yield is_ours
        finally:
            if is_ours:
                unlock(file.fileno())


def _lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except OSError:
        pass  # This file system has no locks.
    return True


def unlock(descriptor: int) -> None:
    """Closing is not enough: a process that was forked in the meantime has the file open too, and its lock with it."""
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)


def _clear_leftovers(own: Path, prefix: str) -> None:
    """Remove what killed runs left of this file. One that is still being written is locked, or has only just begun."""
    pattern = f"{glob.escape(prefix)}????????"
    found = [*own.parent.glob(f"{pattern}.partial"), *own.parent.glob(f"{pattern}.lock")]
    for claim in {path.with_suffix(".lock") for path in found} - {own}:
        partial = claim.with_suffix(".partial")
        with suppress(OSError):
            if not partial.exists() and time.time() - claim.stat().st_mtime < 1:
                continue
            with locked(claim) as is_dead:
                if is_dead:
                    partial.unlink(missing_ok=True)
            if is_dead:
                claim.unlink()
