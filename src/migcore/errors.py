"""Everything that migcore raises or warns of."""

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
    """Part of a result is undefined, and is NaN."""
