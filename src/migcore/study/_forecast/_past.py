"""The steps that a population has already taken."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._tables._population import Base

_OLDEST_YEARS = 30  # Steps that ended longer ago are left out, unless there are no others.
_NEARBY_AGES = 2
_UNUSED_YEARS = "year_unreadable", "year_without_children", "year_on_other_zones"  # Codes of assumptions.


@dataclass(frozen=True, repr=False, eq=False)
class PastStep:
    """The population (sex, age, zone) at the `start` and at the `end` of a step that ended in `year`.

    It is `filled` if either was interpolated, and then it may not be `known_by` the year of its end.
    """

    year: int
    known_by: int
    start: Floats
    end: Floats
    filled: bool

    @cached_property
    def area_start(self) -> Floats:
        return np.asarray(self.start.sum(axis=2))

    @cached_property
    def area_end(self) -> Floats:
        return np.asarray(self.end.sum(axis=2))


def require_history(base: Base, path: object = "population") -> None:
    years = sorted(base.populations)
    width = base.age_width
    if len(years) == 1:
        left_out = " ".join(str(note) for note in base.assumptions if note.code in _UNUSED_YEARS)
        raise InputError(
            f"{path} has only {base.year} up to the base year, and a forecast needs the population at two dates. Add "
            f"it for {base.year - width}, or a multiple of {width} year(s) earlier, on the same zones. With one date "
            f"and tables of births and deaths, run makes a projection. {left_out}".strip()
        )
    if len({year % width for year in years}) == len(years):
        raise InputError(
            f"{path} has {some(years, 12)} up to the base year, and no two are a whole number of steps apart.",
            f"A step is {width} years, the width of the age groups. Add the population of {base.year - width}, or "
            "give single years of age.",
        )


def past_steps(populations: Mapping[int, Floats], width: int, dropped: Sequence[int] = ()) -> list[PastStep]:
    """Every step between two dates that whole steps join, oldest first. None leads up to a year that is `dropped`."""
    steps = []
    for year, last in populations.items():
        earlier = [each for each in populations if each < year and (year - each) % width == 0]
        if not earlier or year in dropped:
            continue
        first = populations[max(earlier)]
        count = (year - max(earlier)) // width
        chain = [first, *(_between(first, last, taken, count) for taken in range(1, count)), last]
        for taken in range(count):
            steps.append(PastStep(max(earlier) + (taken + 1) * width, year, chain[taken], chain[taken + 1], count > 1))
    steps.sort(key=lambda step: step.year)
    return [step for step in steps if step.year > steps[-1].year - _OLDEST_YEARS]


def of_area(values: Floats) -> Floats:
    """The sum over zones, as (sex, age, 1)."""
    return np.asarray(values.sum(axis=2, keepdims=True))


def _between(first: Floats, last: Floats, taken: int, count: int) -> Floats:
    """The population when so many of the `count` steps from `first` to `last` had been `taken`.

    It is interpolated along cohorts. That would smear what stays at one age, such as a town's students, so it is also
    interpolated at each age. The difference between the two is added back in the fraction ``1 - noise / variance``,
    where the variance is that of the difference at nearby ages and the noise is what chance would give.
    """
    part = taken / count
    by_age = (1 - part) * first + part * last
    ages = np.arange(taken, first.shape[1] - 1 - (count - taken))  # Those in a closed group at both dates.
    by_cohort = by_age.copy()
    by_cohort[:, ages] = (1 - part) * first[:, ages - taken] + part * last[:, ages + count - taken]
    by_age = by_age * safe_divide(of_area(by_cohort), of_area(by_age))

    gaps = by_age - by_cohort
    peopled = by_age[:, ages] > 0
    if not peopled.any():
        return by_cohort
    chance = np.median(gaps[:, ages][peopled] ** 2 / by_age[:, ages][peopled]) / 0.455  # The median of chi-squared.
    every_age = np.arange(first.shape[1])
    nearby = (np.abs(every_age[:, None] - every_age) <= _NEARBY_AGES).astype(np.float64)
    noise = chance * nearby @ by_age.sum(axis=0)
    belief = np.clip(1 - safe_divide(noise, nearby @ (gaps**2).sum(axis=0)), 0, 1)
    return np.asarray(by_cohort + belief * gaps)
