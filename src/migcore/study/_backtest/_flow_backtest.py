"""Ranking methods of forecasting flows by how near they came to a later year (Stillwell 1980, section 5.1)."""

import inspect
import time
from collections.abc import Callable, Collection, Mapping
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import AMOUNT, floats
from migcore.errors import InputError, collect_warnings, option
from migcore.flows import distribute, goodness_of_fit, totals
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._backtest._entrants import Entrants
from migcore.study._backtest._methods import TOTALS_METHODS, DistributionMethod, Known, TotalsMethod, fit_of
from migcore.study._backtest._result import best_first
from migcore.study._config import Report
from migcore.study._tables._cells import read_only
from migcore.study._tables._flow_study import FlowStudy

_YEARS_POOLED = 30
_SUSPECT_GROWTH = 0.04  # A year, beyond that of all zones together.
_SUSPECT_TOTAL = 2.0  # Times the moves that there were, or that part of them.

Scores = dict[str, float | None]


class _Totals(NamedTuple):
    out: xr.DataArray
    into: xr.DataArray


@dataclass(frozen=True, repr=False, eq=False)
class FlowScores:
    """The two league tables, and why each method that gave no forecast did not."""

    totals: pd.DataFrame = field(default_factory=pd.DataFrame)
    distribution: pd.DataFrame = field(default_factory=pd.DataFrame)
    failures: Mapping[str, str] = field(default_factory=dict)
    unsuited: Mapping[str, str] = field(default_factory=dict)
    zones: tuple[str, ...] = ()
    assumptions: tuple[Assumption, ...] = ()


def rank_flows(
    study: FlowStudy,
    target_year: int,
    interval: int,
    exclude: Collection[str],
    for_totals: Entrants,
    for_pairs: Entrants,
    report: Report,
) -> FlowScores:
    assumptions = Assumptions(study.assumptions)
    base = _flows(study, study.year)
    target = _flows(study, target_year)
    known = _known(study, target_year, interval, exclude, assumptions)

    observed = _Totals(target.sum("destination"), target.sum("origin"))
    simplest = "No change" if known.population is None else "Historical rates"
    out, into = TOTALS_METHODS[simplest](known)
    out = totals.scale_to(out, into)
    forecast = _Totals(observed.out.copy(data=np.asarray(out)), observed.into.copy(data=np.asarray(into)))
    assumptions.add("forecast_totals", method=simplest.lower())

    with collect_warnings():  # A zone with no β of its own is forecast with the pooled one.
        _warm_up(known.cost is not None and bool(for_pairs))
        first = for_totals.run(lambda method: _score_totals(method, known, observed), report)
        second = for_pairs.run(lambda method: _score_pairs(method, base, target, known, observed, forecast), report)
    for name, scores in second.results.items():
        times = 1 + (scores["total_error"] or 0) / 100
        if not 1 / _SUSPECT_TOTAL < times < _SUSPECT_TOTAL:
            assumptions.add("wrong_total", method=name, times=times)
    return FlowScores(
        totals=_table("totals", first.results),
        distribution=_table("distribution", second.results),
        failures=first.failures | second.failures,
        unsuited=first.unsuited | second.unsuited,
        zones=tuple(study.zones),
        assumptions=tuple(assumptions),
    )


def _table(kind: str, scores: Mapping[str, Scores]) -> pd.DataFrame:
    rows = {name: {key: value for key, value in own.items() if value is not None} for name, own in scores.items()}
    return best_first(kind, pd.DataFrame.from_dict(rows, orient="index").rename_axis("method"))


def _own_copy(known: Known) -> Known:
    """So that no method can change what the next is given. The matrices are large, so they are shared but locked."""
    matrices = {name: getattr(known, name) for name in ("flows", "cost")}
    views = {name: each.copy(deep=False) for name, each in matrices.items() if each is not None}
    return replace(deepcopy(replace(known, flows=None, cost=None)), **views)


def _timed(method: Callable[..., Any], *arguments: object, **named: object) -> tuple[Any, float]:
    start = time.perf_counter()
    return method(*arguments, **named), time.perf_counter() - start


def required_parameters(method: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(method).parameters.values()
    except ValueError:  # A compiled function may have no signature.
        return []
    return [
        each
        for each in parameters
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def _distributed(
    method: DistributionMethod, base: xr.DataArray, known: Known, *margins: xr.DataArray
) -> tuple[Any, float]:
    """The flows, and the seconds that they took."""
    arguments = deepcopy((base, *margins, known.cost))
    further = required_parameters(method)[len(arguments) :]
    if further and further[0].kind == inspect.Parameter.KEYWORD_ONLY:
        return _timed(method, *arguments, **{further[0].name: _own_copy(known)})
    return _timed(method, *arguments, *([_own_copy(known)] if further else []))


def _score_totals(method: TotalsMethod, known: Known, observed: _Totals) -> Scores:
    forecast, seconds = _timed(method, _own_copy(known))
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
    known: Known,
    observed: _Totals,
    forecast: _Totals,
) -> Scores:
    """With the totals that were `observed`, and again with those that were `forecast`."""
    distributed = partial(_distributed, method, base, known)
    seconds_to_fit = 0.0
    if first_stage := fit_of(method):
        fitted, seconds_to_fit = _timed(first_stage, base, known.cost)
        distributed = partial(_timed, fitted)
    flows, seconds = distributed(*observed)
    if np.ndim(flows) != 2:
        raise InputError("It must return one matrix, of origins by destinations.")
    fit = goodness_of_fit(target, flows, known.cost)
    if not fit.dissimilarity >= 0:
        raise InputError("It returned no flow between two zones.")
    moves = float(observed.out.sum())
    predicted = _off_diagonal_total(flows, target)
    flows, _ = distributed(*forecast)
    return asdict(fit) | {
        "flow_error": 100 * float(fit.absolute_deviations) / moves,
        "total_error": 100 * (predicted / moves - 1),
        "forecast_dissimilarity": float(goodness_of_fit(target, flows).dissimilarity),
        "seconds": seconds_to_fit + seconds,
    }


def _off_diagonal_total(flows: object, target: xr.DataArray) -> float:
    axes = Axes()
    axes.match("the study", target, PAIR)
    values = floats(axes.match("the forecast", flows, PAIR))
    # In the flattened matrix, the cells off the diagonal are runs of one row's length between those on it.
    return float(values.ravel()[1:].reshape(-1, len(values) + 1)[:, :-1].sum())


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
) -> Known:
    cost = None
    if costs := study.costs(assumptions):
        assumptions.add("cost", cost=costs.description)
        cost = study.labelled(read_only(costs.matrix))
    years = [
        y for y in study.tables.years if y <= study.year and study.zones.isin(study.tables.zones_in(y, exclude)).all()
    ]
    table = study.between_zones(years)
    table.numbers("flow")

    def totals_by(side: str) -> pd.DataFrame:
        by_year = table.rows.groupby(["year", side]).flow.sum().unstack()
        return by_year.reindex(index=years, columns=study.zones).fillna(0.0).rename_axis(columns="zone")

    history = study.flows(years[-_YEARS_POOLED:], ["year"])
    read_only(history.to_numpy())
    known = Known(totals_by("origin"), totals_by("destination"), None, study.year, target_year, history, cost)
    people = study.populations(assumptions)
    periods = [*years, target_year]
    if people is None:
        return known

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
    dates = pd.Index(periods, name="year")
    return replace(known, population=starts.set_axis(dates), end_population=ends.set_axis(dates[-2:]))
