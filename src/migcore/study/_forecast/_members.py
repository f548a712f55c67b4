"""The ensemble of a forecast: random draws of its errors."""

from dataclasses import replace

import numpy as np

from migcore.cohorts._engine.classes import by_subgroup, of_everybody
from migcore.cohorts._engine.controls import Partition
from migcore.cohorts._single_years import AgeBands
from migcore.errors import collect_warnings
from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._ensemble._ensemble import Ensemble, MemberSet
from migcore.study._forecast._intervals import HOUSEHOLD_SIZE, SUBGROUP, Draws, ErrorModel, Held, learn_errors
from migcore.study._forecast._plan import PreparedForecast
from migcore.study._scenario._plan import Plan


def draws_of_forecast(forecast: PreparedForecast, ensemble: Ensemble, assumptions: Assumptions) -> MemberSet:
    plan = forecast.prepared.plan
    base = plan.base
    tuned = forecast.central.tuned
    bands = ensemble.age_bands(base.ages)
    errors = learn_errors(tuned.trials, tuned.years_tested, bands)
    # A total that is fixed for a year within a step narrows the range at the step's end too.
    drawn = plan.yearly() if plan.constraints.fixes_totals else plan
    with collect_warnings():  # The stored projection gives them.
        people = drawn.in_memory().population
    central = bands.of_both_sexes(of_everybody(people, base.subgroup_count, axis=1))
    assumptions.append(_describe(errors, central, tuned.years_tested))
    if plan.constraints.housing:
        assumptions.add("household_sizes", width=float(HOUSEHOLD_SIZE.half_width(np.array(10.0), np.array(1.0))))
    kept = np.isin(drawn.years, plan.years)
    draws = Draws(central, drawn.years - base.year, kept, errors, _held(drawn, bands), ensemble.seed)
    if base.subgroups:
        totals = by_subgroup(people, base.subgroup_count, axis=1).sum(axis=(2, 3))
        draws = replace(draws, subgroups=totals, subgroups_held=_subgroups_held(drawn))
        assumptions.add("subgroup_intervals", width=float(SUBGROUP.half_width(np.array(10.0), np.array(np.inf))))
    return MemberSet(draws, draws.key, base, plan.years, central[0].size)


def _held(plan: Plan, bands: AgeBands) -> list[Held]:
    """The scenario's controls and targets, which no draw may depart from."""
    years = len(plan.years) - 1
    constraints = plan.constraints
    held = []
    if constraints.targets is not None:
        fixed = np.pad(_fixes_everybody(~np.isnan(constraints.targets[:years])), ((1, 0), (0, 0)))[:, None]
        zones = np.arange(len(plan.base.zones))
        is_planned = constraints.housing.is_planned if constraints.housing else np.zeros(len(zones), bool)
        held = [Held(fixed & own, zones, own is is_planned) for own in (is_planned, ~is_planned) if (fixed & own).any()]
    return held + [_held_by_control(each, totals[:years], bands) for each, totals in constraints.controls.items()]


def _fixes_everybody(has_target: Flags) -> Flags:
    """(year, zone) from (year, row, zone). A target for every subgroup fixes the zone's total too."""
    return np.asarray(has_target[:, 0] | (has_target[:, 1:].all(axis=1) & (has_target.shape[1] > 1)))


def _subgroups_held(plan: Plan) -> list[Held]:
    """The subgroups' totals that the scenario fixes. They stand where a `Held` has its bands."""
    years = len(plan.years) - 1
    constraints = plan.constraints
    fixed: list[tuple[Flags, Integers]] = []
    if constraints.targets is not None:
        fixed.append((~np.isnan(constraints.targets[:years, 1:]), np.arange(len(plan.base.zones))))
    for partition, totals in constraints.controls.items():
        if partition.by_subgroup:
            is_free = by_subgroup(np.isnan(totals[:years]), plan.base.subgroup_count, axis=1).any(axis=(2, 3))
            fixed.append((np.asarray(~is_free), partition.group_of_zone))
    return [Held(np.pad(own, ((1, 0), (0, 0), (0, 0))), groups) for own, groups in fixed if own.any()]


def _held_by_control(partition: Partition, totals: Floats, bands: AgeBands) -> Held:
    """With totals by age, a band is held if they cover all its sexes and ages."""
    free = np.asarray(np.isnan(totals).any(axis=1), np.float64)  # (year, the control's band, group)
    if free.shape[1] > 1:
        free = bands.sums(free[:, partition.band_of_age])
    return Held(np.pad(free == 0, ((1, 0), (0, 0), (0, 0))), partition.group_of_zone)


def _describe(errors: ErrorModel, central: Floats, years_tested: int) -> Assumption:
    ten = np.array(10.0)
    zones = central[0].sum(axis=0)
    source = f"its errors over {years_tested} year(s) of back-tests, and usual ones" if years_tested else "usual errors"
    area = float(errors.area.half_width(ten, zones.sum()))
    zone = float(errors.zone.half_width(ten, np.median(zones)))
    return Assumption("intervals", {"source": source, "area": area, "zone": zone})
