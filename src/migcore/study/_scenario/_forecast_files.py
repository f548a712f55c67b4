"""A scenario's files of migration in a forecast, whose own rates are by cohort and not by age at the event."""

from dataclasses import fields, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.rates import Immigrants
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.kernels.options import Floats
from migcore.study._rates._given import GivenRates, through_pool


def by_cohort(name: str, by_age: Floats) -> Floats:
    """A year's rates, or immigrants, from (..., age, zone).

    A cohort spends half of a step in the group below its own.
    """
    halves = by_age / 2
    cohorts = halves.copy()
    cohorts[..., 1:, :] += halves[..., :-1, :]
    if name == "immigration":  # Those who come to the open group all stay in it.
        cohorts[..., -1, :] += halves[..., -1, :]
    return np.asarray(cohorts)


def _by_age(name: str, cohorts: Floats) -> Floats:
    """Nearly the inverse of `by_cohort`. The newborn are there for only half of a step."""
    below = cohorts / 2
    below[:, 0] = 0
    by_age = cohorts - below
    by_age[:, :-1] += below[:, 1:]
    if name != "immigration":
        by_age[:, -1] = cohorts[:, -1]
    return np.asarray(by_age)


def implied_rates(rates: GivenRates) -> dict[str, Floats]:
    """The annual rates (sex, age, zone) that hold where a file is silent."""
    step = rates.step
    of_step = {
        "immigration": rates.immigrants,
        "emigration": step.emigration_hazard * (1 - (rates.outside_shares or (0.0, 0.0))[1]),
        "migration": -np.log1p(-safe_divide(step.leavers, step.remaining)),
    }
    return {name: _by_age(name, each / rates.base.age_width) for name, each in of_step.items()}


def replaced(rates: GivenRates, name: str, own: Floats, given: Floats, coverage: Floats) -> GivenRates:
    """With the `given` annual rates in place of its `own`, in the cohorts that pass through a file's `coverage`."""
    of_step = by_cohort(name, given) * rates.base.age_width
    is_listed = by_cohort(name, np.broadcast_to(coverage, given.shape)) > 0
    if name == "migration":
        changed = _with_moves(
            rates, of_step, is_listed, safe_divide(by_cohort(name, given), by_cohort(name, own), np.nan)
        )
    else:
        changed = _with_abroad(rates, name, of_step, is_listed)
    return replace(changed, annual={**rates.annual, name: given})


def _with_abroad(rates: GivenRates, name: str, given: Floats, is_listed: np.ndarray) -> GivenRates:
    """Any outside stream stays as it is."""
    step = rates.step
    arriving, departing = rates.outside_shares or (0.0, 0.0)
    if name == "immigration":
        came = step.immigrants
        outside = came.arrived * arriving
        everybody = np.where(is_listed, given + outside, came.arrived)
        fates = {each.name: getattr(came, each.name).sum() for each in fields(Immigrants)}
        shares = {
            fate: safe_divide(count, came.arrived.sum(), float(fate == "stayed")) for fate, count in fates.items()
        }
        step = replace(step, immigrants=Immigrants(**{fate: everybody * share for fate, share in shares.items()}))
        arriving = safe_divide(outside, everybody)
    else:
        outside = step.emigration_hazard * departing
        step = replace(step, emigration_hazard=np.where(is_listed, given + outside, step.emigration_hazard))
        departing = safe_divide(outside, step.emigration_hazard)
    nobody = np.zeros_like(given)
    outside_shares = (arriving + nobody, departing + nobody) if rates.outside else None
    reported = replace(rates.reported, counts_international=True)
    return replace(rates, step=step, reported=reported, outside_shares=outside_shares)


def _with_moves(rates: GivenRates, hazards: Floats, is_listed: np.ndarray, factors: Floats) -> GivenRates:
    """If the study counts its moves, the file changes the forecast's by its `factors` on those.

    Otherwise the forecast's gross flows were made up, and say nothing of how the file departs from the past. So the
    file's leavers become the turnover, and the arrivals are found again to keep each zone's net migration.
    """
    step = rates.step
    pool = step.migration
    assert isinstance(pool, SharedMatrix)
    if "migration" in rates.annual:
        leave = np.where(np.isnan(factors), -np.expm1(-hazards), 1 - (1 - pool.leave) ** np.nan_to_num(factors))
        leave = np.where(is_listed, leave, pool.leave)
        leavers = step.leavers * safe_divide(leave, pool.leave, 1.0)
        pool = replace(pool, leave=leave)
        arrivals = leavers.sum(axis=2, keepdims=True) * pool.pull
        return replace(rates, step=replace(step, migration=pool, leavers=leavers, arrivals=arrivals))

    leave = np.where(is_listed, -np.expm1(-hazards), pool.leave)
    net = step.arrivals - step.leavers
    # The pool sends nobody back to their own zone. If its share is p, it must then take in 1 / (1 - p) of its leavers.
    pull = pool.pull
    for _ in range(20):
        sent = step.remaining * np.minimum(safe_divide(leave, 1 - pull), 1)
        arrivals = np.maximum(sent + net, 0)
        pull = (pull + safe_divide(arrivals, arrivals.sum(axis=2, keepdims=True), pull)) / 2
    pool = replace(pool, leave=np.where(through_pool(leave, pull).leave > 0, leave, 0), pull=pull)
    reported = replace(rates.reported, churn=np.zeros_like(net[:, 0]))
    return replace(rates, step=replace(step, migration=pool, leavers=sent, arrivals=arrivals), reported=reported)
