"""Projecting from a past year with only what was known then, and scoring that against what happened."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._config import Scenario
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._ensemble._members import in_bands
from migcore.study._scenario._plan import Plan, Report
from migcore.study._tables._study import Study


def past_plan(
    folder: Path, base_year: int, target_year: int, rates: Mapping[str, Any], report: Report
) -> tuple[Plan, Floats]:
    """The plan that could have been made in the base year, and the population that there came to be.

    Of the study's scenario only the section on rates is used, since its paths may have been drawn with hindsight.
    """
    scenario = Scenario({"rates": Scenario.read(None, folder, rates)["rates"]}, folder)
    study = Study(folder, base_year)
    steps, spare = divmod(target_year - base_year, study.width)
    actual = study.population_in(target_year)
    if actual is None:
        raise InputError(f"population lacks {target_year}, for the zones and ages that it has in {base_year}.")
    if spare:
        raise InputError(f"{base_year} to {target_year} is not a whole number of steps of {study.width} years.")
    study.forget_the_future()
    return Plan.make(study, scenario, steps, report, {}), actual


def score_projections(plan: Plan, actual: Floats) -> Any:
    """A row for each method, best first."""
    study = plan.inputs.study
    forecasts = {
        "Multiregional": np.asarray(plan.project().population)[-1],
        "No internal migration": np.asarray(plan.project(migration=None).population)[-1],
        "No change": study.population,
    }
    horizon = plan.steps * study.width
    years = sorted(
        set(study.tables["population"].rows.year) - {study.base_year},
        key=lambda year: abs(study.base_year - horizon - year),
    )
    for year in years:
        if (earlier := study.population_in(year)) is not None:
            study.assume(f"The linear trend carries on each cell's change from {year} to {study.base_year}, down to 0.")
            slopes = (study.population - earlier) / (study.base_year - year)
            forecasts["Linear trend"] = np.maximum(study.population + slopes * horizon, 0)
            break
    table = pd.DataFrame.from_dict(
        {name: _errors(people, actual) for name, people in forecasts.items()}, orient="index"
    )
    return table.rename_axis("method").sort_values("cell_error", kind="stable")


def score_intervals(ensemble: Ensemble, plan: Plan, actual: Floats, report: Report) -> Any:
    """A row for each level of detail."""
    job = ensemble.job([plan])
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
