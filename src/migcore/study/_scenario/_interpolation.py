"""The people and the events of the years within a step, from those of the whole step.

A zone keeps its own shape by age: a college town has its students at 20-24 in every year, though they are other people.
So each cell runs straight from one end of the step to the other. But a large or small cohort of the whole area does
move up a year of age each year, and the straight line would smear it. So the area's total at each age follows its
single-year cohorts, and is shared among the zones as the straight line has it.
"""

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.classes import by_subgroup, of_everybody
from migcore.cohorts._single_years import split_closed_groups
from migcore.kernels.cohorts.steps import DEATHS
from migcore.kernels.options import Floats

_ROUNDS = 3  # Of iterative proportional fitting. The two margins all but agree from the start.
_MOST_ROUNDS = 500  # Among subgroups it takes about ten, and more if they are of quite different ages.

# The chance of dying in a step for those who enter the open group, over that for those who are in it already. In
# today's life tables it is about 0.6 for an open age of 80, and 0.8 for one of 90.
_DYING_ON_ENTRY = 0.7


def straight_line(start: Floats, end: Floats, width: int) -> Floats:
    """(year, sex, age, zone), for the years strictly between the two ends of a step."""
    gone = np.arange(1, width).reshape(-1, 1, 1, 1) / width
    return np.asarray((1 - gone) * start + gone * end)


def with_cohort_waves(line: Floats, start: Floats, end: Floats, subgroups: int = 1) -> Floats:
    """The people of a straight `line`, with the area's cohorts at the right ages.

    Each zone keeps its total by class.
    """
    if subgroups > 1:
        everybody = with_cohort_waves(
            of_everybody(line, subgroups, 1), of_everybody(start, subgroups), of_everybody(end, subgroups)
        )
        return _divided(everybody, by_subgroup(line, subgroups, axis=1)).reshape(line.shape)
    by_zone = np.maximum(line.sum(axis=2, keepdims=True), 0)
    people = np.maximum(line, 0)
    waves = _waves(start.sum(axis=2, keepdims=True), end.sum(axis=2, keepdims=True), len(line) + 1)
    by_age = people.sum(axis=3, keepdims=True) * waves
    for _ in range(_ROUNDS):
        people *= safe_divide(by_age, people.sum(axis=3, keepdims=True))
        people *= safe_divide(by_zone, people.sum(axis=2, keepdims=True))
    return people


def _divided(everybody: Floats, line: Floats) -> Floats:
    """The `line` (year, subgroup, sex, age, zone), fitted to `everybody`'s cells and to its own totals over age."""
    totals = np.maximum(line.sum(axis=3, keepdims=True), 0)
    people = np.maximum(line, 0)
    for _ in range(_MOST_ROUNDS):
        people *= safe_divide(everybody, people.sum(axis=1))[:, None]
        factors = safe_divide(totals, people.sum(axis=3, keepdims=True), 1.0)
        people *= factors
        if np.abs(factors - 1).max() < 1e-13:
            break
    return people


def _waves(start: Floats, end: Floats, width: int) -> Floats:
    """(year, sex, age, 1): the area's people along single-year cohorts, over its people on the straight line.

    It is 1 for the last two groups, some of whose cohorts end the step in the open group, where they cannot be seen.
    """
    sexes, groups, _ = start.shape
    line = straight_line(start, end, width)
    waves = np.ones_like(line)
    if groups < 3:
        return waves
    first, last = split_closed_groups(np.stack([start, end]), width)[..., 0]
    # Those who are born in the step were not there at its start. They are taken to change as the cohort before did.
    change = np.clip(safe_divide(start[:, 0], end[:, 1], 1.0), 0.5, 2)
    at_start = np.concatenate([last[:, :width] * change, first[:, :-width]], axis=1)  # By age at the end of the step.
    for years_gone in range(1, width):
        gone = years_gone / width
        cohorts = (1 - gone) * at_start + gone * last
        by_single_year = cohorts[:, width - years_gone : -years_gone]
        by_group = by_single_year.reshape(sexes, groups - 2, width).sum(axis=2, keepdims=True)
        waves[years_gone - 1, :, :-2] = safe_divide(by_group, line[years_gone - 1, :, :-2], 1.0)
    return np.maximum(waves, 1e-6)  # So that no zone is left with nobody to scale.


def by_age_in_year(ledger: Floats, start: Floats, width: int) -> Floats:
    """A year's part of a step's `ledger` (sex, cohort, entry, zone), by age at the end of the year and not of the step.

    After k years, k / width of a cohort is in the group in which it ends the step, and the rest is in the one below.
    Over all the step's years, that leaves (width - 1) / (2 width) of its events in the group below.
    """
    below = np.full((*ledger.shape[:3], 1), (width - 1) / (2 * width))
    below[:, 0] = 0
    # Much of the last cohort was in the open group from the start.
    entering, already = start[:, -2:].sum(axis=2).T
    below[:, -1] *= safe_divide(entering, entering + already)[:, None, None]
    dying = _DYING_ON_ENTRY * entering
    below[:, -1, DEATHS, 0] = (width - 1) / (2 * width) * safe_divide(dying, dying + already)
    events = ledger * (1 - below)
    events[:, :-1] += (ledger * below)[:, 1:]
    return np.asarray(events / width)


def carried_forward(factors: Floats, part_of_step: float) -> Floats:
    """`factors` (sex, age, zone) on some people, by the ages that they have so much later."""
    of_group_below = np.concatenate([factors[:, :1], factors[:, :-1]], axis=1)
    return (1 - part_of_step) * factors + part_of_step * of_group_below
