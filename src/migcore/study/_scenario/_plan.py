"""A study and a scenario, made ready for the engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from migcore.cohorts._engine.classes import in_classes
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
from migcore.study._rates._subgroups import SubgroupLinks
from migcore.study._scenario._anchors import Anchors, find_anchors
from migcore.study._scenario._constraints import Constraints, led_by_housing, refuse_conflicts, scenario_constraints
from migcore.study._scenario._costs import CostPath, cost_path
from migcore.study._scenario._every_year import EveryYear
from migcore.study._scenario._forecast_files import by_cohort
from migcore.study._scenario._given_rates import annual_rates, with_files
from migcore.study._scenario._housing import Households, planned_housing
from migcore.study._scenario._paths import Paths
from migcore.study._scenario._smooth_controls import filled_in
from migcore.study._scenario._subgroups import SubgroupAnchors, check_subgroup_sections, pooled_by_year, pooled_files
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import ScenarioTables

_MOST_ROUNDS_OF_SHARES = 8  # Each makes the gap from the path about a hundred times smaller.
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


class Subgroups(Protocol):
    """The subgroups of a run or of a forecast. `_rates._subgroups.SubgroupRates` says what each part is."""

    @property
    def links(self) -> SubgroupLinks: ...
    @property
    def composition(self) -> Adjustment | None: ...
    @property
    def assumptions(self) -> tuple[Assumption, ...]: ...
    def within(self, everybody: Any) -> Sequence[Rates | GivenRates]: ...
    def for_engine(self, position: int) -> Multipliers: ...
    def files_for_each(self, files: Mapping[str, RateTable]) -> dict[str, RateTable]: ...


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A study's rates, the `factors` on them in each of so many steps, and the scenario's constraints.

    `by_year` has the factors of each year, by a scenario's name for the rate and by age at the event. `stated` names
    those that the scenario gave. If the result has `every_year`, that is how many. `counted` are the rates as the
    study's tables gave them, before any of the scenario's files took their place.

    With `subgroups`, the engine takes the rates and the factors of the `parts`, which are a plan for each.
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
    subgroups: Subgroups | None = None
    parts: Sequence["Plan"] = ()

    @property
    def base(self) -> Base:
        return self.constraints.base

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

    def anchors(self, keep_all: bool = False) -> Anchors | SubgroupAnchors:
        """They take time to work out, and may be large, so they are kept only for as long as the caller needs them."""
        if self.subgroups:
            return SubgroupAnchors.of(
                [part._own_anchors(keep_all) for part in self.parts], self.subgroups.links, keep_all
            )
        return self._own_anchors(keep_all)

    def _own_anchors(self, keep_all: bool) -> Anchors:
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
        start = self.base.by_class
        source = self.anchors().inputs_for
        Engine(start.shape).run(start, range(self.steps), source, self.by_step(sink), self.adjustments(), progress)

    def in_memory(self) -> InMemory:
        """The whole projection."""
        sink = InMemory(np.empty((len(self.years), *self.base.by_class.shape)))
        self.project(sink)
        return sink

    def _timing(self) -> dict[str, Floats]:
        """(year, class, zone). A subgroup has everybody's timing, but in a rate that is stated for it alone."""
        timing = self._own_timing()
        if not self.parts:
            return timing
        of_parts = [timing | part._own_timing() for part in self.parts]
        level = np.ones((1, 1, 1))
        return {
            entry: in_classes([each.get(entry, level)[:, :, None] for each in of_parts], len(self.base.sexes))[:, :, 0]
            for entry in set().union(*of_parts)
        }

    def _own_timing(self) -> dict[str, Floats]:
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
    subgroups: Subgroups | None = None,
) -> Plan:
    """Any `trends` must be for `steps_needed`."""
    check_subgroup_sections(scenario, tables, rates.base)
    plan = _settled(rates, scenario, tables, steps, every_year, trends, subgroups)
    if not any(each.is_smooth for each in tables.controls):
        return plan

    free = _settled(rates, scenario, tables, steps_needed(rates.base, tables, 1), None, trends, subgroups).yearly()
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


def _settled(
    counted: Rates | GivenRates,
    scenario: Scenario,
    tables: ScenarioTables,
    steps: int,
    every_year: int | None,
    trends: Outlook | None,
    subgroups: Subgroups | None,
) -> Plan:
    """Everybody's total fertility and life expectancy depend on the subgroups' shares, and those on the rates.

    So where a path states either, the study is projected a few times to find the people that it is to be met on.
    """
    as_stated = partial(_as_stated, counted, scenario, tables, steps, every_year, trends, subgroups)
    plan = as_stated(None)
    if _paths_on_shares(scenario, tables, [(part.rates, part.by_year) for part in plan.parts]):
        before = np.zeros(1)
        for _ in range(_MOST_ROUNDS_OF_SHARES):
            with collect_warnings():  # The projection itself gives them.
                people = replace(plan, every_year=None).yearly().in_memory().population
            plan = as_stated(people[:-1] + people[1:])
            if np.allclose(people[-1], before, rtol=1e-8):
                break
            before = people[-1].copy()
    return plan


def _paths_on_shares(
    scenario: Scenario, tables: ScenarioTables, parts: Sequence[tuple[Rates | GivenRates, Mapping[str, Floats]]]
) -> list[str]:
    """The rates that have a path of everybody's total, and that differ between the subgroups.

    A forecast takes all its subgroups at everybody's rates, but for those that have a file of their own.
    """
    totals = {"fertility": scenario.fertility.total, "mortality": scenario.life_expectancy}
    names = []
    for name in (name for name, total in totals.items() if parts and (total or name in tables.zone_paths)):
        first, *others = (annual_rates(rates)[name] for rates, _ in parts)
        differ = isinstance(parts[0][0], Rates) and any(not np.array_equal(first, other) for other in others)
        if differ or any(name in own.rates for own in tables.of_subgroups.values()):
            names.append(name)
    return names


def _as_stated(
    counted: Rates | GivenRates,
    scenario: Scenario,
    tables: ScenarioTables,
    steps: int,
    every_year: int | None,
    trends: Outlook | None,
    subgroups: Subgroups | None,
    people: Floats | None,
) -> Plan:
    """With each control in the years that it lists alone. Any `people` (year, class, age, zone) weigh the subgroups."""
    base = counted.base
    years = base.year + 1 + np.arange(steps * base.age_width)
    last_year = base.year + (every_year or len(years))
    assumptions = Assumptions()
    rates, by_file = with_files(counted, tables.rates, years, assumptions)
    of_subgroups = _under_files(subgroups, rates, by_file, tables, years, assumptions) if subgroups else []
    # A path of everybody's total is met on the subgroups' rates together, whatever their own files make of those.
    together, of_pooled = with_files(rates, pooled_files(of_subgroups, tables, base, years), years, Assumptions())
    if people is not None:
        for name in _paths_on_shares(scenario, tables, of_subgroups):
            of_pooled[name] = ratio(pooled_by_year(name, of_subgroups, people), annual_rates(together)[name], 1.0)
    paths = Paths(together, by_file | of_pooled, years, last_year, assumptions).factors(scenario, tables.zone_paths)
    plan = _under_paths(rates, by_file, paths, steps, trends)
    parts = []
    for position, (name, (own_rates, own_by_file)) in enumerate(zip(base.subgroups, of_subgroups, strict=True)):
        notes = Assumptions()
        files = tables.of_subgroups[name]
        own_scenario = scenario.subgroups.get(name, Scenario(scenario.folder))
        own = Paths(own_rates, own_by_file, years, last_year, notes).factors(own_scenario, files.zone_paths)
        assumptions += [note.about(name) for note in notes]
        part = _under_paths(own_rates, own_by_file, _in_place_of(paths, own), steps, trends)
        assert subgroups
        factors = part.factors.times(subgroups.for_engine(position))
        parts.append(replace(part, factors=factors, stated=frozenset({*own, *(files.rates.keys() & own_by_file)})))
    if trends is None:
        changed = {*plan.stated, *tables.rates, *(name for part in parts for name in part.stated)}
        changed |= {name for files in tables.of_subgroups.values() for name in files.rates}
        which = "Every other rate" if changed else "Every rate"
        if "immigration" not in changed:
            which += ", and the number of immigrants,"
        assumptions.add("constant_rates", which=which)

    constraints = scenario_constraints(rates, scenario, tables, years, assumptions)
    constraints = replace(constraints, composition=subgroups.composition if subgroups else None)
    if trends and isinstance(rates, GivenRates) and isinstance(counted, GivenRates):
        # The damping stands for moves that are not made, or that are made in return. So it scales with all moves.
        intensity = plan.factors.given.get("intensity", np.ones((steps, 1, 1, 1)))
        leavers = (rates.step.leavers * intensity).sum(axis=(1, 2, 3))
        levels = ratio(leavers, counted.step.leavers.sum(), 1.0) if "migration" in plan.stated else np.ones(steps)
        damping = [each * level for each, level in zip(trends.damping, levels, strict=False)]
        constraints = replace(constraints, further_migrants=damping)
    households = Households(base, tables.headship, tables.special) if tables.headship else None
    if tables.dwellings and households:
        occupancy = scenario.households_per_dwelling
        housing = planned_housing(tables.dwellings, occupancy, households, rates, years, assumptions)
        constraints = led_by_housing(constraints, housing)
    costs = cost_path(tables.costs, rates, int(years[-1]), assumptions) if tables.costs else None
    refuse_conflicts(constraints)
    _refuse_impossible_rates(plan, years, "")
    for name, part in zip(base.subgroups, parts, strict=True):
        _refuse_impossible_rates(part, years, f", for the subgroup {name},")
    return replace(
        plan,
        constraints=constraints,
        assumptions=tuple(assumptions),
        every_year=every_year,
        counted=counted,
        households=households,
        costs=costs,
        subgroups=subgroups,
        parts=[replace(part, costs=costs) for part in parts],
    )


def _under_files(
    subgroups: Subgroups,
    everybody: Rates | GivenRates,
    by_file: Mapping[str, Floats],
    tables: ScenarioTables,
    years: Integers,
    assumptions: Assumptions,
) -> list[tuple[Rates | GivenRates, dict[str, Floats]]]:
    """What `with_files` gives for each subgroup. `everybody`'s rates and `by_file` have the files that are for all."""
    base = everybody.base
    for_each = subgroups.files_for_each(tables.rates)
    inherited = {name: factors for name, factors in by_file.items() if name not in for_each}
    found = []
    for name, part in zip(base.subgroups, subgroups.within(everybody), strict=True):
        notes = Assumptions()
        part, shared = with_files(part, for_each, years, Assumptions(), base.population)
        part, own = with_files(part, tables.of_subgroups[name].rates, years, notes)
        assumptions += [note.about(name) for note in notes]
        found.append((part, inherited | shared | own))
    return found


def _in_place_of(paths: Mapping[str, Floats], own: Mapping[str, Floats]) -> dict[str, Floats]:
    """A subgroup's `own` paths replace everybody's, in the zones that they cover. Attractiveness is by zone too."""
    merged = dict(paths)
    for name, factor in own.items():
        is_silent = np.isnan(factor) | ((factor == 1).all(axis=0) & (name == "attractiveness"))
        merged[name] = np.where(is_silent, paths[name], factor) if name in paths else factor
    return merged


def _under_paths(
    rates: Rates | GivenRates,
    by_file: Mapping[str, Floats],
    paths: Mapping[str, Floats],
    steps: int,
    trends: Outlook | None,
) -> Plan:
    """A plan of rates alone. A stated factor takes the place of a forecast's trend, in the zones that have one."""
    width = rates.base.age_width
    stated = dict(by_file)
    for name, factor in paths.items():
        stated[name] = np.nan_to_num(factor, nan=1.0) * stated[name] if name in stated else factor
    by_step = dict(trends.factors.over(range(steps)).given) if trends else {}
    by_year = {name: np.repeat(factor, width, axis=0) for name, factor in by_step.items()}
    for name, factor in stated.items():
        means = _by_cohort(name, _step_means(factor, width), rates)
        if np.isnan(factor).any():
            means = np.where(np.isnan(means), by_step.get(name, 1.0), means)
            factor = np.where(np.isnan(factor), by_year.get(name, 1.0), factor)
        by_step["intensity" if name == "migration" else name] = _by_stream(name, means, by_step, rates)
        by_year[name] = factor
    return Plan(rates, Multipliers(**by_step), Constraints(rates.base), steps, (), by_year, frozenset(stated))


def _refuse_impossible_rates(plan: Plan, years: Integers, whose: str) -> None:
    base = plan.base
    for name, own in annual_rates(plan.rates).items():
        refuse_impossible(name, [(base.year, own)], base, f"The study's tables{whose}", are_counted=True)
        if name in plan.stated:
            under_scenario = plan.rates_by_period(name, np.r_[base.year, years])
            refuse_impossible(name, under_scenario, base, f"The scenario{whose}", own=own)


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
