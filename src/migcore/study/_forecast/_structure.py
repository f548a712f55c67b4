"""What a study's tables of events add to a forecast from its populations.

Tables of births and deaths set the rates of fertility and mortality. Tables of migrants set only the pattern by age and
zone, and the populations set the net level. Tables that cover several years also give the area's trends.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore._system.streams import MEMORY
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption
from migcore.study._config import Scenario, report_nothing
from migcore.study._forecast._past import of_area
from migcore.study._forecast._trends import PastSeries
from migcore.study._rates._exposure import Residents
from migcore.study._rates._fertility import Fertility
from migcore.study._rates._rates import Rates, make_rates
from migcore.study._tables._history import YearlyTotals
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import ScenarioTables, SpecialTable
from migcore.study._tables._study import OpenStudy, Study, count_tables

_POOLED_YEARS = 3
# A table with no ages is one open band from these, which a model schedule splits.
_FIRST_AGES = {"births": 15, "deaths": 0}
_LEAST_COVERAGE = 0.9  # Of the zones that have any events: a year with fewer is taken to be incomplete.


@dataclass(frozen=True, repr=False, eq=False)
class Stream:
    """One stream of migration across the area's border, by (sex, cohort, zone).

    `emigration` is a step's hazard, and `immigrants` are those who are still there at its end. For each such immigrant,
    `died` more came and died within the step, and `left` more came and emigrated again.
    """

    emigration: Floats
    immigrants: Floats
    died: float
    left: float


@dataclass(frozen=True, repr=False, eq=False)
class Turnover:
    """Gross migration through a pool, by (sex, cohort, zone): the probability of joining it, and each zone's share of
    it.

    If it is from counted flows, `year` is the last that they were counted in.
    """

    leave: Floats
    pull: Floats
    year: int | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Structure:
    """The rates that the tables give. Each is None if the study lacks its table.

    `series` has the area's fertility, mortality and net migration by year. `dates` has the middle of each year that the
    rates of fertility and of mortality were counted in. With no table of deaths, a scenario may give each sex's life
    `expectancy`.
    """

    death_hazard: Floats | None = None
    fertility: Fertility | None = None
    abroad: Stream | None = None
    outside: Stream | None = None
    turnover: Turnover | None = None
    series: Mapping[str, PastSeries] = field(default_factory=dict)
    dates: Mapping[str, Floats] = field(default_factory=dict)
    expectancy: tuple[float, ...] | None = None


@dataclass(frozen=True, repr=False, eq=False)
class StatedMortality:
    """What a scenario says of mortality in the base year: a `file` that covers everybody, or each sex's `expectancy`.

    With no table of deaths it stands in for one, so that the rest of the past's change is taken for migration.
    """

    file: RateTable | None = None
    expectancy: tuple[float, ...] | None = None

    @classmethod
    def of(cls, opened: OpenStudy, scenario: Scenario, tables: ScenarioTables) -> "StatedMortality":
        base = opened.base
        file = tables.rates.get("mortality")
        if "deaths" in opened.folder.tables:
            return cls()
        if file and (file.coverage == 1).all():
            return cls(file)
        given = scenario.life_expectancy
        paths = [given.get(sex) if isinstance(given, Mapping) else given for sex in base.sexes]
        starts = [path.points.get(None, path.points.get(base.year, np.nan)) if path else np.nan for path in paths]
        return cls(expectancy=None if np.isnan(starts).all() else tuple(starts))


def count_for_forecast(opened: OpenStudy, scenario: Scenario) -> tuple[Study, Scenario]:
    """The study's counts, and the scenario with the settings for rates that they were counted by."""
    given = scenario.rates
    years = _POOLED_YEARS if given.average_years == 1 else given.average_years
    settings = replace(given, average_years=years, shares="observed", method="cohort", open_age="pooled")
    scenario = replace(scenario, rates=settings)
    folder = opened.folder
    for name, first_age in _FIRST_AGES.items():
        if (table := folder.tables.get(name)) and "age" not in table:
            note = Assumption("events_without_ages", {"name": name})
            folder = folder.with_table(name, table.with_rows(table.rows.assign(age=first_age)), [note])
    study = count_tables(replace(opened, folder=folder), scenario, for_forecast=True)
    notes = folder.assumptions[len(opened.folder.assumptions) :]
    return replace(study, assumptions=(*notes, *study.assumptions)), scenario


def table_rates(
    study: Study, special: SpecialTable | None, scenario: Scenario, life_table: StatedMortality
) -> Rates | None:
    files = {"mortality": life_table.file} if life_table.file else {}
    if not any(
        (files, study.births, study.deaths, study.international, study.outside, study.flows, study.migrants_by_age)
    ):
        return None
    return make_rates(study, special, scenario.rates, MEMORY, report_nothing, files)


def find_structure(study: Study, rates: Rates | None, life_table: StatedMortality) -> Structure:
    if rates is None:
        return Structure(expectancy=life_table.expectancy)
    step = rates.step
    turnover = None
    came = step.immigrants
    fates = [float(safe_divide(each.sum(), came.at_end.sum())) for each in (came.died, came.emigrated)]
    arriving, departing = rates.outside_shares() if rates.outside else (0.0, 0.0)
    abroad = Stream(step.emigration_hazard * (1 - departing), came.at_end * (1 - arriving), *fates)
    outside = Stream(step.emigration_hazard * departing, came.at_end * arriving, *fates)
    counts = {"fertility": study.births, "mortality": study.deaths}
    if rates.internal and step.leavers.any():
        pull = safe_divide(step.arrivals, of_area(step.arrivals))
        turnover = Turnover(safe_divide(step.leavers, step.remaining), pull, rates.internal.table.totals.years[-1])
    return Structure(
        death_hazard=step.death_hazard if study.deaths or life_table.file else None,
        fertility=rates.fertility if study.births else None,
        abroad=abroad if study.international else None,
        outside=outside if rates.outside else None,
        turnover=turnover,
        dates={name: np.array(each.years if each else [study.base.year]) - 0.5 for name, each in counts.items()},
        expectancy=life_table.expectancy,
    )


def net_migration(totals: Mapping[str, YearlyTotals]) -> dict[int, float]:
    """The area's, by year."""
    if "immigrants" not in totals:
        return {}
    immigrants = _complete_years(totals["immigrants"])
    emigrants = _complete_years(totals["emigrants"], totals["immigrants"])
    return {year: count - emigrants[year] for year, count in immigrants.items()}


def table_series(
    totals: Mapping[str, YearlyTotals], residents: Residents, fertility: Floats, death_rates: Floats
) -> dict[str, PastSeries]:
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
        name: PastSeries(np.array(list(values)) - 0.5, np.array(list(values.values())), 1, "its table")
        for name, values in by_year.items()
        if len(values) > 1
    }


def _complete_years(totals: YearlyTotals, judged_by: YearlyTotals | None = None) -> dict[int, float]:
    listed = ((judged_by or totals).events > 0).sum(axis=1)
    complete = listed >= _LEAST_COVERAGE * listed.max()
    return dict(zip(totals.years[complete].tolist(), totals.events[complete].sum(axis=1).tolist(), strict=True))
