"""Scoring methods of forecasting a population against what happened."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from migcore._arrays.checks import safe_divide
from migcore.errors import collect_warnings
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._backtest._entrants import Entrants, Method
from migcore.study._backtest._panel import Window
from migcore.study._backtest._past import Past, own_copy
from migcore.study._backtest._population_methods import PROJECTION, start_of_trends
from migcore.study._backtest._prediction import Prediction, read_prediction
from migcore.study._backtest._result import SIZE_NAMES, SIZES, best_first
from migcore.study._config import Report
from migcore.study._forecast._rivals import errors

_INTERVALS = 50, 80, 90, 95
_SCORED_INTERVAL = 80
_SCALED = "zone_error", "cell_error", "median_zone_error"


@dataclass(frozen=True, repr=False, eq=False)
class PopulationScores:
    """`tables` are named as in a `Backtest`."""

    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)
    unsuited: Mapping[str, str] = field(default_factory=dict)
    zones: tuple[str, ...] = ()
    assumptions: tuple[Assumption, ...] = ()


def rank_populations(window: Window, entrants: Entrants, report: Report) -> PopulationScores:
    past = window.past

    def attempt(method: Method) -> Prediction:
        with collect_warnings() as caught:
            prediction = read_prediction(method(own_copy(past)), past)
        warnings = (Assumption("warning", {"message": each}) for each in caught)
        return replace(prediction, assumptions=(*prediction.assumptions, *warnings))

    outcomes = entrants.run(attempt, report)
    assumptions = Assumptions(window.assumptions)
    for name, prediction in outcomes.results.items():
        assumptions += [note.about(name) for note in prediction.assumptions]
    if past.population.sizes["year"] > 1:
        assumptions.add("base_period", start=start_of_trends(past), year=past.base_year)
    tables = {"population": pd.DataFrame().rename_axis("method")}
    if outcomes.results:
        tables = _tables(outcomes.results, window)
    zones = tuple(past.population.zone.values.tolist())
    return PopulationScores(tables, outcomes.failures, outcomes.unsuited, zones, tuple(assumptions))


def _tables(predictions: Mapping[str, Prediction], window: Window) -> dict[str, pd.DataFrame]:
    actual = window.actual
    scores = pd.DataFrame.from_dict({name: _scores(each, actual) for name, each in predictions.items()}, orient="index")
    scores = best_first("population", scores.rename_axis("method"))
    rows = pd.concat([_by_zone(name, predictions[name], window) for name in scores.index], ignore_index=True)

    peopled = rows[rows.observed > 0]
    signed = 100 * (peopled.predicted / peopled.observed - 1)
    scaled = 100 * (peopled.scaled / peopled.observed - 1)

    def medians_by_size(gaps: pd.Series) -> pd.DataFrame:
        table = gaps.groupby([peopled.method, np.searchsorted(SIZES, peopled.base, "right")]).median().unstack()
        return table.loc[scores.index].rename(columns=dict(enumerate(SIZE_NAMES))).rename_axis(columns="people")

    tables = {
        "population": scores,
        "predictions": rows,
        "by_size": medians_by_size(signed.abs()),
        "signed_by_size": medians_by_size(signed),
        "scaled_by_size": medians_by_size(scaled),
    }
    of_subgroups = {name: own for name in scores.index if (own := predictions[name].subgroups) is not None}
    if of_subgroups and window.by_subgroup is not None:
        tables["subgroups"] = _subgroup_scores(of_subgroups, window.by_subgroup.sum(axis=(1, 2)), window.past)
    drawn = {name: _at_each_level(each, actual) for name, each in predictions.items() if each.draws is not None}
    if drawn:
        tables["intervals"] = _intervals(drawn)
    if PROJECTION in drawn:
        tables["coverage"] = _coverage(drawn[PROJECTION], actual.sum())
    return tables


def _scores(prediction: Prediction, actual: Floats) -> dict[str, float]:
    people = prediction.totals if prediction.cells is None else prediction.cells
    scaled = errors(people * safe_divide(actual.sum(), people.sum()), actual)
    observed = actual.sum(axis=(0, 1))
    draws = _draws_of_totals(prediction)
    return {
        **errors(people, actual),
        **{f"scaled_{name}": scaled[name] for name in _SCALED},
        "interval_score": 100 * interval_score(draws, observed).sum() / observed.sum(),
        "crps": 100 * crps(draws, observed).sum() / observed.sum(),
    }


def _subgroup_scores(predictions: Mapping[str, Floats], observed: Floats, past: Past) -> pd.DataFrame:
    """Each array is (subgroup, zone). Half the absolute deviations are the people who would have to change subgroup."""
    assert past.population_by_subgroup is not None
    names = [f"total_error_{name}" for name in past.population_by_subgroup.subgroup.values]
    rows = {}
    for method, predicted in predictions.items():
        scaled = predicted * safe_divide(observed.sum(axis=0), predicted.sum(axis=0))
        signed = 100 * safe_divide(predicted.sum(axis=1) - observed.sum(axis=1), observed.sum(axis=1), np.nan)
        rows[method] = [50 * np.abs(scaled - observed).sum() / observed.sum(), *signed]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["subgroup_error", *names])
    return table.rename_axis("method").sort_values("subgroup_error", kind="stable")


def _draws_of_totals(prediction: Prediction) -> Floats:
    """(draw, zone). A method with no draws is scored as if it were certain."""
    return prediction.totals[None] if prediction.draws is None else prediction.draws.sum(axis=1)


def interval_score(draws: Floats, observed: Floats) -> Floats:
    """Winkler's score of the central 80% interval: its width, plus 2 / 0.2 times the distance to an outcome outside."""
    low, high = _ends(draws, _SCORED_INTERVAL)
    outside = np.maximum(low - observed, 0) + np.maximum(observed - high, 0)
    return np.asarray(high - low + 200 / (100 - _SCORED_INTERVAL) * outside)


def crps(draws: Floats, observed: Floats) -> Floats:
    """The continuous ranked probability score of the draws' own distribution: E|X - y| - E|X - X'| / 2.

    The k-th smallest of n draws exceeds k - 1 others and is exceeded by n - k, so the second term is a weighted sum.
    """
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / count**2
    return np.asarray(np.abs(draws - observed).mean(axis=0) - weights @ np.sort(draws, axis=0))


def _ends(draws: Floats, percent: int) -> Floats:
    return np.asarray(np.quantile(draws, [0.5 - percent / 200, 0.5 + percent / 200], axis=0))


def _by_zone(name: str, prediction: Prediction, window: Window) -> pd.DataFrame:
    past = window.past
    low, high = (np.nan, np.nan) if prediction.draws is None else _ends(_draws_of_totals(prediction), _SCORED_INTERVAL)
    return pd.DataFrame(
        {
            "method": name,
            "base_year": past.base_year,
            "target_year": past.target_year,
            "zone": past.population.zone.values,
            "base": past.population.values[-1].sum(axis=(0, 1)),
            "predicted": prediction.totals,
            "observed": window.actual.sum(axis=(0, 1)),
            "scaled": prediction.totals * safe_divide(window.actual.sum(), prediction.totals.sum()),
            "low": low,
            "high": high,
        }
    )


@dataclass(frozen=True, repr=False, eq=False)
class _Drawn:
    """Some figures as they were `observed`, and `draws` of them, which have a leading axis."""

    observed: Floats
    draws: Floats


def _at_each_level(prediction: Prediction, actual: Floats) -> dict[str, _Drawn]:
    assert prediction.draws is not None
    people = prediction.bands.of_both_sexes(actual) if prediction.bands else actual.sum(axis=(0, 1))[None]
    summed_over = {"Total": (-2, -1), "Zones": (-2,)} | (
        {"Bands": (-1,), "Zones by band": ()} if prediction.bands else {}
    )
    return {
        level: _Drawn(people.sum(axis=axes), prediction.draws.sum(axis=axes)) for level, axes in summed_over.items()
    }


def _intervals(by_method: Mapping[str, Mapping[str, _Drawn]]) -> pd.DataFrame:
    rows = {}
    for method, levels in by_method.items():
        for level, drawn in levels.items():
            ends = [_ends(drawn.draws, percent) for percent in _INTERVALS]
            rows[method, level] = [
                100 * np.mean((low <= drawn.observed) & (drawn.observed <= high)) for low, high in ends
            ]
    index = pd.MultiIndex.from_tuples(rows, names=["method", "level"])
    return pd.DataFrame(list(rows.values()), index, pd.Index(_INTERVALS, name="interval"))


def _coverage(levels: Mapping[str, _Drawn], everybody: float) -> pd.DataFrame:
    rows = {}
    for level, drawn in levels.items():
        low, high = _ends(drawn.draws, _SCORED_INTERVAL)
        rows[level] = {
            "inside": np.sum((low <= drawn.observed) & (drawn.observed <= high)),
            "below": np.sum(drawn.observed < low),
            "above": np.sum(drawn.observed > high),
            "width": 100 * (high - low).sum() / everybody,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")
