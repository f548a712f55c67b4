"""Everything that migcore raises or warns of."""

import copy
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

__all__ = ["ConvergenceError", "InfeasibleError", "InputError", "MigcoreError", "MigcoreWarning"]


class MigcoreError(Exception):
    """The base of every error that migcore raises. Its message is its cause and then its advice.

    Attributes
    ----------
    cause : str
        What is wrong, and where.
    advice : str
        What would put it right. It may be empty.
    """

    def __init__(self, cause: object = "", advice: str = "") -> None:
        self.cause = str(cause)
        self.advice = advice.strip()
        super().__init__(f"{self.cause} {self.advice}".strip())

    def _within(self, where: str) -> Self:
        """The same error, with the part of the work that it arose in before its cause."""
        error = copy.copy(self)
        error.cause = f"{where}: {self.cause}"
        error.args = (f"{where}: {self}",)
        return error


class InputError(MigcoreError, ValueError):
    """An argument or a table cannot be used as it stands."""


class InfeasibleError(InputError):
    """Each input is valid, but together they have no answer, or no single one."""


class ConvergenceError(MigcoreError):
    """An iteration stopped short of its tolerance. `result` is where it had got to."""

    def __init__(self, message: str, result: Any = None, advice: str = "") -> None:
        super().__init__(message, advice)
        self.result = result


class MigcoreWarning(UserWarning):
    """Part of a result is undefined, and is NaN, or only approximates what was asked for."""


_flags: ContextVar[bool] = ContextVar("flags", default=False)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Have messages name a command's flags, where they would name Python's keywords."""
    token = _flags.set(True)
    try:
        yield
    finally:
        _flags.reset(token)


def names_flags() -> bool:
    return _flags.get()


def option(name: str, value: object = None) -> str:
    """How the user gives this option, and perhaps this value: ``base_year=2020``, or ``--base-year 2020``."""
    if not names_flags():
        return name if value is None else f"{name}={value!r}"
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is True:
        return flag
    separator = "=" if str(value).startswith("-") else " "  # After a space, the value would look like a flag.
    return f"{flag}{separator}{shlex.quote(str(value))}"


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
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "migcore":
        frame = frame.f_back
        level += 1
    warnings.warn(message, MigcoreWarning, stacklevel=level)
