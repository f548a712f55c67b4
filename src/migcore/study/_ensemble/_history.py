"""How each of a study's rates has moved, in the years up to its base year."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._rates._inputs import Inputs
from migcore.study._tables._study import Study

_YEARS = 30


@dataclass(frozen=True, repr=False, eq=False)
class History:
    """(year, zone): the `events` that were counted, and those `expected` of the people there, up to a constant."""

    years: Integers
    events: Floats
    expected: Floats


def histories(inputs: Inputs) -> dict[str, History]:
    """For each rate that the study has. Births and deaths are set against the base year's rates by age."""
    study = inputs.study
    known = np.unique(study.tables["population"].rows.year)
    known, population_in = known[known <= study.base_year], cache(study.population_in)

    def history(table: Table, column: str, side: str, expect: Callable[[Floats], Floats]) -> History:
        years, events = _totals(study, table, column, side)
        found = (population_in(int(known[np.abs(known - year).argmin()])) for year in years)
        return History(years, events, np.array([expect(study.population if each is None else each) for each in found]))

    def everybody(people: Floats) -> Any:
        return people.sum(axis=(0, 1))

    def constant(people: Floats) -> Floats:
        return np.ones(people.shape[-1])

    tables = study.tables
    found = {
        "fertility": history(
            tables["births"], "births", "zone", lambda people: everybody(people[:1] * inputs.fertility)
        ),
        "mortality": history(tables["deaths"], "deaths", "zone", lambda people: everybody(people * inputs.death_rates)),
    }
    if "international" in tables:
        found["immigration"] = history(tables["international"], "immigrants", "zone", constant)
        found["emigration"] = history(tables["international"], "emigrants", "zone", everybody)
    if "flows" in tables:
        rows = tables["flows"].rows
        moves = tables["flows"].where((rows.origin != rows.destination) & rows.origin.isin(study.zones))
        found["intensity"] = history(moves, "flow", "origin", everybody)
        found["attractiveness"] = history(moves, "flow", "destination", constant)
    return found


def _totals(study: Study, table: Table, column: str, side: str) -> tuple[Integers, Floats]:
    rows = table.rows[table.rows.year.between(study.base_year - _YEARS, study.base_year)]
    years, year = np.unique(rows.year, return_inverse=True)
    zone, sums = study.zones.get_indexer(rows[side]), np.zeros((max(len(years), 1), len(study.zones) + 1))
    np.add.at(sums, (year, zone), rows[column].fillna(0.0).to_numpy())  # Unknown zones fall in the spare column.
    return years if len(years) else np.array([study.base_year]), sums[:, :-1]
