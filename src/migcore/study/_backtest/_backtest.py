"""Back-tests: forecasting a year that has passed, from an earlier one."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from migcore._checks import some, whole_number
from migcore._exports import Exportable, Figures
from migcore.errors import InputError
from migcore.study._backtest._flow_backtest import FlowScores, rank_flows
from migcore.study._backtest._methods import DistributionMethod, TotalsMethod
from migcore.study._backtest._population_backtest import PopulationScores, rank_projections
from migcore.study._config import Report, read_scenario, report_nothing
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._tables._flow_study import on_common_zones, read_flow_tables
from migcore.study._tables._folder import read_folder


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Exportable):
    """The result of `backtest`. The league tables are pandas DataFrames with a row for each method, best first.

    Attributes:
        totals: The measures of `goodness_of_fit` over the totals out and in together; `error`, their absolute
            deviations as a percentage of their sum, which sets the rank; `error_out`, `error_in` and `seconds`.
        distribution: The measures for the matrix, given the observed totals and ranked by `dissimilarity`;
            `forecast_dissimilarity`, given totals that were forecast too; and `seconds`.
        population: Projections of the population, ranked by `cell_error`. Each error is a percentage of everybody: the
            signed `total_error`, the absolute deviations of zones and of their cells by sex and age, and
            `share_error`, the index of dissimilarity between zones. This table, or the other two, may be empty.
        coverage: With `draws`, how many of the target year's figures fell `inside` their 80% intervals, `below` and
            `above`: the total, the zones, the age bands, and the bands of each zone. `width` is their mean, in percent.
        failures: Why each method that gave no forecast did not.
        zones: The codes of the zones that took part.
    """

    totals: Any
    distribution: Any
    population: Any
    failures: dict[str, str]
    zones: tuple[str, ...]
    base_year: int
    target_year: int
    assumptions: tuple[str, ...]
    coverage: Any = None

    def _figures(self) -> Figures:
        tables = {name: getattr(self, name) for name in ("distribution", "totals", "population")}
        return {name: ((f"{name}_method", f"{name}_measure"), table) for name, table in tables.items() if len(table)}

    def __repr__(self) -> str:
        best = " and ".join(
            some(table.index[:1]) for table in (self.totals, self.distribution, self.population) if len(table)
        )
        return f"Backtest({len(self.zones):,} zones, {self.base_year} to {self.target_year}: best are {best})"


def backtest(
    folder: str | os.PathLike[str],
    *,
    base_year: int,
    target_year: int,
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

    For flows, only zones that both years have take part, and all ages and sexes are summed. If the study has births and
    deaths, its population is projected too.

    Args:
        kind, average_years, mobility, draws, seed: For that projection, as for `run`.
        interval: The years that flows span. Rates are on the population at their start, if the study has it.
        exclude: Zones to leave out, such as those that kept their codes but not their boundaries.
        totals_methods: Your own, by name: functions from a `Known` to each zone's totals out and in.
        distribution_methods: Your own, by name: ``f(base, row_totals, col_totals, cost)`` returns a matrix. The
            arguments are xarray arrays, and `cost` is None if the study has none.
        progress: Called with what is being done, and with how many parts of it are done out of how many.
    """
    base_year = whole_number("base_year", base_year, least=0)
    target_year = whole_number("target_year", target_year, least=0)
    if target_year <= base_year:
        raise InputError(f"target_year is {target_year}. It must be after base_year, {base_year}.")
    path = Path(folder)
    report = progress or report_nothing
    given = {"kind": kind, "interval": interval, "average_years": average_years, "mobility": mobility}
    settings = read_scenario(None, path, given).rates
    report("Reading tables", 0, 1)
    files = read_folder(path, (), ()) if path.is_dir() else None
    has_vital_events = bool(files and files.find("births") and files.find("deaths"))
    tables = None if files and has_vital_events and not files.find("flows") else read_flow_tables(path)
    ensemble = Ensemble.of(draws, seed, None, None)

    failures = {}
    people = PopulationScores(pd.DataFrame(), None, (), ())
    if has_vital_events:
        try:
            people = rank_projections(path, base_year, target_year, settings, ensemble, report)
        except InputError as fault:
            failures["Population"] = str(fault)
    elif ensemble:
        raise InputError(f"draws is for the projection of a population, and {folder} lacks births or deaths.")

    if tables is None or (has_vital_events and not {base_year, target_year} <= set(tables.years)):
        lack = "The study has no flows."
        if tables:
            lack = f"flows lacks {base_year} or {target_year}: it has {some(tables.years, 40)}."
        if failures:
            raise InputError(f"Nothing can be tested. {lack} And {failures['Population']}")
        flows = FlowScores(pd.DataFrame(), pd.DataFrame(), {"Flows": lack}, people.zones, ())
    else:
        excluded = [exclude] if isinstance(exclude, str) else list(exclude)
        study = on_common_zones(tables, [base_year, target_year], excluded)
        interval = settings.interval or 1
        flows = rank_flows(study, target_year, interval, excluded, totals_methods, distribution_methods, report)
    return Backtest(
        totals=flows.totals,
        distribution=flows.distribution,
        population=people.league,
        failures=flows.failures | failures,
        zones=flows.zones,
        base_year=base_year,
        target_year=target_year,
        assumptions=tuple(dict.fromkeys([*flows.assumptions, *people.assumptions])),
        coverage=people.coverage,
    )
