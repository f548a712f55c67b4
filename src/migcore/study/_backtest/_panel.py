"""A study's populations over the years, and their division at a base year into a past and what then happened."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._backtest._past import AXES, Past, as_frame
from migcore.study._config import Scenario
from migcore.study._tables._folder import Folder, latest_rows, read_folder
from migcore.study._tables._population import Base, base_population, base_without_ages, has_even_ages
from migcore.study._tables._study import read_study, unread_files, with_years

_PLACES = "zone", "origin", "destination"


@dataclass(frozen=True, repr=False, eq=False)
class Window:
    """The `past`, and the people (sex, age, zone) that there really were in its target year.

    If that year has the base year's subgroups, those people are `by_subgroup` too.
    """

    past: Past
    actual: Floats
    assumptions: tuple[Assumption, ...]
    by_subgroup: Floats | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """If the study has no table of populations, they are taken `from_zones`, which has them by year."""

    folder: Folder
    from_zones: bool

    @property
    def years(self) -> list[int]:
        people = self.folder.tables["population"]
        return np.unique(people.rows.year).tolist() if "year" in people else []

    def without(self, zones: Collection[str]) -> "Panel":
        """Flows to and from those zones go too."""
        folder = self.folder
        for name, table in folder.tables.items():
            is_theirs = table.rows[[place for place in _PLACES if place in table]].isin(list(zones)).any(axis=1)
            folder = folder.with_table(name, table.where(~is_theirs))
        if folder.tables["population"].rows.empty:
            raise InputError("Every zone is excluded.")
        note = Assumption("zones_excluded", {"zones": some(zones)})
        return replace(self, folder=replace(folder, assumptions=(*folder.assumptions, note)))

    def window(self, base_year: int, target_year: int, settings: Mapping[str, Any]) -> Window:
        folder = with_years(self.folder, base_year)
        assumptions = Assumptions([*folder.assumptions, *unread_files(folder, Scenario(folder.path))])
        base = _base(folder.tables["population"], base_year, target_year, assumptions)
        actual = base.populations.get(target_year)
        if actual is None or target_year in base.regrouped or not actual.any():
            raise InputError(f"population lacks {target_year}, for the zones and ages that it has in {base_year}.")

        years = [year for year in base.populations if year <= base_year]
        labels = years, list(base.sexes), base.ages.copy(), base.zones.to_numpy(copy=True)
        population = xr.DataArray(
            np.array([base.populations[year] for year in years]),
            dict(zip(AXES, labels, strict=True)),
            name="population",
            attrs={"regrouped_years": sorted(base.regrouped)} if base.regrouped else {},
        )
        others = {name: table for name, table in folder.tables.items() if name != "population"}
        tables = {name: as_frame(_known_by(base_year, name, table)) for name, table in others.items()}
        past = Past(population, base_year, target_year, tables, settings, _by_subgroup(base, population))
        parts = [part.populations[target_year] for part in base.subgroups.values() if target_year in part.populations]
        return Window(past, actual, (*assumptions, *base.assumptions), np.array(parts) if parts else None)


def _by_subgroup(base: Base, population: xr.DataArray) -> xr.DataArray | None:
    """In those of the `population`'s years that have the base year's subgroups."""
    parts = list(base.subgroups.values())
    if not parts:
        return None
    years = [year for year in population.year.values.tolist() if year in parts[0].populations]
    like = population.sel(year=years).expand_dims(subgroup=list(base.subgroups), axis=1)
    return like.copy(data=np.array([[part.populations[year] for part in parts] for year in years]))


def read_panel(path: Path) -> Panel | None:
    """None if the study has no populations."""
    files = read_folder(path, (), ())
    if files.find("population"):
        return Panel(read_study(path, ["population"]), from_zones=False)
    folder = read_folder(path, (), ["zones"])
    zones = folder.tables.get("zones")
    if zones is None or "year" not in zones or "population" not in zones:
        return None
    folder = read_study(path, [])
    return Panel(folder.with_table("population", zones.with_rows(zones.rows[["zone", "year", "population"]])), True)


def zones_named(folder: Folder) -> set[str]:
    tables = folder.tables.values()
    return {zone for table in tables for place in _PLACES if place in table for zone in table.rows[place].unique()}


def _base(table: Table, base_year: int, target_year: int, assumptions: Assumptions) -> Base:
    if base_year not in table.rows.year.to_numpy():
        raise InputError(f"{table.path} has no year {base_year}.", f"It has {some(np.unique(table.rows.year), 40)}.")
    table = table.where((table.rows.year <= base_year) | (table.rows.year == target_year))
    if "age" in table and has_even_ages(table, base_year):
        return base_population(table, base_year)
    if "age" in table:
        assumptions.add("ages_added_up")
    return base_without_ages(table, base_year)


def _known_by(year: int, name: str, table: Table) -> Table:
    """Zones' names and coordinates may be of any date. But a population beside them that has no date may be later."""
    if name != "zones":
        return table.where(table.rows.year <= year) if "year" in table else table
    if "year" in table and table.rows.year.min() <= year:
        return table.where(table.rows.year <= year)
    return table.with_rows(latest_rows(table, year).rows.drop(columns=["year", "population"], errors="ignore"))
