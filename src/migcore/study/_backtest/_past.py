"""What a method of forecasting a population is allowed to know."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._config import ForecastOptions, RateSettings, Scenario
from migcore.study._tables._cells import read_only
from migcore.study._tables._folder import Folder
from migcore.study._tables._population import Base
from migcore.study._tables._study import OpenStudy

AXES = "year", "sex", "age", "zone"


@dataclass(frozen=True, repr=False, eq=False)
class Past:
    """What a method of forecasting a population is given in a `backtest`. It has no figure from after the base year.

    Attributes
    ----------
    population : xarray.DataArray
        (year, sex, age, zone), oldest first, up to the base year. A study with no sexes has the one sex "all", and a
        study with no ages has the one age 0.
    base_year, target_year : int
        The year to forecast from, and the one to forecast.
    tables : dict
        The study's other tables, such as "births" and "flows", as long pandas DataFrames. One that starts after the
        base year has no rows.
    settings : dict
        How the study's counts are to become rates, as for `run`; the forecast's `turnover`, `damping` and `memory`, if
        the study's scenario sets them; and the `draws` and `seed` that were asked for.
    population_by_subgroup : xarray.DataArray or None
        (year, subgroup, sex, age, zone), if the study has subgroups.

    Examples
    --------
    >>> from migcore.study import backtest, write_synthetic
    >>> def last_year_again(past):
    ...     print(past)
    ...     return past.population.sel(year=past.base_year)
    >>> study = write_synthetic("study", zones=4, history=6)
    >>> result = backtest(study, windows=[(2017, 2020)], methods=[], population_methods={"Mine": last_year_again})
    Past(4 zones from 2015 to 2017, for 2020)
    """

    population: "xr.DataArray"
    base_year: int
    target_year: int
    tables: "Mapping[str, pd.DataFrame]"
    settings: Mapping[str, Any]
    population_by_subgroup: "xr.DataArray | None" = None

    def __repr__(self) -> str:
        zones = self.population.sizes["zone"]
        return (
            f"Past({zones:,} zones from {self.population.year.values[0]} to {self.base_year}, for {self.target_year})"
        )


def own_copy(past: Past) -> Past:
    """So that no method can change what the next is given."""
    tables = {name: rows.copy() for name, rows in past.tables.items()}
    by_subgroup = None if past.population_by_subgroup is None else past.population_by_subgroup.copy()
    return Past(past.population.copy(), past.base_year, past.target_year, tables, dict(past.settings), by_subgroup)


def as_frame(table: Table) -> pd.DataFrame:
    """Its `attrs` keep what the file said of its ages, and the file's name without its folder."""
    rows = table.rows.reset_index(drop=True)
    rows.attrs = {"file": table.path.name, "age_at": table.age_at, "last_ages": dict(table.last_ages)}
    return rows


def settings_for(scenario: Scenario, draws: int | None, seed: int | None) -> dict[str, Any]:
    return asdict(scenario.rates) | asdict(scenario.forecast) | {"draws": draws, "seed": seed}


def base_of(past: Past) -> Base:
    people = past.population.transpose(*AXES)
    base = Base(
        year=past.base_year,
        zones=pd.Index(people.zone.values.tolist()),
        sexes=tuple(people.sex.values.tolist()),
        ages=people.age.values.astype(np.int64),
        populations=_by_year(people),
        regrouped=frozenset(people.attrs.get("regrouped_years", ())),
        assumptions=(),
    )
    parts = past.population_by_subgroup
    if parts is None:
        return base
    return base.with_subgroups({name: _by_year(parts.sel(subgroup=name)) for name in parts.subgroup.values.tolist()})


def _by_year(people: xr.DataArray) -> dict[int, Floats]:
    arrays = (read_only(np.array(each, np.float64)) for each in people.transpose(*AXES))
    return dict(zip(people.year.values.tolist(), arrays, strict=True))


def study_of(past: Past) -> tuple[OpenStudy, Scenario]:
    """The study as `run` and `forecast` take it. It is made from `past` alone, so they know no more than any method."""
    tables = {}
    for name, frame in past.tables.items():
        rows = frame.reset_index(drop=True)
        rows.attrs = {}
        file = Path(frame.attrs.get("file", name))
        no_lines = np.zeros(len(rows), np.int32)
        tables[name] = Table(file, rows, no_lines, frame.attrs.get("age_at"), frame.attrs.get("last_ages", {}))
    rates = RateSettings(**{each.name: past.settings[each.name] for each in fields(RateSettings)})
    options = ForecastOptions(**{each.name: past.settings[each.name] for each in fields(ForecastOptions)})
    return OpenStudy(Folder(Path(), {}, tables, is_on_disk=False), base_of(past)), Scenario(
        Path(), rates=rates, forecast=options
    )
