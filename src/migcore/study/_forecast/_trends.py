"""The nation's trends: mortality goes on falling, and fertility and net migration return toward their recent means."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from migcore.kernels.options import Flags, Floats

_YEARS_BACK = 20
_MEAN_MEMORY = 0.85  # The weight on a year, against the next, in a recent mean.
_USUAL_PERSISTENCE = {"fertility": 0.9, "migration": 0.75}  # The part of a departure from the mean left a year later.
_PERSISTENCE_YEARS = 15  # The history that counts for as much as the usual figure.
_USUAL_IMPROVEMENT = 0.01
_MOST_IMPROVEMENT = 0.03
_IMPROVEMENT_YEARS = 8


@dataclass(frozen=True, repr=False, eq=False)
class Series:
    """A national figure at some `dates`. Each is the mean over `span` years. `source` is where it is from, in words."""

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
    mean: float
    persistence: float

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
        def fitted(series: Series) -> float:
            return float(self.fitted_weights @ np.interp(self.fitted_dates, series.dates, series.values))

        fitted_fertility = fitted(self.fertility.series)
        return Paths(
            fertility=self.fertility.at(dates) / fitted_fertility if fitted_fertility else np.ones_like(dates),
            mortality=np.exp(-self.improvement * (dates - self.fitted_weights @ self.fitted_dates)),
            net_migration=self.migration.at(dates) - fitted(self.migration.series),
        )


def fit_trends(
    from_populations: Mapping[str, Series], from_tables: Mapping[str, Series], weights: Floats, year: int
) -> Trends:
    """From what was known in `year`. `weights` are those of the past steps, which `from_populations` has a date for."""

    def recent(name: str) -> Series:
        """The table's series, if it is as new as the populations'."""
        series = from_populations[name]
        if name in from_tables:
            table = from_tables[name].where(from_tables[name].dates < year)
            if len(table.dates) > 1 and table.dates[-1] >= series.dates[-1]:
                series = table
        return series.where(series.dates > series.dates[-1] - _YEARS_BACK)

    steps = from_populations["fertility"]
    within_step = np.arange(steps.span) - (steps.span - 1) / 2
    mortality = recent("mortality")
    return Trends(
        fertility=_fit_return(recent("fertility"), _USUAL_PERSISTENCE["fertility"]),
        migration=_fit_return(recent("migration"), _USUAL_PERSISTENCE["migration"]),
        improvement=_fit_improvement(mortality),
        mortality=mortality,
        fitted_dates=(steps.dates[:, None] + within_step).reshape(-1),
        fitted_weights=np.repeat(weights / steps.span, steps.span),
    )


def _fit_return(series: Series, usual: float) -> Return:
    mean = float(np.average(series.values, weights=_MEAN_MEMORY ** (series.dates[-1] - series.dates)))
    earlier, later = np.nonzero(series.dates - series.dates[:, None] == series.span)
    gaps = series.values - series.values.mean()
    if len(earlier) < 3 or not gaps[earlier].any():
        return Return(series, mean, usual)
    independent = (series.dates[-1] - series.dates[0]) / series.span
    slope = gaps[earlier] @ gaps[later] / (gaps[earlier] @ gaps[earlier])
    slope += (1 + 3 * slope) / independent  # Kendall's correction: a short series understates it.
    found = np.clip(slope, 0, 0.97**series.span) ** (1 / series.span)
    belief = independent / (independent + _PERSISTENCE_YEARS)
    return Return(series, mean, float(usual + belief * (found - usual)))


def _fit_improvement(series: Series) -> float:
    series = series.where(series.values > 0)
    if len(series.dates) < 2:
        return _USUAL_IMPROVEMENT
    found = -np.polyfit(series.dates - series.dates[-1], np.log(series.values), 1)[0]
    years = series.dates[-1] - series.dates[0]
    belief = years**2 / (years**2 + _IMPROVEMENT_YEARS**2)
    return float(np.clip(_USUAL_IMPROVEMENT + belief * (found - _USUAL_IMPROVEMENT), 0, _MOST_IMPROVEMENT))
