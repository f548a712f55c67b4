"""Ranking methods of forecasting flows by how near they came to a later year (Stillwell 1980, section 5.1)."""

import time
from collections.abc import Callable, Collection, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT
from migcore.errors import InputError, MigcoreError, collect_warnings, option
from migcore.flows import distribute, goodness_of_fit, totals
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._backtest import _methods
from migcore.study._backtest._methods import DistributionMethod, Known, Populations, TotalsMethod
from migcore.study._config import Report
from migcore.study._tables._flow_study import FlowStudy

_YEARS_POOLED = 30
_SUSPECT_GROWTH = 0.04  # A year, beyond that of all zones together.


Entrant = TypeVar("Entrant", TotalsMethod, DistributionMethod)
Result = TypeVar("Result")
Scores = dict[str, float | None]


class _Totals(NamedTuple):
    out: xr.DataArray
    into: xr.DataArray


@dataclass(frozen=True, repr=False, eq=False)
class FlowScores:
    """The two league tables, and why each method that gave no forecast did not."""

    totals: pd.DataFrame
    distribution: pd.DataFrame
    failures: dict[str, str]
    zones: tuple[str, ...]
    assumptions: tuple[Assumption, ...]


def rank_flows(
    study: FlowStudy,
    target_year: int,
    interval: int,
    exclude: Collection[str],
    totals_methods: Mapping[str, TotalsMethod] | None,
    distribution_methods: Mapping[str, DistributionMethod] | None,
    report: Report,
) -> FlowScores:
    assumptions = Assumptions(study.assumptions)
    base = _flows(study, study.year)
    target = _flows(study, target_year)
    cost = None
    if costs := study.costs(assumptions):
        assumptions.add("cost", cost=costs.description)
        cost = study.labelled(costs.matrix)
    known, ends = _known(study, target_year, interval, exclude, assumptions)

    starts = None
    if known.population is not None:
        starts = Populations(*known.population.iloc[-2:].to_numpy())
    by_totals = _join(_methods.totals_methods(known), totals_methods)
    built_in = _methods.distribution_methods(cost, starts)
    if starts and ends:
        built_in |= _methods.rate_methods(starts, ends)
    if len(known.outflow) > 1:
        years = known.outflow.index.tolist()[-_YEARS_POOLED:]
        built_in |= _methods.pooling_methods(study.flows(years, ["year"]))
    by_pairs = _join(built_in, distribution_methods)
    observed = _Totals(target.sum("destination"), target.sum("origin"))
    simplest = "Historical rates" if starts else "No change"
    out, into = by_totals[simplest](known)
    out = totals.scale_to(out, into)
    forecast = _Totals(observed.out.copy(data=np.asarray(out)), observed.into.copy(data=np.asarray(into)))
    assumptions.add("forecast_totals", method=simplest.lower())

    own = set(totals_methods or ()) | set(distribution_methods or ())
    league = _League(report, len(by_totals) + len(by_pairs), own)
    with collect_warnings():  # A zone with no β of its own is forecast with the pooled one.
        _warm_up(cost is not None)
        first = league.table(by_totals, lambda method: _score_totals(method, known, observed), "error")
        second = league.table(
            by_pairs, lambda method: _score_pairs(method, base, target, cost, observed, forecast), "dissimilarity"
        )
    return FlowScores(first, second, league.failures, tuple(study.zones), tuple(assumptions))


class _League:
    def __init__(self, report: Report, count: int, own: set[str]) -> None:
        self.report = report
        self.count = count
        self.own = own
        self.done = 0
        self.failures: dict[str, str] = {}

    def table(self, methods: Mapping[str, Entrant], score: Callable[[Entrant], Scores], rank: str) -> pd.DataFrame:
        rows = {}
        for name, method in methods.items():
            self.report(name, self.done, self.count)
            self.done += 1
            try:
                rows[name] = {key: value for key, value in score(method).items() if value is not None}
            except MigcoreError as failure:
                if name in self.own:
                    raise InputError(f"The method {name!r} failed: {failure}") from failure
                self.failures[name] = str(failure)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
        return table.sort_values(rank, kind="stable") if rows else table


def _join(built_in: Mapping[str, Entrant], own: Mapping[str, Entrant] | None) -> dict[str, Entrant]:
    for name, method in (own or {}).items():
        if name in built_in or not callable(method):
            raise InputError(f"The method {name!r} must be a function, with a name that no built-in method has.")
    return {**built_in, **(own or {})}


def _timed(method: Callable[..., Result], *arguments: object) -> tuple[Result, float]:
    copies = deepcopy(arguments)  # So that no method can change what the next is given.
    start = time.perf_counter()
    return method(*copies), time.perf_counter() - start


def _score_totals(method: TotalsMethod, known: Known, observed: _Totals) -> Scores:
    forecast, seconds = _timed(method, known)
    if not (isinstance(forecast, tuple | list) and len(forecast) == 2):
        raise InputError("It must return two arrays: the totals out, and the totals in.")
    errors = {}
    ordered = []
    for way, actual, predicted in zip(("out", "in"), observed, forecast, strict=True):
        axes = Axes()
        axes.match("the study", actual, ["zone"])
        ordered.append(axes.read(f"the forecast {way}", predicted, ["zone"], AMOUNT))
        errors[f"error_{way}"] = 100 * np.abs(ordered[-1] - actual.values).sum() / actual.values.sum()
    fit = goodness_of_fit(np.concatenate(observed), np.concatenate(ordered))
    return {"error": sum(errors.values()) / 2, **errors, **asdict(fit), "seconds": seconds}


def _score_pairs(
    method: DistributionMethod,
    base: xr.DataArray,
    target: xr.DataArray,
    cost: xr.DataArray | None,
    observed: _Totals,
    forecast: _Totals,
) -> Scores:
    """With the totals that were `observed`, and again with those that were `forecast`."""
    flows, seconds = _timed(method, base, *observed, cost)
    if np.ndim(flows) != 2:
        raise InputError("It must return one matrix, of origins by destinations.")
    fit = goodness_of_fit(target, flows, cost)
    flows, _ = _timed(method, base, *forecast, cost)
    dissimilarity = float(goodness_of_fit(target, flows).dissimilarity)
    return asdict(fit) | {"forecast_dissimilarity": dissimilarity, "seconds": seconds}


def _warm_up(with_costs: bool) -> None:
    """Load the kernels and SciPy, so that no method's time includes that."""
    flows, cost = np.random.default_rng(0).uniform(1, 99, (2, 8, 8))
    margins = flows.sum(axis=1), flows.sum(axis=0)
    distribute(flows, *margins, method="growth_factor")
    if with_costs:
        distribute(flows, *margins, method="blend", cost=cost)
        distribute(
            flows, *margins, method="gravity", cost=cost, beta="origin", constraint="destination", origin_mass=cost[0]
        )
        distribute(flows, *margins, method="gravity", cost=cost, beta="origin")


def _flows(study: FlowStudy, year: int) -> xr.DataArray:
    if not study.between_zones([year]).numbers("flow").any():
        raise InputError(
            f"{study.folder.tables['flows'].path} has no flow in {year} between the zones that both years have."
        )
    return study.flows([year])


def _known(
    study: FlowStudy, target_year: int, interval: int, exclude: Collection[str], assumptions: Assumptions
) -> tuple[Known, Populations | None]:
    """What the methods may know, and the populations at the ends of the base and target periods."""
    years = [
        y for y in study.tables.years if y <= study.year and study.zones.isin(study.tables.zones_in(y, exclude)).all()
    ]
    table = study.between_zones(years)
    table.numbers("flow")

    def totals_by(side: str) -> pd.DataFrame:
        by_year = table.rows.groupby(["year", side]).flow.sum().unstack()
        return by_year.reindex(index=years, columns=study.zones).fillna(0.0).rename_axis(columns="zone")

    out = totals_by("origin")
    into = totals_by("destination")
    people = study.populations(assumptions)
    periods = [*years, target_year]
    if people is None:
        assumptions.add("no_populations")
        return Known(out, into, None, study.year, target_year), None

    def at(dates: ArrayLike) -> pd.DataFrame:
        return people.iloc[people.index.get_indexer(dates, method="nearest")]

    lag = interval if pd.Index(periods[-2:]).isin(people.index + interval).all() else 0
    starts = at(np.array(periods) - lag)
    ends = at(periods[-2:])
    if (empty := (starts <= 0).any()).any():
        raise InputError(
            f"Nobody lives in {study.listing(empty.to_numpy())}, so rates are undefined.", f"Use {option('exclude')}."
        )
    first, last = starts.index[-2:]
    if first == last:
        assumptions.add("one_population")
    else:
        assumptions.add("rate_populations", first=first, last=last)
        growth = np.log(starts.iloc[-1] / starts.iloc[-2]) - np.log(starts.iloc[-1].sum() / starts.iloc[-2].sum())
        if (odd := growth.abs() > _SUSPECT_GROWTH * (last - first)).any():
            assumptions.add("population_jumps", zones=study.listing(odd.to_numpy()), option=option("exclude"))
    known = Known(out, into, starts.set_axis(pd.Index(periods, name="year")), study.year, target_year)
    return known, Populations(*ends.to_numpy())
