"""Projecting fitted rates along their trends, with or without the damping. Tuning calls this many times."""

from dataclasses import replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.engine import Adjustment, Engine, Ledger, Step, TakeStep
from migcore.cohorts._engine.rates import Inputs, Multipliers, StepRates, children_by_sex
from migcore.cohorts._engine.sinks import InMemory
from migcore.kernels.options import Floats
from migcore.study._forecast._damping import scaled_to
from migcore.study._forecast._model import PastFit
from migcore.study._forecast._past import of_area
from migcore.study._forecast._structure import Turnover
from migcore.study._forecast._trends import by_age
from migcore.study._rates._given import through_pool

_MOST_CHANGE = 0.95  # In immigrants one way and emigration the other, to follow the trend in net migration.


def levels_at(fit: PastFit, dates: Floats) -> Multipliers:
    """The factors that the trends put on a fit's rates, with a step for each of the `dates`.

    A change in net migration is made by multiplying immigrants by 1 + c and emigration by 1 - c, where c is that change
    over the gross flow.
    """
    paths = fit.trends.at(dates)
    migrants = (fit.immigrants.sum() + fit.emigrants.sum()) / int(fit.ages[1])
    change = np.clip(safe_divide(paths.net_migration, migrants), -_MOST_CHANGE, _MOST_CHANGE).reshape(-1, 1, 1, 1)
    return Multipliers(
        fertility=paths.fertility.reshape(-1, 1, 1, 1),
        mortality=by_age(paths.mortality.reshape(-1, 1, 1, 1), fit.ages),
        immigration=1 + change,
        emigration=1 - change,
    )


def step_middles(year: int, steps: int, width: int) -> Floats:
    return np.asarray(year + (np.arange(steps) + 0.5) * width, np.float64)


class Damping:
    """An adjustment that scales each zone to its `totals` (step, zone), through net migrants.

    It notes each step's `net_migrants` (sex, cohort, zone) and all zones' `immigrants` (sex, cohort, 1), so that a
    scenario can have the same.
    """

    def __init__(self, totals: Floats) -> None:
        self._totals = totals
        self.net_migrants: list[Floats] = []
        self.immigrants: list[Floats] = []

    def apply(self, step: Step, take: TakeStep) -> None:
        take(step)
        damped = scaled_to(step.end, self._totals[step.index])
        net_migrants = np.zeros_like(damped)
        for _ in range(2):  # The first round's migrants change the births, and the second makes up for that.
            net_migrants = net_migrants + damped - step.end
            take(replace(step, net_migrants=net_migrants))
        self.net_migrants.append(net_migrants)
        self.immigrants.append(of_area(step.entry("immigrants")))


def simulate(
    fit: PastFit, turnover: Turnover, start: Floats, year: int, steps: int, damping: Damping | None = None
) -> Floats:
    """The population after each step from `year`."""
    width = int(fit.ages[1])
    rates = StepRates(
        dying=fit.death_hazard,
        emigrating=fit.emigration_hazard,
        are_hazards=True,
        fertility=fit.fertility.rates,
        child_classes=children_by_sex(len(start), fit.fertility.sex_ratio),
        step_years=width,
        immigrants=fit.immigrants,
        migration=through_pool(turnover.leave, turnover.pull),
    )
    # Immigrants rise and fall with the emigrants whom they replace, so that net migration keeps to its trend. For each
    # emigrant beyond those of the fit, min(came / left, 1) more come, which is 1 / max(came, left) of those who came.
    levels = levels_at(fit, step_middles(year, steps, width))
    left = of_area(fit.emigrants)
    replacement = (left > 0) * safe_divide(1.0, np.maximum(of_area(fit.immigrants), left))
    immigration = levels.given["immigration"] - replacement * left * levels.given["emigration"]
    multipliers = replace(levels, immigration=immigration, replacement=replacement[None])

    sink = InMemory(np.empty((steps + 1, *start.shape)), Ledger.BY_COHORT if damping else Ledger.NONE)
    adjustments: list[Adjustment] = [damping] if damping else []
    Engine(start.shape).run(
        start, range(steps), lambda own: Inputs(own, rates, multipliers.over(own)), sink, adjustments
    )
    return sink.population[1:]
