"""A study for a projection: its population, and its other tables counted on the same zones."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from migcore._arrays.checks import some
from migcore._system.hdf5 import is_result
from migcore.errors import InputError, option
from migcore.io._request import SCHEMAS, Options
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import Scenario
from migcore.study._tables._counts import (
    Counts,
    Migrants,
    count_international,
    count_migrants_by_age,
    count_vital_events,
)
from migcore.study._tables._folder import Folder, latest_year, read_folder
from migcore.study._tables._geography import StudyCosts, find_costs, zone_details
from migcore.study._tables._observed import FlowKind, KindInDoubtError, ObservedFlows, count_flows
from migcore.study._tables._outside import count_outside, outside_file
from migcore.study._tables._population import Base, base_population
from migcore.study._tables._transitions import TransitionCounts, count_children, count_transitions

VITAL_TABLES = {"fertility": "births", "mortality": "deaths"}
"""The table that each of these rates comes from, unless a scenario has a file of it."""

_NEVER_INPUT = (".md", ".html", ".pdf", ".png", ".svg", ".py", ".ipynb")
GEOGRAPHY = ("zones", "costs", "headship")
"""The tables that count nobody, and need no years."""


@dataclass(frozen=True, repr=False, eq=False)
class OpenStudy:
    """A study's tables, with the base year settled. Every table that counts people has a year."""

    folder: Folder
    base: Base

    @property
    def assumptions(self) -> tuple[Assumption, ...]:
        return (*self.folder.assumptions, *self.base.assumptions)


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """The counts from which rates are made. `table_years` has the last year that each table gave.

    It may lack births and deaths if it is for a forecast, or if its scenario has files of those rates.
    """

    folder: Path
    base: Base
    births: Counts | None
    deaths: Counts | None
    international: Migrants | None
    flows: ObservedFlows | None
    migrants_by_age: Migrants | None
    details: pd.DataFrame
    costs: StudyCosts | None
    table_years: Mapping[str, int]
    assumptions: tuple[Assumption, ...]
    outside: Migrants | None = None
    transitions: TransitionCounts | None = None
    children: Floats | None = None  # Births by (mother's subgroup, child's).


def open_study(path: Path, base_year: int | None, scenario: Scenario, populations_suffice: bool = False) -> OpenStudy:
    vital = [table for rate, table in VITAL_TABLES.items() if rate not in scenario.rate_files]
    required = ["population", *([] if populations_suffice else vital)]
    folder = read_study(path, required, scenario.tables)
    for name in required:
        if "age" not in folder.tables[name]:
            raise InputError(f"{folder.tables[name].path} lacks the column age, and has no ages across its top.")
    folder = with_years(folder, base_year)
    return OpenStudy(folder, base_population(folder.tables["population"], base_year))


def read_study(path: Path, required: Sequence[str], options: Mapping[str, Options] | None = None) -> Folder:
    folder = read_folder(path, required, [name for name in SCHEMAS if name not in (*required, "transitions")], options)
    # In a study with no subgroups, a file of this name may well hold a census's migrants. It is then left unread.
    if "subgroup" in folder.tables.get("population", ()) and (transitions := folder.find("transitions")):
        folder = folder.with_file("transitions", transitions)
    if outside := outside_file(path):
        keep_all = replace(folder.options.get("flows_outside", Options()), level="all")
        folder = replace(folder, options={**folder.options, "flows_outside": keep_all})
        folder = folder.with_file("flows_outside", outside, SCHEMAS["flows"])
    return folder


def with_years(folder: Folder, base_year: int | None) -> Folder:
    """A table with no years, such as a square one, is for the base year."""
    people = folder.tables["population"]
    if base_year is None and "year" not in people:
        raise InputError(f"{people.path} lacks the column year.", f"Add it, or give {option('base_year')}.")
    year = people.rows.year.max() if base_year is None else base_year
    for name, table in folder.tables.items():
        if "year" not in table and name not in GEOGRAPHY:
            note = Assumption("no_years", {"name": name})
            folder = folder.with_table(name, table.with_rows(table.rows.assign(year=year)), [note])
    return folder


def truncated_to_base_year(opened: OpenStudy, populations_suffice: bool = False) -> OpenStudy:
    """The study as it could have been in its base year."""
    base = opened.base
    tables = {}
    assumptions = Assumptions(opened.folder.assumptions)
    for name, table in opened.folder.tables.items():
        known = table if name in GEOGRAPHY else table.where(table.rows.year <= base.year)
        if not known.rows.empty:
            tables[name] = known
        elif not populations_suffice and name in ("births", "deaths", "flows"):
            raise InputError(f"{table.path} has nothing that was known in {base.year}.")
        else:
            assumptions.add("table_too_late", file=table.path.name, year=base.year)
    folder = replace(opened.folder, tables=tables, assumptions=tuple(assumptions))
    return OpenStudy(folder, base.up_to_base_year())


def count_tables(opened: OpenStudy, scenario: Scenario, for_forecast: bool = False) -> Study:
    """A forecast needs no costs, and goes on without flows whose kind is in doubt."""
    folder, base, settings = opened.folder, opened.base, scenario.rates
    tables = folder.tables
    years = settings.average_years
    assumptions = Assumptions()

    details = zone_details(folder, base)
    vital = {}
    for name in ("deaths", "births"):
        if name in tables and "age" in tables[name]:
            vital[name] = count_vital_events(name, tables[name], base, years, assumptions)
        elif name in tables:
            assumptions.add("table_unused", file=tables[name].path.name, reason="it has no ages")
    international = flows = migrants_by_age = costs = None
    if "international" in tables:
        international = count_international(tables["international"], base, years, assumptions)
    if "flows" in tables:
        try:
            flows = count_flows(tables["flows"], base, settings, assumptions)
        except KindInDoubtError as doubt:
            if not for_forecast:
                raise
            assumptions.add("flows_in_doubt", doubt=str(doubt))
    if flows and not for_forecast:
        costs = find_costs(folder, base, assumptions)
    unused = _unused_tables(opened, flows, scenario, for_forecast)
    for name, reason in unused.items():
        assumptions.add("table_unused", file=tables[name].path.name, reason=reason)
    if "migrants_by_age" in tables.keys() - unused.keys():
        migrants_by_age = count_migrants_by_age(tables["migrants_by_age"], base, years, assumptions)

    outside = None
    if "flows_outside" in tables.keys() - unused.keys():
        outside = count_outside(tables["flows_outside"], base, years, assumptions)

    transitions = children = None
    if "transitions" in tables and base.subgroups:
        transitions = count_transitions(tables["transitions"], base, years, assumptions)
    if base.subgroups and "births" in vital and "child_subgroup" in tables["births"]:
        children = count_children(tables["births"], base, years)
    _note_added_up({name: table for name, table in tables.items() if name not in unused}, base, assumptions)

    dated = {name: table for name, table in tables.items() if "year" in table and name not in ("population", *unused)}
    return Study(
        folder=folder.path,
        base=base,
        births=vital.get("births"),
        deaths=vital.get("deaths"),
        international=international,
        flows=flows,
        migrants_by_age=migrants_by_age,
        details=details,
        costs=costs,
        table_years={name: latest_year(table, base.year) for name, table in dated.items()},
        assumptions=tuple(assumptions),
        outside=outside,
        transitions=transitions,
        children=children,
    )


def _note_added_up(tables: Mapping[str, Table], base: Base, assumptions: Assumptions) -> None:
    by_subgroup = [name for name, table in tables.items() if "subgroup" in table or "child_subgroup" in table]
    if by_subgroup and not base.subgroups:
        assumptions.add("subgroups_added_up", tables=some(by_subgroup))


def _unused_tables(
    opened: OpenStudy, flows: ObservedFlows | None, scenario: Scenario, for_forecast: bool
) -> dict[str, str]:
    """Those that were read and play no part, each with the reason."""
    tables = opened.folder.tables
    unused = {}
    if "costs" in tables and (flows is None or for_forecast):
        unused["costs"] = "a forecast needs none" if for_forecast else "the study has no flows"
    if "flows_outside" in tables and flows and flows.kind != FlowKind("moves", 1):
        unused["flows_outside"] = "the flows are not a year's moves"
    if "migrants_by_age" in tables:
        year = latest_year(tables["migrants_by_age"], opened.base.year)
        if flows is None and scenario.net_migration.file:
            unused["migrants_by_age"] = "the scenario gives net migration instead"
        elif flows and flows.leavers.ages is not None and year <= flows.leavers.years[-1]:
            unused["migrants_by_age"] = "flows has ages of its own, and is as new"
    return unused


def unread_files(folder: Folder, scenario: Scenario) -> list[Assumption]:
    """A note on any files in the folder that may hold a table, and that nothing reads; and on options for no table."""
    names_read = SCHEMAS.keys() - ({"transitions"} - folder.tables.keys())
    read = [file for name in names_read if (file := folder.find(name))]
    read += [file for file in [outside_file(folder.path)] if file]
    for each in (scenario, *scenario.variants.values()):
        read += [each.folder / file for files in each.files.values() for file in files]
    if scenario.path:
        read.append(scenario.path)
    resolved = {path.resolve() for path in read}
    names = sorted(path.name for path in folder.path.iterdir() if _may_be_input(path, resolved))
    notes = [Assumption("files_unused", {"files": some(names, 20)})] if names else []
    named = {name for each in (scenario, *scenario.variants.values()) for name in each.files}
    if idle := [name for name in scenario.tables if name not in {*named, *folder.tables}]:
        notes.append(Assumption("options_unused", {"tables": some(idle)}))
    return notes


def _may_be_input(path: Path, read: Collection[Path]) -> bool:
    if not path.is_file() or path.resolve() in read or path.name.startswith((".", "~$")):
        return False
    if path.name.lower().startswith(("readme", "licen")) or path.suffix.lower() in _NEVER_INPUT:
        return False
    return not is_result(path)
