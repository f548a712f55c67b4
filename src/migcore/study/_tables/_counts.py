"""A year's births, deaths and migrants, by sex, age group and zone."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from migcore._checks import some
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._tables._folder import latest_year
from migcore.study._tables._population import Base

_COUNTED = ("births", "deaths", "flow", "immigrants", "emigrants", "internal_out", "internal_in")


@dataclass(frozen=True, repr=False, eq=False)
class Counts:
    """`values` (sex, age group, zone) on a table's own groups, which start at `ages`. They are the mean of `years`.

    The first two axes have length 1 if the table has no sexes or no ages.
    """

    table: str
    path: Path
    values: Floats
    ages: Integers | None
    years: tuple[int, ...]

    @property
    def period(self) -> str:
        first, last = self.years[0], self.years[-1]
        return str(last) if first == last else f"{first}-{last}"

    def with_values(self, values: Floats) -> "Counts":
        return replace(self, values=values)


@dataclass(frozen=True, repr=False, eq=False)
class Migrants:
    """Those who came to each zone and those who left it, on the same groups."""

    arrivals: Counts
    departures: Counts


def pooled_years(table: Table, base_year: int, average_years: int) -> Table:
    """The rows of a table's latest years, each with its part of one year's counts."""
    last = latest_year(table, base_year)
    rows = table.rows[table.rows.year.between(last - average_years + 1, last)]
    years = rows.year.nunique()
    return table.with_rows(rows.assign(**{column: rows[column] / years for column in _COUNTED if column in table}))


def count(name: str, table: Table, column: str, base: Base, place: str = "zone") -> Counts:
    cells = base.cells(table, [place])
    years = tuple(np.unique(table.rows.year).tolist())
    return Counts(name, table.path, cells.sums(table.numbers(column)), cells.ages, years)


def count_vital_events(name: str, table: Table, base: Base, average_years: int, assumptions: list[str]) -> Counts:
    """Births or deaths. A missing row is a zero, but a zone that the table never mentions is more likely a mistake."""
    pooled = pooled_years(table, base.year, average_years)
    cells = base.cells(pooled)
    never_listed = ~base.zones.isin(table.rows.zone)
    if never_listed.any():
        raise InputError(
            f"{table.path} has no row for {base.listing(never_listed)}. Add one, with 0 if there were none."
        )
    counts = count(name, pooled, name, base)

    absent = ~base.zones.isin(pooled.rows.zone)
    if absent.any():
        assumptions.append(f"Zones with no row in {name} for {counts.period} have none: {base.listing(absent)}.")
    gaps = (cells.sums() == 0) & ~absent
    if gaps.any() and cells.ages is not None:
        assumptions.append(
            f"{gaps.sum():,} cells have no row in {name}, and are 0: at age "
            f"{some(cells.ages[gaps.any(axis=(0, 2))], 5)}, in {base.listing(gaps.any(axis=(0, 1)))}."
        )
    return counts


def count_international(table: Table, base: Base, average_years: int, assumptions: list[str]) -> Migrants:
    pooled = pooled_years(table, base.year, average_years)
    emigrants = count("international", pooled, "emigrants", base)
    immigrants = count("international", pooled, "immigrants", base)
    absent = ~base.zones.isin(pooled.rows.zone)
    if absent.any():
        assumptions.append(f"Zones with no row in international have none: {base.listing(absent)}.")
    return Migrants(immigrants, emigrants)


def count_migrants_by_age(table: Table, base: Base, average_years: int) -> Migrants:
    pooled = pooled_years(table, base.year, average_years)
    departures = count("migrants_by_age", pooled, "internal_out", base)
    arrivals = count("migrants_by_age", pooled, "internal_in", base)
    return Migrants(arrivals, departures)
