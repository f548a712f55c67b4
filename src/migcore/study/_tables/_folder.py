"""The tables in a study's folder, and the record of what was assumed about them."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from migcore._checks import some
from migcore.errors import InputError
from migcore.io._faults import TableError
from migcore.io._pipeline import SUFFIXES
from migcore.io._request import SCHEMAS, Options, Schema
from migcore.io._tables import Table, read_table
from migcore.kernels.options import Integers
from migcore.study._config import table_options


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"


class Folder:
    """A subclass settles the `zones`, a pandas Index, and the `base_year`.

    `options` for reading each table are added to those in the folder's scenario.
    """

    zones: Any
    base_year: int

    def __init__(
        self, folder: Path, required: Sequence[str], optional: Sequence[str], options: Mapping[str, Any] | None = None
    ) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. A study is a folder of tables: {', '.join(required)}.")
        self.folder = folder
        self.assumptions: list[str] = []
        self.years: dict[str, int] = {}
        self.tables: dict[str, Table] = {}
        self.options = table_options(folder) | dict(options or {})
        problems = []
        for name in dict.fromkeys([*required, *optional]):
            try:
                if path := self.find(name):
                    self.read(name, path)
                elif name in required:
                    problems.append(f"{folder} has no {name}.csv, nor that table in another format.")
            except InputError as fault:
                problems += getattr(fault, "problems", [str(fault)])
        if problems:
            raise TableError(problems[0] + " migcore check lists the other faults." * (len(problems) > 1), problems)

    def read(self, name: str, path: Path, schema: Schema | None = None) -> None:
        self.tables[name], notes = read_table(path, schema or SCHEMAS[name], Options.of(self.options.get(name, {})))
        for note in notes:
            self.assume(f"{path.name}: {note}")

    def find(self, name: str) -> Path | None:
        found = sorted(path for path in self.folder.iterdir() if path.name.lower() in [name + end for end in SUFFIXES])
        if len(found) > 1:
            raise InputError(f"{self.folder} has both {found[0].name} and {found[1].name}. Remove one.")
        return found[0] if found else None

    def refuse_to_replace(self, out: Path) -> None:
        """A result must not take the place of a table, whether or not it was read."""
        tables = [table.path for table in self.tables.values()]
        tables += [self.folder / f"{name}{end}" for name in SCHEMAS for end in SUFFIXES]
        if out.resolve() in [path.resolve() for path in tables]:
            raise InputError(f"out is {out}, which is the name of one of the study's tables. Choose another.")

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def digests(self) -> dict[str, str]:
        return {table.path.name: digest(table.path) for table in self.tables.values()}

    def listing(self, zones: Any) -> str:
        """The codes of the zones that a mask picks out."""
        return some(self.zones[zones], 5)

    def latest(self, name: str) -> Table:
        """A table's rows for its latest year up to the base year, else for the nearest one after."""
        table = self.tables[name]
        if "year" not in table:
            return table
        years = np.unique(table.rows.year)
        self.years[name] = int(years[years <= self.base_year].max(initial=years[0]))
        return table.where(table.rows.year == self.years[name])

    def positions(self, table: Table, column: str) -> Integers:
        """Where each row's zone is among the study's."""
        positions: Integers = self.zones.get_indexer(table.rows[column])
        if (positions < 0).any():
            strangers = some(table.rows[column][positions < 0].unique())
            rule = f"population has no such zone in {self.base_year}. Correct or remove the rows for {strangers}."
            table.refuse(positions < 0, column, rule)
        return positions
