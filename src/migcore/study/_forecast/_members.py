"""The ensemble of a forecast: random draws of its errors."""

from collections.abc import Sequence

import numpy as np

from migcore.cohorts._engine.controls import Partition
from migcore.errors import collect_warnings
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._ensemble._ensemble import Ensemble, MemberSet, in_bands
from migcore.study._forecast._intervals import Draws, Errors, Held, learn_errors
from migcore.study._forecast._plan import PreparedForecast
from migcore.study._scenario._plan import Plan


def draws_of_forecast(forecast: PreparedForecast, ensemble: Ensemble, assumptions: Assumptions) -> MemberSet:
    plan = forecast.prepared.plan
    tuned = forecast.central.tuned
    bands = ensemble.band_starts(plan.base.ages)
    errors = learn_errors(tuned.trials, tuned.years_tested, bands)
    with collect_warnings():  # The stored projection gives them.
        central = in_bands(plan.in_memory().population, bands)
    assumptions.append(_describe(errors, central, tuned.years_tested))
    draws = Draws(central, plan.base.age_width, errors, _held(plan, bands), ensemble.seed)
    return MemberSet(draws, draws.key, plan.base, plan.steps, central[0].size)


def _held(plan: Plan, bands: Sequence[int]) -> list[Held]:
    """The scenario's controls and targets, which no draw may depart from."""
    zones = len(plan.base.zones)
    held = [_held_by_control(partition, totals, bands) for partition, totals in plan.constraints.controls.items()]
    if plan.constraints.targets is not None:
        fixed = ~np.isnan(plan.constraints.targets)
        held.append(Held(np.pad(fixed, ((1, 0), (0, 0)))[:, None], np.arange(zones)))
    return held


def _held_by_control(partition: Partition, totals: Floats, bands: Sequence[int]) -> Held:
    """With totals by age, a band is held if they cover all its sexes and ages."""
    fixed = np.asarray(~np.isnan(totals).any(axis=1))  # (step, the control's band, group)
    if fixed.shape[1] > 1:
        fixed = np.logical_and.reduceat(fixed[:, partition.band_of_age], bands, axis=1)
    return Held(np.pad(fixed, ((1, 0), (0, 0), (0, 0))), partition.group_of_zone)


def _describe(errors: Errors, central: Floats, years_tested: int) -> Assumption:
    ten = np.array(10.0)
    zones = central[0].sum(axis=0)
    source = f"its errors over {years_tested} year(s) of back-tests, and usual ones" if years_tested else "usual errors"
    nation = float(errors.nation.half_width(ten, zones.sum()))
    zone = float(errors.zone.half_width(ten, np.median(zones)))
    return Assumption("intervals", {"source": source, "nation": nation, "zone": zone})
