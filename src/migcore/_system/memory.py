"""How much memory this process may have."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from migcore.errors import InputError

_ROOT = Path("/")
_IF_UNKNOWN = 8_000_000_000
_ALWAYS_FITS = 50_000_000  # Bytes. Asking how much there is takes longer than a small call.


def total_memory() -> int:
    """In bytes: the machine's, or less if a container or `ulimit -v` allows less."""
    if sys.platform == "win32":
        return _windows_memory()
    import resource

    limits = list(_container_limits())
    with suppress(ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((limit for limit in limits if 0 < limit < 2**60), default=_IF_UNKNOWN)


def check_memory(name: object, shape: Sequence[int], advice: str = "") -> None:
    """An array of float64 may take half of the memory that there is."""
    size = 8 * math.prod(shape)
    if size > total_memory() / 2:
        raise InputError(
            f"{name} takes {' x '.join(f'{length:,}' for length in shape)} numbers, or {size / 1e9:,.1f} GB, and the "
            "limit is half of this machine's memory.",
            advice,
        )


def check_square(name: str, shape: Sequence[int], copies: int, advice: str) -> None:
    """Refuse at once a matrix of float64 for whose working `copies` there is not the memory."""
    size = 8 * math.prod(shape)
    if size > _ALWAYS_FITS and size * copies > total_memory():
        raise InputError(
            f"{name} of {shape[-1]:,} zones takes {size / 1e9:,.1f} GB in full, and this needs about "
            f"{size * copies / 1e9:,.1f} GB of the {total_memory() / 1e9:,.1f} that there are.",
            advice,
        )


def _container_limits() -> Iterator[int]:
    """Those of this process's control groups and all above them, in either version of Linux's layout."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        if controllers:  # Version 1.
            top = "sys/fs/cgroup/memory"
            name = "memory.limit_in_bytes"
        else:
            top = "sys/fs/cgroup"
            name = "memory.max"
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # The file says "max" where there is no limit.
                yield int((_ROOT / top / folder / name).read_text())


def _windows_memory() -> int:
    import ctypes

    class MemoryStatus(ctypes.Structure):
        """MEMORYSTATUSEX."""

        _fields_ = (
            ("length", ctypes.c_uint32),
            ("load", ctypes.c_uint32),
            ("total_physical", ctypes.c_uint64),
            ("others", ctypes.c_uint64 * 6),
        )

    status = MemoryStatus(length=ctypes.sizeof(MemoryStatus))
    succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status))  # type: ignore[attr-defined]
    return int(status.total_physical) if succeeded else _IF_UNKNOWN
