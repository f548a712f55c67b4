"""The whole area's trends, fitted to its past.

Death rates fall by a constant fraction each year. Fertility and net migration return toward their past means, as the
expected path of an AR(1) process does.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._forecast._life_table import life_expectancy

# docs/methods/forecast.md shows what each of these earns, on the panels that they were chosen on.
_PERSISTENCE = 0.9  # The part of a departure from the mean that is left a year later.
_USUAL_IMPROVEMENT = 0.01
_MOST_GAIN = 0.22  # In life expectancy, each year. No country has long gained much more.
_IMPROVEMENT_YEARS = 8
_FADING_AGES = 85, 105
# By the open group's first age: the entropies of a Gompertz life table from there.
_OPEN_ELASTICITY = {60: 0.35, 85: 0.65, 100: 0.85}


@dataclass(frozen=True, repr=False, eq=False)
class PastSeries:
    """A figure for the whole area at some `dates`.

    Each is the mean over `span` years. `source` is where it is from, in words.
    """

    dates: Floats
    values: Floats
    span: int
    source: str

    def where(self, keep: Flags) -> "PastSeries":
        return PastSeries(self.dates[keep], self.values[keep], self.span, self.source)

    @property
    def period(self) -> str:
        return f"{self.dates[0] - self.span / 2:.0f} to {self.dates[-1] + self.span / 2:.0f}"


@dataclass(frozen=True, repr=False, eq=False)
class MeanReversion:
    """A series that returns from its last value to its mean. Each year leaves the fraction `persistence` of the gap."""

    series: PastSeries
    persistence: float

    @property
    def mean(self) -> float:
        return float(self.series.values.mean())

    def at(self, dates: Floats) -> Floats:
        last = self.series.values[-1]
        return np.asarray(self.mean + (last - self.mean) * self.persistence ** (dates - self.series.dates[-1]))


@dataclass(frozen=True, repr=False, eq=False)
class TrendPaths:
    """How some future dates differ from the past that the rates were fitted to.

    `fertility` and `mortality` are factors on the rates. `net_migration` is a number of people a year to add.
    """

    fertility: Floats
    mortality: Floats
    net_migration: Floats


@dataclass(frozen=True, repr=False, eq=False)
class ForecastTrends:
    """The fitted trends. `improvement` is the yearly fall in the logarithm of death rates.

    The rates themselves are a mean over the `fitted_dates`, with `fitted_weights`, so each trend is measured from
    there.
    """

    fertility: MeanReversion
    migration: MeanReversion
    improvement: float
    mortality: PastSeries
    fitted_dates: Floats
    fitted_weights: Floats

    def at(self, dates: Floats) -> TrendPaths:
        fitted_fertility = self._fitted(self.fertility.series)
        return TrendPaths(
            fertility=self.fertility.at(dates) / fitted_fertility if fitted_fertility else np.ones_like(dates),
            mortality=np.exp(-self.improvement * (dates - self.fitted_weights @ self.fitted_dates)),
            net_migration=self.migration.at(dates) - self._fitted(self.migration.series),
        )

    def fertility_when_fitted(self, dates: Floats) -> float:
        """The level of fertility at the fitted dates, divided by its level at these other `dates`."""
        series = self.fertility.series
        then = np.interp(dates, series.dates, series.values).mean()
        return self._fitted(series) / then if then and self._fitted(series) else 1.0

    def _fitted(self, series: PastSeries) -> float:
        return float(self.fitted_weights @ np.interp(self.fitted_dates, series.dates, series.values))


def by_age(mortality: Floats, ages: Integers) -> Floats:
    """Turn factors on `mortality` (..., 1, 1) into factors by age (..., age, 1).

    The whole factor applies up to age 85, and its logarithm fades to 0 at 105. The open group's rate is one over its
    life expectancy, whose elasticity to the force of mortality is the life table's entropy (Keyfitz 1977). So its
    factor is raised to that power too.
    """
    parts = np.interp(ages, _FADING_AGES, [1, 0])
    parts[-1] *= np.interp(ages[-1], list(_OPEN_ELASTICITY), list(_OPEN_ELASTICITY.values()))
    return np.asarray(mortality ** parts[:, None])


def fastest_improvement(hazards: Floats, ages: Integers) -> float:
    """The yearly fall in the `hazards` (sex, cohort, 1) at which one sex gains `_MOST_GAIN` years of life a year.

    The gain is nearly in proportion to the fall, so it is found for a fall of 1% and scaled.
    """
    fall = 0.01
    width = int(ages[1])
    gains = life_expectancy(hazards * by_age(np.exp(-fall), ages), width) - life_expectancy(hazards, width)
    return float(fall * _MOST_GAIN / max(gains.max(), 0.05))


def fit_trends(
    from_populations: Mapping[str, PastSeries],
    from_tables: Mapping[str, PastSeries],
    weights: Floats,
    year: int,
    most_improvement: float,
) -> ForecastTrends:
    """From what was known in `year`. `weights` are those of the past steps, which `from_populations` has a date for."""

    def recent(name: str) -> PastSeries:
        """The table's series, if it is as new as the populations'."""
        series = from_populations[name]
        if name in from_tables:
            table = from_tables[name].where(from_tables[name].dates < year)
            if len(table.dates) > 1 and table.dates[-1] >= series.dates[-1]:
                series = table
        return series

    steps = from_populations["fertility"]
    within_step = np.arange(steps.span) - (steps.span - 1) / 2
    mortality = recent("mortality")
    return ForecastTrends(
        fertility=MeanReversion(recent("fertility"), _PERSISTENCE),
        migration=MeanReversion(recent("migration"), _PERSISTENCE),
        improvement=min(_fit_improvement(mortality), most_improvement),
        mortality=mortality,
        fitted_dates=(steps.dates[:, None] + within_step).reshape(-1),
        fitted_weights=np.repeat(weights / steps.span, steps.span),
    )


def _fit_improvement(series: PastSeries) -> float:
    """The least-squares fall in log mortality, shrunk toward the usual one.

    A slope is surer as the series is longer, so one over T years has the weight ``T**2 / (T**2 + 8**2)``.
    """
    series = series.where(series.values > 0)
    if len(series.dates) < 2:
        return _USUAL_IMPROVEMENT
    found = -np.polyfit(series.dates - series.dates[-1], np.log(series.values), 1)[0]
    years = series.dates[-1] - series.dates[0]
    belief = years**2 / (years**2 + _IMPROVEMENT_YEARS**2)
    return float(max(_USUAL_IMPROVEMENT + belief * (found - _USUAL_IMPROVEMENT), 0))
