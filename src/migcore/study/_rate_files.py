"""Writing the annual rates that a run would use."""

import os
from pathlib import Path
from typing import Unpack

import numpy as np
import xarray as xr

from migcore._arrays.keywords import checked
from migcore._system.files import whole_files
from migcore._system.streams import MEMORY
from migcore.errors import InputError
from migcore.io._writing._csv import fill_csv
from migcore.study._config import RateOptions, ScenarioLike, read_scenario, report_nothing
from migcore.study._scenario._given_rates import annual_rates
from migcore.study._stages import prepare
from migcore.study._tables._study import open_study


@checked
def write_rates(
    folder: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str],
    base_year: int | None = None,
    scenario: ScenarioLike = None,
    **settings: Unpack[RateOptions],
) -> list[Path]:
    """Write a study's annual rates as tidy tables, as `migcore rates` does. A scenario can read them back.

    They are the age-specific rates of the base year, by age at the event, before any of a scenario's paths.

    Parameters
    ----------
    folder : path
        A study.
    out : path
        A folder, which is made if need be. It cannot be the study's own. All the files are written, or none.
    base_year : int, optional
        The year of `population` to start from. By default it is the last.
    scenario : path or dict, optional
        As for `run`.
    **settings
        Those of `run`, such as `kind` and `average_years`.

    Returns
    -------
    list of Path
        `fertility.csv`, `mortality.csv`, `emigration.csv` and `immigration.csv`, and `migration.csv` if the study has
        flows. Each has `zone`, `age` and `rate`, and `subgroup` and `sex` where they apply. Immigration is in people a
        year, and migration is the rate of leaving for another zone.

    Raises
    ------
    InputError
        If `out` is a file or the study itself, or if `run` would refuse the study.

    Examples
    --------
    >>> from migcore.study import write_rates, write_synthetic
    >>> write_rates(write_synthetic("three-zones", zones=3), out="rates")[0].name
    'fertility.csv'
    """
    study, target = Path(folder), Path(out)
    if target.resolve() == study.resolve() or target.is_file():
        raise InputError(f"out is {out}, which is a file or the study itself.", "Name another folder.")
    chosen = read_scenario(scenario, study, settings)
    opened = open_study(study, base_year, chosen)
    base = opened.base
    plan = prepare(opened, chosen, 1, MEMORY, report_nothing).plan
    by_part = [annual_rates(part.rates) for part in plan.parts or [plan]]
    rates = {name: np.array([own[name] for own in by_part]) for name in by_part[0]}
    paths = [target / f"{name}.csv" for name in rates]
    is_new = not target.exists()
    target.mkdir(parents=True, exist_ok=True)
    try:
        with whole_files(paths) as partials:
            for partial, values in zip(partials, rates.values(), strict=True):
                labels = {"subgroup": list(base.subgroups) or [""], "sex": list(base.sexes)[: values.shape[1]]}
                array = xr.DataArray(values, {**labels, "age": base.ages, "zone": base.zones.to_numpy()})
                rows = array.to_dataframe("rate", ["zone", "subgroup", "sex", "age"]).reset_index()
                fill_csv(partial, [rows.drop(columns=[key for key, each in labels.items() if len(each) == 1])])
    finally:
        if is_new and not any(target.iterdir()):
            target.rmdir()
    return paths
