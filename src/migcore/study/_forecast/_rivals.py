"""The simple forecasts that planners use, and the errors by which all are judged."""

from collections.abc import Iterator, Sequence

import numpy as np

from migcore._arrays.checks import per
from migcore.cohorts._engine.adjustments import aged
from migcore.kernels.options import Floats, Integers
from migcore.study._forecast._damping import at_constant_shares
from migcore.study._forecast._past import PastStep, nationally
from migcore.study._rates._ages import overlap, ratio

FORECAST = "Forecast"
CHANGE_RATIOS = "Cohort change ratios"
CONSTANT_SHARES = "Constant shares"
_MOTHERS = 20, 45
_POOLED_YEARS = 10


def rivals(steps: Sequence[PastStep], start: Floats, ages: Integers, count: int) -> Iterator[dict[str, Floats]]:
    """Each rival's population after each of so many steps.

    Hamilton and Perry's method ages each zone by its own cohort change ratios, and gets the youngest from its ratio of
    children to women. Constant shares ages the nation so, and keeps each zone's share of every sex and age.
    """
    recent = [step for step in steps if step.year > steps[-1].year - _POOLED_YEARS]
    recent = [step for step in recent if not step.filled] or recent
    before = np.mean([step.start for step in recent], axis=0)
    after = np.mean([step.end for step in recent], axis=0)
    mothers = overlap([_MOTHERS[0]], ages, _MOTHERS[1])[0] * (ages > 0)
    by_zone = _by_change_ratios(before, after, start, mothers)
    nation = _by_change_ratios(nationally(before), nationally(after), nationally(start), mothers)
    for _ in range(count):
        yield {CHANGE_RATIOS: next(by_zone), CONSTANT_SHARES: at_constant_shares(next(nation), start)}


def _by_change_ratios(before: Floats, after: Floats, population: Floats, mothers: Floats) -> Iterator[Floats]:
    """A cohort that a zone did not have takes the nation's ratio."""
    cohorts = aged(before)
    change = ratio(after, cohorts, per(nationally(after), nationally(cohorts)))
    women = mothers @ after[0]
    children = ratio(after[:, 0], women, per(after[:, 0].sum(axis=1, keepdims=True), women.sum()))
    while True:
        population = aged(population) * change
        population[:, 0] = children * (mothers @ population[0])
        yield population


def errors(forecast: Floats, actual: Floats) -> dict[str, float]:
    """In percent: of everybody, but for the median, which is of each zone's own people."""
    ours = forecast.sum(axis=(0, 1))
    theirs = actual.sum(axis=(0, 1))
    return {
        "total_error": 100 * (ours.sum() / theirs.sum() - 1),
        "zone_error": 100 * np.abs(ours - theirs).sum() / theirs.sum(),
        "share_error": 50 * np.abs(per(ours, ours.sum()) - theirs / theirs.sum()).sum(),
        "cell_error": 100 * np.abs(forecast - actual).sum() / theirs.sum(),
        "median_zone_error": 100 * float(np.median(np.abs(ours / np.maximum(theirs, 1e-300) - 1)[theirs > 0])),
    }
