"""Projecting from a past year with only what was known then, and scoring that against what happened."""

from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from migcore._streams import MEMORY
from migcore.errors import InputError, collect_warnings
from migcore.kernels.options import Floats
from migcore.study._config import RateSettings, Report, Scenario
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._ensemble._members import Job, in_bands
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._projector import Projector
from migcore.study._stages import prepare
from migcore.study._tables._study import open_study, truncated_to_base_year


@dataclass(frozen=True, repr=False, eq=False)
class PopulationScores:
    """The `league` table of projections, and the `coverage` of an ensemble's intervals if there was one."""

    league: pd.DataFrame
    coverage: pd.DataFrame | None
    zones: tuple[str, ...]
    assumptions: tuple[str, ...]


def rank_projections(
    folder: Path, base_year: int, target_year: int, settings: RateSettings, ensemble: Ensemble | None, report: Report
) -> PopulationScores:
    """Of the study's scenario only the `settings` for rates are used, as its paths may have had hindsight."""
    scenario = Scenario(folder, rates=settings)
    opened = open_study(folder, base_year, scenario)
    actual = opened.base.populations.get(target_year)
    if actual is None or target_year in opened.base.regrouped:
        raise InputError(f"population lacks {target_year}, for the zones and ages that it has in {base_year}.")
    width = opened.base.age_width
    steps, spare = divmod(target_year - base_year, width)
    if spare:
        raise InputError(f"{base_year} to {target_year} is not a whole number of steps of {width} years.")

    known = truncated_to_base_year(opened)
    prepared = prepare(known, scenario, steps, MEMORY, report)
    assumptions = list(prepared.assumptions)
    league = _score_projections(prepared.plan, actual, assumptions)
    coverage = None
    if ensemble:
        job = ensemble.job(known, [prepared], assumptions)
        coverage = _score_intervals(ensemble, job, prepared.plan, actual, report)
    return PopulationScores(league, coverage, tuple(known.base.zones), tuple(dict.fromkeys(assumptions)))


def _score_projections(plan: Plan, actual: Floats, assumptions: list[str]) -> pd.DataFrame:
    """A row for each method, best first."""
    base = plan.base
    without_moves = replace(plan, rates=replace(plan.rates, internal=None))
    with collect_warnings() as caught:
        forecasts = {
            "Multiregional": Projector(plan).population(labelled=True)[-1],
            "No internal migration": Projector(without_moves).population(labelled=True)[-1],
            "No change": base.population,
        }
    assumptions += caught
    if plan.rates.internal is None:
        del forecasts["No internal migration"]
    horizon = plan.steps * base.age_width
    earlier = [year for year in base.populations if year < base.year]
    if earlier:
        start = min(earlier, key=lambda year: abs(base.year - horizon - year))
        assumptions.append(f"The linear trend carries on each cell's change from {start} to {base.year}, down to 0.")
        slopes = (base.population - base.populations[start]) / (base.year - start)
        forecasts["Linear trend"] = np.maximum(base.population + slopes * horizon, 0)
    errors = {name: _errors(people, actual) for name, people in forecasts.items()}
    table = pd.DataFrame.from_dict(errors, orient="index")
    return table.rename_axis("method").sort_values("cell_error", kind="stable")


def _score_intervals(ensemble: Ensemble, job: Job, plan: Plan, actual: Floats, report: Report) -> pd.DataFrame:
    """A row for each level of detail."""
    with TemporaryDirectory(prefix="migcore-") as folder:
        ends = ensemble.quantiles(job, [plan], Path(folder), report).isel(year=-1).sel(quantile=[0.1, 0.9])
    people, rows = in_bands(actual, job.bands), {}
    truths = {"Total": people.sum(), "Zones": people.sum(axis=0), "Bands": people.sum(axis=1), "Zones by band": people}
    for (name, truth), (low, high) in zip(truths.items(), (each.values for each in ends.values()), strict=True):
        rows[name] = {
            "inside": np.sum((low <= truth) & (truth <= high)),
            "below": np.sum(truth < low),
            "above": np.sum(truth > high),
            "width": 100 * (high - low).sum() / actual.sum(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("level")


def _errors(forecast: Floats, actual: Floats) -> dict[str, float]:
    ours, theirs = forecast.sum(axis=(0, 1)), actual.sum(axis=(0, 1))
    return {
        "total_error": 100 * (ours.sum() / theirs.sum() - 1),
        "zone_error": 100 * np.abs(ours - theirs).sum() / theirs.sum(),
        "share_error": 50 * np.abs(ours / ours.sum() - theirs / theirs.sum()).sum(),
        "cell_error": 100 * np.abs(forecast - actual).sum() / theirs.sum(),
    }
