"""Every problem and assumption of a study at once, with no projection."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from migcore._checks import some
from migcore.errors import InputError, MigcoreError
from migcore.io._request import PLACES, SCHEMAS
from migcore.study._config import Scenario
from migcore.study._rates import _vital as _rates
from migcore.study._scenario._plan import Plan, count_steps, open_study
from migcore.study._tables import _geography
from migcore.study._tables._folder import Folder
from migcore.study._tables._gaps import is_unstated
from migcore.study._tables._observed import observed_flows
from migcore.study._tables._study import Study

_HORIZON_STEPS = 100  # So long that a control is in reach, whatever its years.


@dataclass(frozen=True, repr=False)
class Findings:
    """The result of `check`, in sentences. A run would stop at any of the `problems`."""

    problems: tuple[str, ...]
    assumptions: tuple[str, ...]

    def __repr__(self) -> str:
        return f"Findings({len(self.problems)} problems, {len(self.assumptions)} assumptions)"


def check(
    folder: str | os.PathLike[str],
    *,
    years: int | None = None,
    base_year: int | None = None,
    scenario: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    **rates: Any,
) -> Findings:
    """Read a study and make its rates, as `run` would with the same arguments, going on past each problem.

    Only a projection can show that controls and targets are within reach.
    """
    problems: list[str] = []

    def attempt(work: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return work(*arguments)
        except MigcoreError as fault:
            problems.extend(getattr(fault, "problems", [str(fault)]))
            return None

    path = Path(folder)
    chosen = (
        attempt(Scenario.read, scenario, path, rates) or attempt(Scenario.read, {}, path, rates) or Scenario({}, path)
    )
    study = attempt(open_study, path, base_year, chosen)
    assumptions: list[str] = []
    if study is None:
        readable = attempt(Folder, path, (), (), chosen["tables"])
        for name in SCHEMAS if readable else ():
            attempt(lambda name: (found := readable.find(name)) and readable.read(name, found), name)
        problems += _strangers(readable) if readable else []
        assumptions = readable.assumptions if readable else []
    else:
        problems += (strangers := _strangers(study))
        steps = attempt(count_steps, study, years) if years else None
        trial = attempt(_without_strangers, study) if strangers else study
        for stage in _stages(chosen["rates"]) if trial else ():
            attempt(stage, own := trial.copy())
            assumptions += own.assumptions
        made: dict[str, Any] = {}
        for name, each in {"": chosen, **chosen.variants()}.items() if not problems else ():
            if plan := attempt(Plan.make, study, each, steps or _HORIZON_STEPS, lambda *_: None, made):
                found = plan.inputs.study.assumptions
                assumptions = (
                    [*assumptions, *(f"{name}: {x}" for x in found if x not in assumptions)] if name else found
                )
    return Findings(tuple(dict.fromkeys(problems)), tuple(dict.fromkeys(assumptions)))


def _stages(rates: Mapping[str, Any]) -> list[Callable[[Study], object]]:
    """The parts of making rates that need no other."""
    return [
        lambda study: _rates.death_rates(study, False),
        lambda study: _rates.fertility(study, False),
        _rates.international,
        lambda study: "flows" in study.tables and observed_flows(study, rates.get("kind"), rates.get("interval")),
        lambda study: _geography.costs(study, _geography.zone_details(study)),
    ]


def _strangers(study: Folder) -> list[str]:
    """Zones that a table has and `population` lacks."""
    if "population" not in study.tables:
        return []
    known, found = set(getattr(study, "zones", study.tables["population"].rows.zone.unique())), []
    for name in sorted(study.tables.keys() - {"population", "zones", "costs"}):
        table = study.tables[name]
        table = study.latest(name) if isinstance(study, Study) else table
        codes = {code for side in PLACES if side in table for code in table.rows[side].unique()}
        if odd := sorted(code for code in codes - known if not is_unstated(code)):
            found.append(f"{table.path} has zones that population lacks: {some(odd, 20)}.")
    return found


def _without_strangers(study: Study) -> Study:
    twin = study.copy()
    for name in study.tables.keys() - {"population", "zones", "costs"}:
        for side in (side for side in PLACES if side in study.tables[name]):
            kept = twin.tables[name].where(twin.tables[name].rows[side].isin(study.zones))
            if kept.rows.empty:
                raise InputError(f"{kept.path} has none of the zones of population.")
            twin.tables[name] = kept
    return twin
