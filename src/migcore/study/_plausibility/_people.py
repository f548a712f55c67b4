"""Whether a population, and the way in which it changes, can be believed."""

from collections.abc import Callable, Sequence

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._plausibility._places import FEWEST_PEOPLE, Names, period, worst_zones
from migcore.study._plausibility._young_adults import YEARS_TO_JUDGE, question_young_adults
from migcore.study._tables._population import Base

_BOYS_PER_GIRL = 0.98, 1.2  # It is 1.03 to 1.07 by nature, and selection has taken whole countries to 1.18.
_MEN_PER_WOMAN = 0.5, 2.5  # A small county with a large prison has nearly 2.

# The births of the First World War were half of those beside them in France, which is about the deepest real hole.
_HOLE_IN_AREA = 0.4
_HOLE_IN_ZONE = 0.25
_FEWEST_BESIDE_HOLE = 100

# By the years that it takes, the largest factor on a zone's people. The fastest US counties double in about ten years.
_MOST_GROWTH = {1: 1.25, 10: 2.2}
_FEWEST_TO_GROW = 500


def question_base(base: Base, boys_per_girl: float, names: Names) -> Assumptions:
    doubts = Assumptions()
    least, most = _BOYS_PER_GIRL
    if len(base.sexes) == 2 and not least <= boys_per_girl <= most:
        doubts.add("odd_sex_ratio_at_birth", ratio=boys_per_girl, least=least, most=most)

    people = base.population
    area = people.sum(axis=2, keepdims=True)
    if (depth := _holes(area, base.age_width, _HOLE_IN_AREA)).any():
        where = f"{1 - depth.max():.0%} of them in the whole area"
        doubts.add("missing_cohort", year=base.year, ages=_labels(base, depth), where=where)
    elif (depth := _holes(people, base.age_width, _HOLE_IN_ZONE)).any():
        deepest = depth.max(axis=(0, 1))
        where = worst_zones(names, deepest > 0, deepest, lambda zone: f"{1 - deepest[zone]:.0%} of them in {{}}")
        doubts.add("missing_cohort", year=base.year, ages=_labels(base, depth), where=where)
    return doubts


def _holes(people: Floats, width: int, limit: float) -> Floats:
    """(sex, closed age group, zone): the part that is missing, where a group is under `limit` of those on both sides.

    With single years the larger of two on each side is taken, so that two missing cohorts do not hide each other.
    """
    reach = 2 if width == 1 else 1
    closed = people.shape[1] - 1
    padded = np.pad(people, ((0, 0), (reach, reach), (0, 0)))
    younger = np.max([padded[:, k : k + closed] for k in range(reach)], axis=0)
    older = np.max([padded[:, reach + 1 + k : reach + 1 + k + closed] for k in range(reach)], axis=0)
    younger[:, :reach] = np.inf if closed > reach else 0  # The open group is no measure for the first.
    beside = np.minimum(younger, older)
    part = safe_divide(people[:, :-1], beside)
    return np.where((beside >= _FEWEST_BESIDE_HOLE) & (part < limit), 1 - part, 0.0)


def _labels(base: Base, depth: Floats) -> str:
    firsts = base.ages[:-1][depth.any(axis=(0, 2))].tolist()
    return some((first if base.age_width == 1 else f"{first}-{first + base.age_width - 1}" for first in firsts), 5)


def question_result(
    population: Sequence[Floats], years: Integers, base: Base, names: Names, special_in: Callable[[int], Floats]
) -> Assumptions:
    """`population` has (sex, age, zone) for each of the `years`, and may be on disk."""
    by_sex = np.array([people.sum(axis=1) for people in population])
    doubts = _question_growth(by_sex.sum(axis=1), years, names)
    if len(base.sexes) == 2:
        doubts += _question_sexes(by_sex, years, names)
    # Special people keep their ages whatever the rates, so only the others are judged.
    later = min(int(np.searchsorted(years, base.year + YEARS_TO_JUDGE)), len(years) - 1)
    start, end = (np.maximum(population[k] - special_in(int(years[k])), 0) for k in (0, later))
    return Assumptions(doubts + question_young_adults(start, end, int(years[later]), base, names))


def _question_growth(totals: Floats, years: Integers, names: Names) -> Assumptions:
    """`totals` is (year, zone). Each zone is named for the period in which it is furthest beyond belief."""
    worst = np.ones(len(names))
    spans = np.zeros((2, len(names)), np.int64)
    period_years = int(years[1] - years[0])
    for periods in {max(min(span // period_years, len(years) - 1), 1) for span in _MOST_GROWTH}:
        span = periods * period_years
        limit = np.interp(span, list(_MOST_GROWTH), np.log(list(_MOST_GROWTH.values()))) * max(span / 10, 1)
        before = totals[:-periods]
        after = totals[periods:]
        excess = np.abs(np.log((after + 1) / (before + 1))) / limit * (np.maximum(before, after) >= _FEWEST_TO_GROW)
        spans = np.where(excess.max(axis=0) > worst, excess.argmax(axis=0) + np.array([[0], [periods]]), spans)
        worst = np.maximum(worst, excess.max(axis=0))

    def describe(zone: int) -> str:
        first, last = spans[:, zone]
        return f"{{}} from {totals[first, zone]:,.0f} in {years[first]} to {totals[last, zone]:,.0f} in {years[last]}"

    doubts = Assumptions()
    if (worst > 1).any():
        doubts.add("odd_growth", where=worst_zones(names, worst > 1, worst, describe))
    return doubts


def _question_sexes(people: Floats, years: Integers, names: Names) -> Assumptions:
    """`people` is (year, sex, zone)."""
    least, most = _MEN_PER_WOMAN
    ratios = (people[:, 1] + 1) / (people[:, 0] + 1)
    is_odd = ((ratios < least) | (ratios > most)) & (people.sum(axis=1) >= FEWEST_PEOPLE)
    doubts = Assumptions()
    if is_odd.any():
        apart = np.abs(np.log(ratios)) * is_odd
        furthest = ratios[apart.argmax(axis=0), np.arange(len(names))]
        where = worst_zones(names, is_odd.any(axis=0), apart.max(axis=0), lambda zone: f"{furthest[zone]:,.2f} in {{}}")
        doubts.add("odd_sex_ratio", where=where, when=period(years[is_odd.any(axis=1)]), least=least, most=most)
    return doubts
