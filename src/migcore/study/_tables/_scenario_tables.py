"""The tables that a scenario names: special populations, net migrants, control totals, dwellings, costs and rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from migcore._arrays.checks import safe_divide, some
from migcore._arrays.vocabulary import is_total
from migcore.cohorts._engine.classes import of_everybody
from migcore.errors import InputError
from migcore.io._request import SCHEMAS, Schema
from migcore.io._tables import Table
from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import ZONE_PATHS, ControlFile, Scenario
from migcore.study._tables._cells import read_only, subgroup_positions
from migcore.study._tables._counts import Counts, count
from migcore.study._tables._geography import zone_groups
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable, rate_table
from migcore.study._tables._study import VITAL_TABLES, OpenStudy

_SPECIAL = Schema(("zone", "age", "population"), ("year", "sex"), ())
_WIDEST_BAND = 25
_RATES = Schema(("age", "rate"), ("zone", "year", "sex"), ())
_IMMIGRANTS = Schema(("rate",), ("age", "zone", "year", "sex"), ())
_DWELLINGS = Schema(("zone", "year", "dwellings"), (), ())
_NET_MIGRANTS = Schema(("zone", "year", "net_migrants"), ("sex", "age"), ())


@dataclass(frozen=True, repr=False, eq=False)
class SpecialTable:
    """People who do not age, as (sex, age, zone) for each year that is listed, and the same `by_class`."""

    path: Path
    by_year: Mapping[int, Floats]
    by_class: Mapping[int, Floats]

    def of_subgroup(self, position: int) -> "SpecialTable":
        sexes = len(next(iter(self.by_year.values())))
        own = {year: people[position * sexes :][:sexes] for year, people in self.by_class.items()}
        return SpecialTable(self.path, own, own)


@dataclass(frozen=True, repr=False, eq=False)
class ControlTotals:
    """(sex, age band, group of zones) for each year, with NaN where there is none, and length 1 where it is shared.

    `ages` are the first of each band, and `groups` has each zone's. If the totals are `by_subgroup`, their first axis
    has each subgroup's rows in turn.
    """

    path: Path
    by_year: Mapping[int, Floats]
    ages: Integers | None
    groups: NDArray[np.object_] | None
    is_smooth: bool
    by_subgroup: bool

    def in_years(self, years: Integers) -> Floats:
        """(year, sex, band, group)."""
        free = np.full_like(next(iter(self.by_year.values())), np.nan)
        return np.array([self.by_year.get(year, free) for year in years.tolist()])


@dataclass(frozen=True, repr=False, eq=False)
class ZonePaths:
    """Total fertility or life expectancy: `values` (year, sex or 1, zone), with NaN where they are not listed."""

    path: Path
    years: Integers
    values: Floats


@dataclass(frozen=True, repr=False, eq=False)
class Dwellings:
    """A housing plan. Each row has a zone's position, a year, and the dwellings that stand then."""

    path: Path
    zones: Integers
    years: Integers
    counts: Floats


@dataclass(frozen=True, repr=False, eq=False)
class NewCosts:
    """`values` (year, pair) for some `pairs` of (origins, destinations), with NaN where one is not listed."""

    path: Path
    years: Integers
    pairs: tuple[Integers, Integers]
    values: Floats


@dataclass(frozen=True, repr=False, eq=False)
class RateFiles:
    """A scenario's files of `rates` by age, and of `zone_paths`, each by its name for the rate."""

    rates: Mapping[str, RateTable]
    zone_paths: Mapping[str, ZonePaths]


@dataclass(frozen=True, repr=False, eq=False)
class ScenarioTables:
    """`net_migrants` has a year's counts for each year that is listed.

    Its file `lists_net_migrants` for some zones. `paths` are all the files. `rates` and `zone_paths` are for everybody,
    and those that are by subgroup are in `of_subgroups`. `headship` has a table for everybody, or one for each
    subgroup.
    """

    special: SpecialTable | None
    net_migrants: Mapping[int, Counts]
    controls: tuple[ControlTotals, ...]
    paths: tuple[Path, ...]
    assumptions: tuple[Assumption, ...]
    rates: Mapping[str, RateTable]
    dwellings: Dwellings | None
    headship: Sequence[RateTable]
    zone_paths: Mapping[str, ZonePaths]
    lists_net_migrants: Flags
    costs: NewCosts | None
    of_subgroups: Mapping[str, RateFiles]

    def stand_ins(self, needed: Sequence[str]) -> dict[str, RateTable]:
        """The files of rates that are `needed` because the study lacks their tables.

        Any subgroup's will do to start.
        """
        files = dict(self.rates)
        for name in needed:
            own = {subgroup: each.rates[name] for subgroup, each in self.of_subgroups.items() if name in each.rates}
            if own and name not in files:
                files[name] = next(iter(own.values()))
                if lacking := [each for each in self.of_subgroups if each not in own or (own[each].coverage < 1).any()]:
                    raise InputError(
                        f"{files[name].path} leaves out some or all of the subgroup {lacking[0]}.",
                        f"With no table of {VITAL_TABLES[name]}, it must cover everybody.",
                    )
        return files


def read_scenario_tables(opened: OpenStudy, scenario: Scenario) -> ScenarioTables:
    base = opened.base
    paths: list[Path] = []
    assumptions = Assumptions()

    def read(name: str, file: str, schema: Schema, may_have_subgroups: bool = True) -> Table:
        """A row may be for all subgroups together, so the reader is to leave the labels of that column as they are."""
        if may_have_subgroups:
            schema = replace(schema, optional=(*schema.optional, "subgroup"), texts=(*schema.texts, "subgroup"))
        path = scenario.folder / file
        table, notes = opened.folder.read(name, path, schema)
        if "subgroup" in table and not base.subgroups:
            raise InputError(f"{path} is by subgroup, and population has no subgroups.")
        paths.append(path)
        assumptions.extend(notes)
        return table

    special = None
    if scenario.special:
        special = _special(_of_one_kind(read("special", scenario.special, _SPECIAL), base), base, assumptions)
    controls = [
        _control_totals(part, each, opened)
        for each in scenario.controls
        for part in _for_all_and_for_each(read("controls", each.file, _control_schema(each)), base)
        if part
    ]
    net_migrants = {}
    lists_net_migrants = np.zeros(len(base.zones), bool)
    if scenario.net_migration.file:
        listed = _of_one_kind(read("net_migration", scenario.net_migration.file, _NET_MIGRANTS), base)
        for year, part in _by_year(listed, base.year).items():
            net_migrants[year] = count("net_migration", part, "net_migrants", base)
        lists_net_migrants = base.zones.isin(listed.rows.zone.unique())

    rates: dict[str | None, dict[str, RateTable]] = {each: {} for each in (None, *base.subgroups)}
    for name, file in scenario.rate_files.items():
        table = read(name, file, _IMMIGRANTS if name == "immigration" else _RATES)
        for subgroup, part in _by_subgroup(table, base).items():
            notes = Assumptions()
            rates[subgroup][name] = rate_table(name, part, base, notes)
            assumptions += [note.about(subgroup or "") for note in notes]
    zone_paths: dict[str | None, dict[str, ZonePaths]] = {each: {} for each in rates}
    for name, file in scenario.zone_paths.items():
        column = ZONE_PATHS[name]
        schema = Schema(("zone", column), ("year", "sex") if name == "mortality" else ("year",), ())
        for subgroup, part in _by_subgroup(read(column, file, schema), base).items():
            zone_paths[subgroup][name] = _zone_paths(part, column, base)

    headship = _headship(opened.folder.tables["headship"], base) if "headship" in opened.folder.tables else []
    if scenario.dwellings and not headship:
        raise InputError("A housing plan needs households.", "Add the table headship, with age and rate, to the study.")
    dwellings = costs = None
    if scenario.dwellings:
        plan = read("dwellings", scenario.dwellings, _DWELLINGS, may_have_subgroups=False)
        years = plan.rows.year.to_numpy()
        dwellings = Dwellings(plan.path, base.positions(plan, "zone"), years, plan.numbers("dwellings"))
    if scenario.costs:
        costs = _new_costs(read("new_costs", scenario.costs, SCHEMAS["costs"], may_have_subgroups=False), base)
    return ScenarioTables(
        special=special,
        net_migrants=net_migrants,
        controls=tuple(controls),
        paths=tuple(paths),
        assumptions=tuple(assumptions),
        rates=rates[None],
        dwellings=dwellings,
        headship=headship,
        zone_paths=zone_paths[None],
        lists_net_migrants=lists_net_migrants,
        costs=costs,
        of_subgroups={name: RateFiles(rates[name], zone_paths[name]) for name in base.subgroups},
    )


def _for_all_and_for_each(table: Table, base: Base) -> tuple[Table | None, Table | None]:
    """The rows whose subgroup is blank or a word such as "all", without that column; and the others."""
    if "subgroup" not in table:
        return table, None
    labels = table.rows.subgroup
    is_for_all = labels.isin(
        [each for each in labels.unique() if each not in base.subgroups and is_total(each or "all")]
    )
    for_all = table.with_rows(table.rows[is_for_all].drop(columns="subgroup"))
    for_each = table.where(~is_for_all)
    subgroup_positions(for_each, base.subgroups)
    return for_all if is_for_all.any() else None, None if is_for_all.all() else for_each


def _of_one_kind(table: Table, base: Base) -> Table:
    for_all, for_each = _for_all_and_for_each(table, base)
    if for_all and for_each:
        raise InputError(
            f"{table.path} has rows for all subgroups together, and rows for single ones.", "Keep one kind of row."
        )
    return for_all or for_each or table


def _by_subgroup(table: Table, base: Base) -> dict[str | None, Table]:
    """None stands for everybody."""
    table = _of_one_kind(table, base)
    if "subgroup" not in table:
        return {None: table}
    return {name: table.with_rows(rows) for name, rows in table.rows.groupby("subgroup", sort=False)}


def _headship(table: Table, base: Base) -> list[RateTable]:
    table.refuse(table.rows.rate > 1, "rate", "It is the part of the people who head a household, from 0 to 1.")
    if "subgroup" in table and not base.subgroups:
        raise InputError(f"{table.path} is by subgroup, and population has no subgroups.")
    parts = _by_subgroup(table, base)
    if None not in parts and (lacking := [name for name in base.subgroups if name not in parts]):
        raise InputError(f"{table.path} has no rate for the subgroup {lacking[0]}.")
    in_order = [parts[None]] if None in parts else [parts[name] for name in base.subgroups]
    return [rate_table("headship", part, base, Assumptions()) for part in in_order]


def _new_costs(table: Table, base: Base) -> NewCosts:
    """A table with no years holds from the base year. A pair that is listed one way only changes both ways."""
    table = table.where((table.rows.origin != table.rows.destination) & table.rows.cost.notna())
    if table.rows.empty:
        raise InputError(f"{table.path} has no cost between two different zones.")
    table.refuse(table.rows.cost <= 0, "cost", "It must be positive, or inf for a pair that cannot be travelled.")
    zones = len(base.zones)
    origins, destinations = base.positions(table, "origin"), base.positions(table, "destination")
    years, year = np.unique(table.rows.get("year", np.full(len(origins), base.year)), return_inverse=True)
    costs = table.numbers("cost")
    forward, back = origins * zones + destinations, destinations * zones + origins
    is_one_way = ~np.isin(back, forward)
    pairs = np.union1d(forward, back[is_one_way])
    values = np.full((len(years), len(pairs)), np.nan)
    cells = year, np.searchsorted(pairs, forward)
    values[cells] = costs
    table.refuse(values[cells] != costs, "cost", "Another row for the same pair and year differs.")
    values[year[is_one_way], np.searchsorted(pairs, back[is_one_way])] = costs[is_one_way]
    return NewCosts(table.path, years, (pairs // zones, pairs % zones), values)


def _zone_paths(table: Table, column: str, base: Base) -> ZonePaths:
    """A table with no years holds from the base year."""
    rows = table.rows
    if "sex" in table and len(base.sexes) == 1:
        raise InputError(f"{table.path} is by sex, and the study has no sexes.")
    years, year = np.unique(rows.get("year", np.full(len(rows), base.year)), return_inverse=True)
    sex = (rows.sex == "M").to_numpy(np.int64) if "sex" in table else 0
    values = np.full((len(years), 2 if "sex" in table else 1, len(base.zones)), np.nan)
    values[year, sex, base.positions(table, "zone")] = table.numbers(column)
    return ZonePaths(table.path, years, values)


def _by_year(table: Table, base_year: int) -> dict[int, Table]:
    if "year" not in table:
        return {base_year: table.with_rows(table.rows.assign(year=base_year))}
    return {int(year): table.with_rows(rows) for year, rows in table.rows.groupby("year")}


def _special(table: Table, base: Base, assumptions: Assumptions) -> SpecialTable:
    """A row's people are shared over its ages, and any sexes and subgroups that it lacks, as the zone's own are."""
    firsts, ends = _special_bands(table, base)
    if (ends - firsts > 1).any():
        bands = [
            f"{first}-{end - 1}" if end - first > 1 else str(first) for first, end in zip(firsts, ends, strict=True)
        ]
        assumptions.add("special_ages", bands=some(bands))
    group_ends = np.append(base.ages[1:], max(ends.max(), base.ages[-1] + base.age_width))
    shared_years = np.minimum(ends[:, None], group_ends) - np.maximum(firsts[:, None], base.ages)
    part_of_group = np.maximum(shared_years, 0) / (group_ends - base.ages)

    subgroup_of_class, sex_of_class = np.divmod(np.arange(len(base.by_class)), len(base.sexes))
    by_class = {}
    for year, part in _by_year(table, base.year).items():
        zone = base.positions(part, "zone")
        band = np.searchsorted(firsts, part.rows.age)
        weights = part_of_group[band, None] * np.ones((len(base.by_class), 1))  # (row, class, age)
        if "sex" in table and len(base.sexes) == 2:
            weights *= part.rows.sex.to_numpy()[:, None, None] == np.array(base.sexes)[sex_of_class, None]
        if (subgroups := base.subgroups_of(part)) is not None:
            weights *= subgroups[:, None, None] == subgroup_of_class[:, None]
        residents = weights * base.by_class.transpose(2, 0, 1)[zone]
        weights = np.where(residents.any(axis=(1, 2), keepdims=True), residents, weights)
        weights *= safe_divide(part.numbers("population"), weights.sum(axis=(1, 2)))[:, None, None]
        people = np.zeros((len(base.zones), *base.by_class.shape[:2]))
        np.add.at(people, zone, weights)
        by_class[year] = read_only(np.ascontiguousarray(people.transpose(1, 2, 0)))

    if min(by_class) > base.year:
        assumptions.add("special_starts", first_year=min(by_class), year=base.year)
        by_class = {base.year: read_only(np.zeros_like(base.by_class)), **by_class}
    by_year = {year: read_only(of_everybody(people, base.subgroup_count)) for year, people in by_class.items()}
    return SpecialTable(table.path, by_year, by_class)


def _special_bands(table: Table, base: Base) -> tuple[Integers, Integers]:
    """The first age of each band, and the age after its last.

    A label such as 18-24 says where it ends. Plain ages are single years beside such labels, or if any two are
    neighbours. Otherwise each runs to the next, unless that is far off. The last is as wide as the one before.
    """
    firsts = np.unique(table.rows.age)
    gaps = np.diff(firsts)
    if table.last_ages or len(firsts) == 1 or (gaps[firsts[:-1] > 0] == 1).any():
        ends = firsts + 1
    else:
        widths = np.where(gaps <= _WIDEST_BAND, gaps, 1)
        ends = firsts + np.append(widths, widths[-1])
    oldest = max(base.ages[-1], firsts[-1]) + base.age_width
    for index, first in enumerate(firsts.tolist()):
        if first in table.last_ages:
            ends[index] = min(table.last_ages[first] + 1, oldest)
    return firsts, ends


def _control_schema(control: ControlFile) -> Schema:
    column = control.group_by.strip().lower()
    if column:
        return Schema(("year", "population", column), ("sex", "age"), (), (column,))
    return Schema(("year", "population"), ("sex", "age", "zone"), ())


def _control_totals(table: Table, control: ControlFile, opened: OpenStudy) -> ControlTotals:
    base = opened.base
    labels = {}
    if "sex" in table:
        if len(base.sexes) == 1:
            raise InputError(f"{table.path} is by sex, and the study has no sexes.")
        labels["sex"] = np.array(base.sexes)

    place = control.group_by.strip().lower() or "zone"
    groups = None
    if place in table:
        groups = (zone_groups(opened.folder, base, place) if control.group_by.strip() else base.zones).to_numpy()
        table.refuse(~table.rows[place].isin(groups), place, "The study has no such place.")
        labels[place] = np.unique(groups)

    if "age" in table:
        table.refuse(~table.rows.age.isin(base.ages), "age", "It must be the first age of one of population's groups.")
        labels["age"] = np.unique(table.rows.age)
        if labels["age"][0]:
            raise InputError(
                f"{table.path} starts at age {labels['age'][0]}.", "Its groups must cover every age from 0."
            )

    keys = "sex", "age", place
    subgroups = len(base.subgroups) if "subgroup" in table else 1
    by_year = {}
    for year, part in _by_year(table, base.year).items():
        totals = np.full([subgroups, *(len(labels[key]) if key in labels else 1 for key in keys)], np.nan)
        first = np.zeros(len(part.rows), int)
        index = tuple(np.searchsorted(labels[key], part.rows[key]) if key in labels else first for key in keys)
        subgroup = base.subgroups_of(part)
        given = part.numbers("population") if year > base.year else part.rows.population
        totals[first if subgroup is None else subgroup, *index] = given
        by_year[year] = totals.reshape(-1, *totals.shape[2:])
    return ControlTotals(table.path, by_year, labels.get("age"), groups, control.smooth, "subgroup" in table)
