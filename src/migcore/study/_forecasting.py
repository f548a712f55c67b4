"""From a folder of populations, and any other tables, to a forecast in a result file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from migcore._arrays.checks import safe_divide
from migcore._arrays.keywords import checked
from migcore.io._zone_groups import read_zone_groups
from migcore.study._assumptions import Assumptions
from migcore.study._config import Report, ScenarioLike, read_scenario, report_nothing
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._forecast._members import draws_of_forecast
from migcore.study._forecast._plan import PreparedForecast, prepare_forecasts
from migcore.study._result import Output, Record, Run, check_request, store_result
from migcore.study._scenario._horizon import Horizon
from migcore.study._tables._study import open_study, truncated_to_base_year

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client


@checked
def forecast(
    folder: str | os.PathLike[str],
    *,
    years: int | None = None,
    to: int | None = None,
    out: str | os.PathLike[str],
    base_year: int | None = None,
    kind: Literal["moves", "transitions"] | None = None,
    interval: int | None = None,
    scenario: ScenarioLike = None,
    draws: int | Literal["variants"] | None = None,
    seed: int | None = None,
    bands: Sequence[int] | None = None,
    groups: str | os.PathLike[str] | Mapping[str, str] | None = None,
    group_by: str = "group",
    executor: "Executor | Client | None" = None,
    progress: Report | None = None,
    detail: bool = False,
    annual: bool = False,
) -> Run:
    """Forecast the study in `folder`, as `migcore forecast` does, and write the result to the HDF5 file `out`.

    It needs only `population` at two dates or more, and uses any births, deaths and migrants that the study has. Its
    settings are those that best forecast the study's own past. Nothing after the base year is used.

    Parameters
    ----------
    folder : path
        A study.
    years : int, optional
        How many years to project: a multiple of the width of the age groups, unless `annual` is set.
    to : int, optional
        The last year, in place of `years`. If no step ends in it, the result has every year, as with `annual`.
    out : path
        The result, which has the form of `run`'s.
    base_year : int, optional
        The year of `population` to start from. By default it is the last.
    kind : {"moves", "transitions"}, optional
        What the study's flows count, as for `run`. Flows that leave this in doubt are not used.
    interval : int, optional
        The years that flows span.
    scenario : path or mapping, optional
        As for `run`. A path takes the place of the forecast's trend in that rate.
    draws : int or "variants", optional
        How many random draws to take prediction intervals from. They are as wide as the forecast's past errors say.
    seed : int, optional
        Of the draws. By default it is 0.
    bands : sequence of int, optional
        The first age of each band that has quantiles. One may cut an age group.
    groups : path or dict, optional
        Each zone's group; or a table with the columns zone and `group_by`, such as the study's `zones`. The groups get
        quantiles of their own, since those of their zones cannot be added up.
    group_by : str, default "group"
        The column of `groups` that names each zone's group.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the draws run. By default it is on this process's threads.
    progress : callable, optional
        Called with what is being done, and with how many parts of it are done out of how many.
    detail, annual : bool, default False
        Whether to keep the components by age, and whether to give every year, as for `run`.

    Returns
    -------
    Run
        With the settings that were `chosen`, and their `scores` in the study's past beside two simple rivals.

    Raises
    ------
    InputError
        If `population` has one date, or dates that no whole number of steps joins. If a table or the scenario cannot be
        used: the message names the file and the line.
    InfeasibleError
        If a scenario's controls, targets or housing plan cannot be met.

    Warns
    -----
    MigcoreWarning
        If a rate, the base population or the result is outside the range of human populations, or the scenario asks for
        something that the result cannot show. The `Run` and the file keep each such sentence.

    Examples
    --------
    >>> from migcore.study import forecast, write_synthetic
    >>> study = write_synthetic("made-up", zones=6, history=8)
    >>> outcome = forecast(study, years=10, out="forecast.h5")
    >>> outcome.totals.year.values[[0, -1]], sorted(outcome.scores.index)
    (array([2020, 2030]), ['Cohort change ratios', 'Constant shares', 'Forecast'])
    """
    horizon = Horizon.of(years, to, annual)
    base_year = check_request(base_year, out)
    chosen = read_scenario(scenario, Path(folder), {"kind": kind, "interval": interval})
    ensemble = Ensemble.of(draws, seed, bands, executor, None if groups is None else read_zone_groups(groups, group_by))
    report = progress or report_nothing

    def make_records() -> list[Record]:
        opened = open_study(Path(folder), base_year, chosen, populations_suffice=True)
        opened.folder.refuse_to_replace(Path(out))
        known = truncated_to_base_year(opened, populations_suffice=True)
        forecasts = prepare_forecasts(known, chosen, horizon.steps(known.base), report, horizon.every_year(known.base))
        return [_record(each) for each in forecasts]

    return store_result(make_records, list(chosen.variants), Output(Path(out), detail), ensemble, report)


def _record(forecast: PreparedForecast) -> Record:
    """Its equilibrium is of all migration, as the part of that which is called internal is made up."""
    tuned = forecast.central.tuned
    step = forecast.central.rates.step
    people = step.remaining.sum(axis=(0, 1))
    leavers = (step.leavers + forecast.central.fit.emigrants).sum(axis=(0, 1))
    arrivals = (step.arrivals + step.immigrants.at_end).sum(axis=(0, 1))
    balanced = safe_divide(people * arrivals, leavers) if leavers.all() else people
    is_own = forecast.has_own_mortality
    mortality = (
        {}
        if forecast.prepared.study.deaths
        else {"zones_with_own_mortality": forecast.prepared.plan.base.zones[is_own].tolist()}
    )
    return Record(
        prepared=forecast.prepared,
        equilibrium=safe_divide(balanced, balanced.sum()),
        settings={
            "forecast": asdict(tuned.settings),
            "scores_years_ahead": list(map(int, tuned.years_ahead)),
            **mortality,
        },
        assumptions=Assumptions(forecast.prepared.assumptions),
        draws=partial(draws_of_forecast, forecast),
        self_check=forecast.central.self_check(),
        chosen=asdict(tuned.settings),
        scores=tuned.scores,
    )
