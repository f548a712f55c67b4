"""A result as tidy CSV, by chosen age bands and groups of zones."""

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from migcore._checks import check_choice, some
from migcore._keywords import checked
from migcore.errors import InputError, option
from migcore.io._request import Options, Schema
from migcore.io._results import open_result
from migcore.io._tables import read_table
from migcore.io._writing._csv import LONG_SUFFIXES, write_long
from migcore.kernels.cohorts import COMPONENTS

File = str | os.PathLike[str]


@checked
def export(
    result: File,
    out: File,
    *,
    what: Literal["population", "components", "quantiles"] = "population",
    bands: Sequence[int] | None = None,
    groups: File | Mapping[str, str] | None = None,
    group_by: str = "group",
    years: Sequence[int] | None = None,
    by_sex: bool = True,
    **options: Any,
) -> None:
    """Write a result file as one long table. If it has variants, the first column says which each row is from.

    Args:
        what: The population in each year, the components of change in the step that ends in it, or an ensemble's
            quantiles. Those have a column each, and the zone or the age "all" where they are of a sum.
        bands: The first age of each band, from 0. By default they are the result's own groups.
        groups: Each zone's group; or a table with the columns zone and `group_by`, such as a study's `zones`. Moves
            within a group are in both its `internal_in` and its `internal_out`.
        years: Those to write, if not all.
        options: For reading the table of `groups`, as in `read_flows`.
    """
    reading = Options.of(options)
    if options and not isinstance(groups, str | os.PathLike):
        raise InputError(f"{next(iter(options))} is for reading a table of groups, and none is given.")
    check_choice("what", what, ("population", "components", "quantiles"))
    if not str(out).lower().endswith(LONG_SUFFIXES):
        raise InputError(
            f"out is {out}, but the table is CSV or Parquet.", "End its name in .csv, .csv.gz or .parquet."
        )
    if what == "quantiles":
        if bands is not None or groups is not None:
            raise InputError("Quantiles cannot be added up.", "Leave out groups, and give bands to the run instead.")
        write_long(out, [_quantiles(result, years)])
        return
    if what == "components" and bands is not None:
        raise InputError("The components of change have no ages.", "Leave out bands.")
    if isinstance(groups, str | os.PathLike):
        if Path(groups).resolve() == Path(out).resolve():
            raise InputError(f"out is {out}, which is the table of groups.", "Write to another file.")
        group_by = group_by.strip().lower()
        rows = read_table(Path(groups), Schema(("zone", group_by), ("year",), (group_by,)), reading)[0].rows
        rows = rows.sort_values("year") if "year" in rows else rows
        groups = dict(zip(rows.zone, rows[group_by], strict=True))
    names = ["zone_name", *(["population"] if what == "population" else COMPONENTS)]
    variants = open_result(result, only=()).attrs["variants"]

    def frames() -> Iterator[Any]:
        for variant in [None, *variants]:
            data = _arrange(open_result(result, variant, only=names), bands, groups, group_by, years, by_sex)
            for year in data.year.values:
                frame = (
                    data.sel(year=[year])
                    .to_dataframe([dim for dim in (group_by, "zone", "year", "sex", "age") if dim in data.dims])
                    .reset_index()
                )
                if "name" in frame:
                    frame.insert(1, "name", frame.pop("name"))
                if variants:
                    frame.insert(0, "variant", variant or "principal")
                yield frame

    write_long(out, frames())


def _arrange(data: Any, bands: Any, groups: Any, group_by: str, years: Any, by_sex: bool) -> Any:
    names = data.get("zone_name")
    data = data.drop_vars(["zone_name", "origin", "destination", "quantile", "band"], errors="ignore")
    if "population" in data:
        data = data.drop_vars("step")
    else:
        data = data.drop_vars(["year", "age", "step"]).rename_dims(step="year").assign_coords(year=data.year.values[1:])
    data = _in_years(data, years)
    if bands is not None:
        data = _in_bands(data, list(bands))
    if not by_sex or data.sizes["sex"] == 1:
        data = data.sum("sex")
    if groups is None:
        return data if names is None else data.assign_coords(name=names)
    zones = [str(zone) for zone in data.zone.values]
    if missing := [zone for zone in zones if not groups.get(zone)]:
        raise InputError(f"groups has no {group_by} for {some(missing)}.")
    return data.groupby(xr.DataArray([groups[zone] for zone in zones], dims="zone", name=group_by)).sum()


def _in_bands(data: Any, starts: list[int]) -> Any:
    own = data.age.values
    if not starts or starts[0] != own[0] or not np.isin(starts, own).all() or (np.diff(starts) <= 0).any():
        raise InputError(f"bands is {some(starts)}.", f"It must rise from {own[0]}, by the result's own: {some(own)}.")
    sums = np.add.reduceat(data.population.values, np.searchsorted(own, starts), data.population.dims.index("age"))
    return data.drop_dims("age").assign(population=(data.population.dims, sums)).assign_coords(age=_bands(starts))


def _bands(starts: Sequence[int]) -> list[str]:
    """As "5 to 9", and not "5-9", which a spreadsheet would make a date."""
    return [*(f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in pairwise(starts)), f"{starts[-1]}+"]


def _in_years(data: Any, years: Any) -> Any:
    if absent := [year for year in ([] if years is None else years) if year not in data.year]:
        raise InputError(f"The result has no year {absent[0]}.", f"It has {some(data.year.values, 40)}.")
    return data if years is None else data.sel(year=list(years))


def _quantiles(result: File, years: Any) -> Any:
    names = "total_quantiles", "band_quantiles", "zone_quantiles", "zone_band_quantiles"
    data = _in_years(open_result(result, only=[*names, "zone_name"]), years)
    if names[0] not in data:
        raise InputError(f"{result} has no quantiles.", f"Run the study with {option('draws')}.")
    data, frames = data.assign_coords(band=_bands(data.band.values.tolist())), []
    for name in names:
        array = data[name].expand_dims({dim: ["all"] for dim in ("zone", "band") if dim not in data[name].dims})
        frames.append(array.to_dataset("quantile").to_dataframe(["zone", "year", "band"]))
    table = pd.concat(frames).rename(columns=lambda quantile: f"q{100 * quantile:g}").reset_index()
    table.insert(1, "name", table.zone.map(data.zone_name.to_series()))
    return table.rename(columns={"band": "age"})
