"""The tables that can be made of a result, by groups of zones, age bands and years."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from migcore._arrays.checks import safe_divide, some
from migcore._system.hdf5 import open_file
from migcore.cohorts._engine.sinks import TRANSITIONS
from migcore.cohorts._single_years import AgeBands
from migcore.errors import InputError, option
from migcore.io import _indicators
from migcore.io._results import open_result
from migcore.io._writing._derived import RatesPerHead
from migcore.io._writing._whole import divided, in_whole_steps, whole_cells, whole_table
from migcore.io._zone_groups import members_of
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Flags, Floats

_OUTSIDE = "outside_in", "outside_out"


@dataclass(frozen=True)
class View:
    """What is wanted of the result at `path`. `groups` has each zone's, and they head the column `group_by`.

    `zones` are those to keep, if not all. The rest are as in `export`.
    """

    path: str | os.PathLike[str]
    bands: Sequence[int] | None
    groups: Mapping[str, str] | None
    group_by: str
    years: Sequence[int] | None
    by_sex: bool
    by_subgroup: bool = False
    whole: bool = False
    people: str = "all"
    rates: RatesPerHead | None = None
    zones: frozenset[str] | None = None

    def population(self, variant: str | None) -> Iterator[pd.DataFrame]:
        people = self._people(variant).to_dataset(name="population")
        if bands := self.age_bands():
            sums = self._people_in_bands(people.population.values, bands)
            if self.whole and bands.cuts and self.by_subgroup:
                everybody = in_whole_steps(bands.sums(people.population.values.sum(axis=1)), axis=-2)
                people = _in_bands(people, bands, {"population": sums})
                people["population"] = divided(
                    people.population.sum("subgroup").copy(data=everybody), people.population
                )
            else:
                # The age groups are whole already, so only a band that cuts one has a fraction to round.
                people = _in_bands(people, bands, {"population": in_whole_steps(sums, axis=-2) if self.whole else sums})
        return self._table(people)

    def derived(self, variant: str | None) -> Iterator[pd.DataFrame]:
        assert self.rates
        view = replace(self, whole=False, by_subgroup=self.rates.are_by_subgroup)
        everybody = parts = self.rates.applied_to(view._people(variant))
        if view.by_subgroup:
            everybody = parts.sum("subgroup")
        elif self.by_subgroup:
            parts = self.rates.applied_to(replace(self, whole=False)._people(variant))
        counts = self._rounded(everybody, parts if self.by_subgroup else everybody).to_dataset(name="derived")
        if bands := self.age_bands():
            if bands.cuts:
                raise InputError(
                    f"The bands cut an age group at {some(bands.cuts)}.", "Derived figures cannot be split."
                )
            counts = _in_bands(counts, bands, {"derived": bands.sums(counts.derived.values)})
        return self._table(counts)

    def households(self, variant: str | None) -> Iterator[pd.DataFrame]:
        advice = "Add the table headship to the study, and run it again."

        def read(view: View) -> xr.DataArray:
            return _in_years(view._open(variant, ["households"], advice), self.years)["households"]

        parts = read(self)
        everybody = read(replace(self, by_subgroup=False)) if self.whole and self.by_subgroup else parts
        return self._table(self._rounded(everybody, parts).to_dataset(name="households"))

    def components(self, variant: str | None) -> Iterator[pd.DataFrame]:
        bands = self.age_bands()
        ending = "_by_age" if bands else ""
        names = {f"{name}{ending}": name for name in (*COMPONENTS, *_OUTSIDE, *TRANSITIONS * self.by_subgroup)}
        data = self._open(variant, [*names, *(["population"] if bands else [])], required=len(COMPONENTS))
        names = {stored: name for stored, name in names.items() if stored in data}
        steps = self._by_last_year(data).rename(names)[list(names.values())]
        if bands:
            people = data.population.sel(year=steps.year).values
            years = int(data.year[1] - data.year[0])
            sums = {
                str(name): bands.of_events(events.values, people, years * (name == "births"), name == "deaths")
                for name, events in steps.items()
            }
            steps = _in_bands(steps, bands, sums)
        if self.whole:
            plain = self._by_last_year(open_result(self.path, variant, only=list(names.values())))
            for name, parts in steps.items():
                everybody = plain.get(name, parts.sum({"subgroup", "age"} & set(parts.dims)))
                steps[name] = self._rounded(everybody, parts)
        return self._table(steps)

    def indicators(self, variant: str | None) -> Iterator[pd.DataFrame]:
        data = self._open(variant, [*_indicators.NEEDED, *TRANSITIONS * self.by_subgroup])
        labels, members = self._members(data)
        if self.by_subgroup:
            of_each = [_indicators.indicators(data.sel(subgroup=name), members) for name in data.subgroup.values]
            figures = xr.concat(of_each, data.subgroup).assign_coords(zone=labels)
        else:
            figures = _indicators.indicators(data, members).assign_coords(zone=labels)
        return self._by_year(figures if members is None else figures.rename(zone=self.group_by))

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
                flows = whole_table(flows, int(year)) if self.whole else flows
                if members is not None:
                    flows = members.T @ flows @ members
                elif self.zones is not None:
                    flows = flows * np.outer(*2 * [self._is_kept(data)])
                origins, destinations = np.nonzero(flows)
                pairs = {"origin": labels[origins], "destination": labels[destinations]}
                yield pd.DataFrame(
                    {**pairs, "year": year, "flow": flows[origins, destinations].astype(int if self.whole else float)}
                )

    def quantiles(self, variant: None) -> Iterator[pd.DataFrame]:
        names: tuple[str, ...] = "total_quantiles", "band_quantiles", "zone_quantiles", "zone_band_quantiles"
        parts = ["zone", "band"]
        if self.by_subgroup:
            names += "subgroup_quantiles", "zone_subgroup_quantiles"
            parts.insert(1, "subgroup")
        of_groups = "group_quantiles", "group_band_quantiles"
        advice = f"Run the study with {option('draws')}."
        data = _in_years(self._open(variant, [*names, *of_groups, "zone_group"], advice, len(names)), self.years)
        if self.groups is not None:
            self._check_groups(data)
            names, parts = of_groups, ["group", "band"]
        elif "group" in data.dims:
            names += of_groups
            parts.insert(0, "group")
        if self.zones is not None:  # Sums of other zones cannot be compared.
            names = tuple(name for name in names if "zone" in data[name].dims)
        data = data.assign_coords(band=band_labels(data.band.values.tolist()))
        frames = []
        for name in names:
            array = data[name].expand_dims({dim: ["all"] for dim in parts if dim not in data[name].dims})
            order = sorted([*parts, "year"], key=["group", "zone", "year", "subgroup", "band"].index)
            frames.append(array.to_dataset("quantile").to_dataframe(order))
        table = pd.concat(frames).rename(columns=lambda quantile: f"q{100 * quantile:g}").reset_index()
        if "zone" in parts:
            table.insert(parts.index("zone") + 1, "name", table.zone.map(data.zone_name.to_series()))
        yield (table.round() if self.whole else table).rename(columns={"band": "age", "group": self.group_by})

    def _check_groups(self, data: xr.Dataset) -> None:
        labels, members = self._members(data)
        assert members is not None
        kept = data["zone_group"].values.tolist() if "zone_group" in data else None
        if self.by_subgroup or self.zones is not None or kept != labels[members.argmax(axis=1)].tolist():
            raise InputError(
                "Quantiles cannot be added up, and the result has none for these groups.",
                f"Give {option('groups')} to the run or the forecast instead.",
            )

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

    def _people(self, variant: str | None) -> xr.DataArray:
        """Everybody, or those in households, or the special population. Made whole, the last two still add up."""
        parts = self._kinds_of_people(variant)
        if self.whole:
            everybody = replace(self, by_subgroup=False)._kinds_of_people(variant) if self.by_subgroup else parts
            whole = divided(whole_cells(everybody.sum("kind")), everybody)
            parts = divided(whole, parts) if self.by_subgroup else whole
        return parts.sum("kind") if self.people == "all" else parts.sel(kind=self.people, drop=True)

    def _kinds_of_people(self, variant: str | None) -> xr.DataArray:
        """A last dimension `kind` has those in households and the special population, if they need telling apart."""
        data = self._open(variant, ["population", "special_population"], required=1)
        data = _in_years(data, self.years)
        people = data["population"]
        if "special_population" in data and (self.whole or self.people != "all"):
            special = data["special_population"].clip(max=people)
        elif self.people == "all":
            return people.expand_dims(kind=["all"], axis=-1)
        else:
            raise InputError(
                f"{self.path} does not keep a special population apart.",
                "If its scenario has one, run it again. Otherwise everybody is in households.",
            )
        kinds = xr.concat([people - special, special], xr.DataArray(["household", "special"], dims="kind"))
        return kinds.transpose(..., "kind")

    def _rounded(self, everybody: xr.DataArray, parts: xr.DataArray) -> xr.DataArray:
        """The `parts` of `everybody`'s counts, in whole people if those are wanted."""
        return divided(whole_cells(everybody), parts) if self.whole else parts

    def _by_last_year(self, data: xr.Dataset) -> xr.Dataset:
        """The arrays by step, with each step named by the year in which it ends."""
        return _in_years(
            data.drop_dims("year").rename(step="year").assign_coords(year=data.year.values[1:]), self.years
        )

    def _people_in_bands(self, people: Floats, bands: AgeBands) -> Floats:
        """Where a band cuts a group, each subgroup's part is split as everybody's is, so that they still add up."""
        if not (self.by_subgroup and bands.cuts):
            return bands.sums(people)
        everybody = people.sum(axis=1, keepdims=True)
        single_years, group_of_year = bands.single_years(everybody)
        return bands.of_single_years(single_years * safe_divide(people, everybody)[..., group_of_year, :])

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
        is_kept = self._is_kept(data)
        labels, of_kept = members_of(self.groups, data.zone.values[is_kept], self.group_by)
        members = np.zeros((len(is_kept), len(labels)), np.bool_)
        members[is_kept] = of_kept
        return labels, members

    def _is_kept(self, data: xr.Dataset) -> Flags:
        return np.array([self.zones is None or str(zone) in self.zones for zone in data.zone.values])

    def _table(self, counts: xr.Dataset) -> Iterator[pd.DataFrame]:
        counts = counts.isel(zone=self._is_kept(counts)) if self.zones is not None else counts
        counts = counts.astype(np.int64) if self.whole else counts
        if "sex" in counts.dims and (not self.by_sex or counts.sizes["sex"] == 1):
            counts = counts.sum("sex")
        labels, members = self._members(counts)
        if members is not None:
            counts = counts.groupby(xr.DataArray(labels[members.argmax(axis=1)], dims="zone", name=self.group_by)).sum()
        return self._by_year(counts)

    def _by_year(self, figures: xr.Dataset) -> Iterator[pd.DataFrame]:
        figures = _in_years(figures, self.years)
        names = open_result(self.path, only=["zone_name"])
        if self.groups is None and "zone_name" in names:
            figures = figures.assign_coords(name=names.zone_name.sel(zone=figures.zone))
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
    if name.endswith("quantiles") or name == "zone_group":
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
