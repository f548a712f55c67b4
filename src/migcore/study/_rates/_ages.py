"""The three scales of age that rates pass through: a table's bands, the population's groups, and their halves.

In a step, a cohort spends half its time in the age group that it leaves and half in the one that it enters. These are
the two triangles of a group's square in the Lexis diagram. Rates are held for each such *half*: index ``2 * a`` is for
those who enter group a during the step, and ``2 * a + 1`` for those who were in it at the start.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore.kernels.options import Floats, Integers
from migcore.schedules._curve import FUNDAMENTAL, curve

OPEN_WIDTH = 10
"""The years that the last group is taken to span, where another table's groups cut it."""


@dataclass(frozen=True, repr=False, eq=False)
class AgeScale:
    """The classes of age for which a table gives rates: the population's groups, or else its cohorts.

    `edges` has the exact age at which each class starts, and `class_of_half` the class of each half.
    """

    edges: Floats
    class_of_half: Integers

    def from_halves(self, people: Floats) -> Floats:
        """Sums (sex, class, zone) of (sex, half, zone)."""
        return np.add.reduceat(people, np.searchsorted(self.class_of_half, range(len(self.edges))), axis=1)

    def exposure(self, population: Floats) -> Floats:
        """(sex, class, zone), from the people in each age group."""
        return self.from_halves(in_halves(population))

    def to_halves(self, rates: Floats) -> Floats:
        return rates[:, self.class_of_half]


def age_scale(ages: Integers, lag: float) -> AgeScale:
    """The classes of age for a table whose people are `lag` years older than they were at the event.

    If the lag is half a step, the table has ages at the end of the step, and each of its groups is one cohort. Such a
    class is made of the older half of one age group and the younger half of the next.
    """
    halves = np.arange(2 * len(ages))
    if 2 * lag == ages[1]:
        return AgeScale(np.maximum(ages - lag, 0.0), np.minimum((halves + 1) // 2, len(ages) - 1))
    return AgeScale(ages.astype(np.float64), halves // 2)


def half_edges(ages: Integers) -> Floats:
    """The exact age at which each half is taken to start."""
    return np.arange(2 * len(ages), dtype=np.float64) * (int(ages[1]) / 2)


def in_halves(people: Floats) -> Floats:
    """(sex, half, zone): the people of each age group, shared between its halves."""
    return np.repeat(people / 2, 2, axis=1)


def group_means(rates: Floats) -> Floats:
    """(sex, age, ...) from (sex, half, ...)."""
    return np.asarray((rates[:, ::2] + rates[:, 1::2]) / 2, np.float64)


def cohort_sums(counts: Floats) -> Floats:
    """Add up counts (sex, half, zone) by cohort, which is indexed by its age group at the end of the step.

    Cohort a has the upper Lexis triangle of group a - 1 and the lower triangle of group a. The last has both triangles
    of the open group as well.
    """
    sums = counts[:, ::2].copy()
    sums[:, 1:] += counts[:, 1:-1:2]
    sums[:, -1] += counts[:, -1]
    return sums


def overlap(bands: ArrayLike, classes: ArrayLike, end: float | None = None) -> Floats:
    """(band, class): the part of each class that is in each band. Both are first ages. The bands stop at `end`."""
    bands, classes = np.asarray(bands), np.asarray(classes)
    top = max(bands[-1], classes[-1]) + OPEN_WIDTH
    band_ends = np.append(bands[1:], end or top)
    class_ends = np.append(classes[1:], top)
    shared = np.minimum(band_ends[:, None], class_ends) - np.maximum(bands[:, None], classes)
    return np.asarray(np.maximum(shared, 0) / (class_ends - classes))


def migration_schedule(ages: Floats) -> Floats:
    """The fundamental Rogers-Castro schedule, at exact ages."""
    return np.asarray(curve(np.maximum(ages, 0), FUNDAMENTAL))


def part_lived(hazards: Floats) -> Floats:
    """The fraction of a period that is lived by those who start it, under a constant hazard.

    It is the mean of ``exp(-hazard * t)`` for t from 0 to 1, which is ``(1 - exp(-hazard)) / hazard``.
    """
    return np.divide(-np.expm1(-hazards), hazards, out=np.ones_like(hazards), where=hazards > 0)
