"""The ensemble of a forecast: random draws of its errors, or its variants."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from migcore.cohorts._engine.controls import Partition
from migcore.errors import collect_warnings
from migcore.kernels.options import Floats
from migcore.study._ensemble._ensemble import Ensemble, MemberSet
from migcore.study._ensemble._members import in_bands
from migcore.study._forecast._intervals import Draws, Errors, Held, learn_errors
from migcore.study._forecast._plan import PreparedForecast
from migcore.study._scenario._plan import Plan


@dataclass(frozen=True, repr=False, eq=False)
class _Variants:
    """`people` is (year, member, band, zone)."""

    people: Floats

    def __call__(self, members: Sequence[int]) -> Floats:
        return self.people[:, list(members)]


def forecast_members(ensemble: Ensemble, forecasts: Sequence[PreparedForecast], assumptions: list[str]) -> MemberSet:
    """`forecasts` are the principal scenario and its variants."""
    plan = forecasts[0].prepared.plan
    tuned = forecasts[0].central.tuned
    base = plan.base
    bands = ensemble.band_starts(base.ages)
    count = ensemble.count(len(forecasts) - 1, assumptions)
    if ensemble.draws == "variants":
        people = np.stack([_in_bands(each.prepared.plan, bands) for each in forecasts], axis=1)
        key = hashlib.sha256(people.tobytes()).hexdigest()
        return MemberSet(_Variants(people), key, count, base, plan.steps, bands, cells=0)

    errors = learn_errors(tuned.trials, tuned.years_tested, bands)
    central = _in_bands(plan, bands)
    assumptions.append(_describe(errors, central, tuned.years_tested))
    draws = Draws(central, base.age_width, errors, _held(plan, bands), ensemble.seed)
    return MemberSet(draws, draws.key, count, base, plan.steps, bands, central[0].size)


def _in_bands(plan: Plan, bands: Sequence[int]) -> Floats:
    with collect_warnings():  # The stored projection gives them.
        return in_bands(plan.in_memory().population, bands)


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


def _describe(errors: Errors, central: Floats, years_tested: int) -> str:
    ten = np.array(10.0)
    zones = central[0].sum(axis=0)
    source = f"its errors over {years_tested} year(s) of back-tests, and usual ones" if years_tested else "usual errors"
    return (
        f"The intervals are from {source}. Ten years on, 80% of draws are within "
        f"{errors.nation.half_width(ten, zones.sum()):.1%} of the nation's total, and within "
        f"{errors.zone.half_width(ten, np.median(zones)):.1%} of a middling zone's share of it."
    )
