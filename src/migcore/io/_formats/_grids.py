"""A file as rows of cells: a head, in which to find the layout, and then the rest in blocks."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from migcore._arrays.vocabulary import text_of
from migcore.errors import InputError
from migcore.io._request import Request

HEAD_ROWS = 150


@dataclass(frozen=True)
class Grid:
    """`head` is text, in rows of one length, and starts at `first_line`.

    `blocks(keys, first_line)` gives DataFrames of every row, indexed by line. Those before `first_line` may be left
    out. The columns `keys` may be categorical. If `first_line` is not 0, the others may be numbers, where nothing is
    lost by that. `decimal` is the mark, if the format fixes it.
    """

    head: list[list[str]]
    first_line: int
    blocks: Callable[[Collection[int], int], Iterator[pd.DataFrame]]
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
        return cls(cls.as_text(rows[:HEAD_ROWS]), lines[0] if lines else 1, lambda *_: iter([frame]))


def frame_grid(frames: Callable[[], Iterator[pd.DataFrame]]) -> Grid:
    """For a format that gives a long table, some rows at a time. Its line 1 is the headings."""

    def blocks(*_: object) -> Iterator[pd.DataFrame]:
        line = 2
        for frame in frames():
            cells = frame.astype(object).where(frame.notna(), "")
            yield cells.set_axis(range(frame.shape[1]), axis=1).set_axis(pd.RangeIndex(line, line + len(frame)))
            line += len(frame)

    first = next(frames()).head(HEAD_ROWS)
    rows = first.astype(object).where(first.notna(), "").to_numpy().tolist()
    return Grid(Grid.as_text([list(first.columns), *rows]), 1, blocks, decimal=".")


def cube(labels: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """A row for each combination of the labels, with the last changing fastest."""
    positions = np.indices([len(each) for each in labels.values()]).reshape(len(labels), -1)
    columns = {name: np.array(each, object)[own] for (name, each), own in zip(labels.items(), positions, strict=True)}
    return pd.DataFrame(columns, dtype=object)


@contextmanager
def read_as(kind: str, request: Request) -> Iterator[None]:
    """A damaged file can make a parser raise anything, and what it says would mean nothing to the user."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(f"{request.name} cannot be read as {kind}.", "It may be damaged, or cut short.") from None


def line_range(request: Request) -> tuple[int, int]:
    first, last = request.options.lines or (1, 2**62)
    return int(first), int(last)
