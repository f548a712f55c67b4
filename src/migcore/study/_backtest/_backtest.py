"""Back-tests: forecasting a year that has passed, from an earlier one."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from migcore._arrays.checks import some, whole_number
from migcore._arrays.exports import Exportable, Figures
from migcore._arrays.keywords import checked
from migcore.errors import InputError
from migcore.study._assumptions import doubts, sentences
from migcore.study._backtest._flow_backtest import FlowScores, rank_flows
from migcore.study._backtest._methods import DistributionMethod, TotalsMethod
from migcore.study._backtest._population_backtest import SIZE_NAMES, PopulationScores, rank_populations
from migcore.study._config import RateSettings, Report, read_scenario, report_nothing
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._tables._flow_study import on_common_zones, read_flow_tables
from migcore.study._tables._folder import Folder, read_folder


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Exportable):
    """The result of `backtest`. The league tables are pandas DataFrames with a row for each method, best first.

    Attributes
    ----------
    totals : pandas.DataFrame
        The measures of `goodness_of_fit` over the totals out and in together; `error`, their absolute deviations as a
        percentage of their sum, which sets the rank; `error_out`, `error_in` and `seconds`.
    distribution : pandas.DataFrame
        The measures for the matrix, given the observed totals and ranked by `dissimilarity`; `forecast_dissimilarity`,
        given totals that were forecast too; and `seconds`.
    population : pandas.DataFrame
        Projections and forecasts of the population, ranked by `cell_error`. Each error is a percentage of everybody:
        the signed `total_error`, the absolute deviations of zones and of their cells by sex and age, and `share_error`,
        the index of dissimilarity between zones. `median_zone_error` is the median absolute percentage error of zones.
        This table, or the other two, may be empty.
    failures : dict
        Why each method that gave no forecast did not.
    zones : tuple
        The codes of the zones that took part.
    base_year, target_year : int
        The year that was forecast from, and the one that was forecast.
    assumptions : tuple
        Each choice that was made, as a sentence.
    coverage : pandas.DataFrame
        With `draws`, how many of those fell `inside` the projection's 80% intervals, `below` and `above`. `width` is
        their mean, in percent.
    by_size : pandas.DataFrame
        That median, for each method and each size of zone in the base year.
    intervals : pandas.DataFrame
        The percentage of figures that fell inside their 50, 80, 90 and 95% intervals, for the forecast and, with
        `draws`, the projection: the total, the zones, the age bands, and the bands of each zone.
    windows : tuple
        If several were asked for, the back-test of each. The tables are then their means, for the methods that all
        have, but that `coverage` has the sums of its counts.
    """

    _FIGURES = "distribution totals population"

    totals: "pd.DataFrame"
    distribution: "pd.DataFrame"
    population: "pd.DataFrame"
    failures: dict[str, str]
    zones: tuple[str, ...]
    base_year: int
    target_year: int
    assumptions: tuple[str, ...]
    coverage: "pd.DataFrame | None" = None
    by_size: "pd.DataFrame | None" = None
    intervals: "pd.DataFrame | None" = None
    windows: tuple["Backtest", ...] = ()

    def _figures(self) -> Figures:
        figures = super()._figures()
        for name, (_, table) in figures.items():
            if isinstance(table, pd.DataFrame):
                rows = table.index.map(", ".join) if table.index.nlevels > 1 else table.index
                labelled = table.set_axis(rows) if len(table) else None
                figures[name] = (f"{name}_method", f"{name}_measure"), labelled
        windows = {f"{each.base_year}_{each.target_year}": each for each in self.windows}
        return figures | {"windows": ((), windows)}

    def __repr__(self) -> str:
        best = " and ".join(
            some(table.index[:1]) for table in (self.totals, self.distribution, self.population) if len(table)
        )
        return f"Backtest({len(self.zones):,} zones, {self.base_year} to {self.target_year}: best are {best})"


@checked
def backtest(
    folder: str | os.PathLike[str],
    *,
    base_year: int | None = None,
    target_year: int | None = None,
    windows: Sequence[tuple[int, int]] | None = None,
    kind: Literal["moves", "transitions"] | None = None,
    interval: int | None = None,
    average_years: int | None = None,
    mobility: float | None = None,
    draws: int | None = None,
    seed: int | None = None,
    exclude: Collection[str] = (),
    totals_methods: Mapping[str, TotalsMethod] | None = None,
    distribution_methods: Mapping[str, DistributionMethod] | None = None,
    progress: Report | None = None,
) -> Backtest:
    """Forecast `target_year` from what was known in `base_year`, by every method that the study's tables allow.

    For flows, only zones that both years have take part, and all ages and sexes are summed. A population by age is
    forecast, and with births and deaths it is projected too.

    Parameters
    ----------
    folder : path
        The study: a folder of tables.
    base_year, target_year : int, optional
        The year to forecast from, and the one to forecast.
    windows : sequence of tuple, optional
        In place of those two years, several pairs of them.
    kind : {"moves", "transitions"}, optional
        For that projection, as for `run`.
    interval : int, optional
        The years that flows span. Rates are on the population at their start, if the study has it.
    average_years : int, optional
        For that projection, as for `run`.
    mobility : float, optional
        For that projection, as for `run`.
    draws, seed : int, optional
        For that projection, as for `run`.
    exclude : sequence of str, optional
        Zones to leave out, such as those that kept their codes but not their boundaries.
    totals_methods : dict, optional
        Your own, by name: functions from a `Known` to each zone's totals out and in.
    distribution_methods : dict, optional
        Your own, by name: ``f(base, row_totals, col_totals, cost)`` returns a matrix. The arguments are xarray arrays,
        and `cost` is None if the study has none.
    progress : callable, optional
        Called with what is being done, and with how many parts of it are done out of how many.

    Returns
    -------
    Backtest
        The league tables.

    Raises
    ------
    InputError
        If the study lacks one of the years, a target year is not after its base year, or nothing can be tested. If a
        table cannot be read, or a method of your own fails.

    Examples
    --------
    >>> from migcore.study import backtest, write_synthetic
    >>> study = write_synthetic("study", zones=8, age_width=5, history=6)
    >>> result = backtest(study, base_year=2015, target_year=2020)
    >>> list(result.population.columns)[:3]
    ['total_error', 'zone_error', 'share_error']
    """
    pairs = _read_windows(base_year, target_year, windows)
    path = Path(folder)
    report = progress or report_nothing
    given = {"kind": kind, "interval": interval, "average_years": average_years, "mobility": mobility}
    settings = read_scenario(None, path, given).rates
    report("Reading tables", 0, 1)
    files = read_folder(path, (), ()) if path.is_dir() else None
    has_people = files is not None and _has_people_by_age(files)
    tables = None if files and has_people and not files.find("flows") else read_flow_tables(path)
    ensemble = Ensemble.of(draws, seed, None, None)
    if ensemble and not has_people:
        raise InputError(f"draws is for a population by age, and {folder} has none.")
    excluded = [exclude] if isinstance(exclude, str) else list(exclude)

    def in_window(base_year: int, target_year: int) -> Backtest:
        people = PopulationScores()
        if has_people:
            people = _rank_people(path, base_year, target_year, settings, ensemble, report)
        if tables is None or (has_people and not {base_year, target_year} <= set(tables.years)):
            lack = "The study has no flows."
            if tables:
                lack = f"flows lacks {base_year} or {target_year}: it has {some(tables.years, 40)}."
            if people.league.empty:
                raise InputError("Nothing can be tested.", f"{lack} And {people.failures['Population']}")
            flows = FlowScores(pd.DataFrame(), pd.DataFrame(), {"Flows": lack}, people.zones, ())
        else:
            study = on_common_zones(tables, [base_year, target_year], excluded)
            span = settings.interval or 1
            flows = rank_flows(study, target_year, span, excluded, totals_methods, distribution_methods, report)
        return Backtest(
            totals=flows.totals,
            distribution=flows.distribution,
            population=people.league,
            failures=flows.failures | people.failures,
            zones=flows.zones,
            base_year=base_year,
            target_year=target_year,
            assumptions=(*doubts(people.assumptions), *sentences([*flows.assumptions, *people.assumptions])),
            coverage=people.coverage,
            by_size=people.by_size,
            intervals=people.intervals,
        )

    results = [in_window(*pair) for pair in pairs]
    return results[0] if windows is None else _mean_of(results)


def _read_windows(base_year: object, target_year: object, windows: object) -> list[tuple[int, int]]:
    if (windows is None) == (base_year is None and target_year is None):
        raise InputError("Give base_year and target_year, or else windows.")
    if windows is None:
        windows = [(base_year, target_year)]
    if not (isinstance(windows, list | tuple) and windows and all(np.shape(pair) == (2,) for pair in windows)):
        raise InputError(f"windows is {windows!r}.", "It must be pairs of years, as in [(2005, 2010), (2010, 2020)].")
    pairs = []
    for first, last in windows:
        base = whole_number("base_year", first, least=0)
        target = whole_number("target_year", last, least=0)
        if target <= base:
            raise InputError(f"target_year is {target}.", f"It must be after base_year, {base}.")
        pairs.append((base, target))
    return pairs


def _has_people_by_age(files: Folder) -> bool:
    """A study of flows may have populations too, for its rates. With births and deaths, they had better have ages."""
    if files.find("births") and files.find("deaths"):
        return True
    file = files.find("population")
    return file is not None and "age" in files.with_file("population", file).tables["population"]


def _rank_people(
    path: Path, base_year: int, target_year: int, settings: RateSettings, ensemble: Ensemble | None, report: Report
) -> PopulationScores:
    try:
        return rank_populations(path, base_year, target_year, settings, ensemble, report)
    except InputError as fault:
        return PopulationScores(failures={"Population": str(fault)})


def _mean_of(results: Sequence[Backtest]) -> Backtest:
    def mean(name: str, rank: str | None = None) -> pd.DataFrame | None:
        tables = [getattr(each, name) for each in results]
        if any(table is None for table in tables):
            return None
        common = [row for row in tables[0].index if all(row in table.index for table in tables)]
        if not common:
            return pd.DataFrame()
        levels = list(range(tables[0].index.nlevels))
        table = pd.concat([table.loc[common] for table in tables]).groupby(level=levels, sort=False).mean()
        return table.sort_values(rank, kind="stable") if rank else table

    population = mean("population", "cell_error")
    by_size = mean("by_size")
    coverage = mean("coverage")
    if by_size is not None and population is not None:
        by_size = by_size.loc[population.index, [name for name in SIZE_NAMES if name in by_size]]
    if coverage is not None:
        counts = ["inside", "below", "above"]
        coverage[counts] = (coverage[counts] * len(results)).round().astype(int)
    labels = [f"{each.base_year}-{each.target_year}" for each in results]
    everywhere = [note for note in results[0].assumptions if all(note in each.assumptions for each in results)]
    own = [
        f"{label}: {note}"
        for label, each in zip(labels, results, strict=True)
        for note in each.assumptions
        if note not in everywhere
    ]
    failures = {}
    for label, each in zip(labels, results, strict=True):
        for name, why in each.failures.items():
            alike = all(other.failures.get(name) == why for other in results)
            failures[name if alike else f"{name}, {label}"] = why
    return Backtest(
        totals=mean("totals", "error"),
        distribution=mean("distribution", "dissimilarity"),
        population=population,
        failures=failures,
        zones=tuple(dict.fromkeys(zone for each in results for zone in each.zones)),
        base_year=min(each.base_year for each in results),
        target_year=max(each.target_year for each in results),
        assumptions=(*everywhere, *own),
        coverage=coverage,
        by_size=by_size,
        intervals=mean("intervals"),
        windows=tuple(results),
    )
