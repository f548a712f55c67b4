"""Numba's cache of machine code, made quick to load and safe to damage. This uses private parts of Numba."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_NEWEST_KNOWN_NUMBA = 0, 68


class _CheckedFiles:
    """Keeps a checksum with each entry, because damaged machine code would crash the process or give wrong answers."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def save(self, key: object, entry: object) -> None:
        packed = dumps((repr(key), entry))
        self._files.save(key, (zlib.crc32(packed), packed))

    def load(self, key: object) -> object:
        checksum, packed = self._files.load(key) or (None, b"")
        if checksum != zlib.crc32(packed):
            return None
        stored_key, entry = pickle.loads(packed)
        return entry if stored_key == repr(key) else None  # Two processes that compile at once can take one file.


class Cache(FunctionCache):  # type: ignore[misc]
    """Whatever cannot be loaded is compiled again, and whatever cannot be saved is kept in memory."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            if numba.version_info.short > _NEWEST_KNOWN_NUMBA:
                return super().load_overload(sig, target_context)
            # The kernels need only Numba's allocator. Setting up the compiler would take a third of a start.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception:  # A damaged pickle can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)
