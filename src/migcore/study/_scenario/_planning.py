"""Making a plan from a study's rates and a scenario."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import collect_warnings
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import Scenario
from migcore.study._plausibility import refuse_impossible
from migcore.study._rates._ages import cohort_sums
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._scenario._constraints import Constraints, led_by_housing, refuse_conflicts, scenario_constraints
from migcore.study._scenario._costs import cost_path
from migcore.study._scenario._forecast_files import by_cohort
from migcore.study._scenario._given_rates import annual_rates, with_files
from migcore.study._scenario._housing import Households, planned_housing
from migcore.study._scenario._paths import Paths
from migcore.study._scenario._plan import Plan, Subgroups, step_means
from migcore.study._scenario._smooth_controls import filled_in
from migcore.study._scenario._subgroups import check_subgroup_sections, pooled_by_year, pooled_files
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ScenarioTables

_MOST_ROUNDS_OF_SHARES = 8  # Each makes the gap from the path about a hundred times smaller.


@dataclass(frozen=True, repr=False, eq=False)
class Outlook:
    """What a forecast does where its scenario is silent: `factors` by step, and `damping` as net migrants."""

    factors: Multipliers
    damping: Sequence[Floats]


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
    if not any(each.is_smooth for each in tables.controls):
        return _settled(rates, scenario, tables, steps, every_year, trends, subgroups)

    free = _settled(rates, scenario, tables, steps_needed(rates.base, tables, 1), None, trends, subgroups).yearly()
    controls = free.constraints.controls
    free = replace(free, constraints=replace(free.constraints, controls={}, targets=None))
    with collect_warnings():  # The projection itself gives them.
        people = free.in_memory().population[1:]
    filled = filled_in(controls, people, [free.constraints.special_in(year) for year in free.years[1:].tolist()])
    return _settled(rates, scenario, tables, steps, every_year, trends, subgroups, filled)


def _with_smooth_controls(plan: Plan, tables: ScenarioTables, filled: Sequence[Floats]) -> Plan:
    """`filled` has each control's totals for every year."""
    if not filled:
        return plan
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
    filled: Sequence[Floats] = (),
) -> Plan:
    """Everybody's total fertility and life expectancy depend on the subgroups' shares, and those on the rates.

    So where a path states either, the study is projected a few times to find the people that it is to be met on.
    """

    def as_stated(people: Floats | None) -> Plan:
        plan = _as_stated(counted, scenario, tables, steps, every_year, trends, subgroups, people)
        return _with_smooth_controls(plan, tables, filled)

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
    assumptions = Assumptions()
    rates, by_file = with_files(counted, tables.rates, years, assumptions)
    of_subgroups = _under_files(subgroups, rates, by_file, tables, years, assumptions) if subgroups else []
    # A path of everybody's total is met on the subgroups' rates together, whatever their own files make of those.
    together, of_pooled = with_files(rates, pooled_files(of_subgroups, tables, base, years), years, Assumptions())
    if people is not None:
        for name in _paths_on_shares(scenario, tables, of_subgroups):
            of_pooled[name] = safe_divide(pooled_by_year(name, of_subgroups, people), annual_rates(together)[name], 1.0)
    paths = Paths(together, by_file | of_pooled, years, assumptions).factors(scenario, tables.zone_paths)
    plan = _under_paths(rates, by_file, paths, steps, trends)
    parts = []
    for position, (name, (own_rates, own_by_file)) in enumerate(zip(base.subgroups, of_subgroups, strict=True)):
        notes = Assumptions()
        files = tables.of_subgroups[name]
        own_scenario = scenario.subgroups.get(name, Scenario(scenario.folder))
        own = Paths(own_rates, own_by_file, years, notes).factors(own_scenario, files.zone_paths)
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
        levels = safe_divide(leavers, counted.step.leavers.sum(), 1.0) if "migration" in plan.stated else np.ones(steps)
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
        means = _by_cohort(name, step_means(factor, width), rates)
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


def _by_cohort(name: str, factors: Floats, rates: Rates | GivenRates) -> Floats:
    """From (step, sex, age at the event, zone), for the rates that the engine has only by cohort.

    A cohort spends half of a step in the age group below the one in which it ends.
    """
    if factors.shape[2] == 1:
        return factors
    if isinstance(rates, Rates) and name == "immigration":
        by_half = rates.international.immigrants
        scaled = np.array([cohort_sums(by_half * np.repeat(each, 2, axis=1)) for each in factors])
        return safe_divide(scaled, cohort_sums(by_half), 1.0)
    if isinstance(rates, GivenRates) and name == "mortality":
        return np.asarray((factors + np.concatenate([factors[:, :, :1], factors[:, :, :-1]], axis=2)) / 2)
    if isinstance(rates, GivenRates) and name != "fertility":
        own = rates.annual[name]
        return safe_divide(by_cohort(name, own * factors), by_cohort(name, own), 1.0)
    return factors
