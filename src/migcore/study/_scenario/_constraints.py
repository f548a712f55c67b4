"""A scenario's sections on particular zones and people, as the arguments of `project`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from migcore._checks import first_true, number, some
from migcore.cohorts import ByStep, Control
from migcore.errors import InputError
from migcore.io._request import Schema
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._config import Scenario, refuse_unknown
from migcore.study._rates import _vital as _rates
from migcore.study._rates._ages import ratio
from migcore.study._tables import _geography
from migcore.study._tables._study import Study


def constraint_arguments(study: Study, scenario: Scenario, steps: int) -> dict[str, Any]:
    dates = study.base_year + np.arange(steps + 1) * study.width
    middles = dates[1:] - study.width / 2
    arguments: dict[str, Any] = {
        "controls": [_control(study, scenario, each, dates[1:]) for each in scenario["controls"]]
    }
    for section in ("attractiveness", "targets"):
        for zone, path in scenario[section].items():
            refuse_unknown(path.key.removesuffix(f".{zone}"), zone, study.zones.tolist(), "zone")
    if paths := scenario["attractiveness"]:
        study.assume(f"The attractiveness of {some(paths, 5)} changes as the scenario says.")
        factors = {zone: path.at(middles, study.base_year, 1.0) for zone, path in paths.items()}
        arguments["attractiveness"] = ByStep(
            pd.DataFrame(factors).reindex(columns=study.zones, fill_value=1.0).to_numpy()
        )
    if paths := scenario["targets"]:
        study.assume(
            f"Migration meets the targets for {some(paths, 5)}, on a straight line and until the last of each."
        )
        totals = np.full((steps, len(study.zones)), np.nan)
        for zone, path in paths.items():
            k, last = study.zones.get_loc(zone), max(year or np.inf for year in path.points)
            line = path.at(dates[1:], study.base_year, study.population[..., k].sum())
            totals[:, k] = np.where(dates[:-1] < last, line, np.nan)
        arguments["targets"] = ByStep(totals)
    if special := special_populations(study, scenario):
        arguments["special"] = _between(special, dates)
    if scenario["net_migration"]:
        table = _read(study, scenario, "net_migration", ("zone", "year", "net_migrants"), ("sex", "age"))
        study.assume(f"Net migrants are added from {table.path.name}, on a straight line between its years.")
        arguments["net_migration"] = _between(
            {year: _rates.net_migrants(study, part) for year, part in _by_year(table)}, middles
        )
    return arguments


def _read(
    study: Study,
    scenario: Scenario,
    section: str,
    required: Sequence[str],
    optional: Sequence[str],
    given: Any = None,
    groups: Sequence[str] = (),
) -> Table:
    path = scenario.folder / (given or scenario[section])["file"]
    name = f"{section} {path}"
    if name not in study.tables:
        study.read(name, path, Schema(required, optional, (), groups))
    return study.tables[name]


def _by_year(table: Table, otherwise: int = 0) -> list[tuple[int, Table]]:
    if "year" not in table:
        return [(otherwise, table.with_rows(table.rows.assign(year=otherwise)))]
    return [(year, table.where(table.rows.year == year)) for year in np.unique(table.rows.year).tolist()]


def _between(known: Mapping[int, Floats], dates: Any) -> Any:
    """Arrays on a straight line between the years that have one, and level outside them."""
    years, values = list(known), list(known.values())
    if len(years) == 1:
        return values[0]

    def at(step: int) -> Floats:
        before, part = divmod(float(np.interp(dates[step], years, range(len(years)))), 1)
        return values[int(before)] * (1 - part) + values[min(int(before) + 1, len(years) - 1)] * part

    return ByStep(at)


def special_populations(study: Study, scenario: Scenario) -> dict[int, Floats]:
    """(sex, age, zone) by year. A row is for the population's age group that holds its age."""
    if not scenario["special"]:
        return {}
    table = _read(study, scenario, "special", ("zone", "age", "population"), ("year", "sex"))
    by_year = {}
    for year, part in _by_year(table, study.base_year):
        by_sex, people = "sex" in part and len(study.sexes) == 2, np.zeros_like(study.population)
        cells: Any = np.searchsorted(study.ages, part.rows.age, "right") - 1, study.positions(part, "zone")
        np.add.at(people, ((part.rows.sex == "M").to_numpy(int) if by_sex else 0, *cells), part.numbers("population"))
        by_year[year] = people if by_sex else people[0] * ratio(study.population, study.population.sum(axis=0), 0.5)
    return by_year


def set_aside(study: Study, scenario: Scenario) -> None:
    """Take the base year's special population out of those on whom rates are worked."""
    if special := special_populations(study, scenario):
        first = _between(special, [study.base_year])
        study.aside = first.values(0) if isinstance(first, ByStep) else first
        if cell := first_true(study.aside > study.population * (1 + 1e-12)):
            raise InputError(
                f"{scenario['special']['file']} has {number(study.aside[cell])} people in zone {study.zones[cell[2]]}, "
                f"sex {study.sexes[cell[0]]}, age {study.ages[cell[1]]}, "
                f"where population has {number(study.population[cell])}."
            )
        study.assume(
            f"{study.aside.sum():,.0f} people are a special population, who do not age. All the births, deaths and "
            "migrants in the tables are taken to be the others'."
        )


def _control(study: Study, scenario: Scenario, given: Mapping[str, str], ends: Any) -> Control:
    column = given.get("group_by", "").strip().lower()
    required = ("year", "population", column) if column else ("year", "population")
    table = _read(
        study, scenario, "controls", required, ("sex", "age", *(() if column else ("zone",))), given, [column]
    )
    groups = (
        _geography.zone_groups(study, column).to_numpy()
        if column
        else study.zones.to_numpy()
        if "zone" in table
        else None
    )
    if "sex" in table and len(study.sexes) == 1:
        raise InputError(f"{table.path} is by sex, and the study has no sexes.")
    keys = {"sex": np.array(study.sexes), "age": np.unique(table.rows.get("age", 0))}
    keys[column or "zone"] = np.zeros(1) if groups is None else np.unique(groups)
    if groups is not None:
        table.refuse(~table.rows[column or "zone"].isin(groups), column or "zone", "The study has no such place.")
    if "age" in table:
        table.refuse(~table.rows.age.isin(study.ages), "age", "It must be the first age of one of population's groups.")
        if keys["age"][0]:
            raise InputError(f"{table.path} starts at age {keys['age'][0]}. Its groups must cover every age from 0.")

    used = table.where(table.rows.year.isin(ends))
    if used.rows.empty:
        raise InputError(f"{table.path} has none of the years in which a step ends: {some(ends, 4)}.")
    totals = np.full((len(ends), *(len(labels) if key in table else 1 for key, labels in keys.items())), np.nan)
    index = [np.searchsorted(labels, used.rows[key]) if key in table else 0 for key, labels in keys.items()]
    totals[(np.searchsorted(ends, used.rows.year), *index)] = used.numbers("population")
    study.assume(
        f"The population is scaled to the totals in {table.path.name}, in {some(np.unique(used.rows.year), 4)}."
    )
    return Control(ByStep(totals), keys["age"].tolist() if "age" in table else None, groups)
