"""A study's population: in the base year, which settles its zones, sexes and ages, and in its other years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from migcore._checks import first_true, some
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._tables._cells import Cells, cells_of, read_only
from migcore.study._tables._zoning import Zoning


@dataclass(frozen=True, repr=False, eq=False)
class Base(Zoning):
    """The base year of a study. `ages` are the first of each group, and the last group is open.

    `populations` has (sex, age, zone) for each year that the table gives on the same zones and age groups.
    """

    sexes: Sequence[str]
    ages: Integers
    populations: Mapping[int, Floats]
    assumptions: tuple[str, ...]

    @property
    def population(self) -> Floats:
        return self.populations[self.year]

    @property
    def age_width(self) -> int:
        """The years in an age group, and so in a step."""
        return int(self.ages[1])

    def cells(self, table: Table, places: Sequence[str] = ("zone",)) -> Cells:
        return cells_of(table, self, self.sexes, places)


def base_population(table: Table, base_year: int | None) -> Base:
    """By default the base year is the table's last."""
    by_year = {int(year): table.with_rows(rows) for year, rows in table.rows.groupby("year")}
    year = max(by_year) if base_year is None else base_year
    if year not in by_year:
        raise InputError(f"{table.path} has no year {base_year}. It has {some(by_year, 40)}.")

    assumptions: list[str] = []
    zoning = Zoning(year, pd.Index(by_year[year].rows.zone.unique()))
    sexes = ("F", "M") if "sex" in table else ("all",)
    ages = _age_groups(by_year[year], year, assumptions)
    populations = {year: _count_people(by_year[year], zoning, sexes, ages)}
    if not populations[year].any():
        raise InputError(f"{table.path} has nobody in {year}.")
    assumptions.append(f"The base year is {year}{', the last in population' if base_year is None else ''}.")

    for other, part in by_year.items():
        alike = set(part.rows.zone.unique()) == set(zoning.zones) and set(ages) <= set(part.rows.age.unique())
        if other != year and alike:
            try:
                populations[other] = _count_people(part, zoning, sexes, ages)
            except InputError as fault:
                assumptions.append(f"The population of {other} is not used. {fault}")
    return Base(year, zoning.zones, sexes, ages, dict(sorted(populations.items())), tuple(assumptions))


def _age_groups(table: Table, year: int, assumptions: list[str]) -> Integers:
    given = np.unique(table.rows.age)
    width = np.diff(given).max(initial=1)
    ages = np.arange(0, given[-1] + 1, width)
    if len(ages) < 2 or not set(ages) <= set(given):
        raise InputError(
            f"{table.path} has the age groups {some(given, 30)} in {year}. It needs two or more, "
            "that start at 0 and are equally wide but for the last."
        )
    if len(ages) < len(given):
        assumptions.append(f"The age groups of population are merged into groups of {width} years, its widest.")
    return ages


def _count_people(table: Table, zoning: Zoning, sexes: Sequence[str], ages: Integers) -> Floats:
    """One year's rows, of which none may be missing."""
    cells = cells_of(table, zoning, sexes)
    assert cells.ages is not None
    missing = cells.sums() == 0
    if cell := first_true(missing):
        sex, age, zone = cell
        place = f"zone {zoning.zones[zone]}, year {table.rows.year.iloc[0]}"
        if len(sexes) == 2:
            place += f", sex {sexes[sex]}"
        place += f", age {cells.ages[age]}"
        if missing.sum() > 1:
            place += f", nor for {missing.sum() - 1:,} more cells, in {zoning.listing(missing.any(axis=(0, 1)))}"
        raise InputError(f"{table.path} has no row for {place}. Add one, with 0 if there is nobody.")
    people = cells.sums(table.numbers("population"))
    return read_only(np.add.reduceat(people, np.searchsorted(cells.ages, ages), axis=1))
