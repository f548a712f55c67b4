"""From a folder of counts to a result file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from migcore._arrays.keywords import checked
from migcore._system.streams import MEMORY, budget
from migcore.io._zone_groups import read_zone_groups
from migcore.study._assumptions import Assumptions
from migcore.study._config import Report, ScenarioLike, read_scenario, report_nothing
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._ensemble._members import draws_of_run
from migcore.study._rates._equilibrium import equilibrium_shares
from migcore.study._rates._steps._forms import name_of
from migcore.study._result import Output, Record, Run, check_request, store_result
from migcore.study._scenario._horizon import Horizon
from migcore.study._self_check import self_check
from migcore.study._stages import Prepared, prepare_with_variants
from migcore.study._tables._study import OpenStudy, open_study

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client


@checked
def run(
    folder: str | os.PathLike[str],
    *,
    years: int | None = None,
    to: int | None = None,
    out: str | os.PathLike[str],
    base_year: int | None = None,
    kind: Literal["moves", "transitions"] | None = None,
    interval: int | None = None,
    shares: Literal["blend", "observed"] | None = None,
    mobility: float | None = None,
    average_years: int | None = None,
    shrink: bool | None = None,
    scenario: ScenarioLike = None,
    draws: int | Literal["variants"] | None = None,
    seed: int | None = None,
    bands: Sequence[int] | None = None,
    groups: str | os.PathLike[str] | Mapping[str, str] | None = None,
    group_by: str = "group",
    executor: "Executor | Client | None" = None,
    memory: int = MEMORY,
    progress: Report | None = None,
    detail: bool = False,
    annual: bool = False,
) -> Run:
    """Project the study in `folder`, as `migcore run` does, and write the result to the HDF5 file `out`.

    The arguments from `kind` to `shrink` override those in the scenario's section on rates.

    Parameters
    ----------
    folder : path
        The study: a folder of tables.
    years : int, optional
        How many years to project: a multiple of the width of the age groups, unless `annual` is set.
    to : int, optional
        The last year, in place of `years`. If no step ends in it, the result has every year, as with `annual`.
    out : path
        The HDF5 file to write. It is whole or absent.
    base_year : int, optional
        The year of `population` to start from. By default it is the last.
    kind : {"moves", "transitions"}, optional
        Whether flows count "moves" or "transitions". If not given they must not look like transitions.
    interval : int, optional
        The years that flows span. By default it is one.
    shares : {"blend", "observed"}, optional
        Where leavers go if flows have no ages: by default as the "blend" of `migcore.flows.distribute` has it, provided
        that β can be calibrated, or just as "observed".
    mobility : float, optional
        A mover's yearly probability of leaving, as `migcore.markov.intervals.fit_mover_stayer` finds it. It corrects
        transitions whose interval is not a step for those who return.
    average_years : int, optional
        How many years of each table to pool. By default it is one.
    shrink : bool, optional
        Whether to draw noisy fertility and mortality toward the national schedule, as by default.
    scenario : path or dict, optional
        A TOML file, or a mapping of the same shape. By default it is the study's `scenario.toml`, if any.
    draws : int or {"variants"}, optional
        How many random draws to keep quantiles of; or "variants", for those of the principal and its variants. If the
        run is interrupted, the same call goes on from the draws that it had finished.
    seed : int, optional
        Of the draws. By default it is 0.
    bands : sequence of int, optional
        The first age of each band that has quantiles. One may cut an age group. By default they are 0, 15, 25, 45, 65
        and 80, or the nearest that the groups allow.
    groups : path or dict, optional
        Each zone's group; or a table with the columns zone and `group_by`, such as the study's `zones`. The groups get
        quantiles of their own, since those of their zones cannot be added up.
    group_by : str, default "group"
        The column of `groups` that names each zone's group.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        A `concurrent.futures` executor or a Dask client. By default the draws run on this process's threads.
    memory : int, optional
        The most bytes for matrices by age. Beyond it they go to a temporary file, and are streamed.
    progress : callable, optional
        Called with what is being done, and with how many parts of it are done out of how many.
    detail : bool, default False
        Whether to keep the components by age, the rates, and each step's flows between zones.
    annual : bool, default False
        Whether to give every year, where the age groups are wider than one.

    Returns
    -------
    Run
        The headlines, and the path of the file.

    Raises
    ------
    InputError
        If a table or the scenario cannot be used: the message names the file and the line. If `years` is not a whole
        number of steps and `annual` is not set, flows look like transitions and there is no `kind`, or a rate is
        impossible.
    InfeasibleError
        If a control, a target or a housing plan cannot be met.

    Warns
    -----
    MigcoreWarning
        If a rate, the base population or the result is outside the range of human populations, or the scenario asks for
        something that the result cannot show. The `Run` and the file keep each such sentence.

    Examples
    --------
    >>> from migcore.study import demo_folder, run
    >>> outcome = run(demo_folder(), years=10, out="result.h5")
    >>> (outcome.totals.population.sum("zone") / 1e6).round(1).values
    array([54.2, 55.4, 56.5])
    """
    horizon = Horizon.of(years, to, annual)
    base_year = check_request(base_year, out)
    given = {
        "kind": kind,
        "interval": interval,
        "shares": shares,
        "mobility": mobility,
        "average_years": average_years,
        "shrink": shrink,
    }
    chosen = read_scenario(scenario, Path(folder), given)
    ensemble = Ensemble.of(draws, seed, bands, executor, None if groups is None else read_zone_groups(groups, group_by))
    memory = budget(memory)
    report = progress or report_nothing

    def make_records() -> list[Record]:
        opened = open_study(Path(folder), base_year, chosen)
        opened.folder.refuse_to_replace(Path(out))
        prepared = prepare_with_variants(opened, chosen, horizon, memory, report)
        return [_record(opened, each, report) for each in prepared]

    return store_result(make_records, list(chosen.variants), Output(Path(out), detail), ensemble, report)


def _record(opened: OpenStudy, prepared: Prepared, report: Report) -> Record:
    rates = prepared.rates
    settings = {name: value for name, value in asdict(rates.settings).items() if value is not None}
    assumptions = Assumptions(prepared.assumptions)
    report("Finding the equilibrium", 0, 1)
    equilibrium = equilibrium_shares(rates, assumptions)
    if rates.internal:
        by_life_table = rates.settings.method == "life-table"
        settings["migration"] = "in memory" if by_life_table else name_of(rates.step.migration)
    draws = partial(draws_of_run, opened, prepared)
    return Record(prepared, equilibrium, settings, assumptions, draws, rates.decay, self_check(prepared.study, rates))
