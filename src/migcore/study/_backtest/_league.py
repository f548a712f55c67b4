"""Ranking methods over many windows and data sets, and saying how much of a lead may be chance.

Skill and the win rate are as in fev, the benchmark for forecasts of time series. The intervals are a bootstrap over
windows, widened because windows are few and overlap.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from migcore._arrays.checks import some, whole_number
from migcore._arrays.keywords import checked
from migcore.errors import InputError, option
from migcore.kernels.options import Floats
from migcore.study._backtest._result import LEAGUE_TABLES, Backtest, label_of

Backtests = Backtest | Iterable[Backtest] | Mapping[str, Backtest | Iterable[Backtest]]

USUAL_SCORES = {"population": "zone_error", "distribution": "flow_error", "totals": "error"}
USUAL_BASELINES = {"population": "No change", "distribution": "Growth factor", "totals": "No change"}
_SCORES = {
    "population": (
        *("zone_error", "share_error", "cell_error", "median_zone_error", "total_error", "interval_score", "crps"),
        *("scaled_zone_error", "scaled_cell_error", "scaled_median_zone_error"),
    ),
    "distribution": ("flow_error", "dissimilarity", "forecast_dissimilarity"),
    "totals": ("error", "error_out", "error_in"),
}
_RESAMPLES = 4000
_CONFIDENCE = 0.95
_MOST_RATIO = 100.0  # To the baseline's error, either way, so that one perfect or ruinous window cannot settle a mean.


class League(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that is shown with its verdict."""

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), "", *notes_of(self)])


def notes_of(table: pd.DataFrame) -> list[str]:
    unranked = (f"{name} is not ranked. {why}" for name, why in table.attrs.get("unranked", {}).items())
    return [table.attrs.get("verdict", ""), *unranked]


@dataclass(frozen=True, repr=False, eq=False)
class Errors:
    """One `score` from the league table `kind`, as a DataFrame of `values`.

    Its rows are windows, by study, base_year and target_year. Its columns are the methods that have the score in all
    of them. `unranked` says why each other method does not.
    """

    kind: str
    score: str
    values: pd.DataFrame
    unranked: Mapping[str, str]

    @property
    def weights(self) -> Floats:
        """Each study counts equally, however many windows it has."""
        counts = self.values.groupby(level="study").transform("size").to_numpy()
        return np.asarray(1 / counts / (1 / counts).sum())


@checked
def league(
    backtests: Backtests, *, baseline: str | None = None, score: str | None = None, seed: int = 0
) -> "pd.DataFrame":
    """Rank methods over all the windows of some back-tests, with intervals that show how much may be chance.

    Each study counts equally. A method is ranked only if it has the score in every window.

    Parameters
    ----------
    backtests : Backtest or sequence or dict
        Results of `backtest`. Those of one folder are one study, unless they are a dict by the name of each study.
    baseline : str, optional
        The method that skill is measured against. By default it is "No change", or "Growth factor" for matrices.
    score : str, optional
        An error in any of the league tables, such as "cell_error", "crps" or "dissimilarity". By default it is
        "zone_error", or "flow_error" if no population was forecast.
    seed : int, default 0
        Of the bootstrap.

    Returns
    -------
    pandas.DataFrame
        A row for each method, best first. `skill` is 1 less the geometric mean of its error over the baseline's.
        `win_rate` is the fraction of its meetings, with each other method in each window, that it wins, a tie being
        half. Each has a 95% interval, from `_low` to `_high`, which is NaN with only one window. The score's mean comes
        last. `may_be_best` marks the leader and any method that is not surely behind it. ``attrs["verdict"]`` says
        whether the leader's margin may be chance, and ``attrs["unranked"]`` why any method is left out.

    Raises
    ------
    InputError
        If the score is unknown, or the baseline lacks it in some window.

    Examples
    --------
    >>> from migcore.study import backtest, league, write_synthetic
    >>> study = write_synthetic("study", zones=8, age_width=5, history=21)
    >>> result = backtest(study, horizons=5, methods=["No change", "Linear trend"])
    >>> table = league(result, baseline="No change")
    >>> list(table.index), float(table.skill["No change"])
    (['Linear trend', 'No change'], 0.0)
    """
    errors = errors_by_window(backtests, score)
    return rank(errors, USUAL_BASELINES[errors.kind] if baseline is None else baseline, seed)


def kind_of(score: str) -> str:
    """The league table that has a score."""
    for kind, scores in _SCORES.items():
        if score in scores:
            return kind
    choices = some((name for scores in _SCORES.values() for name in scores), 20)
    raise InputError(f"{option('score')} is {score!r}.", f"Choose from {choices}.")


def errors_by_window(backtests: Backtests, score: str | None) -> Errors:
    windows = windows_of(backtests)
    if score is None:
        kinds = [kind for kind in USUAL_SCORES if any(len(getattr(window, kind)) for _, window in windows)]
        score = USUAL_SCORES[kinds[0] if kinds else "population"]
    kind = kind_of(score)
    # A window in which every method failed still counts. One whose years the study lacks for this table does not.
    windows = [(study, window) for study, window in windows if getattr(window, kind).index.name == "method"]
    if not any(score in getattr(window, kind) for _, window in windows):
        raise InputError(f"No back-test has the score {score}, which is in the table {kind}.")

    keys = [(study, window.base_year, window.target_year) for study, window in windows]
    rows = [getattr(window, kind).get(score, pd.Series(dtype=float)).abs() for _, window in windows]
    values = pd.DataFrame(rows).set_axis(pd.MultiIndex.from_tuples(keys, names=["study", "base_year", "target_year"]))
    unranked = {}
    for name in values.columns[values.isna().any()]:
        study, window = windows[values[name].isna().argmax()]
        why = f"It has no {score}." if name in getattr(window, kind).index else "It was not run."
        unranked[name] = f"In {label_of(window)} of {study}: {window.failures.get(name, why)}"
    return Errors(kind, score, values.dropna(axis="columns").rename_axis(columns="method"), unranked)


def windows_of(backtests: Backtests) -> list[tuple[str, Backtest]]:
    """Each with the name of its study."""
    named: Mapping[str | None, object] = backtests if isinstance(backtests, Mapping) else {None: backtests}  # type: ignore[assignment]
    windows = []
    for name, group in named.items():
        for each in group if isinstance(group, Iterable) and not isinstance(group, str) else [group]:
            if not isinstance(each, Backtest):
                raise InputError(f"backtests has a {type(each).__name__}.", "Give results of backtest.")
            windows += [(str(name or each.study), window) for window in each.windows or [each]]
    if not windows:
        raise InputError("backtests is empty.")
    return windows


def rank(errors: Errors, baseline: str, seed: int = 0) -> pd.DataFrame:
    methods = errors.values.columns
    if baseline not in methods:
        why = errors.unranked.get(baseline, "It is in no back-test.")
        raise InputError(
            f"The baseline {baseline!r} cannot be ranked. {why}",
            f"Choose {option('baseline')} from {some(methods, 30, '; ')}.",
        )
    values = np.maximum(errors.values.to_numpy(), 1e-12)  # Two perfect scores are equal.
    most = np.log(_MOST_RATIO)

    def log_ratios_to(position: int) -> Floats:
        return np.asarray(np.log(values / values[:, [position]]).clip(-most, most))

    meetings = (1 + np.sign(values[:, None] - values[:, :, None])) / 2  # (window, method, rival), with itself a tie.
    wins = (meetings.sum(axis=2) - 0.5) / (len(methods) - 1) if len(methods) > 1 else meetings[:, 0]

    bootstrap = _Bootstrap.of(errors, whole_number("seed", seed, least=0))
    mean_log, low_log, high_log = bootstrap.mean_and_interval(log_ratios_to(methods.get_loc(baseline))).clip(
        -most, most
    )
    win_rate, win_low, win_high = bootstrap.mean_and_interval(wins).clip(0, 1)
    leader = int(np.lexsort((-win_rate, mean_log))[0])
    _, least_gap, _ = bootstrap.mean_and_interval(log_ratios_to(leader))
    columns = {
        "skill": 1 - np.exp(mean_log),
        "skill_low": 1 - np.exp(high_log),
        "skill_high": 1 - np.exp(low_log),
        "win_rate": win_rate,
        "win_rate_low": win_low,
        "win_rate_high": win_high,
        "may_be_best": ~(least_gap > 0),
        errors.score: errors.weights @ errors.values.to_numpy(),
    }
    table = League(pd.DataFrame(columns, methods).sort_values(["skill", "win_rate"], ascending=False, kind="stable"))
    table.attrs = {
        "verdict": _verdict(table, errors, bootstrap),
        "unranked": dict(errors.unranked),
        "baseline": baseline,
    }
    return table


@dataclass(frozen=True, repr=False, eq=False)
class _Bootstrap:
    """The windows have `weights`, and each of the `resamples` (resample, window) has others.

    Each interval is stretched about its mean by the `widening`. It is NaN if the windows are `worth` only one
    independent window.
    """

    weights: Floats
    resamples: Floats
    widening: float
    worth: float

    @classmethod
    def of(cls, errors: Errors, seed: int) -> "_Bootstrap":
        """A plain bootstrap takes the windows to be many and independent, and its intervals are then far too narrow.

        Let R be their correlation and w their weights. The mean has variance s² w'Rw, where the bootstrap finds about
        s² (1 - w'Rw) w'w, since correlated windows also scatter less about their own mean. The widening is the root of
        that ratio, times Student's t over the normal quantile, with Satterthwaite's degrees of freedom.
        """
        from scipy.special import ndtri, stdtrit

        weights = errors.weights
        counts = np.random.default_rng(seed).multinomial(
            len(weights), np.full(len(weights), 1 / len(weights)), _RESAMPLES
        )
        resamples = counts * weights / (counts @ weights)[:, None]
        correlation = _correlation(errors.values.index)
        variance = weights @ correlation @ weights
        if variance > 1 - 1e-9:
            return cls(weights, resamples, np.nan, 1.0)
        scatter = (np.diag(weights) - np.outer(weights, weights)) @ correlation
        degrees_of_freedom = np.trace(scatter) ** 2 / np.trace(scatter @ scatter)
        tail = (1 + _CONFIDENCE) / 2
        widening = (
            np.sqrt(variance / (1 - variance) / (weights @ weights)) * stdtrit(degrees_of_freedom, tail) / ndtri(tail)
        )
        return cls(weights, resamples, float(widening), float(1 / variance))

    def mean_and_interval(self, values: Floats) -> Floats:
        """(3, method) from (window, method)."""
        mean = self.weights @ values
        ends = np.quantile(self.resamples @ values, [(1 - _CONFIDENCE) / 2, (1 + _CONFIDENCE) / 2], axis=0)
        return np.vstack([mean, mean + self.widening * np.where(np.isclose(ends, mean, 1e-12, 0), 0, ends - mean)])


def _correlation(windows: pd.MultiIndex) -> Floats:
    """If each year brings its own surprise, two windows of a study are as alike as the years that they share."""
    study, first, last = (windows.get_level_values(level).to_numpy() for level in range(3))
    shared = np.maximum(np.minimum.outer(last, last) - np.maximum.outer(first, first), 0)
    return np.asarray((study[:, None] == study) * shared / np.sqrt(np.outer(last - first, last - first)))


def _verdict(table: pd.DataFrame, errors: Errors, bootstrap: _Bootstrap) -> str:
    leader, *others = table.index
    count = len(errors.values)
    if not others:
        return f"{leader} is the only method that is ranked."
    if np.isnan(bootstrap.widening):
        return f"{leader} leads on {errors.score}, but with one window its margin may be chance."
    evidence = f"over {count} windows"
    if bootstrap.worth < count - 0.05:
        evidence += f", which are worth {bootstrap.worth:.1f} independent ones"
    if close := [name for name in others if table.may_be_best[name]]:
        return f"{leader} leads on {errors.score} {evidence}. Its margin may be chance over {some(close, 5, '; ')}."
    return f"{leader} leads on {errors.score} {evidence}. It is ahead of each rival, with {_CONFIDENCE:.0%} confidence."


def leagues_of(results: Sequence[Backtest], baseline: str | None, score: str | None) -> dict[str, pd.DataFrame]:
    """One for each table that the results have. The `score` and the `baseline` are used where they belong."""
    scores = USUAL_SCORES | ({kind_of(score): score} if score else {})
    windows = [window for _, window in windows_of(results)]
    kinds = [
        kind for kind in LEAGUE_TABLES if scores[kind] == score or any(len(getattr(each, kind)) for each in windows)
    ]
    found = {kind: errors_by_window(results, scores[kind]) for kind in kinds}
    if baseline and not any(baseline in each.values for each in found.values()):
        rank(next(iter(found.values())), baseline)  # This says why not.
    leagues = {}
    for kind, errors in found.items():
        if choices := [name for name in (baseline, USUAL_BASELINES[kind], *errors.values) if name in errors.values]:
            leagues[kind] = rank(errors, str(choices[0]))
    return leagues
