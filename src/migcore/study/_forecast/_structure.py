"""What a study's tables of events add to its populations: who dies, gives birth and moves, and the nation's trends.

They set the shape of each rate by age and zone. The populations then set its level.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from migcore._arrays.checks import per
from migcore._system.streams import MEMORY
from migcore.kernels.options import Floats
from migcore.study._config import Scenario, report_nothing
from migcore.study._forecast._past import nationally
from migcore.study._forecast._trends import Series
from migcore.study._rates._exposure import Residents
from migcore.study._rates._fertility import Fertility
from migcore.study._rates._rates import Rates, make_rates
from migcore.study._tables._history import YearlyTotals
from migcore.study._tables._scenario_tables import SpecialPopulation
from migcore.study._tables._study import OpenStudy, Study, count_tables

_POOLED_YEARS = 3
_LEAST_COVERAGE = 0.9  # Of the zones that have any events: a year with fewer is taken to be incomplete.


@dataclass(frozen=True, repr=False, eq=False)
class Abroad:
    """By cohort: the hazard of `emigration`, and the `immigrants` at the end of a step.

    For each of those, so many more came and `died`, or `left` again.
    """

    emigration: Floats
    immigrants: Floats
    died: float
    left: float


@dataclass(frozen=True, repr=False, eq=False)
class Turnover:
    """By cohort: the probability of being in another zone, and each zone's share of those who are.

    If they were counted, `year` is the last that they were counted in.
    """

    leave: Floats
    pull: Floats
    year: int | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Structure:
    """Each is None without its table. `series` has the nation's fertility, mortality and net migration by year."""

    death_hazard: Floats | None = None
    fertility: Fertility | None = None
    abroad: Abroad | None = None
    turnover: Turnover | None = None
    series: Mapping[str, Series] = field(default_factory=dict)


def count_for_forecast(opened: OpenStudy, scenario: Scenario) -> tuple[Study, Scenario]:
    """The study's counts, and the scenario with the settings for rates that they were counted by."""
    given = scenario.rates
    years = _POOLED_YEARS if given.average_years == 1 else given.average_years
    settings = replace(given, average_years=years, shares="observed", method="cohort", open_age="pooled")
    scenario = replace(scenario, rates=settings)
    return count_tables(opened, scenario, for_forecast=True), scenario


def table_rates(study: Study, special: SpecialPopulation | None, scenario: Scenario) -> Rates | None:
    if not (study.births or study.deaths or study.international or study.flows or study.migrants_by_age):
        return None
    return make_rates(study, special, scenario.rates, MEMORY, report_nothing)


def find_structure(study: Study, rates: Rates | None) -> Structure:
    if rates is None:
        return Structure()
    step = rates.step
    abroad = turnover = None
    if study.international:
        came = step.immigrants
        present = came.at_end.sum()
        died = float(per(came.died.sum(), present))
        abroad = Abroad(step.emigration_hazard, came.at_end, died, float(per(came.emigrated.sum(), present)))
    if rates.internal and step.leavers.any():
        pull = per(step.arrivals, nationally(step.arrivals))
        turnover = Turnover(per(step.leavers, step.remaining), pull, rates.internal.table.totals.years[-1])
    return Structure(
        death_hazard=step.death_hazard if study.deaths else None,
        fertility=rates.fertility if study.births else None,
        abroad=abroad,
        turnover=turnover,
    )


def net_migration(totals: Mapping[str, YearlyTotals]) -> dict[int, float]:
    """The nation's, by year."""
    if "immigrants" not in totals:
        return {}
    immigrants = _complete_years(totals["immigrants"])
    emigrants = _complete_years(totals["emigrants"], totals["immigrants"])
    return {year: count - emigrants[year] for year, count in immigrants.items()}


def table_series(
    totals: Mapping[str, YearlyTotals], residents: Residents, fertility: Floats, death_rates: Floats
) -> dict[str, Series]:
    """Births and deaths are set against those expected at the given rates by age, in the years that have people."""
    first_year = min(residents.base.populations)
    by_year = {"migration": net_migration(totals)}
    for name, counted, rates in (("fertility", "births", fertility[None]), ("mortality", "deaths", death_rates)):
        if counted in totals:
            events = _complete_years(totals[counted])
            expected = {
                year: float((residents.in_year(year)[: len(rates)] * rates).sum())
                for year in events
                if year >= first_year
            }
            by_year[name] = {year: events[year] / count for year, count in expected.items() if count and events[year]}
    # A year's events are taken to lead up to the date of its population.
    return {
        name: Series(np.array(list(values)) - 0.5, np.array(list(values.values())), 1, "its table")
        for name, values in by_year.items()
        if len(values) > 1
    }


def _complete_years(totals: YearlyTotals, judged_by: YearlyTotals | None = None) -> dict[int, float]:
    listed = ((judged_by or totals).events > 0).sum(axis=1)
    complete = listed >= _LEAST_COVERAGE * listed.max()
    return dict(zip(totals.years[complete].tolist(), totals.events[complete].sum(axis=1).tolist(), strict=True))
