"""The simple forecasts by cohort that planners use, and the errors by which all are judged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.adjustments import aged
from migcore.kernels.options import Floats, Integers
from migcore.study._forecast._damping import at_constant_shares
from migcore.study._forecast._past import PastStep, of_area
from migcore.study._rates._ages import overlap

FORECAST = "Forecast"
CHANGE_RATIOS = "Cohort change ratios"
CONSTANT_SHARES = "Constant shares"
_MOTHERS = 20, 45
_POOLED_YEARS = 10


@dataclass(frozen=True, repr=False, eq=False)
class MeanStep:
    """The people (sex, age, zone) `before` and `after` the mean of the last ten years' steps.

    `mothers` is the part of each age group that counts in the ratio of children to women. Each method gives the
    population after each of so many `steps` from the `start`.
    """

    before: Floats
    after: Floats
    mothers: Floats

    @classmethod
    def of(cls, steps: Sequence[PastStep], ages: Integers) -> "MeanStep":
        recent = [step for step in steps if step.year > steps[-1].year - _POOLED_YEARS]
        recent = [step for step in recent if not step.filled] or recent
        before = np.mean([step.start for step in recent], axis=0)
        after = np.mean([step.end for step in recent], axis=0)
        return cls(before, after, overlap([_MOTHERS[0]], ages, _MOTHERS[1])[0] * (ages > 0))

    def by_change_ratios(self, start: Floats, steps: int) -> list[Floats]:
        """Hamilton and Perry's method. A cohort that a zone did not have takes the whole area's ratio."""
        cohorts = aged(self.before)
        ratios = safe_divide(self.after, cohorts, safe_divide(of_area(self.after), of_area(cohorts)))
        populations = [start]
        for _ in range(steps):
            populations.append(self._with_children(aged(populations[-1]) * ratios))
        return populations[1:]

    def by_differences_or_ratios(self, start: Floats, steps: int) -> list[Floats]:
        """After Hauer (2019). Ratios compound, so a zone that they make grow adds each cohort's change instead."""
        differences = self.after - aged(self.before)
        populations = [start]
        for _ in range(steps):
            populations.append(self._with_children(np.maximum(aged(populations[-1]) + differences, 0)))
        by_ratios = self.by_change_ratios(start, steps)
        is_growing = by_ratios[-1].sum(axis=(0, 1)) > start.sum(axis=(0, 1))
        return list(np.where(is_growing, populations[1:], by_ratios))

    def by_constant_shares(self, start: Floats, steps: int) -> list[Floats]:
        """The whole area follows its own change ratios, and each zone keeps its share of every sex and age."""
        area = MeanStep(of_area(self.before), of_area(self.after), self.mothers)
        return [at_constant_shares(people, start) for people in area.by_change_ratios(of_area(start), steps)]

    def _with_children(self, people: Floats) -> Floats:
        """The youngest group is filled from the zone's ratio of children to women."""
        children = self.after[:, 0]
        women = self.mothers @ self.after[0]
        per_woman = safe_divide(children, women, safe_divide(children.sum(axis=1, keepdims=True), women.sum()))
        people[:, 0] = per_woman * (self.mothers @ people[0])
        return people


def errors(forecast: Floats, actual: Floats) -> dict[str, float]:
    """In percent: of everybody, but for the median, which is of each zone's own people.

    `actual` is (sex, age, zone). A `forecast` of zones' totals alone has no error for cells.
    """
    ours = forecast.sum(axis=(0, 1)) if forecast.ndim == 3 else forecast
    theirs = actual.sum(axis=(0, 1))
    return {
        "total_error": 100 * (ours.sum() / theirs.sum() - 1),
        "zone_error": 100 * np.abs(ours - theirs).sum() / theirs.sum(),
        "share_error": 50 * np.abs(safe_divide(ours, ours.sum()) - theirs / theirs.sum()).sum(),
        "cell_error": 100 * np.abs(forecast - actual).sum() / theirs.sum() if forecast.ndim == 3 else np.nan,
        "median_zone_error": 100 * float(np.median(np.abs(ours / np.maximum(theirs, 1e-300) - 1)[theirs > 0])),
    }
