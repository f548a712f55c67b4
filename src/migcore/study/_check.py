"""Every problem and assumption of a study at once, and a check of its first step."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, Unpack

from migcore._arrays.checks import some
from migcore._arrays.keywords import checked
from migcore._system.streams import MEMORY
from migcore.errors import InputError, MigcoreError
from migcore.io._request import PLACES, SCHEMAS
from migcore.io._tables import Table
from migcore.study._assumptions import Assumption, Assumptions, doubts, sentences
from migcore.study._config import RateOptions, RateSettings, Scenario, ScenarioLike, read_scenario, report_nothing
from migcore.study._forecast._past import require_history
from migcore.study._forecast._plan import prepare_forecasts
from migcore.study._scenario._horizon import Horizon
from migcore.study._self_check import self_check
from migcore.study._stages import Prepared, prepare
from migcore.study._tables._counts import count_international, count_vital_events
from migcore.study._tables._folder import latest_rows, read_folder
from migcore.study._tables._gaps import is_unstated
from migcore.study._tables._geography import find_costs
from migcore.study._tables._observed import count_flows
from migcore.study._tables._scenario_tables import read_scenario_tables
from migcore.study._tables._study import GEOGRAPHY, VITAL_TABLES, OpenStudy, open_study, truncated_to_base_year

if TYPE_CHECKING:
    import pandas as pd

Value = TypeVar("Value")

_HORIZON_STEPS = 100  # So long that a control is in reach, whatever its years.


@dataclass(frozen=True, repr=False)
class Findings:
    """The result of `check`.

    Attributes
    ----------
    problems, assumptions : tuple
        Sentences. A run would stop at any of the problems; or a forecast would, if the study is not for a run.
    self_check : pandas.DataFrame or None
        How one step from the base year gives back each table's counts, or None if there are problems. It is a pandas
        DataFrame with a row for each kind of `events` in each `table`, which has what was `counted` for its `period`,
        and what is `reproduced`. `gap` is their difference, and `zone_gap` and `age_gap` the absolute differences
        summed over zones and over ages, all in percent. `furthest_zones` and `furthest_ages` name the worst.
    warnings : tuple
        Sentences on what is doubtful in the base population, the rates or the scenario.
    uses : tuple
        What the study's tables are enough for: "run", "forecast", or both.
    """

    problems: tuple[str, ...]
    assumptions: tuple[str, ...]
    self_check: "pd.DataFrame | None" = None
    warnings: tuple[str, ...] = ()
    uses: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Findings({len(self.problems)} problems, {len(self.assumptions)} assumptions)"


@checked
def check(
    folder: str | os.PathLike[str],
    *,
    years: int | None = None,
    to: int | None = None,
    base_year: int | None = None,
    scenario: ScenarioLike = None,
    **rates: Unpack[RateOptions],
) -> Findings:
    """Read a study and make its rates, as `run` would with the same arguments, going on past each problem.

    A study that lacks births or deaths by age, and files of those rates, is checked as `forecast` would read it.
    Only a projection can show that controls and targets are within reach.

    Parameters
    ----------
    folder : path
        The study: a folder of tables.
    years, to : int, optional
        The horizon, as for `run`, which is checked too.
    base_year : int, optional
        The year of `population` to start from. By default it is the last.
    scenario : path or dict, optional
        A TOML file, or a mapping of the same shape. By default it is the study's `scenario.toml`, if any.
    **rates
        The settings of `run` from `kind` to `shrink`.

    Returns
    -------
    Findings
        The problems and the assumptions.

    Examples
    --------
    >>> from migcore.study import check, demo_folder
    >>> check(demo_folder()).problems
    ()
    """
    path = Path(folder)
    problems = _Problems()
    chosen = problems.attempt(read_scenario, scenario, path, rates)
    chosen = chosen or problems.attempt(read_scenario, {}, path, rates) or Scenario(path)
    horizon = None if years is None and to is None else problems.attempt(Horizon.of, years, to)
    opened = _Problems().attempt(open_study, path, base_year, chosen, True)
    is_for_run = opened is None or _is_for_run(opened, chosen)
    if is_for_run and not (opened and _has_vital_rates(opened, chosen)):
        opened = problems.attempt(open_study, path, base_year, chosen)
    if opened is None:
        assumptions = _check_files(path, chosen, problems)
        return Findings(tuple(dict.fromkeys(problems.found)), sentences(assumptions))

    base = opened.base
    steps = problems.attempt(horizon.steps, base) if horizon else None
    every_year = horizon.every_year(base) if horizon and steps else None
    assumptions = _check_tables(opened, chosen.rates, problems, is_for_run)
    reproduced = None
    if is_for_run and not problems.found:
        prepared = _check_scenarios(opened, chosen, steps or _HORIZON_STEPS, every_year, problems)
        assumptions = _assumptions_of(prepared) or assumptions
        if not problems.found:
            reproduced = problems.attempt(self_check, prepared[""].study, prepared[""].rates)
    elif not problems.found:
        known = truncated_to_base_year(opened, populations_suffice=True)
        steps = steps or _steps_to_last_control(opened, chosen, problems)
        forecasts = problems.attempt(prepare_forecasts, known, chosen, steps, report_nothing, every_year) or []
        reproduced = problems.attempt(forecasts[0].central.self_check) if forecasts else None
        names = "", *chosen.variants
        assumptions = (
            _assumptions_of({name: each.prepared for name, each in zip(names, forecasts, strict=False)}) or assumptions
        )

    uses = ("run",) * is_for_run + ("forecast",) * (not is_for_run or _has_history(opened))
    found = tuple(dict.fromkeys(problems.found))
    return Findings(found, sentences(assumptions), reproduced, doubts(assumptions), () if found else uses)


def _has_vital_rates(opened: OpenStudy, scenario: Scenario) -> bool:
    return all(
        rate in scenario.rate_files or "age" in opened.folder.tables.get(name, ())
        for rate, name in VITAL_TABLES.items()
    )


def _has_history(opened: OpenStudy) -> bool:
    known = truncated_to_base_year(opened, populations_suffice=True)
    attempts = _Problems()
    attempts.attempt(require_history, known.base, known.folder.path)
    return not attempts.found


def _is_for_run(opened: OpenStudy, scenario: Scenario) -> bool:
    """If a study can be neither run nor forecast, it is told what a run lacks."""
    return _has_vital_rates(opened, scenario) or not _has_history(opened)


def _steps_to_last_control(opened: OpenStudy, scenario: Scenario, problems: "_Problems") -> int:
    """A forecast's trends are not checked further ahead than they need be."""
    base = opened.base
    years = [base.year + 1]
    for each in (scenario, *scenario.variants.values()):
        if tables := problems.attempt(read_scenario_tables, opened, each):
            years += [max(control.by_year) for control in tables.controls]
    return -((base.year - max(years)) // base.age_width)


class _Problems:
    def __init__(self) -> None:
        self.found: list[str] = []

    def attempt(self, work: Callable[..., Value], *arguments: object) -> Value | None:
        """Do some work, and keep what went wrong instead of raising it."""
        try:
            return work(*arguments)
        except MigcoreError as fault:
            self.found += getattr(fault, "problems", [str(fault)])
            return None


def _check_files(path: Path, scenario: Scenario, problems: _Problems) -> Sequence[Assumption]:
    """For a study that cannot be opened: what can be learnt from those of its files that can be read."""
    folder = problems.attempt(read_folder, path, (), (), scenario.tables)
    if folder is None:
        return []
    for name in SCHEMAS:
        if file := problems.attempt(folder.find, name):
            folder = problems.attempt(folder.with_file, name, file) or folder
    if "population" in folder.tables:
        problems.found += _unknown_zones(folder.tables, folder.tables["population"].rows.zone.unique())
    return folder.assumptions


def _check_tables(
    opened: OpenStudy, settings: RateSettings, problems: _Problems, is_for_run: bool
) -> Sequence[Assumption]:
    """Count each table apart from the others. A forecast needs no costs, and can do without flows."""
    base = opened.base
    assumptions = Assumptions(opened.assumptions)
    latest = {name: latest_rows(table, base.year) for name, table in opened.folder.tables.items()}
    tables: Mapping[str, Table] | None = opened.folder.tables
    if unknown := _unknown_zones(latest, base.zones):
        problems.found += unknown
        tables = problems.attempt(_on_known_zones, opened)
    if tables is None:
        return assumptions

    years = settings.average_years
    for name in ("deaths", "births"):
        if "age" in tables.get(name, ()):
            problems.attempt(count_vital_events, name, tables[name], base, years, assumptions)
    if "international" in tables:
        problems.attempt(count_international, tables["international"], base, years, assumptions)
    if "flows" in tables and is_for_run:
        problems.attempt(count_flows, tables["flows"], base, settings, assumptions)
    if is_for_run:
        problems.attempt(find_costs, opened.folder, base, assumptions)
    return assumptions


def _check_scenarios(
    opened: OpenStudy, scenario: Scenario, steps: int, every_year: int | None, problems: _Problems
) -> dict[str, Prepared]:
    """Those that can be prepared: the principal, whose name is empty, and its variants."""
    prepared: dict[str, Prepared] = {}
    for name, each in {"": scenario, **scenario.variants}.items():
        earlier = list(prepared.values())
        if made := problems.attempt(prepare, opened, each, steps, MEMORY, report_nothing, earlier, every_year):
            prepared[name] = made
    return prepared


def _assumptions_of(prepared: Mapping[str, Prepared]) -> Assumptions:
    """The principal's, and then what else each variant assumes."""
    assumptions = Assumptions()
    for name, each in prepared.items():
        assumptions += [note.about(name) for note in each.assumptions if note not in assumptions]
    return assumptions


def _unknown_zones(tables: Mapping[str, Table], zones: Iterable[str]) -> list[str]:
    """A sentence for each table that has zones which `population` lacks."""
    known = set(zones)
    found = []
    for name in sorted(tables.keys() - {"population", *GEOGRAPHY}):
        table = tables[name]
        codes = {code for place in PLACES if place in table for code in table.rows[place].unique()}
        if unknown := sorted(code for code in codes - known if not is_unstated(code)):
            found.append(f"{table.path} has zones that population lacks: {some(unknown, 20)}.")
    return found


def _on_known_zones(opened: OpenStudy) -> dict[str, Table]:
    tables = dict(opened.folder.tables)
    for name in sorted(tables.keys() - {"population", *GEOGRAPHY}):
        for place in PLACES:
            if place in tables[name]:
                tables[name] = tables[name].where(tables[name].rows[place].isin(opened.base.zones))
        if tables[name].rows.empty:
            raise InputError(f"{tables[name].path} has none of the zones of population.")
    return tables
