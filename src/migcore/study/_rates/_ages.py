"""From counts on a table's age groups to rates on the population's, and from age at the time to cohort."""

from typing import Any

import numpy as np

from migcore._checks import floats
from migcore.kernels.elementary import fill_chances
from migcore.kernels.options import Floats, Integers
from migcore.schedules._curve import FUNDAMENTAL, curve

_OPEN_WIDTH = 10  # The years that the last group is taken to span, where another table's groups cut it.


def overlap(groups: Any, ages: Integers, end: float | None = None) -> Floats:
    """(group, age): the part of each of `ages`' groups that lies in each of `groups`, whose last stops at `end`."""
    top = max(groups[-1], ages[-1]) + _OPEN_WIDTH
    group_ends, age_ends = np.append(groups[1:], end or top), np.append(ages[1:], top)
    shared = np.minimum(group_ends[:, None], age_ends) - np.maximum(np.asarray(groups)[:, None], ages)
    return np.asarray(np.maximum(shared, 0) / (age_ends - ages))


def model_schedule(ages: Integers, lag: float = 0.0) -> Floats:
    """(1, age): the fundamental Rogers-Castro schedule, averaged over each group as it was `lag` years earlier."""
    middles = ages[:, None] + np.arange(ages[1]) + 0.5 - lag
    return np.asarray(curve(np.maximum(middles, 0), FUNDAMENTAL).mean(axis=1)[None])


def exposures(weights: Floats, population: Floats, sexes: int) -> Floats:
    """(sex, group, zone): the people behind a table's counts, with the sexes pooled if it has one."""
    people = weights @ population
    return people if sexes == len(population) else np.asarray(people.sum(axis=0, keepdims=True))


def expand_to_ages(group_rates: Floats, weights: Floats, sexes: int) -> Floats:
    """Rates (sex, age, ...) from a table's (sex, group, ...). Times the population, they give back its counts."""
    shape = group_rates.shape
    rates = (weights.T @ group_rates.reshape(*shape[:2], -1)).reshape(shape[0], -1, *shape[2:])
    return np.asarray(np.broadcast_to(rates, (sexes, *rates.shape[1:])))


def ratio(counts: Any, people: Any, otherwise: Any = 0.0) -> Floats:
    return np.asarray(np.where(people > 0, counts / np.where(people > 0, people, 1), otherwise))


def cohort_hazards(rates: Floats, population: Floats, width: int) -> Floats:
    """Each cohort's summed annual rate over a step, from `rates` (sex, age, zone, ...) by age at the time.

    A cohort spends half the step in the group that it leaves and half in the one that it enters. The newborn
    are there for half the step. The last cohort is a mixture of that and those in the open group throughout.
    """
    hazards = rates * (width / 2)
    hazards[:, 1:] += rates[:, :-1] * (width / 2)
    already = _already_in_open_group(population).reshape(rates[:, -1].shape[:2] + (1,) * (rates.ndim - 3))
    hazards[:, -1] += already * (rates[:, -1] * width - hazards[:, -1])
    return hazards


def cohort_survival(death_rates: Floats, population: Floats, width: int) -> Floats:
    """The life table's ``L[a] / L[a - 1]``, with the force of mortality constant within each age group."""
    hazards = death_rates * width
    dying = hazard_to_probability(hazards)
    # The part of a group that an entrant lives through.
    lived = np.divide(dying, hazards, out=np.ones_like(dying), where=hazards > 0)
    living = np.subtract(1, dying, out=dying)
    open_group = living[:, -1].copy()
    living /= lived
    lived[:, 1:] *= living[:, :-1]
    lived[:, -1] += _already_in_open_group(population) * (open_group - lived[:, -1])
    return np.asarray(np.minimum(lived, 1, out=lived))


def hazard_to_probability(hazards: Floats) -> Floats:
    """``1 - exp(-hazards)``."""
    chances = np.empty(hazards.shape)
    fill_chances(floats(hazards).reshape(-1), chances.reshape(-1))
    return chances


def cohort_counts(counts: Floats, width: int) -> Floats:
    """A step's events by cohort, from a year's by age at the time: half of each group's go to the next cohort."""
    cohorts = counts * (width / 2)
    cohorts[:, 1:] += counts[:, :-1] * (width / 2)
    cohorts[:, -1] += counts[:, -1] * (width / 2)
    return cohorts


def _already_in_open_group(population: Floats) -> Floats:
    return ratio(population[:, -1], population[:, -2:].sum(axis=1), 0.5)
