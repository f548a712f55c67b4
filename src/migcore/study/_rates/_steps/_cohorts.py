"""The path of each cohort through a step: two legs, each under the rates of one half of an age group.

Two cohorts are mixtures, and so have a second *row*. The newborn are born throughout the step, and the integral over
their dates of birth is taken by two-point Gauss-Legendre quadrature, at ``1/2 ± 1 / (2 sqrt(3))`` of the step. The last
cohort has those who enter the open group, and those who were in it already.
"""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats, Integers
from migcore.study._rates._bands import with_trace

NEWBORN_ROWS = [0, -2]
_GAUSS = 0.5 / np.sqrt(3)


@dataclass(frozen=True, repr=False, eq=False)
class LegPlan:
    """For each row: the `half` whose rates it meets, for how many `years`, and its part of that half's arrivals."""

    half: Integers
    years: Floats
    arrivals: Floats


def leg_plans(ages: int, width: int) -> tuple[LegPlan, LegPlan]:
    """The first leg and the second. The rows are the cohorts, then the late-born, then those in the open group."""
    cohorts = np.arange(ages)
    newborn = NEWBORN_ROWS
    last_half = 2 * ages - 1

    first = LegPlan(
        half=np.append(np.maximum(2 * cohorts - 1, 0), [0, last_half]),
        years=np.full(ages + 2, width / 2),
        arrivals=np.append(np.ones(ages + 1), 0.5),
    )
    first.years[newborn] = 0.0
    first.arrivals[newborn] = 0.0

    second = LegPlan(
        half=np.append(2 * cohorts, [0, last_half]),
        years=np.full(ages + 2, width / 2),
        arrivals=np.append(np.ones(ages + 1), 0.5),
    )
    second.years[newborn] = width * (0.5 + _GAUSS), width * (0.5 - _GAUSS)
    second.arrivals[newborn] = 0.5
    return first, second


def starting_people(population: Floats) -> Floats:
    """(sex, row, zone), with a trace in every cell. The first age group stands in for the newborn."""
    people = with_trace(population)
    newborn = people[:, :1] / 2
    return np.concatenate([newborn, people[:, :-1], newborn, people[:, -1:]], axis=1)


def cohort_totals(by_row: Floats) -> Floats:
    """(sex, cohort, ...) from people (sex, row, ...)."""
    totals = by_row[:, :-2].copy()
    totals[:, 0] += by_row[:, -2]
    totals[:, -1] += by_row[:, -1]
    return totals


def cohort_means(by_row: Floats, people: Floats) -> Floats:
    """The same for probabilities (sex, row, origin, ...), given the `starting_people`."""
    people = people.reshape(people.shape + (1,) * (by_row.ndim - people.ndim))
    return safe_divide(cohort_totals(by_row * people), cohort_totals(people))
