"""From a census's transitions to each cohort's chances over a step, whatever their interval."""

from typing import Any

import numpy as np

from migcore._checks import first_true
from migcore.cohorts import Factored
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.markov.intervals import migrant_share
from migcore.markov.intervals._convert import convert_one, leaving
from migcore.study._rates._ages import expand_to_ages, model_schedule, overlap, ratio
from migcore.study._rates._exposure import Residents
from migcore.study._rates._forms import Rates, with_stayers
from migcore.study._rates._vital import flow_rates, report_unexplained
from migcore.study._tables._counts import Counts
from migcore.study._tables._observed import ObservedFlows
from migcore.study._tables._population import Base

_NEARLY_ALL = 0.999


def cohort_transitions(
    residents: Residents, observed: ObservedFlows, counts: Counts, remaining: Floats, assumptions: list[str]
) -> tuple[Rates, Floats]:
    """The way to each cohort's chances of moving over the interval, and the people at risk in each zone.

    The work is in single years of age at the end of the interval, which need not be as long as a step.
    """
    base, interval = residents.base, observed.kind.interval
    at_risk = _at_risk(residents, observed, remaining, assumptions)
    years = np.arange(at_risk.shape[1])
    if counts.ages is None:
        assumptions.append("flows has no ages, so its rates follow the fundamental Rogers-Castro schedule.")
        weights = model_schedule(years, lag=interval / 2)
    else:
        weights = overlap(counts.ages, years)
    leavers, people = counts.values.sum(axis=(0, 1, 3)), at_risk.sum(axis=(0, 1))
    # A census and an estimate can disagree about a tiny zone, which is then capped. The wrong kind of count is wider.
    if (zone := first_true(leavers > people)) and leavers[leavers > people].sum() > 0.01 * leavers.sum():
        raise InputError(
            f"{observed.leavers.path}: {leavers[zone]:,.0f} people leave {base.zones[zone[0]]}, which had "
            f"{people[zone]:,.0f} who could. If these are moves and not people, use --kind moves."
        )
    report_unexplained(base, counts, weights, at_risk, assumptions)

    # A cohort takes the end ages whose interval is centred where its own step is, or the youngest observed.
    youngest = max(interval, 0 if counts.ages is None else counts.ages[0])
    starts = np.clip(base.ages + (interval - base.age_width) / 2, youngest, max(len(years) - base.age_width, youngest))
    starts = np.minimum(starts, len(years) - 1)
    taken = np.vstack([overlap([start], years, start + base.age_width) for start in starts])
    taken[-1] = years >= np.floor(starts[-1])

    def chances(values: Floats, origins: slice) -> Floats:
        weight = at_risk[:, :, origins, None] + 1e-9
        movers = flow_rates(values, weights, at_risk[..., origins]) * weight
        return expand_to_ages(movers, taken.T, len(weight)) / expand_to_ages(weight, taken.T, len(weight))

    def capped(values: Floats, origins: slice) -> Floats:
        moved = chances(values, origins)
        leave = moved.sum(axis=-1, keepdims=True)
        return moved * ratio(np.minimum(leave, _NEARLY_ALL), leave)

    if (excess := (chances(counts.values, slice(None)) > _NEARLY_ALL).any(axis=(0, 1, 3))).any():
        assumptions.append(f"At some ages leavers outnumber their cohort, and are capped, in {base.listing(excess)}.")
    return capped, people


def over_a_step(base: Base, matrices: Any, interval: int, mobility: float | None, assumptions: list[str]) -> Any:
    """Turn transition matrices (sex, age, origin, destination) over `interval` into those over a step, in place."""
    _note_conversion(base, interval, mobility, assumptions)
    errors = [0.0]
    for sex, age in np.ndindex(matrices.shape[:2]):
        matrix = np.array(matrices[sex, age], np.float64)
        matrix /= matrix.sum(axis=1, keepdims=True)  # It may have been stored as float32.
        attempt = convert_one(matrix, True, interval, base.age_width / (1 if age else 2), mobility)
        matrices[sex, age] = attempt.matrix
        errors += [attempt.error] * attempt.repaired
    _note_repairs(assumptions, errors[1:])
    return matrices


def factored_over_a_step(
    base: Base,
    leave: Floats,
    share: Floats,
    overall: Floats,
    interval: int,
    mobility: float | None,
    assumptions: list[str],
) -> Factored:
    """The same where one pattern serves everybody. The matrix of all ages, who leave at `overall`, is converted.

    Each cohort's chance of staying is compounded, and corrected for return as that of all ages turns out to be.
    """
    _note_conversion(base, interval, mobility, assumptions)
    overall = np.minimum(overall, _NEARLY_ALL)
    matrix = with_stayers(share * ratio(overall, share.sum(axis=1))[:, None])
    steps = [base.age_width / 2, base.age_width]
    attempts = [convert_one(matrix, True, interval, years, mobility) for years in steps]
    _note_repairs(assumptions, [attempt.error for attempt in attempts if attempt.repaired])
    converted = np.empty_like(leave)
    for ages, years, attempt in zip((slice(1), slice(1, None)), steps, attempts, strict=True):
        correction = ratio(leaving(attempt.matrix), migrant_share(overall, years / interval))
        converted[:, ages] = np.minimum(migrant_share(leave[:, ages], years / interval) * correction, 1)
    onward = attempts[1].matrix * (1 - np.eye(len(share)))
    pattern = share if interval == base.age_width else onward
    return Factored(converted * pattern.any(axis=1), pattern)


def _note_conversion(base: Base, interval: int, mobility: float | None, assumptions: list[str]) -> None:
    assumptions.append("Those born during a step migrate as the youngest observed do, for half the step.")
    if mobility is not None:
        assumptions.append(f"Only some people are movers, and each year {mobility:g} of those leave their zone.")
    elif interval != base.age_width:
        assumptions.append(
            f"A step is {base.age_width} year(s), so transitions are raised to the power "
            f"{base.age_width}/{interval}. That "
            f"{'over' if base.age_width > interval else 'under'}states migration, since people return: see --mobility."
        )


def _note_repairs(assumptions: list[str], errors: list[float]) -> None:
    if errors:
        assumptions.append(
            f"{len(errors)} transition matrices have no exact root, and take the nearest, with errors up to "
            f"{max(errors):.2g}."
        )


def _at_risk(residents: Residents, observed: ObservedFlows, remaining: Floats, assumptions: list[str]) -> Floats:
    """(sex, single year of age at the end, origin): the starting population, less those who died or emigrated."""
    base, interval = residents.base, observed.kind.interval
    start = residents.exposure(
        observed.leavers, assumptions, interval, ", by cohort and less those who died or emigrated"
    )
    width, oldest = base.age_width, len(base.ages) - 1
    people = np.repeat(start, width, axis=1) / width
    years = np.arange(people.shape[1])
    for elapsed in range(interval):
        people *= remaining[:, np.minimum(years // width + 1 + elapsed // width, oldest)] ** (1 / width)
    at_end = np.zeros((len(people), len(years) + interval, len(base.zones)))
    at_end[:, interval:] = people
    return at_end
