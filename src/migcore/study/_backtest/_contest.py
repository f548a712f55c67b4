"""Taking each study of a back-test through its windows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from migcore._arrays.checks import some
from migcore.errors import InputError, option
from migcore.study._assumptions import Assumptions, doubts, sentences
from migcore.study._backtest._entrants import Entrants
from migcore.study._backtest._flow_backtest import FlowScores, rank_flows
from migcore.study._backtest._panel import Panel, read_panel, zones_named
from migcore.study._backtest._past import settings_for
from migcore.study._backtest._population_backtest import PopulationScores, rank_populations
from migcore.study._backtest._population_methods import NO_CHANGE
from migcore.study._backtest._result import Backtest, mean_of
from migcore.study._backtest._windows import Pair, Windows
from migcore.study._config import Report, Scenario, read_scenario
from migcore.study._tables._flow_study import FlowTables, on_common_zones, read_flow_tables
from migcore.study._tables._folder import read_folder


@dataclass(frozen=True, repr=False, eq=False)
class Contest:
    """What the caller asked for. `rates` are the options for rates, which override those of a study's scenario."""

    windows: Windows
    population: Entrants
    totals: Entrants
    distribution: Entrants
    rates: Mapping[str, object]
    draws: int | None
    seed: int | None
    exclude: Sequence[str]
    report: Report


@dataclass(frozen=True, repr=False, eq=False)
class _Study:
    """Its `panel` or its `flows` is None if it has none, or no method needs them.

    Of its `scenario` only the settings are used, as its paths may have had hindsight.
    """

    path: Path
    panel: Panel | None
    flows: FlowTables | None
    scenario: Scenario


def run_contest(paths: Sequence[Path], contest: Contest) -> list[Backtest]:
    """Every study is read, and the request is checked against each, before any method runs."""
    contest.report("Reading tables", 0, 1)
    studies = [_read(path, contest) for path in paths]
    if contest.exclude:
        folders = [part.folder for study in studies for part in (study.panel, study.flows) if part]
        if unknown := set(contest.exclude).difference(*map(zones_named, folders)):
            raise InputError(f"There is no zone {some(sorted(unknown))} to exclude.")
        studies = [_without(study, contest.exclude) for study in studies]
    pairs = [_pairs(study, contest) for study in studies]
    if unmet := contest.windows.unmet([pair for own in pairs for pair in own]):
        raise InputError(f"No window has a horizon of {unmet} years.", _years_of(studies[0]))
    return [_backtest(study, own, contest) for study, own in zip(studies, pairs, strict=True)]


def _read(path: Path, contest: Contest) -> _Study:
    scenario = read_scenario(None, path, contest.rates)
    panel = read_panel(path) if path.is_dir() and contest.population else None
    flows = None
    if (contest.totals or contest.distribution) and (not path.is_dir() or read_folder(path, (), ()).find("flows")):
        flows = read_flow_tables(path)

    # A name can be that of a method for flows and of one for populations. It is enough that one of them can run.
    for_flows = contest.totals.asked_for | contest.distribution.asked_for
    if not flows and (idle := for_flows - contest.population.asked_for):
        raise InputError(f"{some(map(repr, sorted(idle)))} would forecast flows, and {path} has none.")
    if not panel and (idle := contest.population.asked_for - for_flows):
        raise InputError(f"{some(map(repr, sorted(idle)))} would forecast the population, and {path} has none by year.")
    if not (panel or flows):
        raise InputError(f"{path} has no population.csv or flows.csv, nor those tables in another format.")
    if contest.draws and not (panel and ("age" in panel.folder.tables["population"] or contest.population.asked_for)):
        raise InputError(f"{option('draws')} is for a population by age, and {path} has none.")
    return _Study(path, panel, flows, scenario)


def _without(study: _Study, zones: Collection[str]) -> _Study:
    if study.panel and (own := [zone for zone in zones if zone in zones_named(study.panel.folder)]):
        return replace(study, panel=study.panel.without(own))
    return study


def _pairs(study: _Study, contest: Contest) -> list[Pair]:
    """Rolling origins are the population's if it has any, and a cohort method needs a step behind each."""
    pairs: list[Pair] = []
    if study.panel and not (study.panel.from_zones and study.flows):
        people = study.panel.folder.tables["population"]
        step = int(np.diff(np.unique(people.rows.age)).max(initial=1)) if "age" in people else 1
        pairs = contest.windows.among(study.panel.years, step)
    pairs = pairs or contest.windows.among(study.flows.years if study.flows else [], 0)
    if not pairs:
        raise InputError(
            f"{study.path} has no window with such a horizon and an earlier year behind it.", _years_of(study)
        )
    return pairs


def _years_of(study: _Study) -> str:
    return (
        f"Its years are {some((study.panel and study.panel.years) or (study.flows and study.flows.years) or (), 40)}."
    )


def _backtest(study: _Study, pairs: Sequence[Pair], contest: Contest) -> Backtest:
    scores = [_in_window(study, pair, contest) for pair in pairs]
    ranked = {name for people, _ in scores for name in people.tables.get("population", pd.DataFrame()).index}
    if not contest.population.asked_for and ranked <= {NO_CHANGE} and not any(flows.zones for _, flows in scores):
        raise _nothing_to_test(*scores[0])

    # A method that the study does not suit in any window is only noted. One that it suits in some has failed the rest.
    unsuited = [{**people.unsuited, **flows.unsuited} for people, flows in scores]
    ran = ranked.union(*(table.index for _, flows in scores for table in (flows.totals, flows.distribution)))
    results = [
        _result(study, pair, people, flows, {name: lack for name, lack in lacks.items() if name in ran})
        for pair, (people, flows), lacks in zip(pairs, scores, unsuited, strict=True)
    ]
    if contest.windows.is_one_pair:
        return results[0]
    with_people = [each for each, (people, _) in zip(results, scores, strict=True) if people.zones]
    with_flows = [each for each, (_, flows) in zip(results, scores, strict=True) if flows.zones]
    return mean_of(results, {"population": with_people, "totals": with_flows, "distribution": with_flows})


def _in_window(study: _Study, pair: Pair, contest: Contest) -> tuple[PopulationScores, FlowScores]:
    base_year, target_year = pair

    def report(name: str, done: int, count: int) -> None:
        contest.report(name if contest.windows.is_one_pair else f"{base_year}-{target_year}: {name}", done, count)

    people = PopulationScores()
    if study.panel:
        try:
            window = study.panel.window(*pair, settings_for(study.scenario, contest.draws, contest.seed))
        except InputError as fault:
            # Populations that are only a column of zones are there for the flows' rates, so they are not missed.
            if not study.panel.from_zones or contest.population.asked_for or not study.flows:
                people = PopulationScores(failures={"Population": str(fault)})
        else:
            people = rank_populations(window, contest.population, report)

    tables = study.flows
    if tables and (set(pair) <= set(tables.years) or _is_of_flows(study, people, contest)):
        excluded = [zone for zone in contest.exclude if zone in zones_named(tables.folder)]
        common = on_common_zones(tables, pair, excluded)
        interval = study.scenario.rates.interval or 1
        return people, rank_flows(common, target_year, interval, excluded, contest.totals, contest.distribution, report)
    flows = FlowScores()
    if tables:
        flows = FlowScores(
            failures={"Flows": f"flows lacks {base_year} or {target_year}: it has {some(tables.years, 40)}."}
        )
    elif (contest.totals or contest.distribution) and not contest.totals.asked_for:
        flows = FlowScores(failures={"Flows": "The study has no flows."})
    if not people.zones:
        raise _nothing_to_test(people, flows)
    return people, flows


def _is_of_flows(study: _Study, people: PopulationScores, contest: Contest) -> bool:
    """If so, a year that the flows lack is an error. Totals beside flows are mostly there for their rates."""
    if study.panel and "age" in study.panel.folder.tables["population"]:
        return False
    return not people.zones or (contest.windows.is_one_pair and not contest.population.asked_for)


def _nothing_to_test(people: PopulationScores, flows: FlowScores) -> InputError:
    reasons = dict.fromkeys([*flows.failures.values(), *people.failures.values()])
    return InputError("Nothing can be tested.", " ".join(reasons))


def _result(
    study: _Study, pair: Pair, people: PopulationScores, flows: FlowScores, only_here: Mapping[str, str]
) -> Backtest:
    """`only_here` has the methods that this window does not suit, although others do."""
    assumptions = Assumptions([*flows.assumptions, *people.assumptions])
    unsuited = {name: lack for name, lack in {**flows.unsuited, **people.unsuited}.items() if name not in only_here}
    for lack in dict.fromkeys(unsuited.values()):
        names = some((name for name, own in unsuited.items() if own == lack), 20, "; ")
        assumptions.add("unsuited_methods", names=names, lack=lack.removeprefix("It "))
    failures = {**flows.failures, **only_here}
    for name, why in people.failures.items():
        failures[f"{name}, for the population" if name in failures else name] = why
    return Backtest(
        **{"population": pd.DataFrame(), **people.tables},
        totals=flows.totals,
        distribution=flows.distribution,
        failures=failures,
        zones=flows.zones or people.zones,
        base_year=pair[0],
        target_year=pair[1],
        assumptions=(*doubts(assumptions), *sentences(assumptions)),
        study=str(study.path),
    )
