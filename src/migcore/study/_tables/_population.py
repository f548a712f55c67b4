"""A study's population: in the base year, which settles its zones, sexes and ages, and in its other years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import first_true, safe_divide, some
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._tables._cells import RowPositions, cells_of, read_only, subgroup_positions
from migcore.study._tables._zoning import Zoning


@dataclass(frozen=True, repr=False, eq=False)
class Base(Zoning):
    """The base year of a study. `ages` are the first of each group, and the last group is open.

    `populations` has (sex, age, zone) for each year that the table gives on the same zones. Those in `regrouped` had
    other age groups there, and are estimates. They are of everybody, and each of any `subgroups` has a base of its own.
    """

    sexes: Sequence[str]
    ages: Integers
    populations: Mapping[int, Floats]
    regrouped: frozenset[int]
    assumptions: tuple[Assumption, ...]
    subgroups: Mapping[str, "Base"] = field(default_factory=dict)

    @property
    def population(self) -> Floats:
        return self.populations[self.year]

    @cached_property
    def by_class(self) -> Floats:
        """(class, age, zone): the people as the engine holds them, with each subgroup's sexes in turn."""
        if not self.subgroups:
            return self.population
        return read_only(np.concatenate([part.population for part in self.subgroups.values()]))

    @property
    def subgroup_count(self) -> int:
        """Without subgroups, everybody is in one."""
        return len(self.subgroups) or 1

    def with_subgroups(self, populations: Mapping[str, Mapping[int, Floats]]) -> "Base":
        parts = {
            name: replace(self, populations=own, assumptions=(), subgroups={}) for name, own in populations.items()
        }
        return replace(self, subgroups=parts)

    def without_subgroups(self) -> "Base":
        return replace(self, subgroups={})

    def up_to_base_year(self) -> "Base":
        populations = {year: people for year, people in self.populations.items() if year <= self.year}
        subgroups = {name: part.up_to_base_year() for name, part in self.subgroups.items()}
        return replace(self, populations=populations, subgroups=subgroups)

    @property
    def age_width(self) -> int:
        """The years in an age group, and so in a step."""
        return int(self.ages[1])

    @property
    def middle_ages(self) -> Floats:
        """Of each group, with the open one as wide as the others."""
        return np.asarray(self.ages + self.age_width / 2, np.float64)

    @property
    def people_per_mother(self) -> int:
        """What fertility must be multiplied by to be per woman. With no sexes it is per person, and half are women."""
        return 1 if len(self.sexes) == 2 else 2

    @cached_property
    def axes(self) -> Axes:
        """With the labels by which a message names a place."""
        axes = Axes(ONE_SET_OF_ZONES)
        for role, labels in (("sex", self.sexes), ("age", self.ages), ("zone", self.zones)):
            axes.define(role, labels, labelled=True)
        return axes

    @cached_property
    def class_axes(self) -> Axes:
        """The same for `by_class`."""
        axes = self.axes.copy()
        if self.subgroups:
            axes.define("subgroup", list(self.subgroups), labelled=True)
        return axes

    def subgroups_of(self, table: Table, column: str = "subgroup") -> Integers | None:
        """The position of each row's subgroup, or None if the table or the study has none."""
        return subgroup_positions(table, self.subgroups, column) if self.subgroups and column in table else None

    def cells(self, table: Table, places: Sequence[str] = ("zone",)) -> RowPositions:
        return cells_of(table, self, self.sexes, places)


def base_population(table: Table, base_year: int | None, ages: Integers | None = None) -> Base:
    """By default the base year is the table's last, and the `ages` are its groups there."""
    by_year = {int(year): table.with_rows(rows) for year, rows in table.rows.groupby("year")}
    year = max(by_year) if base_year is None else base_year
    if year not in by_year:
        raise InputError(f"{table.path} has no year {base_year}.", f"It has {some(by_year, 40)}.")

    assumptions = Assumptions()
    zoning = Zoning(year, pd.Index(by_year[year].rows.zone.unique()))
    sexes = ("F", "M") if "sex" in table else ("all",)
    ages = _age_groups(by_year[year], year, assumptions) if ages is None else ages
    given, people = _count_people(by_year[year], zoning, sexes)
    populations = {year: _merged(people, given, ages)}
    if not people.any():
        raise InputError(f"{table.path} has nobody in {year}.")
    assumptions.add("base_year", year=year, source=", the last in population" if base_year is None else "")

    regrouped = []
    on_other_zones = []
    for other, part in by_year.items():
        if other == year:
            continue
        if set(part.rows.zone.unique()) != set(zoning.zones):
            on_other_zones.append(other)
            continue
        try:
            given, people = _count_people(part, zoning, sexes)
        except InputError as fault:
            assumptions.add("year_unreadable", year=other, fault=str(fault))
            continue
        if set(ages) <= set(given):
            populations[other] = _merged(people, given, ages)
        elif given[0] == 0:
            populations[other] = _regrouped(people, given, ages, populations[year])
            regrouped.append(other)
        else:
            assumptions.add("year_without_children", year=other, age=given[0])
    if on_other_zones:
        assumptions.add("year_on_other_zones", years=some(on_other_zones))
    if regrouped:
        assumptions.add("earlier_ages_split", years=some(regrouped))
    in_order = dict(sorted(populations.items()))
    base = Base(year, zoning.zones, sexes, ages, in_order, frozenset(regrouped), tuple(assumptions))
    return _with_subgroups(base, by_year) if "subgroup" in table else base


def _with_subgroups(base: Base, by_year: Mapping[int, Table]) -> Base:
    """They are those of the base year. A year that has others, as when a census's question changed, tells only totals.

    Agencies leave out the empty cells of small subgroups, so a missing row is 0 where another subgroup has one.
    """
    names = by_year[base.year].rows.subgroup.unique().tolist()
    assumptions = Assumptions(base.assumptions)
    assumptions.add("subgroups", names=some(names, 12))
    populations: dict[str, dict[int, Floats]] = {name: {} for name in names}
    on_other_subgroups = []
    for year, everybody in base.populations.items():
        table = by_year[year]
        if not set(table.rows.subgroup.unique()) <= set(names):
            on_other_subgroups.append(year)
            continue
        cells = base.cells(table)
        assert cells.ages is not None
        subgroups = subgroup_positions(table, names)
        if year == base.year and (missing := np.count_nonzero(cells.sums_by(subgroups, len(names)) == 0)):
            assumptions.add("missing_subgroup_cells", cells=missing)
        people = cells.sums_by(subgroups, len(names), table.numbers("population"))
        if year in base.regrouped:
            people = np.array([_regrouped(own, cells.ages, base.ages, everybody) for own in people])
        else:
            people = np.array([_merged(own, cells.ages, base.ages) for own in people])
        for name, own in zip(names, read_only(people), strict=True):
            populations[name][year] = own
    if on_other_subgroups:
        assumptions.add("year_on_other_subgroups", years=some(on_other_subgroups))
    return replace(base, assumptions=tuple(assumptions)).with_subgroups(populations)


def base_without_ages(table: Table, base_year: int) -> Base:
    """Everybody is in one age group. Such a study cannot be projected, but its totals can be back-tested."""
    keys = [key for key in ("year", "zone", "subgroup", "sex") if key in table]
    rows = table.rows.assign(population=table.numbers("population")).groupby(keys, sort=False).population.sum()
    table = replace(table, rows=rows.reset_index().assign(age=0), lines=np.zeros(len(rows), np.int32))
    return base_population(table, base_year, np.zeros(1, np.int64))


def has_even_ages(table: Table, year: int) -> bool:
    return _even_ages(np.unique(table.rows.age[table.rows.year == year])) is not None


def _even_ages(given: Integers) -> Integers | None:
    """Groups from 0 that are as wide as the widest of those `given`, if they can be made by adding those up."""
    ages = np.arange(0, given[-1] + 1, np.diff(given).max(initial=1))
    return ages if len(ages) >= 2 and set(ages) <= set(given) else None


def _age_groups(table: Table, year: int, assumptions: Assumptions) -> Integers:
    given = np.unique(table.rows.age)
    ages = _even_ages(given)
    if ages is None:
        raise InputError(
            f"{table.path} has the age groups {some(given, 30)} in {year}.",
            "It needs two or more, that start at 0 and are equally wide but for the last.",
        )
    if len(ages) < len(given):
        assumptions.add("merged_ages", width=ages[1])
    return ages


def _count_people(table: Table, zoning: Zoning, sexes: Sequence[str]) -> tuple[Integers, Floats]:
    """The age groups and the people in one year's rows, of which none may be missing."""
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
        raise InputError(f"{table.path} has no row for {place}.", "Add one, with 0 if there is nobody.")
    return cells.ages, cells.sums(table.numbers("population"))


def _merged(people: Floats, given: Integers, ages: Integers) -> Floats:
    """From the groups `given` to `ages`, which are some of them."""
    return read_only(np.add.reduceat(people, np.searchsorted(given, ages), axis=1))


def _regrouped(people: Floats, given: Integers, ages: Integers, base: Floats) -> Floats:
    """From any groups `given` to `ages`, in proportion to the `base` population."""
    given_below_open = given[given <= ages[-1]]
    people = _merged(people, given, given_below_open)
    years = np.arange(ages[-1] + ages[1])
    by_year_of_age = np.repeat(base, ages[1], axis=1) + 1e-9
    group = np.searchsorted(given_below_open, years, "right") - 1
    growth = safe_divide(people, _merged(by_year_of_age, years, given_below_open))
    return _merged(by_year_of_age * growth[:, group], years, ages)
