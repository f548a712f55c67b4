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
from migcore.study._assumptions import Assumption, Assumptions, sentences
from migcore.study._config import RateOptions, RateSettings, Scenario, ScenarioLike, read_scenario, report_nothing
from migcore.study._scenario._plan import count_steps
from migcore.study._self_check import self_check
from migcore.study._stages import Prepared, prepare
from migcore.study._tables._counts import count_international, count_vital_events
from migcore.study._tables._folder import latest_rows, read_folder
from migcore.study._tables._gaps import is_unstated
from migcore.study._tables._geography import find_costs
from migcore.study._tables._observed import count_flows
from migcore.study._tables._study import GEOGRAPHY, OpenStudy, open_study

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
        Sentences. A run would stop at any of the problems.
    self_check : pandas.DataFrame or None
        How one step from the base year gives back each table's counts, or None if there are problems. It is a pandas
        DataFrame with a row for each kind of `events` in each `table`, which has what was `counted` for its `period`,
        and what is `reproduced`. `gap` is their difference, and `zone_gap` and `age_gap` the absolute differences
        summed over zones and over ages, all in percent. `furthest_zones` and `furthest_ages` name the worst.
    """

    problems: tuple[str, ...]
    assumptions: tuple[str, ...]
    self_check: "pd.DataFrame | None" = None

    def __repr__(self) -> str:
        return f"Findings({len(self.problems)} problems, {len(self.assumptions)} assumptions)"


@checked
def check(
    folder: str | os.PathLike[str],
    *,
    years: int | None = None,
    base_year: int | None = None,
    scenario: ScenarioLike = None,
    **rates: Unpack[RateOptions],
) -> Findings:
    """Read a study and make its rates, as `run` would with the same arguments, going on past each problem.

    Only a projection can show that controls and targets are within reach.

    Parameters
    ----------
    folder : path
        The study: a folder of tables.
    years : int, optional
        The horizon, which is checked too.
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
    opened = problems.attempt(open_study, path, base_year, chosen)
    reproduced = None
    if opened is None:
        assumptions = _check_files(path, chosen, problems)
    else:
        steps = problems.attempt(count_steps, opened.base, years) if years else None
        assumptions = _check_tables(opened, chosen.rates, problems)
        if not problems.found:
            prepared = _check_scenarios(opened, chosen, steps or _HORIZON_STEPS, problems)
            assumptions = _assumptions_of(prepared) or assumptions
            if not problems.found:
                reproduced = problems.attempt(self_check, prepared[""].study, prepared[""].rates)
    return Findings(tuple(dict.fromkeys(problems.found)), sentences(assumptions), reproduced)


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


def _check_tables(opened: OpenStudy, settings: RateSettings, problems: _Problems) -> Sequence[Assumption]:
    """Count each table apart from the others."""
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
        problems.attempt(count_vital_events, name, tables[name], base, years, assumptions)
    if "international" in tables:
        problems.attempt(count_international, tables["international"], base, years, assumptions)
    if "flows" in tables:
        problems.attempt(count_flows, tables["flows"], base, settings, assumptions)
    problems.attempt(find_costs, opened.folder, base, assumptions)
    return assumptions


def _check_scenarios(opened: OpenStudy, scenario: Scenario, steps: int, problems: _Problems) -> dict[str, Prepared]:
    """Those that can be prepared: the principal, whose name is empty, and its variants."""
    prepared: dict[str, Prepared] = {}
    for name, each in {"": scenario, **scenario.variants}.items():
        if made := problems.attempt(prepare, opened, each, steps, MEMORY, report_nothing, list(prepared.values())):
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
