"""The tables that can be made of a result, by groups of zones, age bands and years."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from migcore._arrays.checks import per, some
from migcore._system.hdf5 import open_file
from migcore.cohorts._engine.sinks import TRANSITIONS
from migcore.cohorts._single_years import AgeBands
from migcore.errors import InputError, option
from migcore.io import _indicators
from migcore.io._results import open_result
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Flags, Floats

_OUTSIDE = "outside_in", "outside_out"


@dataclass(frozen=True)
class View:
    """What is wanted of the result at `path`. `groups` has each zone's, and they head the column `group_by`."""

    path: str | os.PathLike[str]
    bands: Sequence[int] | None
    groups: Mapping[str, str] | None
    group_by: str
    years: Sequence[int] | None
    by_sex: bool
    by_subgroup: bool = False

    def population(self, variant: str | None) -> Iterator[pd.DataFrame]:
        data = self._open(variant, ["population"])
        people = _in_years(data[["population"]], self.years)
        if bands := self.age_bands():
            people = _in_bands(people, bands, {"population": self._people_in_bands(people.population.values, bands)})
        return self._by_year(self._summed(people, data), data)

    def households(self, variant: str | None) -> Iterator[pd.DataFrame]:
        data = self._open(variant, ["households"], "Add the table headship to the study, and run it again.")
        return self._by_year(self._summed(data[["households"]], data), data)

    def components(self, variant: str | None) -> Iterator[pd.DataFrame]:
        bands = self.age_bands()
        ending = "_by_age" if bands else ""
        names = {f"{name}{ending}": name for name in (*COMPONENTS, *_OUTSIDE, *TRANSITIONS * self.by_subgroup)}
        data = self._open(variant, [*names, *(["population"] if bands else [])], required=len(COMPONENTS))
        names = {stored: name for stored, name in names.items() if stored in data}
        steps = data[list(names)].rename(names).rename(step="year").assign_coords(year=data.year.values[1:])
        steps = _in_years(steps, self.years)
        if bands:
            people = data.population.sel(year=steps.year).values
            years = int(data.year[1] - data.year[0])
            sums = {
                str(name): bands.of_events(events.values, people, years * (name == "births"), name == "deaths")
                for name, events in steps.items()
            }
            steps = _in_bands(steps, bands, sums)
        return self._by_year(self._summed(steps, data), data)

    def indicators(self, variant: str | None) -> Iterator[pd.DataFrame]:
        data = self._open(variant, [*_indicators.NEEDED, *TRANSITIONS * self.by_subgroup])
        labels, members = self._members(data)
        if self.by_subgroup:
            of_each = [_indicators.indicators(data.sel(subgroup=name), members) for name in data.subgroup.values]
            figures = xr.concat(of_each, data.subgroup).assign_coords(zone=labels)
        else:
            figures = _indicators.indicators(data, members).assign_coords(zone=labels)
        return self._by_year(figures if members is None else figures.rename(zone=self.group_by), data)

    def flows(self, variant: str | None) -> Iterator[pd.DataFrame]:
        """Pairs with no flow are left out. Moves between the zones of a group are its flow to itself."""
        if self.by_subgroup:
            raise InputError("Flows between zones are not kept by subgroup.", "The components have each one's moves.")
        data = self._open(variant, ["internal_out"])
        labels, members = self._members(data)
        ends = data.year.values[1:].tolist()
        years = _in_years(xr.Dataset(coords={"year": ends}), self.years).year.values
        with open_file(self.path) as file:
            group = file if variant is None else file["variants"][variant]
            if "flows_by_step" not in group:
                raise self._lacks("flows_by_step")
            for year in years:
                flows = group["flows_by_step"][ends.index(year)].astype(np.float64)
                flows = flows if members is None else members.T @ flows @ members
                origins, destinations = np.nonzero(flows)
                pairs = {"origin": labels[origins], "destination": labels[destinations]}
                yield pd.DataFrame({**pairs, "year": year, "flow": flows[origins, destinations]})

    def quantiles(self, variant: None) -> Iterator[pd.DataFrame]:
        names: tuple[str, ...] = "total_quantiles", "band_quantiles", "zone_quantiles", "zone_band_quantiles"
        parts = ["zone", "band"]
        if self.by_subgroup:
            names += "subgroup_quantiles", "zone_subgroup_quantiles"
            parts.insert(1, "subgroup")
        data = _in_years(self._open(variant, names, f"Run the study with {option('draws')}."), self.years)
        data = data.assign_coords(band=band_labels(data.band.values.tolist()))
        frames = []
        for name in names:
            array = data[name].expand_dims({dim: ["all"] for dim in parts if dim not in data[name].dims})
            frames.append(array.to_dataset("quantile").to_dataframe(["zone", "year", *parts[1:]]))
        table = pd.concat(frames).rename(columns=lambda quantile: f"q{100 * quantile:g}").reset_index()
        table.insert(1, "name", table.zone.map(data.zone_name.to_series()))
        yield table.rename(columns={"band": "age"})

    def age_bands(self) -> AgeBands | None:
        return None if self.bands is None else AgeBands.of(self.bands, open_result(self.path, only=()).age.values)

    def _open(
        self, variant: str | None, names: Sequence[str], advice: str = "", required: int | None = None
    ) -> xr.Dataset:
        """If it is by subgroup, each array is still under its plain name."""
        stored = {_stored_name(name) if self.by_subgroup else name: name for name in names}
        data = open_result(self.path, variant, only=[*stored, "zone_name"])
        if self.by_subgroup and "subgroup" not in data.coords:
            raise InputError(f"{self.path} has no subgroups.", f"Leave out {option('by_subgroup', True)}.")
        data = data.rename({own: name for own, name in stored.items() if own in data})
        if absent := [name for name in names[:required] if name not in data]:
            raise self._lacks(absent[0], advice)
        return data

    def _people_in_bands(self, people: Floats, bands: AgeBands) -> Floats:
        """Where a band cuts a group, each subgroup's part is split as everybody's is, so that they still add up."""
        if not (self.by_subgroup and bands.cuts):
            return bands.sums(people)
        everybody = people.sum(axis=1, keepdims=True)
        single_years, group_of_year = bands.single_years(everybody)
        return bands.of_single_years(single_years * per(people, everybody)[..., group_of_year, :])

    def _lacks(self, name: str, advice: str = "") -> InputError:
        what = name.replace("_", " ")
        if "quantiles" in name:
            what = "quantiles"
        elif "by_age" in name:
            what = "components by age"
        return InputError(f"{self.path} has no {what}.", advice or f"Run the study with {option('detail', True)}.")

    def _members(self, data: xr.Dataset) -> tuple[np.ndarray, Flags | None]:
        """The zones or the groups, and (zone, group) if they are groups."""
        if self.groups is None:
            return data.zone.values, None
        zones = [str(zone) for zone in data.zone.values]
        if missing := [zone for zone in zones if not self.groups.get(zone)]:
            raise InputError(f"groups has no {self.group_by} for {some(missing)}.")
        own = np.array([self.groups[zone] for zone in zones], object)
        labels = np.unique(own)
        return labels, own[:, None] == labels

    def _summed(self, counts: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
        counts = _in_years(counts, self.years)
        if "sex" in counts.dims and (not self.by_sex or counts.sizes["sex"] == 1):
            counts = counts.sum("sex")
        labels, members = self._members(data)
        if members is None:
            return counts
        return counts.groupby(xr.DataArray(labels[members.argmax(axis=1)], dims="zone", name=self.group_by)).sum()

    def _by_year(self, figures: xr.Dataset, data: xr.Dataset) -> Iterator[pd.DataFrame]:
        figures = _in_years(figures, self.years)
        if self.groups is None and "zone_name" in data:
            figures = figures.assign_coords(name=data.zone_name)
        order = [
            dim
            for dim in dict.fromkeys((self.group_by, "zone", "year", "subgroup", "sex", "age"))
            if dim in figures.dims
        ]
        for year in figures.year.values:
            frame = figures.sel(year=[year]).to_dataframe(order).reset_index()
            if "name" in frame:
                frame.insert(1, "name", frame.pop("name"))
            yield frame


def _stored_name(name: str) -> str:
    """Of the array that has the same figures by subgroup."""
    if name.endswith("quantiles"):
        return name
    return name.replace("_by_age", "_by_subgroup_by_age") if name.endswith("_by_age") else f"{name}_by_subgroup"


def _in_bands(data: xr.Dataset, bands: AgeBands, sums: Mapping[str, Floats]) -> xr.Dataset:
    """With the `sums` by band in place of each array by age."""
    arrays = {name: (data[name].dims, values) for name, values in sums.items()}
    return data.drop_dims("age").assign(arrays).assign_coords(age=band_labels(bands.starts))


def band_labels(starts: Sequence[int]) -> list[str]:
    """As "5 to 9", and not "5-9", which a spreadsheet would make a date."""
    return [*(f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in pairwise(starts)), f"{starts[-1]}+"]


def _in_years(data: xr.Dataset, years: Sequence[int] | None) -> xr.Dataset:
    if absent := [year for year in ([] if years is None else years) if year not in data.year]:
        raise InputError(f"The result has no year {absent[0]}.", f"It has {some(data.year.values, 40)}.")
    return data if years is None else data.sel(year=list(dict.fromkeys(years)))
