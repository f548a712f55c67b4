"""Everything that migcore raises or warns of."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

__all__ = ["ConvergenceError", "InfeasibleError", "InputError", "MigcoreError", "MigcoreWarning"]


class MigcoreError(Exception):
    """The base of every error that migcore raises."""


class InputError(MigcoreError, ValueError):
    """An argument or a table cannot be used as it stands."""


class InfeasibleError(InputError):
    """Each input is valid, but together they have no answer, or no single one."""


class ConvergenceError(MigcoreError):
    """An iteration stopped short of its tolerance. `result` is where it had got to."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class MigcoreWarning(UserWarning):
    """Part of a result is undefined, and is NaN, or only approximates what was asked for."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings as a list. Unlike `warnings.catch_warnings`, it changes nothing for other threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Give a `MigcoreWarning` that points to the line of the user's own code that led to it."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "migcore":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MigcoreWarning, stacklevel=level)
