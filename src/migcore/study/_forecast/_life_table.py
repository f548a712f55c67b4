"""The mortality that a forecast assumes for a study with no table of deaths.

Populations alone cannot tell deaths from migration: a cohort that stays large may be healthy, or may be joined by
people who retire there. But deaths rise steeply with age and migration does not. So the area's losses from age 45 are
fitted as a multiple of Gompertz's law less one rate of net migration, and the result is held to what human life tables
are like.
"""

from collections.abc import Sequence

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts.measures._mortality import columns
from migcore.kernels.options import Floats, Integers
from migcore.study._forecast._past import of_area
from migcore.study._rates._given import death_rates_of

_SLOPE = 0.1  # The yearly rise in the logarithm of mortality from 45 to 85, as in today's life tables.
_USUAL_RATE_AT_70 = 0.02
_YOUNG_RATE = 1e-4
_FITTED_AGES = 45, 90
_LONGEST_LIVES = {2: (87.0, 81.5), 1: (84.2,)}  # By the number of sexes. They are about Japan's, which are the longest.
_LEAST_GAP = 2.5  # Years by which women outlive men. Few countries have less.


def assumed_hazards(start: Floats, end: Floats, ages: Integers, expectancy: Sequence[float] | None = None) -> Floats:
    """(sex, cohort, 1): the hazard of dying in a step, for cohorts (sex, cohort, zone) that went from `start` to `end`.

    A scenario may give each sex's life `expectancy`, with NaN for one that it leaves to the populations.
    """
    width = int(ages[1])
    start = of_area(start)
    end = of_area(end)
    is_seen = (start > 0) & (end > 0)
    losses = np.log(safe_divide(start, end), out=np.zeros_like(start), where=is_seen)
    gompertz = _USUAL_RATE_AT_70 * width * np.exp(_SLOPE * (ages - 70.0))[:, None]
    is_fitted = is_seen & ((ages >= _FITTED_AGES[0]) & (ages < min(ages[-1], _FITTED_AGES[1])))[:, None]
    level, gain = np.array([_fit_law(gompertz[own], each[own]) for each, own in zip(losses, is_fitted, strict=True)]).T

    hazards = level[:, None, None] * gompertz + _YOUNG_RATE * width
    # The open group may be of any age above its first, so it has its own loss, unless that is under half of the law's.
    of_open_group = np.maximum(losses[:, -1] + gain[:, None], hazards[:, -1] / 2)
    hazards[:, -1] = np.where(is_seen[:, -1], of_open_group, hazards[:, -1])
    hazards[:, 0] = 0.0  # Infants who die are in no population, so neither they nor their births can be seen.

    wanted = np.minimum(life_expectancy(hazards, width), _LONGEST_LIVES[len(hazards)])
    if len(wanted) == 2:
        wanted[1] = min(wanted[1], wanted[0] - _LEAST_GAP)
    if expectancy is not None:
        wanted = np.where(np.isnan(expectancy), wanted, expectancy)
    return _scaled_to(hazards, wanted, width)


def _fit_law(gompertz: Floats, losses: Floats) -> tuple[float, float]:
    """Fit ``losses = level * gompertz - gain`` by least squares, and return the level and the net migration gain.

    With under three cohorts, migration is taken as 0.
    """
    if len(losses) < 3:
        return float(np.clip(losses.sum() / gompertz.sum(), 0.2, 10)) if len(losses) else 1.0, 0.0
    level, constant = np.polyfit(gompertz, losses, 1)
    return float(np.clip(level, 0.2, 10)), -float(constant)


def life_expectancy(hazards: Floats, width: int) -> Floats:
    """Each sex's life expectancy at birth, from a step's hazards (sex, cohort, 1)."""
    rates = np.maximum(death_rates_of(hazards, width), 1e-9)
    _, survivors, years = columns(rates, np.full((1, 1), float(width)), "exponential")
    return np.asarray((survivors * years).sum(axis=(1, 2)))


def _scaled_to(hazards: Floats, expectancy: Floats, width: int) -> Floats:
    """Scale each sex's hazards by the one factor that gives its life `expectancy`. Its logarithm is bisected."""
    if (life_expectancy(hazards, width) == expectancy).all():
        return hazards
    low, high = np.full((2, len(hazards)), [[-10.0], [10.0]])
    for _ in range(45):
        middle = (low + high) / 2
        is_too_long = life_expectancy(hazards * np.exp(middle)[:, None, None], width) > expectancy
        low, high = np.where(is_too_long, middle, low), np.where(is_too_long, high, middle)
    return np.asarray(hazards * np.exp(high)[:, None, None])
