"""A forecast's steps in plain NumPy, quick enough to try many settings. `project` then takes the same steps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import per
from migcore.kernels.options import Floats
from migcore.study._forecast._model import Fit, newborn
from migcore.study._forecast._past import aged, nationally
from migcore.study._forecast._structure import Turnover
from migcore.study._rates._ages import hazard_to_probability

_MOST_CHANGE = 0.95  # In immigrants one way and emigration the other, to follow the trend in net migration.
_OPEN_ELASTICITY = {60: 0.35, 85: 0.65, 100: 0.85}
"""By its first age, how fast an open group's death rate falls with mortality: its survivors make it older.

These are about the entropies of a Gompertz life table from those ages.
"""


@dataclass(frozen=True, repr=False, eq=False)
class Levels:
    """Factors on a fit's rates, at some dates. That on mortality is (date, cohort, 1)."""

    fertility: Floats
    mortality: Floats
    immigration: Floats
    emigration: Floats


@dataclass(frozen=True, repr=False, eq=False)
class Stepped:
    """The `population` after a step, and the factor (sex, cohort, 1) that there was on the fit's immigrants."""

    population: Floats
    immigration: Floats


def levels_at(fit: Fit, dates: Floats) -> Levels:
    paths = fit.trends.at(dates)
    migrants = (fit.immigrants.sum() + fit.emigrants.sum()) / int(fit.ages[1])
    change = np.clip(per(paths.net_migration, migrants), -_MOST_CHANGE, _MOST_CHANGE)
    elasticity = np.ones((len(fit.ages), 1))
    elasticity[-1] = np.interp(fit.ages[-1], list(_OPEN_ELASTICITY), list(_OPEN_ELASTICITY.values()))
    return Levels(paths.fertility, paths.mortality[:, None, None] ** elasticity, 1 + change, 1 - change)


def step_middles(year: int, steps: int, width: int) -> Floats:
    return np.asarray(year + (np.arange(steps) + 0.5) * width, np.float64)


def take_step(
    fit: Fit, turnover: Turnover, levels: Levels, step: int, start: Floats, damped: Floats | None = None
) -> Stepped:
    """Immigrants rise and fall with the emigrants whom they replace, so that net migration keeps to its trend.

    If the step is to end with a `damped` population, the births are to its women.
    """
    width = int(fit.ages[1])
    surviving = 1 - hazard_to_probability(fit.death_hazard * levels.mortality[step])
    emigrating = hazard_to_probability(fit.emigration_hazard * levels.emigration[step])
    came, left = nationally(fit.immigrants), nationally(fit.emigrants)
    replaced = np.minimum(per(came, left), 1)

    def carried(cohorts: Floats, ages: slice) -> tuple[Floats, Floats]:
        survivors = cohorts * surviving[:, ages]
        emigrants = survivors * emigrating[:, ages]
        remaining = survivors - emigrants
        more = (nationally(emigrants) - left[:, ages] * levels.emigration[step]) * replaced[:, ages]
        immigration = np.maximum(levels.immigration[step] + per(more, came[:, ages]), 0)
        leavers = remaining * turnover.leave[:, ages]
        end = remaining - leavers + nationally(leavers) * turnover.pull[:, ages] + fit.immigrants[:, ages] * immigration
        return end, immigration

    end, immigration = carried(aged(start), slice(None))
    women = (start[0] + (end if damped is None else damped)[0]) / 2
    births = newborn(fit.fertility, women, width, len(start)) * levels.fertility[step]
    end[:, :1], immigration[:, :1] = carried(births[:, None], slice(1))
    return Stepped(end, immigration)


def undamped(fit: Fit, turnover: Turnover, start: Floats, year: int, steps: int) -> Iterator[Floats]:
    """The population after each step from `year`."""
    levels = levels_at(fit, step_middles(year, steps, int(fit.ages[1])))
    for step in range(steps):
        start = take_step(fit, turnover, levels, step, start).population
        yield start
