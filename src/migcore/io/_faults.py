"""Gathering all of a table's faults, so that they can be mended at one go."""

from collections.abc import Callable, Sequence

from migcore._arrays.checks import first_true
from migcore.errors import InputError
from migcore.io._cells import Codes
from migcore.kernels.options import Flags


class TableError(InputError):
    """The message is the first of the `problems`."""

    def __init__(self, message: str, problems: Sequence[str] = (), advice: str = "") -> None:
        super().__init__(message, advice)
        self.problems = list(problems) or [str(self)]


class NoTableError(InputError):
    """The file does not have the columns of this kind of table."""


class DeadEndError(TableError):
    """The options leave nothing to read."""


class RepeatsError(TableError):
    """Rows have the same keys."""


class Faults:
    def __init__(self, name: str) -> None:
        self._name = name
        self._found: list[InputError] = []

    def __bool__(self) -> bool:
        return bool(self._found)

    def append(self, cause: str, advice: str) -> None:
        self._found.append(InputError(f"{self._name}, {cause}", advice))

    def add(self, faulty: Flags, lines: Codes, cause: Callable[..., str], advice: Callable[..., str]) -> None:
        """`cause` and `advice` are given the index of the first cell that is `faulty`."""
        if (cell := first_true(faulty)) is not None:
            more = f" {faulty.sum():,} cells have this fault." if faulty.sum() > 1 else ""
            self.append(f"line {lines[cell[0]]}: {cause(*cell)}{more}", advice(*cell))

    def stop(self) -> None:
        if self._found:
            first = self._found[0]
            others = len(self._found) - 1
            more = {0: "", 1: " There is 1 other fault."}.get(others, f" There are {others} other faults.")
            raise TableError(first.cause + more, [str(fault) for fault in self._found], first.advice)
