"""Whether a projection keeps a zone's students, soldiers and prisoners.

Such people come and go together, so the zone has a lasting peak at their ages. Tables of migration often miss their
moves, or have only broad ages. The projection then drains the peak, or leaves its people to grow old where they are.
"""

from collections.abc import Callable

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._single_years import AgeBands
from migcore.kernels.options import Flags, Floats
from migcore.study._assumptions import Assumptions
from migcore.study._plausibility._places import Names, worst_zones
from migcore.study._tables._population import Base

YEARS_TO_JUDGE = 10

# These were chosen on England and Wales, Bavaria, Florida and Japan, so that army districts and university towns
# are peaks, and so that few of the changes that really happened there in ten years would be doubted.
_PEAK = 1.5  # Times the people that would be expected.
_FEWEST_IN_PEAK = 500
_PART_LOST = 0.55
_PART_AGED = 0.7  # Of a peak that is lost.
_PEAKS_AGED = 1.2  # Of one that is refilled. If nobody left, ten years would pile up two of them.

_STUDENTS = 20, 25
_AFTER_STUDY = 25, 35  # A city of young workers has its peak here, and is not a town of students.
_SETTLED = (10, 15), (40, 50)
_SOLDIERS = 20, 30
_AFTER_SERVICE = 30, 40
_MEN_PER_WOMAN = 1.1  # The most that is expected at those ages.

Ages = tuple[int, int]
"""The first, and the one after the last."""

Excess = Callable[[Floats, Ages], tuple[Floats, Floats]]
"""From a population and some ages, to the people in each zone at those ages and how many would be expected."""


def question_young_adults(start: Floats, end: Floats, year: int, base: Base, names: Names) -> Assumptions:
    """`start` and `end` are (sex, age, zone), in the base year and in `year`."""
    doubts = Assumptions()
    if base.age_width > 10 or base.ages[-1] < _SETTLED[-1][1]:
        return doubts

    def at(people: Floats, ages: Ages) -> Floats:
        """(sex, zone)."""
        return AgeBands.of([0, *ages], base.ages).sums(people)[:, 1]

    def students(people: Floats, ages: Ages) -> tuple[Floats, Floats]:
        """A zone is expected to have the share of the area's people that it has at the settled ages."""
        settled = np.sum([at(people, each) for each in _SETTLED], axis=(0, 1))
        found = at(people, ages).sum(axis=0)
        return found, safe_divide(settled, settled.sum()) * found.sum()

    def men(people: Floats, ages: Ages) -> tuple[Floats, Floats]:
        women, found = at(people, ages)
        return found, women * min(safe_divide(found.sum(), women.sum()).item(), _MEN_PER_WOMAN)

    def fates(excess: Excess, ages: Ages, least: Floats | float) -> tuple[Flags, Flags]:
        """By zone: whether its peak is lost, and whether it is found at the next ages.

        A peak's people over those expected must be well above `least`.
        """
        found, expected = excess(start, ages)
        height = safe_divide(found, expected)
        is_peak = (height >= _PEAK * least) & (found - expected >= _FEWEST_IN_PEAK)
        older = ages[1], ages[1] + year - base.year
        found_older, expected_older = excess(end, older)
        aged = safe_divide(found_older - expected_older * safe_divide(*excess(start, older)), found - expected)
        is_lost = safe_divide(height - safe_divide(*excess(end, ages)), height - 1) > _PART_LOST
        return is_peak & is_lost, is_peak & (aged > np.where(is_lost, _PART_AGED, _PEAKS_AGED))

    def counts(ages: Ages) -> list[str]:
        before, after = (at(each, ages).sum(axis=0) for each in (start, end))
        return [
            f"from {a:,.0f} people aged {ages[0]}-{ages[1] - 1} to {b:,.0f}" for a, b in zip(before, after, strict=True)
        ]

    is_lost, has_aged = fates(students, _STUDENTS, np.maximum(safe_divide(*students(start, _AFTER_STUDY)), 1))
    figures = np.where(has_aged, counts(_AFTER_STUDY), counts(_STUDENTS)).astype(object)
    if len(base.sexes) == 2:
        are_men_lost, have_men_aged = fates(men, _SOLDIERS, 1.0)
        for flags, ages in ((are_men_lost, _SOLDIERS), (have_men_aged, _AFTER_SERVICE)):
            before, after = (safe_divide(*at(each, ages)[::-1]) for each in (start, end))
            for zone in np.flatnonzero(flags):
                figures[zone] = f"from {before[zone]:.1f} men a woman at {ages[0]}-{ages[1] - 1} to {after[zone]:.1f}"
        is_lost = is_lost | are_men_lost
        has_aged = has_aged | have_men_aged

    sizes = at(start, _SOLDIERS).sum(axis=0)
    if has_aged.any():
        where = worst_zones(names, has_aged, sizes, lambda zone: f"{{}} ({figures[zone]})")
        doubts.add("young_adults_age", start=base.year, year=year, where=where)
    if (is_lost := is_lost & ~has_aged).any():
        where = worst_zones(names, is_lost, sizes, lambda zone: f"{{}} ({figures[zone]})")
        doubts.add("young_adults_lost", start=base.year, year=year, where=where)
    return doubts
