"""The area's trends: mortality goes on falling, and fertility and net migration return toward their past means."""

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
class Series:
    """A figure for the whole area at some `dates`.

    Each is the mean over `span` years. `source` is where it is from, in words.
    """

    dates: Floats
    values: Floats
    span: int
    source: str

    def where(self, keep: Flags) -> "Series":
        return Series(self.dates[keep], self.values[keep], self.span, self.source)

    @property
    def period(self) -> str:
        return f"{self.dates[0] - self.span / 2:.0f} to {self.dates[-1] + self.span / 2:.0f}"


@dataclass(frozen=True, repr=False, eq=False)
class Return:
    """A figure that goes from its last value toward its `mean`, keeping the part `persistence` of the gap each year."""

    series: Series
    persistence: float

    @property
    def mean(self) -> float:
        return float(self.series.values.mean())

    def at(self, dates: Floats) -> Floats:
        last = self.series.values[-1]
        return np.asarray(self.mean + (last - self.mean) * self.persistence ** (dates - self.series.dates[-1]))


@dataclass(frozen=True, repr=False, eq=False)
class Paths:
    """At some dates, against the past that the rates were fitted to: two factors, and a year's more net migrants."""

    fertility: Floats
    mortality: Floats
    net_migration: Floats


@dataclass(frozen=True, repr=False, eq=False)
class Trends:
    """The rates were fitted to the past at `fitted_dates`, with `fitted_weights`. `improvement` is a year's."""

    fertility: Return
    migration: Return
    improvement: float
    mortality: Series
    fitted_dates: Floats
    fitted_weights: Floats

    def at(self, dates: Floats) -> Paths:
        fitted_fertility = self._fitted(self.fertility.series)
        return Paths(
            fertility=self.fertility.at(dates) / fitted_fertility if fitted_fertility else np.ones_like(dates),
            mortality=np.exp(-self.improvement * (dates - self.fitted_weights @ self.fitted_dates)),
            net_migration=self.migration.at(dates) - self._fitted(self.migration.series),
        )

    def fertility_when_fitted(self, dates: Floats) -> float:
        """Over what it was at some other past dates."""
        series = self.fertility.series
        then = np.interp(dates, series.dates, series.values).mean()
        return self._fitted(series) / then if then and self._fitted(series) else 1.0

    def _fitted(self, series: Series) -> float:
        return float(self.fitted_weights @ np.interp(self.fitted_dates, series.dates, series.values))


def by_age(mortality: Floats, ages: Integers) -> Floats:
    """(..., age, 1): what factors (..., 1, 1) on `mortality` come to at each age. Its fall fades with age.

    An open group's rate falls more slowly still, because its extra survivors make it older.
    """
    parts = np.interp(ages, _FADING_AGES, [1, 0])
    parts[-1] *= np.interp(ages[-1], list(_OPEN_ELASTICITY), list(_OPEN_ELASTICITY.values()))
    return np.asarray(mortality ** parts[:, None])


def fastest_improvement(hazards: Floats, ages: Integers) -> float:
    """The yearly fall in the `hazards` (sex, cohort, 1) at which either sex gains as much life expectancy as it may."""
    fall = 0.01
    width = int(ages[1])
    gains = life_expectancy(hazards * by_age(np.exp(-fall), ages), width) - life_expectancy(hazards, width)
    return float(fall * _MOST_GAIN / max(gains.max(), 0.05))


def fit_trends(
    from_populations: Mapping[str, Series],
    from_tables: Mapping[str, Series],
    weights: Floats,
    year: int,
    most_improvement: float,
) -> Trends:
    """From what was known in `year`. `weights` are those of the past steps, which `from_populations` has a date for."""

    def recent(name: str) -> Series:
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
    return Trends(
        fertility=Return(recent("fertility"), _PERSISTENCE),
        migration=Return(recent("migration"), _PERSISTENCE),
        improvement=min(_fit_improvement(mortality), most_improvement),
        mortality=mortality,
        fitted_dates=(steps.dates[:, None] + within_step).reshape(-1),
        fitted_weights=np.repeat(weights / steps.span, steps.span),
    )


def _fit_improvement(series: Series) -> float:
    series = series.where(series.values > 0)
    if len(series.dates) < 2:
        return _USUAL_IMPROVEMENT
    found = -np.polyfit(series.dates - series.dates[-1], np.log(series.values), 1)[0]
    years = series.dates[-1] - series.dates[0]
    belief = years**2 / (years**2 + _IMPROVEMENT_YEARS**2)
    return float(max(_USUAL_IMPROVEMENT + belief * (found - _USUAL_IMPROVEMENT), 0))
