"""Choosing a forecast's settings by forecasting the study's own past from earlier years."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats, Integers
from migcore.study._config import ForecastOptions, Report
from migcore.study._forecast._damping import LongTrend, scaled_to
from migcore.study._forecast._model import PastFit, fit_past
from migcore.study._forecast._past import PastStep
from migcore.study._forecast._rivals import CHANGE_RATIOS, CONSTANT_SHARES, FORECAST, MeanStep, errors
from migcore.study._forecast._simulation import simulate
from migcore.study._forecast._structure import Structure, Turnover

_MOST_ORIGINS = 4
_LONGEST_YEARS = 10
_YEARS_BACK = 20


@dataclass(frozen=True)
class Settings:
    """`turnover` is gross migration, in multiples of the model schedule, and is shaped `by_flows` if the study has any.

    `damping` is the part of the way that each zone's total is drawn toward a cautious one. `memory` is the weight on a
    past year, against the next.
    """

    turnover: float = 1.0
    damping: float = 0.35
    memory: float = 0.9
    by_flows: bool = True

    def turnover_of(self, fit: PastFit, structure: Structure) -> Turnover:
        return fit.turnover(self.turnover, structure.turnover if self.by_flows else None)


USUAL = Settings()
_TURNOVERS = 0.25, 1.0, 2.0, 4.0
_DAMPINGS = 0.0, 0.1, 0.2, 0.5, 0.7
_MEMORIES = 0.0, 0.7, 0.9, 1.0
_MEMORY_OF_LONG_STEPS = 0.0  # A step of five years is already a mean, and the latest is the best guide.
_YEARS_TO_LEARN = 30  # Of back-tests, to move the settings halfway from the usual ones to those that did best.


@dataclass(frozen=True, repr=False, eq=False)
class TrainingData:
    """The `populations` up to the base `year`, the `steps` between them, and what the other tables add."""

    year: int
    ages: Integers
    populations: Mapping[int, Floats]
    steps: Sequence[PastStep]
    structure: Structure

    @property
    def width(self) -> int:
        return int(self.ages[1])

    def steps_by(self, year: int) -> list[PastStep]:
        return [step for step in self.steps if step.known_by <= year]

    def fit(self, memory: float, year: int) -> PastFit:
        """To the steps that were known in `year`."""
        return fit_past(self.steps_by(year), self.structure, memory, self.ages, year)

    def targets(self, origin: int) -> dict[int, int]:
        """The later years that can be forecast from `origin`, by the steps to them."""
        last = origin + max(_LONGEST_YEARS, self.width)
        later = [year for year in self.populations if origin < year <= last and (year - origin) % self.width == 0]
        return {(year - origin) // self.width: year for year in later if self.populations[year].any()}

    def origins(self) -> list[int]:
        """A few of the years from which a forecast can be tested, spread over the latest of them."""
        usable = [year for year in self.populations if self.steps_by(year) and self.targets(year)]
        usable = [year for year in usable if year > usable[-1] - _YEARS_BACK and self.populations[year].any()]
        chosen = np.linspace(0, len(usable) - 1, min(len(usable), _MOST_ORIGINS)).round().astype(int)
        return [usable[index] for index in chosen]


@dataclass(frozen=True, repr=False, eq=False)
class Trial:
    """A forecast of the past, by (age, zone), so many `years` ahead."""

    years: int
    forecast: Floats
    actual: Floats


@dataclass(frozen=True, repr=False, eq=False)
class Tuned:
    """The `settings`, and how they did from the `origins`: each trial, and mean `scores` beside the rivals', if any.

    The scores are for the end of each origin's forecast, which is so many `years_ahead`.
    """

    settings: Settings
    origins: Sequence[int]
    years_tested: int
    years_ahead: Sequence[int]
    trials: Sequence[Trial]
    scores: pd.DataFrame | None


def tune(history: TrainingData, options: ForecastOptions, report: Report) -> Tuned:
    """The settings that a scenario's `options` give are kept, and the others are tuned beside them."""
    origins = history.origins()
    memory = USUAL.memory if history.width == 1 else _MEMORY_OF_LONG_STEPS
    given: dict[str, Any] = options.given
    usual = replace(USUAL, **{"memory": memory, **given}, by_flows=history.structure.turnover is not None)
    if not origins:
        return Tuned(usual, (), 0, (), (), None)
    years_tested = max(history.targets(origins[-1]).values()) - origins[0]

    losses: dict[Settings, Floats] = {}
    for done, origin in enumerate(origins):
        report("Tuning on the study's past", done, len(origins))
        for settings, loss in _losses(history, origin, usual, options):
            losses[settings] = losses.get(settings, 0) + loss
    best = min(losses, key=lambda each: safe_divide(losses[each], losses[usual]).mean())
    chosen = _between(usual, best, years_tested / (years_tested + _YEARS_TO_LEARN))

    trials = []
    scores = []
    for origin in origins:
        targets = history.targets(origin)
        start = history.populations[origin]
        trend = LongTrend.of(history.populations, origin)
        mean_step = MeanStep.of(history.steps_by(origin), history.ages)
        by_ratios = mean_step.by_change_ratios(start, max(targets))
        by_shares = mean_step.by_constant_shares(start, max(targets))
        fit = history.fit(chosen.memory, origin)
        for step, population in enumerate(_undamped(history, fit, chosen, origin), 1):
            forecasts = {
                FORECAST: scaled_to(population, trend.damped_totals(population, step * history.width, chosen.damping)),
                CHANGE_RATIOS: by_ratios[step - 1],
                CONSTANT_SHARES: by_shares[step - 1],
            }
            if step in targets:
                actual = history.populations[targets[step]]
                trials.append(Trial(step * history.width, forecasts[FORECAST].sum(axis=0), actual.sum(axis=0)))
                if step == max(targets):
                    scores += [{"method": name, **errors(each, actual)} for name, each in forecasts.items()]
    table = pd.DataFrame(scores).groupby("method").mean().sort_values("cell_error", kind="stable")
    years_ahead = [max(history.targets(origin)) * history.width for origin in origins]
    return Tuned(chosen, origins, years_tested, years_ahead, trials, table)


def _undamped(history: TrainingData, fit: PastFit, settings: Settings, origin: int) -> Floats:
    turnover = settings.turnover_of(fit, history.structure)
    return simulate(fit, turnover, history.populations[origin], origin, max(history.targets(origin)))


def _losses(
    history: TrainingData, origin: int, usual: Settings, options: ForecastOptions
) -> Iterator[tuple[Settings, Floats]]:
    """For each setting, the people misplaced between zones and between cells, at the furthest year that is known.

    The area's total is taken as known, since no setting bears on it.
    """
    targets = history.targets(origin)
    trend = LongTrend.of(history.populations, origin)
    actual = history.populations[targets[max(targets)]]
    actual_totals = actual.sum(axis=(0, 1))

    def tried(name: str, values: Sequence[float]) -> list[float]:
        return sorted({getattr(usual, name), *(() if name in options.given else values)})

    dampings = np.array(tried("damping", _DAMPINGS))
    for memory in tried("memory", _MEMORIES):
        fit = history.fit(memory, origin)
        candidates = [replace(usual, memory=memory, turnover=turnover) for turnover in tried("turnover", _TURNOVERS)]
        if usual.by_flows and memory == usual.memory:
            candidates += [replace(each, by_flows=False) for each in candidates]
        for settings in candidates:
            population = _undamped(history, fit, settings, origin)[-1]
            by_damping = trend.damped_totals(population, max(targets) * history.width, dampings)
            by_damping *= safe_divide(actual.sum(), population.sum())
            for damping, totals in zip(dampings.tolist(), by_damping, strict=True):
                cells = np.abs(scaled_to(population, totals) - actual).sum()
                yield replace(settings, damping=damping), np.array([np.abs(totals - actual_totals).sum(), cells])


def _between(usual: Settings, best: Settings, belief: float) -> Settings:
    """Move the settings from the `usual` ones toward those that did `best`, by the fraction `belief`.

    The best settings for one period are a poor guide to the next, so they are never taken whole.
    """

    def part_way(start: float, end: float) -> float:
        return start if end == start else round(start + belief * (end - start), 2)

    return Settings(
        turnover=part_way(usual.turnover, best.turnover),
        damping=part_way(usual.damping, best.damping),
        memory=part_way(usual.memory, best.memory),
        by_flows=best.by_flows if belief >= 1 / 3 else usual.by_flows,
    )
