"""A study and a scenario, made ready for the engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from migcore.cohorts._engine.engine import Adjustment, Engine, Sink
from migcore.cohorts._engine.rates import Multipliers
from migcore.cohorts._engine.sinks import InMemory
from migcore.errors import collect_warnings
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import Scenario
from migcore.study._plausibility import refuse_impossible
from migcore.study._rates._ages import cohort_sums, ratio
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._scenario._anchors import Anchors, find_anchors
from migcore.study._scenario._constraints import Constraints, led_by_housing, refuse_conflicts, scenario_constraints
from migcore.study._scenario._costs import CostPath, cost_path
from migcore.study._scenario._every_year import EveryYear
from migcore.study._scenario._forecast_files import by_cohort
from migcore.study._scenario._given_rates import annual_rates, with_files
from migcore.study._scenario._housing import Households, planned_housing
from migcore.study._scenario._paths import Paths
from migcore.study._scenario._smooth_controls import filled_in
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ScenarioTables

_ENTRIES_OF_RATES = {
    "fertility": ("births",),
    "mortality": ("deaths",),
    "migration": ("internal_in", "internal_out", "onward_in", "onward_out"),
    "immigration": ("immigrants",),
    "emigration": ("emigrants",),
}


@dataclass(frozen=True, repr=False, eq=False)
class Outlook:
    """What a forecast does where its scenario is silent: `factors` by step, and `damping` as net migrants."""

    factors: Multipliers
    damping: Sequence[Floats]


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A study's rates, the `factors` on them in each of so many steps, and the scenario's constraints.

    `by_year` has the factors of each year, by a scenario's name for the rate and by age at the event. `stated` names
    those that the scenario gave. If the result has `every_year`, that is how many. `counted` are the rates as the
    study's tables gave them, before any of the scenario's files took their place.
    """

    rates: Rates | GivenRates
    factors: Multipliers
    constraints: Constraints
    steps: int
    assumptions: tuple[Assumption, ...] = ()
    by_year: Mapping[str, Floats] = field(default_factory=dict)
    stated: frozenset[str] = frozenset()
    every_year: int | None = None
    counted: Rates | GivenRates | None = None
    households: Households | None = None
    costs: CostPath | None = None

    @property
    def base(self) -> Base:
        return self.rates.base

    @property
    def years(self) -> Integers:
        """Those of the result, from the base year."""
        if self.every_year:
            return self.base.year + np.arange(self.every_year + 1)
        return self.base.year + np.arange(self.steps + 1) * self.base.age_width

    def yearly(self) -> "Plan":
        """The same, with every year in its result."""
        width = self.base.age_width
        return self if self.every_year or width == 1 else replace(self, every_year=self.steps * width)

    def rates_by_period(self, name: str, years: Integers) -> Iterator[tuple[int, Floats]]:
        """Each of `years` but the first, with the annual rates (sex, age, zone) that lead up to it from the one before.

        Rates that have not changed are the very same array.
        """
        own = rates = annual_rates(self.rates)[name]
        latest: Floats | float = 1.0
        for before, year in pairwise(years.tolist()):
            if name in self.by_year:
                factor = self.by_year[name][before - self.base.year : year - self.base.year].mean(axis=0)
                rates = rates if (factor == latest).all() else own * factor
                latest = factor
            yield year, rates

    def anchors(self, keep_all: bool = False) -> Anchors:
        """They take time to work out, and may be large, so they are kept only for as long as the caller needs them."""
        anchors = find_anchors(self.rates, self.factors, self.steps, keep_all)
        return anchors.with_costs(self.costs, self.rates.memory if keep_all else 0) if self.costs else anchors

    def adjustments(self) -> list[Adjustment]:
        reported: list[Adjustment] = [self.rates.reported] if isinstance(self.rates, GivenRates) else []
        return reported + self.constraints.adjustments(self.steps)

    def by_step(self, sink: Sink) -> Sink:
        """What the engine must be given for a `sink` to get the result's years."""
        if self.every_year is None:
            return sink
        has_unseen_moves = isinstance(self.rates, GivenRates) and len(self.base.zones) > 1
        return EveryYear(sink, self.every_year, self.constraints, self._timing(), has_unseen_moves)

    def project(self, sink: Sink, progress: Callable[[int, int], object] | None = None) -> None:
        start = self.base.population
        source = self.anchors().inputs_for
        Engine(start.shape).run(start, range(self.steps), source, self.by_step(sink), self.adjustments(), progress)

    def in_memory(self) -> InMemory:
        """The whole projection."""
        sink = InMemory(np.empty((len(self.years), *self.base.population.shape)))
        self.project(sink)
        return sink

    def _timing(self) -> dict[str, Floats]:
        """(year, sex, zone) for each entry of the ledger whose rate is stated: its level over that of the year's step.

        Moves between zones have one level in all zones, so that as many still come as leave.
        """
        base = self.base
        rates = annual_rates(self.rates)
        timing: dict[str, Floats] = {}
        for name in self.stated & _ENTRIES_OF_RATES.keys():
            events = rates.get(name, np.ones((1, 1, 1)))
            if name != "immigration":
                events = events * (base.population[: len(events)] + 1e-9)
            levels = np.array([(events * factor).sum(axis=1) for factor in self.by_year[name]])
            if name == "migration":
                levels = levels.sum(axis=2, keepdims=True)
            levels = ratio(levels, np.repeat(_step_means(levels, base.age_width), base.age_width, axis=0), 1.0)
            timing |= dict.fromkeys(_ENTRIES_OF_RATES[name], levels)
        return timing


def steps_needed(base: Base, tables: ScenarioTables, steps: int) -> int:
    """So many `steps`, or more if a smooth control runs toward a later year."""
    last_year = max((max(each.by_year) for each in tables.controls if each.is_smooth), default=base.year)
    return max(steps, -((base.year - last_year) // base.age_width))


def make_plan(
    rates: Rates | GivenRates,
    scenario: Scenario,
    tables: ScenarioTables,
    steps: int,
    every_year: int | None = None,
    trends: Outlook | None = None,
) -> Plan:
    """Any `trends` must be for `steps_needed`."""
    plan = _as_stated(rates, scenario, tables, steps, every_year, trends)
    if not any(each.is_smooth for each in tables.controls):
        return plan

    free = _as_stated(rates, scenario, tables, steps_needed(rates.base, tables, 1), None, trends).yearly()
    controls = free.constraints.controls
    free = replace(free, constraints=replace(free.constraints, controls={}, targets=None))
    with collect_warnings():  # The projection itself gives them.
        people = free.in_memory().population[1:]
    filled = filled_in(controls, people, [free.constraints.special_in(year) for year in free.years[1:].tolist()])
    smooth = dict(plan.constraints.controls)
    for partition, table, totals in zip(smooth, tables.controls, filled, strict=True):
        if table.is_smooth:
            smooth[partition][: len(totals)] = totals[: len(smooth[partition])]
    return replace(plan, constraints=replace(plan.constraints, controls=smooth))


def _as_stated(
    counted: Rates | GivenRates,
    scenario: Scenario,
    tables: ScenarioTables,
    steps: int,
    every_year: int | None,
    trends: Outlook | None,
) -> Plan:
    """With each control in the years that it lists alone."""
    base = counted.base
    width = base.age_width
    years = base.year + 1 + np.arange(steps * width)
    assumptions = Assumptions()
    rates, by_file = with_files(counted, tables.rates, years, assumptions)
    paths = Paths(rates, by_file, years, base.year + (every_year or len(years)), assumptions)
    stated = paths.factors(scenario, tables.zone_paths)
    if trends is None:
        which = "Every other rate" if tables.rates or stated else "Every rate"
        if "immigration" not in {*stated, *tables.rates}:
            which += ", and the number of immigrants,"
        assumptions.add("constant_rates", which=which)

    # A stated factor takes the place of a forecast's trend in its own rate, in the zones that have one.
    by_step = dict(trends.factors.over(range(steps)).given) if trends else {}
    by_year = {name: np.repeat(factor, width, axis=0) for name, factor in by_step.items()}
    for name, factor in stated.items():
        means = _by_cohort(name, _step_means(factor, width), rates)
        if np.isnan(factor).any():
            means = np.where(np.isnan(means), by_step.get(name, 1.0), means)
            factor = np.where(np.isnan(factor), by_year.get(name, 1.0), factor)
        by_step["intensity" if name == "migration" else name] = _by_stream(name, means, by_step, rates)
        by_year[name] = factor

    constraints = scenario_constraints(rates, scenario, tables, years, assumptions)
    if trends and isinstance(rates, GivenRates) and isinstance(counted, GivenRates):
        # The damping stands for moves that are not made, or that are made in return. So it scales with all moves.
        leavers = (rates.step.leavers * by_step.get("intensity", np.ones((steps, 1, 1, 1)))).sum(axis=(1, 2, 3))
        levels = ratio(leavers, counted.step.leavers.sum(), 1.0) if "migration" in stated else np.ones(steps)
        damping = [each * level for each, level in zip(trends.damping, levels, strict=False)]
        constraints = replace(constraints, further_migrants=damping)
    households = Households(tables.headship, tables.special) if tables.headship else None
    if tables.dwellings and households:
        occupancy = scenario.households_per_dwelling
        housing = planned_housing(tables.dwellings, occupancy, households, rates, years, assumptions)
        constraints = led_by_housing(constraints, housing)
    costs = cost_path(tables.costs, rates, int(years[-1]), assumptions) if tables.costs else None
    plan = Plan(
        rates=rates,
        factors=Multipliers(**by_step),
        constraints=constraints,
        steps=steps,
        assumptions=tuple(assumptions),
        by_year=by_year,
        stated=frozenset(stated),
        every_year=every_year,
        counted=counted,
        households=households,
        costs=costs,
    )
    refuse_conflicts(plan.constraints)
    for name, own in annual_rates(rates).items():
        refuse_impossible(name, [(base.year, own)], base, "The study's tables", are_counted=True)
        if name in stated:
            under_scenario = plan.rates_by_period(name, np.r_[base.year, years])
            refuse_impossible(name, under_scenario, base, "The scenario", own=own)
    return plan


def _by_stream(name: str, factors: Floats, trends: Mapping[str, Floats], rates: Rates | GivenRates) -> Floats:
    """A scenario's paths are for the international stream alone. A forecast's outside stream keeps to its trend."""
    if isinstance(rates, GivenRates) and rates.outside and name in ("immigration", "emigration"):
        return np.stack(np.broadcast_arrays(factors, trends[name]))
    return factors


def _step_means(by_year: Floats, width: int) -> Floats:
    return np.asarray(by_year.reshape(-1, width, *by_year.shape[1:]).mean(axis=1))


def _by_cohort(name: str, factors: Floats, rates: Rates | GivenRates) -> Floats:
    """From (step, sex, age at the event, zone), for the rates that the engine has only by cohort.

    A cohort spends half of a step in the age group below the one in which it ends.
    """
    if factors.shape[2] == 1:
        return factors
    if isinstance(rates, Rates) and name == "immigration":
        by_half = rates.international.immigrants
        scaled = np.array([cohort_sums(by_half * np.repeat(each, 2, axis=1)) for each in factors])
        return ratio(scaled, cohort_sums(by_half), 1.0)
    if isinstance(rates, GivenRates) and name == "mortality":
        return np.asarray((factors + np.concatenate([factors[:, :, :1], factors[:, :, :-1]], axis=2)) / 2)
    if isinstance(rates, GivenRates) and name != "fertility":
        own = rates.annual[name]
        return ratio(by_cohort(name, own * factors), by_cohort(name, own), 1.0)
    return factors
