"""A study for a projection: its base population, and its other tables counted by sex, age and zone."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from migcore._checks import first_true, some
from migcore._streams import MEMORY
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._tables._folder import Folder

_REQUIRED = ("population", "births", "deaths")
_COUNTS = ("births", "deaths", "flow", "immigrants", "emigrants", "internal_out", "internal_in")


@dataclass(frozen=True)
class Counts:
    """`values` (sex, age group, zone, ...) on a table's own groups. Sex and age have length 1 if it has none."""

    values: Floats
    ages: Integers | None


class Study(Folder):
    """The zones, sexes and age groups are those of `population` in the base year.

    Rates pool `average_years`, and leave out the people set `aside`. `spans` has the years that each table gave.
    """

    def __init__(
        self, folder: Path, base_year: int | None, needs_flows: bool = True, options: Mapping[str, Any] | None = None
    ) -> None:
        optional = "flows", "zones", "costs", "international", "migrants_by_age"
        super().__init__(folder, (*_REQUIRED, "flows") if needs_flows else _REQUIRED, optional, options)
        self.average_years, self.spans, self.memory = 1, dict[str, list[int]](), MEMORY
        self._check_columns(base_year)
        known = self.tables["population"].rows.year
        self.base_year = int(known.max()) if base_year is None else base_year
        if self.base_year not in known.to_numpy():
            raise InputError(
                f"{self.tables['population'].path} has no year {base_year}. It has {some(np.unique(known), 40)}."
            )
        base = self.tables["population"].where(known == self.base_year)
        self.zones = pd.Index(base.rows.zone.unique())
        self.sexes = ["F", "M"] if "sex" in base else ["all"]
        self.ages = self._age_groups(base)
        self.width = int(self.ages[1])
        self.population = self._population(base)
        self.aside = np.zeros_like(self.population)
        if not self.population.any():
            raise InputError(f"{base.path} has nobody in {self.base_year}.")
        self.assume(f"The base year is {self.base_year}{', the last in population' if base_year is None else ''}.")

    def _check_columns(self, base_year: int | None) -> None:
        """A table with no years, such as a square one, is for the base year."""
        for name in _REQUIRED:
            if "age" not in self.tables[name]:
                raise InputError(f"{self.tables[name].path} lacks the column age, and has no ages across its top.")
        people = self.tables["population"]
        if base_year is None and "year" not in people:
            raise InputError(f"{people.path} lacks the column year. Add it, or give --base-year.")
        year = people.rows.year.max() if base_year is None else base_year
        for name, table in self.tables.items():
            if "year" not in table and name not in ("zones", "costs"):
                self.assume(f"{name} has no years, and is taken to be for the base year.")
                self.tables[name] = table.with_rows(table.rows.assign(year=year))

    def population_in(self, year: int) -> Floats | None:
        """The population in another year, if the study has it for the same zones and age groups."""
        if year == self.base_year:
            return self.population
        table = self.tables["population"]
        table = table.where(table.rows.year == year)
        same = set(table.rows.zone.unique()) == set(self.zones) and set(self.ages) <= set(table.rows.age.unique())
        return self._population(table) if same else None

    def copy(self) -> "Study":
        """One that shares the tables' rows, and keeps its own record from here on."""
        twin = copy(self)
        twin.assumptions, twin.tables = list(self.assumptions), dict(self.tables)
        twin.years, twin.spans = dict(self.years), dict(self.spans)
        return twin

    def forget_the_future(self) -> None:
        for name in self.tables.keys() - {"zones", "costs"}:
            table = self.tables[name]
            self.tables[name] = table.where(table.rows.year <= self.base_year)
            if self.tables[name].rows.empty:
                if name in (*_REQUIRED, "flows"):
                    raise InputError(f"{table.path} has nothing that was known in {self.base_year}.")
                del self.tables[name]

    def recent(self, name: str) -> Table:
        """The `latest` rows of a table, or those of the years that are averaged, as their part of one year's counts."""
        self.latest(name)
        table, last = self.tables[name], self.years[name]
        rows = table.rows[table.rows.year.between(last - self.average_years + 1, last)]
        self.spans[name] = np.unique(rows.year).tolist()
        return table.with_rows(
            rows.assign(**{key: rows[key] / len(self.spans[name]) for key in _COUNTS if key in table})
        )

    def period(self, name: str) -> str:
        first, last = self.spans[name][0], self.spans[name][-1]
        return str(last) if first == last else f"{first}-{last}"

    def exposure(self, name: str, lag: int = 0, note: str = "") -> Floats:
        """The population by which to divide the `recent` counts of a table: that of `lag` years before each."""
        found = {year - lag: self.population_in(year - lag) for year in self.spans[name]}
        sources = some(sorted({self.base_year if people is None else year for year, people in found.items()}), 10)
        mean = np.mean([self.population if people is None else people for people in found.values()], axis=0)
        self.assume(f"Rates from {name} are its counts for {self.period(name)} over the population of {sources}{note}.")
        return np.asarray(np.maximum(mean - self.aside, 0))

    def count(self, table: Table, values: Any, places: tuple[str, ...] = ("zone",)) -> Counts:
        """Sum `values`, one for each row, by sex, age group and each of the zone columns `places`."""
        index, shape, ages = self.cells(table, places)
        sums = np.bincount(np.ravel_multi_index(index, shape), values, int(np.prod(shape)))
        return Counts(sums.reshape(shape).astype(np.float64, copy=False), ages)

    def cells(self, table: Table, places: tuple[str, ...]) -> tuple[tuple[Any, ...], tuple[int, ...], Integers | None]:
        """Each row's index in those sums, their shape, and the table's age groups."""
        rows = table.rows
        by_sex = "sex" in table and len(self.sexes) == 2
        if by_sex and rows.sex.nunique() == 1:
            raise InputError(
                f"{table.path} has only the sex {rows.sex.iloc[0]} in {rows.year.iloc[0]}. Add the other, or to "
                "project one sex alone, drop the sex column from every table."
            )
        ages, group = np.unique(rows.age, return_inverse=True) if "age" in table else (None, 0)
        shape = (1 + by_sex, 1 if ages is None else len(ages), *(len(self.zones) for _ in places))
        index = ((rows.sex == "M").to_numpy(int) if by_sex else 0, group, *(self.positions(table, p) for p in places))
        return index, shape, ages

    def _age_groups(self, base: Table) -> Integers:
        given = np.unique(base.rows.age)
        width = np.diff(given).max(initial=1)
        ages = np.arange(0, given[-1] + 1, width)
        if len(ages) < 2 or not set(ages) <= set(given):
            raise InputError(
                f"{base.path} has the age groups {some(given, 30)} in {self.base_year}. It needs two or more, "
                "that start at 0 and are equally wide but for the last."
            )
        if len(ages) < len(given):
            self.assume(f"The age groups of population are merged into groups of {width} years, its widest.")
        return ages

    def _population(self, table: Table) -> Floats:
        listed = self.count(table, np.ones(len(table.rows)))
        assert listed.ages is not None
        if cell := first_true(listed.values == 0):
            gaps = (listed.values == 0).sum()
            more = f", nor for {gaps - 1:,} more cells, in {self.listing((listed.values == 0).any(axis=(0, 1)))}" * int(
                gaps > 1
            )
            sex = f", sex {self.sexes[cell[0]]}" if len(self.sexes) == 2 else ""
            raise InputError(
                f"{table.path} has no row for zone {self.zones[cell[2]]}, year {table.rows.year.iloc[0]}{sex}, "
                f"age {listed.ages[cell[1]]}{more}. Add one, with 0 if there is nobody."
            )
        people = self.count(table, table.numbers("population")).values
        return np.add.reduceat(people, np.searchsorted(listed.ages, self.ages), axis=1)
