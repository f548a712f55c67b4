"""The tables in a study's folder, as they were read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from migcore.errors import InputError
from migcore.io._faults import TableError
from migcore.io._formats._kinds import SUFFIXES
from migcore.io._request import SCHEMAS, Options, Schema
from migcore.io._source import Source
from migcore.io._tables import Table, read_table
from migcore.study._assumptions import Assumption
from migcore.study._config import table_options

_WITHOUT = {
    "births": "A run can do without it if its scenario has a file of fertility, and a forecast always can.",
    "deaths": "A run can do without it if its scenario has a file of mortality, and a forecast always can.",
}


@dataclass(frozen=True, repr=False, eq=False)
class Folder:
    """`options` say how each table is read, and `assumptions` what reading them noted or guessed."""

    path: Path
    options: Mapping[str, Options]
    tables: Mapping[str, Table] = field(default_factory=dict)
    assumptions: tuple[Assumption, ...] = ()
    sources: Mapping[str, Source] = field(default_factory=dict)  # For tables whose options are not in a scenario.
    is_on_disk: bool = True  # A back-test's methods have the tables alone, since the files hold the future.

    def find(self, name: str) -> Path | None:
        """The file of a table, in any format."""
        names = [name + suffix for suffix in SUFFIXES]
        found = sorted(path for path in self.path.iterdir() if path.name.lower() in names)
        if len(found) > 1:
            raise InputError(f"{self.path} has both {found[0].name} and {found[1].name}.", "Remove one.")
        return found[0] if found else None

    def read(self, name: str, path: Path, schema: Schema) -> tuple[Table, Sequence[Assumption]]:
        source = self.sources.get(name, Source(name))
        people = None if name == "population" else self.tables.get("population")
        table, notes = read_table(path, schema, self.options.get(name), source, people)
        return table, [Assumption("reading", {"note": note}).about(path.name) for note in notes]

    def with_file(self, name: str, path: Path, schema: Schema | None = None) -> "Folder":
        """This folder, with `path` read as the table `name`."""
        return self.with_table(name, *self.read(name, path, schema or SCHEMAS[name]))

    def with_table(self, name: str, table: Table, assumptions: Sequence[Assumption] = ()) -> "Folder":
        return replace(self, tables={**self.tables, name: table}, assumptions=(*self.assumptions, *assumptions))

    def refuse_to_replace(self, out: Path) -> None:
        """A result must not take the place of a table, whether or not it was read."""
        tables = [table.path for table in self.tables.values()]
        tables += [self.path / f"{name}{suffix}" for name in SCHEMAS for suffix in SUFFIXES]
        if out.resolve() in [path.resolve() for path in tables]:
            raise InputError(f"out is {out}, which is the name of one of the study's tables.", "Choose another.")


def read_folder(
    path: Path, required: Sequence[str], optional: Sequence[str], options: Mapping[str, Options] | None = None
) -> Folder:
    """`options` for reading each table are added to those in the folder's scenario."""
    if not path.is_dir():
        raise InputError(f"{path} is not a folder.", f"A study is a folder of tables: {', '.join(required)}.")
    folder = Folder(path, table_options(path) | dict(options or {}))
    faults: list[InputError] = []
    for name in [*required, *optional]:
        try:
            if file := folder.find(name):
                folder = folder.with_file(name, file)
            elif name in required:
                advice = _WITHOUT.get(name, "")
                faults.append(InputError(f"{path} has no {name}.csv, nor that table in another format.", advice))
        except InputError as fault:
            faults.append(fault)
    problems = [problem for fault in faults for problem in getattr(fault, "problems", [str(fault)])]
    if len(problems) > 1:
        raise TableError(f"{faults[0].cause} migcore check lists the other faults.", problems, faults[0].advice)
    if problems:
        raise faults[0]
    return folder


def latest_year(table: Table, base_year: int) -> int:
    """The table's last year up to the base year, else its first after."""
    years = np.unique(table.rows.year)
    return int(years[years <= base_year].max(initial=years[0]))


def latest_rows(table: Table, base_year: int) -> Table:
    """Those of its `latest_year`, or all if it has no years."""
    if "year" not in table:
        return table
    return table.where(table.rows.year == latest_year(table, base_year))
