"""Writing a file whole or not at all."""

import glob
import os
import re
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from migcore.errors import InputError


@contextmanager
def whole_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write beside `path`, which takes that name only once the block has ended well."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    prefix = f".{target.name[:100]}."
    partial = target.with_name(f"{prefix}{uuid.uuid4().hex[:8]}.partial")
    try:
        held = partial.open("xb")
    except OSError as cause:
        raise InputError(f"Cannot write {path}: {cause.strerror}. Choose a folder that exists and is yours.") from None
    try:
        with held:
            lock(held)
            _clear_leftovers(partial, prefix)
            yield partial
            os.fsync(held.fileno())
            if sys.platform == "win32":
                held.close()
            partial.replace(target)
    except (OSError, RuntimeError) as cause:
        if full := re.search("No space left on device|File too large|Disk quota exceeded", str(cause)):
            raise OSError(f"Cannot write {path}: {full[0].lower()}. Any earlier file is as it was.") from None
        raise
    finally:
        partial.unlink(missing_ok=True)


def lock(file: IO[bytes]) -> bool:
    """Claim an open file until it is closed or the process ends, however it ends. Say if another has it."""
    if sys.platform != "win32":  # There, an open file cannot be removed anyway.
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # This file system has no locks.
    return True


def _clear_leftovers(own: Path, prefix: str) -> None:
    """Remove what killed runs left of this file. One that is still being written is locked, or has only just begun."""
    for other in own.parent.glob(f"{glob.escape(prefix)}????????.partial"):
        with suppress(OSError):
            with other.open("rb") as file:
                status = other.stat()
                dead = other != own and (status.st_size or time.time() - status.st_mtime > 1) and lock(file)
            if dead:
                other.unlink()
