"""A file as rows of cells: a head, in which to find the layout, and then the rest in blocks."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from migcore.io._request import Request
from migcore.io._words import text_of

HEAD_ROWS = 150


@dataclass(frozen=True)
class Grid:
    """`head` is text, in rows of one length, and starts at `first_line`.

    `blocks(keys)` gives DataFrames of every row, indexed by line, whose columns `keys` may be categorical. `decimal`
    is the mark, if the format fixes it.
    """

    head: list[list[str]]
    first_line: int
    blocks: Callable[[Collection[int]], Iterator[pd.DataFrame]]
    delimiter: str | None = None
    decimal: str | None = None

    @staticmethod
    def as_text(rows: Sequence[Sequence[object]]) -> list[list[str]]:
        """Text, in rows of one length."""
        width = max(map(len, rows), default=0)
        return [[*map(text_of, row), *[""] * (width - len(row))] for row in rows]

    @classmethod
    def of(cls, rows: Sequence[Sequence[object]], lines: Sequence[int]) -> "Grid":
        """From rows of one length that are in memory."""
        frame = pd.DataFrame(rows, index=lines, dtype=object)
        return cls(cls.as_text(rows[:HEAD_ROWS]), lines[0] if lines else 1, lambda keys: iter([frame]))


def line_range(request: Request) -> tuple[int, int]:
    first, last = request.options.lines or (1, 2**62)
    return int(first), int(last)
