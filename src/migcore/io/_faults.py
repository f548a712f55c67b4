"""Gathering all of a table's faults, so that they can be mended at one go."""

from collections.abc import Callable, Sequence
from typing import Any

from migcore._checks import first_true
from migcore.errors import InputError


class TableError(InputError):
    """The message is the first of the `problems`."""

    def __init__(self, message: str, problems: Sequence[str] = (), advice: str = "") -> None:
        super().__init__(message, advice)
        self.problems = list(problems) or [str(self)]


class Faults(list[str]):
    def __init__(self, name: str) -> None:
        self.name = name

    def add(self, faulty: Any, lines: Any, describe: Callable[..., str]) -> None:
        if (cell := first_true(faulty)) is not None:
            more = f" {faulty.sum():,} cells have this fault." if faulty.sum() > 1 else ""
            self.append(f"{self.name}, line {lines[cell[0]]}: {describe(*cell)}{more}")

    def stop(self) -> None:
        if self:
            more = f" There {'is 1 other fault' if len(self) == 2 else f'are {len(self) - 1} other faults'}." * (
                len(self) > 1
            )
            raise TableError(self[0] + more, self)
