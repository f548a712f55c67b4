"""A study of flows alone, which needs no births, deaths or ages."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import some
from migcore.errors import InputError, option
from migcore.io._request import SCHEMAS, Options, Schema
from migcore.io._source import Source
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._tables._folder import Folder, read_folder
from migcore.study._tables._gaps import fill_suppressed, share_unstated
from migcore.study._tables._geography import StudyCosts, by_pair, find_costs
from migcore.study._tables._zoning import Zoning

_FLOWS = Schema((*PAIR, "flow"), (*SCHEMAS["flows"].optional, "class", "origin_mass", "destination_mass", "cost"))
_NO_YEAR = 9999


@dataclass(frozen=True, repr=False, eq=False)
class FlowTables:
    """A table of flows, its `years`, and the tables beside it. With `own_costs`, a column of costs in it is used."""

    folder: Folder
    years: Sequence[int]
    own_costs: bool

    def in_year(self, name: str, year: int) -> Table:
        table = self.folder.tables[name]
        return table.where(table.rows.year == year) if "year" in table else table

    def zones_in(self, year: int, exclude: Collection[str] = ()) -> list[str]:
        """Those that `zones` lists for the year, or else those that its flows mention."""
        flows = self.in_year("flows", year)
        listed = self.in_year("zones", year) if "zones" in self.folder.tables else None
        if listed is None or listed.rows.empty:
            return sorted(set(flows.rows.origin) | set(flows.rows.destination))
        rule = f"{listed.path} has no such zone. Add it there, or leave it out with {option('exclude')}."
        for side in PAIR:
            flows.refuse(~flows.rows[side].isin([*listed.rows.zone, *exclude]), side, rule)
        return list(listed.rows.zone)


def read_flow_tables(
    path: Path,
    given: Mapping[str, Path | None] | None = None,
    complete: bool = True,
    options: Mapping[str, Mapping[str, object]] | None = None,
    covariates: Sequence[str] = (),
) -> FlowTables:
    """`path` is a study, or a table of flows with any other tables beside it. `given` are tables from elsewhere.

    Suppressed flows stay unknown if they need not be `complete`. `options` are for reading each table.
    `covariates` are further columns of the costs, or of the flows if there is no table of costs.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist.", "Give a study's folder, or a table of flows.")
    elsewhere = {name: file for name, file in (given or {}).items() if file}
    folder = read_folder(path if path.is_dir() else path.parent, (), ())
    file = folder.find("flows") if path.is_dir() else path
    if file is None:
        raise InputError(f"{path} has no flows.csv, nor that table in another format.")

    in_scenario = dict(folder.options)
    if not file.name.lower().startswith("flows."):  # The scenario's options are for another file.
        in_scenario["flows"] = Options()
    for name, own in (options or {}).items():
        in_scenario[name] = Options.of(vars(in_scenario.get(name, Options())) | dict(own))
    sources = {"flows": Source(), "costs": Source("costs", True), "zones": Source("zones", True)} if options else {}
    folder = replace(folder, options=in_scenario, sources=sources)
    if not elsewhere:
        elsewhere = {name: found for name in ("zones", "costs") if (found := folder.find(name))}
    folder = folder.with_file("flows", file, _FLOWS if "costs" in elsewhere else _FLOWS.with_signed(covariates))
    for name, other in elsewhere.items():
        folder = folder.with_file(name, other, SCHEMAS[name].with_signed(covariates if name == "costs" else ()))

    assumptions = Assumptions()
    table = folder.tables["flows"]
    if complete or "age" in table or "sex" in table:  # One blank would hide the rest of a sum.
        table = fill_suppressed(table, assumptions)
    table = share_unstated(table, assumptions)
    years = np.unique(table.rows.year).tolist() if "year" in table else []
    return FlowTables(folder.with_table("flows", table, assumptions), years, own_costs=not elsewhere)


@dataclass(frozen=True, repr=False, eq=False)
class FlowStudy(Zoning):
    """Flows on a chosen set of zones."""

    tables: FlowTables
    assumptions: tuple[Assumption, ...]

    @property
    def folder(self) -> Folder:
        return self.tables.folder

    def labelled(self, matrix: Floats) -> xr.DataArray:
        return xr.DataArray(matrix, dict.fromkeys(PAIR, self.zones.to_numpy()))

    def between_zones(self, years: Sequence[int]) -> Table:
        """The rows of flows for these years that are between two different zones of the study."""
        table = self.folder.tables["flows"]
        rows = table.rows
        keep = rows.origin.isin(self.zones) & rows.destination.isin(self.zones) & (rows.origin != rows.destination)
        return table.where(keep & rows.year.isin(years) if years else keep)

    def flows(self, years: Sequence[int], by: Sequence[str] = ()) -> xr.DataArray:
        """(*by, origin, destination), summed over any other keys. A pair with a blank flow is NaN."""
        table = self.between_zones(years)
        for key in by:
            if key not in table:
                raise InputError(f"{table.path} has no column {key} to fit by.")
        if table.rows.empty:
            raise InputError(f"{table.path} has no flow between two of the zones.")
        labels = {key: np.unique(table.rows[key]) for key in by} | dict.fromkeys(PAIR, self.zones.to_numpy())
        index = [pd.Index(values).get_indexer(table.rows[key]) for key, values in labels.items()]
        shape = [len(values) for values in labels.values()]
        sums = np.bincount(np.ravel_multi_index(index, shape), table.rows.flow, math.prod(shape))
        return xr.DataArray(sums.reshape(shape), labels)

    def costs(self, assumptions: Assumptions) -> StudyCosts | None:
        """From a column of flows, else the table of costs, else coordinates."""
        flows = self.between_zones([self.year] if self.tables.years else [])
        if self.tables.own_costs and "cost" in flows:
            return StudyCosts(by_pair(flows, "cost", self, assumptions), "the column of costs in flows", flows.path)
        return find_costs(self.folder, self, assumptions)

    def populations(self, assumptions: Assumptions) -> pd.DataFrame | None:
        """Years by zones, with the years that have every zone. Undated figures are year 0."""
        folder = self.folder
        if path := folder.find("population"):
            folder = folder.with_file("population", path)
            assumptions += folder.assumptions[len(self.folder.assumptions) :]
        table = folder.tables.get("population") or folder.tables.get("zones")
        if table is None or "population" not in table:
            return None
        rows = table.rows if "year" in table else table.rows.assign(year=0)
        sums = rows.assign(blank=rows.population.isna()).groupby(["year", "zone"])[["population", "blank"]].sum()
        people = sums.population.where(sums.blank == 0).unstack().reindex(columns=self.zones)
        if people.dropna().empty:
            raise InputError(f"{table.path} has no population for {self.listing(people.iloc[-1].isna().to_numpy())}.")
        return people.dropna().rename_axis(columns="zone")


def on_common_zones(tables: FlowTables, years: Sequence[int], exclude: Collection[str]) -> FlowStudy:
    """Settle on the zones that all these years have. The first is the base year. With none, flows have none."""
    flows = tables.folder.tables["flows"]
    for year in years:
        if year not in tables.years:
            raise InputError(f"{flows.path} has no year {year}.", f"It has {some(tables.years, 40) or 'no years'}.")
    base_year = years[0] if years else _NO_YEAR
    listed = [tables.zones_in(year, exclude) for year in years or [base_year]]
    in_any_year = set().union(*listed)
    in_every_year = set(listed[0]).intersection(*listed)
    if unknown := set(exclude) - in_any_year - set(flows.rows.origin) - set(flows.rows.destination):
        raise InputError(f"There is no zone {some(sorted(unknown))} to exclude.")
    zones = pd.Index([zone for zone in listed[0] if zone in in_every_year and zone not in exclude])
    if len(zones) < 2:
        raise InputError(
            f"{flows.path} leaves {len(zones)} zone(s) common to {some(years) or 'its rows'}.",
            "Codes must be alike in each year: convert the flows to one set of zones.",
        )

    assumptions = Assumptions(tables.folder.assumptions)
    if lacking := sorted(in_any_year - in_every_year - set(exclude)):
        assumptions.add("zones_not_in_every_year", zones=some(lacking, 5))
    if exclude:
        assumptions.add("zones_excluded", zones=some(exclude))
    return FlowStudy(base_year, zones, tables, tuple(assumptions))
