"""A derived projection: rates per head, times the people. It may be a labour force, pupils or patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._rates_by_age import AgeRanges, RateTable, refuse_gaps, tabulated
from migcore.io._request import SCHEMAS, Options
from migcore.io._tables import Table, read_table
from migcore.kernels.options import Floats, Integers


@dataclass(frozen=True, repr=False, eq=False)
class _BaseYear:
    zones: pd.Index
    sexes: Sequence[str]
    ages: Integers
    age_width: int
    population: Floats


@dataclass(frozen=True, repr=False, eq=False)
class RatesPerHead:
    """`tables` has one for each subgroup, or one for everybody under None. `notes` say how the file was taken."""

    tables: Mapping[str | None, RateTable]
    notes: Sequence[str]

    @classmethod
    def read(cls, path: Path, options: Options, result: xr.Dataset) -> "RatesPerHead":
        """`result` has the population that they are for."""
        table, notes = read_table(path, SCHEMAS["headship"], options, by_subgroup=True)
        ages = result.age.values
        if ages.dtype.kind not in "iu":
            raise InputError(f"The result's ages are {some(ages, 4)}, and rates by age need whole years.")
        base = _BaseYear(
            zones=pd.Index(result.zone.values.astype(str)),
            sexes=result.sex.values.tolist(),
            ages=ages,
            age_width=int(ages[1] - ages[0]),
            population=result.population.values[0],
        )
        if "sex" in table and len(base.sexes) == 1:
            raise InputError(f"{path} is by sex, and the result has no sexes.")
        parts: dict[str | None, Table] = {None: table}
        if "subgroup" in table:
            subgroups = result.subgroup.values.tolist() if "subgroup" in result.coords else []
            table.refuse(
                ~table.rows.subgroup.isin(subgroups), "subgroup", f"The result has {some(subgroups) or 'none'}."
            )
            if lacking := set(subgroups) - set(table.rows.subgroup):
                raise InputError(f"{path} has no rate for the subgroup {min(lacking)}.")
            parts = {name: table.where(table.rows.subgroup == name) for name in subgroups}
        found = {name: _against(part, base) for name, part in parts.items()}
        covered = dict.fromkeys(_ages_in_words(ranges) for _, ranges in found.values())
        about = f"The rates in {path.name} are for the ages {some(covered)}, and are 0 at any others."
        return cls({name: rates for name, (rates, _) in found.items()}, [about, *notes])

    @property
    def are_by_subgroup(self) -> bool:
        return None not in self.tables

    def applied_to(self, people: xr.DataArray) -> xr.DataArray:
        """`people` are (year, sex, age, zone), with any subgroup after the year."""
        counts = np.empty(people.shape)
        for position, year in enumerate(people.year.values):
            rates = np.stack([table.by_age(year) for table in self.tables.values()])
            counts[position] = people.values[position] * (rates if self.are_by_subgroup else rates[0])
        return people.copy(data=counts)


def _against(table: Table, base: _BaseYear) -> tuple[RateTable, AgeRanges]:
    zone = None
    if "zone" in table:
        zone = np.asarray(base.zones.get_indexer(pd.Index(table.rows.zone)))
        table.refuse(zone < 0, "zone", "The result has no such zone.")
    years, rates, ranges = tabulated(table, base, zone, "sex" in table, has_every_age=False)
    refuse_gaps(table, rates, ranges, base)
    return RateTable(table.path, years, rates, ranges.parts(base)), ranges


def _ages_in_words(ranges: AgeRanges) -> str:
    """Such as "5 to 15", or "16 to 24 and 65 and over"."""
    is_gap = ranges.starts[1:] > ranges.ends[:-1]
    runs = zip(ranges.starts[np.r_[True, is_gap]], ranges.ends[np.r_[is_gap, True]], strict=True)
    return some(f"{first:g} and over" if np.isinf(end) else f"{first:g} to {end - 1:g}" for first, end in runs)
