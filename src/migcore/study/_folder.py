"""The tables in a study's folder, and the record of what was assumed about them."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from migcore._checks import some
from migcore.errors import InputError
from migcore.io._tables import Table, read_table
from migcore.kernels.options import Integers

# The columns that each table must have, and those that it may have.
_COLUMNS = {
    "population": (("zone", "year", "age", "population"), ("sex",)),
    "births": (("zone", "year", "age", "births"), ("sex",)),
    "deaths": (("zone", "year", "age", "deaths"), ("sex",)),
    "flows": (("origin", "destination", "year", "flow"), ("sex", "age", "suppressed")),
    "migrants_by_age": (("zone", "year", "age", "internal_out", "internal_in"), ("sex",)),
    "zones": (("zone",), ("year", "name", "lat", "lon", "x", "y", "population")),
    "costs": (("origin", "destination", "cost"), ("year", "class")),
    "international": (("zone", "year", "immigrants", "emigrants"), ("sex", "age")),
}


class Folder:
    """A subclass settles the `zones`, a pandas Index, and the `base_year`."""

    zones: Any
    base_year: int

    def __init__(self, folder: Path, required: Sequence[str], optional: Sequence[str]) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. A study is a folder of tables: {', '.join(required)}.")
        self.folder = folder
        self.assumptions: list[str] = []
        self.years: dict[str, int] = {}
        self.tables: dict[str, Table] = {}
        paths = {name: path for name in (*required, *optional) if (path := self.find(name))}
        if missing := [name for name in required if name not in paths]:
            raise InputError(f"{folder} has no {some(f'{name}.csv' for name in missing)} (or .csv.gz).")
        for name, path in paths.items():
            self.read(name, path)

    def read(
        self,
        name: str,
        path: Path,
        columns: tuple[Sequence[str], Sequence[str]] | None = None,
        texts: Sequence[str] = (),
    ) -> None:
        required, optional = columns or _COLUMNS[name]
        self.tables[name] = read_table(path, required, optional, texts)
        if self.tables[name].rows.empty:
            raise InputError(f"{path} has no rows below its header.")

    def find(self, name: str) -> Path | None:
        found = [path for suffix in (".csv", ".csv.gz") if (path := self.folder / f"{name}{suffix}").exists()]
        if len(found) > 1:
            raise InputError(f"{self.folder} has both {name}.csv and {name}.csv.gz. Remove one.")
        return found[0] if found else None

    def refuse_to_replace(self, out: Path) -> None:
        """A result must not take the place of a table, whether or not it was read."""
        tables = [table.path for table in self.tables.values()] + [self.folder / f"{name}.csv" for name in _COLUMNS]
        if out.resolve() in [path.resolve() for path in tables]:
            raise InputError(f"out is {out}, which is the name of one of the study's tables. Choose another.")

    def assume(self, sentence: str) -> None:
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def digests(self) -> dict[str, str]:
        paths = (table.path for table in self.tables.values())
        return {path.name: f"sha256:{hashlib.sha256(path.read_bytes()).hexdigest()}" for path in paths}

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
