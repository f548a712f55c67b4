"""A study of flows alone, which needs no births, deaths or ages."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from migcore._axes import PAIR
from migcore._checks import some
from migcore.errors import InputError
from migcore.io._request import SCHEMAS, Schema
from migcore.io._tables import Table
from migcore.study._tables import _geography
from migcore.study._tables._folder import Folder
from migcore.study._tables._gaps import fill_suppressed, share_unstated

_FLOWS = Schema((*PAIR, "flow"), (*SCHEMAS["flows"].optional, "class", "origin_mass", "destination_mass", "cost"))


class FlowStudy(Folder):
    """`path` is a study, or a table of flows with any other tables beside it. `given` are tables from elsewhere.

    Suppressed flows stay unknown if they need not be `complete`.
    """

    def __init__(
        self,
        path: Path,
        given: Mapping[str, Path | None] | None = None,
        complete: bool = True,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        named = {name: file for name, file in (given or {}).items() if file}
        if not path.exists():
            raise InputError(f"{path} does not exist. Give a study's folder, or a table of flows.")
        super().__init__(path if path.is_dir() else path.parent, (), () if named else ("zones", "costs"))
        flows = self.find("flows") if path.is_dir() else path
        if flows is None:
            raise InputError(f"{path} has no flows.csv, nor that table in another format.")
        own = self.options.get("flows", {}) if flows.name.lower().startswith("flows.") else {}
        self.options["flows"] = own | {name: value for name, value in (options or {}).items() if value is not None}
        self.read("flows", flows, _FLOWS)
        for name, file in named.items():
            self.read(name, file)
        self._own_costs = not named
        table = self.tables["flows"]
        if complete or "age" in table or "sex" in table:  # One blank would hide the rest of a sum.
            table = fill_suppressed(self, table)
        self.tables["flows"] = table = share_unstated(self, table)
        self.flow_years: list[int] = np.unique(table.rows.year).tolist() if "year" in table else []

    def choose(self, years: Sequence[int], exclude: Collection[str]) -> None:
        """Settle on the zones that all these years have. The first is the base year. With none, flows have none."""
        table = self.tables["flows"]
        if absent := [year for year in years if year not in self.flow_years]:
            raise InputError(f"{table.path} has no year {absent[0]}. It has {some(self.flow_years, 40) or 'no years'}.")
        self.base_year = years[0] if years else 9999
        lists = [self.zones_in(year, exclude) for year in years or [self.base_year]]
        everywhere = set().union(*lists)
        if unknown := set(exclude) - everywhere - set(table.rows.origin) - set(table.rows.destination):
            raise InputError(f"There is no zone {some(sorted(unknown))} to exclude.")
        common = set(lists[0]).intersection(*lists)
        self.zones = pd.Index([zone for zone in lists[0] if zone in common and zone not in exclude])
        if len(self.zones) < 2:
            raise InputError(
                f"{table.path} leaves {len(self.zones)} zone(s) common to {some(years) or 'its rows'}. Codes must be "
                "alike in each year: convert the flows to one set of zones."
            )
        if odd := sorted(everywhere - common - set(exclude)):
            self.assume(f"Zones that some year lacks are left out, with their flows: {some(odd, 5)}.")
        if exclude:
            self.assume(f"These zones are left out, with their flows: {some(exclude)}.")

    def zones_in(self, year: int, exclude: Collection[str] = ()) -> list[str]:
        """Those that `zones` lists for the year, or else those that its flows mention."""
        flows, listed = self.in_year("flows", year), self.tables.get("zones")
        if listed is None or (listed := self.in_year("zones", year)).rows.empty:
            return sorted(set(flows.rows.origin) | set(flows.rows.destination))
        for side in PAIR:
            strangers = ~flows.rows[side].isin([*listed.rows.zone, *exclude])
            flows.refuse(
                strangers, side, f"{listed.path} has no such zone. Add it there, or leave it out with --exclude."
            )
        return list(listed.rows.zone)

    def in_year(self, name: str, year: int) -> Table:
        table = self.tables[name]
        return table.where(table.rows.year == year) if "year" in table else table

    def between_zones(self, years: Sequence[int]) -> Table:
        """The rows of flows for these years that are between two different zones of the study."""
        table = self.tables["flows"]
        rows = table.rows
        keep = rows.origin.isin(self.zones) & rows.destination.isin(self.zones) & (rows.origin != rows.destination)
        return table.where(keep & rows.year.isin(years) if years else keep)

    def flows(self, years: Sequence[int], by: Sequence[str] = ()) -> Any:
        """(*by, origin, destination), summed over any other keys. A pair with a blank flow is NaN."""
        table = self.between_zones(years)
        if absent := [key for key in by if key not in table]:
            raise InputError(f"{table.path} has no column {absent[0]} to fit by.")
        labels = {key: np.unique(table.rows[key]) for key in by} | dict.fromkeys(PAIR, self.zones.to_numpy())
        index = [pd.Index(values).get_indexer(table.rows[key]) for key, values in labels.items()]
        shape = [len(values) for values in labels.values()]
        if table.rows.empty:
            raise InputError(f"{table.path} has no flow between two of the zones.")
        sums = np.bincount(np.ravel_multi_index(index, shape), table.rows.flow, int(np.prod(shape)))
        return xr.DataArray(sums.reshape(shape), labels)

    def costs(self) -> tuple[Any, str] | None:
        """The matrix and what it is: from a column of flows, else the table of costs, else coordinates."""
        own = self.between_zones([self.base_year] if self.flow_years else [])
        if self._own_costs and "cost" in own:
            found: Any = _geography.by_pair(self, own, "cost"), "the column of costs in flows"
        else:
            found = _geography.costs(self, _geography.zone_details(self))
        return found and (xr.DataArray(found[0], dict.fromkeys(PAIR, self.zones.to_numpy())), found[1])

    def populations(self) -> Any:
        """A DataFrame of years by zones, with the years that have every zone; or None. Undated figures are year 0."""
        if path := self.find("population"):
            self.read("population", path)
        table = self.tables.get("population") or self.tables.get("zones")
        if table is None or "population" not in table:
            return None
        rows = table.rows if "year" in table else table.rows.assign(year=0)
        complete = rows.assign(blank=rows.population.isna()).groupby(["year", "zone"])[["population", "blank"]].sum()
        people = complete.population.where(complete.blank == 0).unstack().reindex(columns=self.zones)
        if people.dropna().empty:
            raise InputError(f"{table.path} has no population for {self.listing(people.iloc[-1].isna().to_numpy())}.")
        return people.dropna().rename_axis(columns="zone")
