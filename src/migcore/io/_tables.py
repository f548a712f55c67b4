"""A checked long table, as a study uses it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from migcore.errors import InputError
from migcore.io._cells import Codes
from migcore.io._pipeline import read_cells
from migcore.io._request import KEYS, Options, Request, Schema
from migcore.io._source import Source
from migcore.kernels.options import Floats


@dataclass(frozen=True)
class Table:
    """`lines` has the line of the file for each label in the index of `rows`. An unknown number is NaN.

    `age_at`, `last_ages` and `totals` are as in a `Request`.
    """

    path: Path
    rows: pd.DataFrame
    lines: Codes
    age_at: str | None
    last_ages: Mapping[int, float]
    totals: frozenset[str] = frozenset()

    def __contains__(self, column: str) -> bool:
        return column in self.rows

    def with_rows(self, rows: pd.DataFrame) -> "Table":
        return replace(self, rows=rows)

    def where(self, keep: ArrayLike) -> "Table":
        return self.with_rows(self.rows[keep])

    def refuse(self, faulty: ArrayLike, column: str, rule: str) -> None:
        """Raise an error for the first row that is `faulty`, if one is."""
        rows = self.rows[np.asarray(faulty)]
        if len(rows):
            value = rows[column].iloc[:1].tolist()[0]
            line = self.lines[rows.index[0]]
            shown = "blank" if pd.isna(value) or value == "" else repr(value)
            others = f" ({len(rows):,} cells have this fault)" if len(rows) > 1 else ""
            where = f"line {line}" if line else ", ".join(f"{key} {rows[key].iloc[0]}" for key in KEYS if key in self)
            raise InputError(f"{self.path}, {where}: {column} is {shown}{others}.", rule)

    def numbers(self, column: str) -> Floats:
        rule = "An unknown is not taken for 0: give a number, drop the row, or use the option marks."
        self.refuse(self.rows[column].isna(), column, rule)
        return np.asarray(self.rows[column])


def read_table(
    path: Path,
    schema: Schema,
    options: Options | None = None,
    source: Source | None = None,
    people: Table | None = None,
    by_subgroup: bool = False,
) -> tuple[Table, Sequence[str]]:
    """The table, and what reading it noted or guessed. Its totals are those of the study's `people`, if it has any.

    It keeps a column of subgroups if those people have one, or if it is to be `by_subgroup`.
    """
    request = Request(path, schema, options or Options(), source=source or Source(), by_subgroup=by_subgroup)
    if people is not None:
        request.study_zones = frozenset(people.rows.zone.unique())
        request.study_totals = people.totals
        request.by_subgroup = "subgroup" in people
    cells = read_cells(request)
    table = Table(path, cells.frame(), cells.lines, request.age_at, request.last_ages, request.totals)
    return table, request.notes + request.doubts
