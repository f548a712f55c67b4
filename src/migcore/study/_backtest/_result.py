"""The result of a back-test, and the mean of several windows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from migcore._arrays.checks import some
from migcore._arrays.exports import Exportable, Figures
from migcore.study._assumptions import Assumption

LEAGUE_TABLES = "totals", "distribution", "population"
SIZES = 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000
SIZE_NAMES = "<300", "300-1k", "1-3k", "3-10k", "10-30k", "30-100k", "100-300k", "300k-1m", "1m+"
_BY_SIZE = "by_size", "signed_by_size", "scaled_by_size"


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Exportable):
    """The result of `backtest`. The league tables are pandas DataFrames with a row for each method, best first.

    Attributes
    ----------
    totals : pandas.DataFrame
        The measures of `goodness_of_fit` over the totals out and in together; `error`, their absolute deviations as a
        percentage of their sum, which sets the rank; `error_out`, `error_in` and `seconds`.
    distribution : pandas.DataFrame
        The measures for the matrix, given the observed totals. It is ranked by `dissimilarity`, or by half the size of
        the signed `total_error` if that is larger. `flow_error` is the absolute deviations as a percentage of all
        moves, `forecast_dissimilarity` is given totals that were forecast too, and there are its `seconds`.
    population : pandas.DataFrame
        Forecasts of the population, ranked by `cell_error` and then by `zone_error`. Each error is a percentage of
        everybody: the signed `total_error`, the absolute deviations of zones and of their cells by sex and age, and
        `share_error`, the index of dissimilarity between zones. `median_zone_error` is the median absolute percentage
        error of zones. Those that begin `scaled_` are after scaling to the true total. `interval_score`, of the 80%
        interval, and `crps` are summed over zones, and take a method with no draws to be certain. A method for totals
        has NaN for cells. This table, or the other two, may be empty.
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
    by_size, signed_by_size, scaled_by_size : pandas.DataFrame
        For each method and each size of zone in the base year, the median percentage error: absolute, signed, and
        signed after scaling to the true total.
    intervals : pandas.DataFrame
        The percentage of figures that fell inside their 50, 80, 90 and 95% intervals, for each method with draws: the
        total, the zones, the age bands, and the bands of each zone.
    windows : tuple
        If several were asked for, the back-test of each. A table is then the mean over the windows that have it, for
        the methods that ran in them all. But `coverage` has the sums of its counts, and `predictions` has every row.
    predictions : pandas.DataFrame
        A row for each `method`, `base_year`, `target_year` and `zone`, with its people: in the `base` year, as
        `predicted`, as `observed`, as predicted but `scaled` to the true total, and at the `low` and `high` ends of any
        80% interval.
    study : str
        The folder.
    subgroups : pandas.DataFrame
        For each method that forecast a study's subgroups: `subgroup_error`, the percentage of everybody who is in the
        wrong subgroup given each zone's true total, and each subgroup's signed percentage error in the whole area.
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
    signed_by_size: "pd.DataFrame | None" = None
    scaled_by_size: "pd.DataFrame | None" = None
    predictions: "pd.DataFrame | None" = None
    study: str = ""
    subgroups: "pd.DataFrame | None" = None

    def _figures(self) -> Figures:
        figures = super()._figures()
        for name, (_, table) in figures.items():
            if name == "predictions" and table is not None:
                figures[name] = ("prediction",), {column: table[column].to_numpy() for column in table}
            elif isinstance(table, pd.DataFrame):
                rows = table.index.map(", ".join) if table.index.nlevels > 1 else table.index
                labelled = table.set_axis(rows) if len(table) else None
                figures[name] = (f"{name}_method", f"{name}_measure"), labelled
        windows = {f"{each.base_year}_{each.target_year}": each for each in self.windows}
        return figures | {"windows": ((), windows)}

    def __repr__(self) -> str:
        leaders = [f"best for the population is {self.population.index[0]}"] if len(self.population) else []
        if for_flows := [table.index[0] for table in (self.totals, self.distribution) if len(table)]:
            leaders.append(f"for flows the best {'are' if len(for_flows) > 1 else 'is'} {' and '.join(for_flows)}")
        best = ", and ".join(leaders) or "every method failed"
        return f"Backtest({len(self.zones):,} zones, {self.base_year} to {self.target_year}: {best})"


def best_first(kind: str, table: pd.DataFrame) -> pd.DataFrame:
    """A league table. A method for zones' totals has no error for cells, so those come after the others.

    The dissimilarity compares shares, and cannot see a wrong total. An excess of moves misplaces half as many.
    """
    if table.empty:
        return table
    if kind == "distribution":
        misplaced = table.dissimilarity.clip(lower=table.total_error.abs() / 2)
        return table.loc[misplaced.sort_values(kind="stable").index]
    return table.sort_values(["error"] if kind == "totals" else ["cell_error", "zone_error"], kind="stable")


def label_of(window: Backtest) -> str:
    return f"{window.base_year}-{window.target_year}"


def mean_of(results: Sequence[Backtest], tested: Mapping[str, Sequence[Backtest]]) -> Backtest:
    """`tested` has, for each league table, the windows whose years the study has for it."""
    people = tested["population"]
    tables = {name: best_first(name, _mean(tested[name], name)) for name in LEAGUE_TABLES}
    if len(tables["population"]):
        for name in _BY_SIZE:
            table = _mean(people, name)
            tables[name] = table.loc[tables["population"].index, [size for size in SIZE_NAMES if size in table]]
    if len(intervals := _mean(people, "intervals")):
        tables["intervals"] = intervals
    if len(subgroups := _mean(people, "subgroups")):
        tables["subgroups"] = subgroups.sort_values("subgroup_error", kind="stable")
    if len(coverage := _mean(people, "coverage")):
        counts = ["inside", "below", "above"]
        coverage[counts] = (coverage[counts] * len(people)).round().astype(int)
        tables["coverage"] = coverage
    if predictions := [each.predictions for each in results if each.predictions is not None]:
        tables["predictions"] = pd.concat(predictions, ignore_index=True)

    everywhere = [note for note in results[0].assumptions if all(note in each.assumptions for each in results)]
    own = [f"{label_of(each)}: {note}" for each in results for note in each.assumptions if note not in everywhere]
    partial = [
        str(Assumption("mean_of_some_windows", {"table": name, "windows": some(map(label_of, windows))}))
        for name, windows in tested.items()
        if 0 < len(windows) < len(results)
    ]
    failures = {}
    for each in results:
        for name, why in each.failures.items():
            alike = all(other.failures.get(name) == why for other in results)
            failures[name if alike else f"{name}, {label_of(each)}"] = why
    return Backtest(
        **tables,
        failures=failures,
        zones=tuple(dict.fromkeys(zone for each in results for zone in each.zones)),
        base_year=min(each.base_year for each in results),
        target_year=max(each.target_year for each in results),
        assumptions=(*partial, *everywhere, *own),
        windows=tuple(results),
        study=results[0].study,
    )


def _mean(windows: Sequence[Backtest], name: str) -> pd.DataFrame:
    """Of the rows that every window's table has."""
    tables = [getattr(each, name) for each in windows]
    if not tables or any(table is None for table in tables):
        return pd.DataFrame()
    common = [row for row in tables[0].index if all(row in table.index for table in tables)]
    if not common:
        return pd.DataFrame()
    levels = list(range(tables[0].index.nlevels))
    return pd.concat([table.loc[common] for table in tables]).groupby(level=levels, sort=False).mean()
