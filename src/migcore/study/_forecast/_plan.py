"""From a study's tables and history to the plan of its forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from migcore._arrays.checks import safe_divide
from migcore._system.streams import MEMORY
from migcore.cohorts._engine.rates import Immigrants, Multipliers
from migcore.errors import collect_warnings
from migcore.kernels.options import Flags, Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import Report, Scenario
from migcore.study._forecast import _account
from migcore.study._forecast._breaks import splice
from migcore.study._forecast._damping import LongTrend
from migcore.study._forecast._model import PastFit, counted_moves, model_schedule_of_births
from migcore.study._forecast._past import of_area, past_steps, require_history
from migcore.study._forecast._simulation import Damping, levels_at, simulate, step_middles
from migcore.study._forecast._structure import (
    StatedMortality,
    Structure,
    Turnover,
    count_for_forecast,
    find_structure,
    net_migration,
    table_rates,
    table_series,
)
from migcore.study._forecast._subgroups import SubgroupForecast, forecast_subgroups
from migcore.study._forecast._trends import by_age
from migcore.study._forecast._tuning import TrainingData, Tuned, tune
from migcore.study._rates._ages import group_means
from migcore.study._rates._exposure import Residents, find_residents, interpolate
from migcore.study._rates._fertility import Fertility
from migcore.study._rates._given import GivenRates, ReportedMigration, through_pool
from migcore.study._rates._old_age import GOMPERTZ_SLOPE
from migcore.study._rates._rates import Rates
from migcore.study._rates._steps._step import StepProbabilities
from migcore.study._scenario._constraints import Constraints
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._planning import Outlook, make_plan, steps_needed
from migcore.study._self_check import self_check
from migcore.study._stages import Prepared, assembled, same_rates
from migcore.study._tables._history import yearly_totals
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ScenarioTables, SpecialTable, read_scenario_tables
from migcore.study._tables._study import OpenStudy, Study

_SAID_OF_A_RUN = "no_international", "zones_apart", "observed_destinations", "destinations_by_age"
"""The codes of the assumptions that are true of the tables' own rates, and not of a forecast."""


@dataclass(frozen=True, repr=False, eq=False)
class Central:
    """A forecast before any scenario: its `rates` in the base year, and their `trends`.

    `counted` are the rates of the study's tables of events, if it has any.
    """

    study: Study
    counted: Rates | None
    history: TrainingData
    tuned: Tuned
    fit: PastFit
    rates: GivenRates
    trends: Outlook
    assumptions: tuple[Assumption, ...]
    subgroups: SubgroupForecast | None = None

    def self_check(self) -> pd.DataFrame | None:
        """Of its first step."""
        if self.counted is None:
            return None
        base = self.rates.base.without_subgroups()
        special = base.population - self.counted.at_risk
        constraints = Constraints(
            base, special={base.year: special} if special.any() else None, further_migrants=self.trends.damping
        )
        return self_check(self.study, self.counted, Plan(self.rates, self.trends.factors, constraints, 1))


@dataclass(frozen=True, repr=False, eq=False)
class PreparedForecast:
    """A zone `has_own_mortality` if a table of deaths, or one of the scenario's files by zone, lists it."""

    central: Central
    prepared: Prepared
    has_own_mortality: Flags


def prepare_forecasts(
    known: OpenStudy, scenario: Scenario, steps: int, report: Report, every_year: int | None = None
) -> list[PreparedForecast]:
    """The principal scenario and then each variant, on a study that has nothing after its base year."""
    require_history(known.base, known.folder.tables["population"].path if known.folder.is_on_disk else "population")
    forecasts: list[PreparedForecast] = []
    life_table = None
    for each in (scenario, *scenario.variants.values()):
        tables = read_scenario_tables(known, each)
        life_table = life_table or StatedMortality.of(known, each, tables)  # A variant departs from the principal's.
        needed = steps_needed(known.base, tables, steps)
        alike = [
            other.central
            for other in forecasts
            if same_rates(other.prepared.scenario, each) and other.prepared.scenario.forecast == each.forecast
        ]
        alike = [central for central in alike if len(central.trends.damping) >= needed]
        central = alike[0] if alike else _central(known, each, tables.special, life_table, needed, report)
        plan = make_plan(central.rates, each, tables, steps, every_year, central.trends, central.subgroups)
        of_trends = _account.of_trends(central.fit.trends, central.rates, each, plan.stated - each.zone_paths.keys())
        stages = [tables.assumptions, central.assumptions, plan.assumptions, of_trends]
        prepared = assembled(known, each, central.study, plan, tables, stages, is_principal=not forecasts)
        forecasts.append(PreparedForecast(central, prepared, _has_own_mortality(central.study, tables)))
    return forecasts


def _has_own_mortality(study: Study, tables: ScenarioTables) -> Flags:
    is_own = np.full(len(study.base.zones), study.deaths is not None)
    if (file := tables.rates.get("mortality")) and file.rates.shape[-1] > 1:
        is_own |= file.coverage.any(axis=(0, 1))
    if paths := tables.zone_paths.get("mortality"):
        is_own |= ~np.isnan(paths.values).all(axis=(0, 1))
    return is_own


def _central(
    known: OpenStudy,
    scenario: Scenario,
    special: SpecialTable | None,
    life_table: StatedMortality,
    steps: int,
    report: Report,
) -> Central:
    base = known.base
    report("Making rates", 0, 1)
    study, scenario = count_for_forecast(known, scenario)
    assumptions = Assumptions(study.assumptions)
    counted = table_rates(study, special, scenario, life_table)
    if counted:
        assumptions += [note for note in counted.assumptions if note.code not in _SAID_OF_A_RUN]
    history = _history(known, find_structure(study, counted, life_table), counted, special, assumptions)
    tuned = tune(history, scenario.forecast, report)
    fit = history.fit(tuned.settings.memory, base.year)
    turnover = tuned.settings.turnover_of(fit, history.structure)
    start = history.populations[base.year]

    undamped = simulate(fit, turnover, start, base.year, steps)
    trend = LongTrend.of(history.populations, base.year)
    ahead = enumerate(undamped, 1)
    damping = Damping(
        np.array([trend.damped_totals(free, k * base.age_width, tuned.settings.damping) for k, free in ahead])
    )
    simulate(fit, turnover, start, base.year, steps, damping)

    # A scenario's factors are on the rates of the base year, so the trends are put in the same terms.
    at_base = levels_at(fit, np.array([float(base.year)])).given
    levels = levels_at(fit, step_middles(base.year, steps, base.age_width)).given
    levels["immigration"] = safe_divide(np.array(damping.immigrants), of_area(fit.immigrants))
    trends = Multipliers(**{name: level / at_base[name] for name, level in levels.items()})
    rates = _given_rates(base, history, tuned, fit, turnover, at_base)
    rates = replace(rates, annual=_annual_rates(counted, history, fit))
    assumptions += _account.of_method(history, tuned, scenario.forecast) + _account.of_components(
        history.structure, rates
    )
    outlook = Outlook(trends, damping.net_migrants)
    subgroups = None
    if base.subgroups:
        subgroups = forecast_subgroups(study, counted, rates, special, tuned.settings.memory)
        assumptions += subgroups.assumptions
        _settle_composition(subgroups, rates, outlook, special)
    return Central(study, counted, history, tuned, fit, rates, outlook, tuple(assumptions), subgroups)


def _settle_composition(
    subgroups: SubgroupForecast, rates: GivenRates, trends: Outlook, special: SpecialTable | None
) -> None:
    """Take the forecast with no scenario, from which the composition learns each step's division among subgroups."""
    base = rates.base
    steps = len(trends.damping)
    parts = [
        Plan(part, trends.factors.times(subgroups.for_engine(position)), Constraints(part.base), steps)
        for position, part in enumerate(subgroups.within(rates))
    ]
    held = {base.year: interpolate(special.by_class, base.year)} if special else None
    constraints = Constraints(base, special=held, further_migrants=trends.damping, composition=subgroups.composition)
    with collect_warnings():  # The forecast itself gives them.
        Plan(rates, trends.factors, constraints, steps, subgroups=subgroups, parts=parts).in_memory()


def _history(
    known: OpenStudy,
    structure: Structure,
    rates: Rates | None,
    special: SpecialTable | None,
    assumptions: Assumptions,
) -> TrainingData:
    base = known.base
    residents = find_residents(base, special, assumptions)
    totals = yearly_totals(known)
    populations = {year: residents.in_year(year) for year in base.populations}
    spliced = splice(populations, net_migration(totals), base, assumptions)

    # A break that has a step to itself spoils its ages too, so that step is dropped if there are others.
    years = sorted(populations)
    dropped = [year for year in spliced.breaks if year - years[years.index(year) - 1] >= base.age_width]
    steps = past_steps(spliced.populations, base.age_width, dropped) or past_steps(spliced.populations, base.age_width)

    fertility = structure.fertility.rates if structure.fertility else model_schedule_of_births(base.ages)[:, None]
    death_rates = np.exp(GOMPERTZ_SLOPE * base.ages)[:, None] * np.ones((len(base.sexes), 1, 1))
    if rates and structure.death_hazard is not None:
        death_rates = rates.mortality.by_age
    series = table_series(
        totals, Residents(replace(base, populations=spliced.populations), None), fertility, death_rates
    )
    return TrainingData(base.year, base.ages, spliced.populations, steps, replace(structure, series=series))


def _annual_rates(counted: Rates | None, history: TrainingData, fit: PastFit) -> dict[str, Floats]:
    """The tables' own rates by age: those of death as they are in the base year, and those of leaving a zone."""
    annual = {}
    if counted and history.structure.death_hazard is not None:
        years_since = history.year - history.structure.dates["mortality"].mean()
        annual["mortality"] = counted.death_rates * by_age(np.exp(-fit.trends.improvement * years_since), fit.ages)
    if counted and counted.internal:
        annual["migration"] = group_means(counted.internal.moves.leaving)
    return annual


def _given_rates(
    base: Base, history: TrainingData, tuned: Tuned, fit: PastFit, turnover: Turnover, levels: Mapping[str, Floats]
) -> GivenRates:
    """The fit's rates at the `levels` of the base year."""
    structure = history.structure
    at_end = fit.immigrants * levels["immigration"][0]
    stream = structure.abroad or structure.outside
    died, left = (stream.died, stream.left) if stream else (0.0, 0.0)
    nobody = np.zeros_like(at_end)
    migration = through_pool(turnover.leave, turnover.pull)
    leavers = fit.remaining * turnover.leave
    step = StepProbabilities(
        death_hazard=fit.death_hazard * levels["mortality"][0],
        emigration_hazard=fit.emigration_hazard * levels["emigration"][0],
        migration=migration,
        immigrants=Immigrants(at_end, at_end * died, at_end * left, moved_out=nobody, moved_in=nobody),
        remaining=fit.remaining,
        leavers=leavers,
        arrivals=leavers.sum(axis=2, keepdims=True) * turnover.pull,
    )

    churn = None
    if structure.turnover and tuned.settings.by_flows:
        modelled = counted_moves(Turnover(migration.leave, turnover.pull), fit.remaining).sum(axis=1)
        churn = np.maximum(safe_divide(counted_moves(structure.turnover, fit.remaining).sum(axis=1), modelled) - 1, 0)
    return GivenRates(
        base=base,
        step=step,
        fertility=Fertility(fit.fertility.rates * levels["fertility"].item(), fit.fertility.sex_ratio),
        memory=MEMORY,
        reported=ReportedMigration(structure.abroad is not None, churn),
        outside_shares=fit.outside_shares,
    )
