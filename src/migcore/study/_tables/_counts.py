"""A year's births, deaths and migrants, by sex, age group and zone."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._tables._pooling import pooled_years
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class Counts:
    """`values` (sex, age group, zone) on a table's own groups, which start at `ages`. They are the mean of `years`.

    The first two axes have length 1 if the table has no sexes or no ages. `lag` is how many years older than at the
    event the table's people are, on average. If the table has subgroups, `by_subgroup` has that axis in front.
    """

    table: str
    path: Path
    values: Floats
    ages: Integers | None
    years: tuple[int, ...]
    lag: float
    by_subgroup: Floats | None = None

    @property
    def period(self) -> str:
        first = self.years[0]
        last = self.years[-1]
        return str(last) if first == last else f"{first}-{last}"

    def with_values(self, values: Floats) -> "Counts":
        return replace(self, values=values)


@dataclass(frozen=True, repr=False, eq=False)
class Migrants:
    """Those who came to each zone and those who left it, on the same groups."""

    arrivals: Counts
    departures: Counts


def count(name: str, table: Table, column: str, base: Base, place: str = "zone") -> Counts:
    cells = base.cells(table, [place])
    years = tuple(np.unique(table.rows.year).tolist())
    lag = 0.5 if table.age_at == "end" else 0.0
    values = table.numbers(column)
    subgroups = base.subgroups_of(table)
    by_subgroup = None if subgroups is None else cells.sums_by(subgroups, len(base.subgroups), values)
    return Counts(name, table.path, cells.sums(values), cells.ages, years, lag, by_subgroup)


def count_vital_events(name: str, table: Table, base: Base, average_years: int, assumptions: Assumptions) -> Counts:
    """Births or deaths. A missing row is a zero, and so is a zone with none: agencies leave out what is empty."""
    pooled = pooled_years(table, base.year, average_years, assumptions)
    cells = base.cells(pooled)
    counts = count(name, pooled, name, base)

    absent = ~base.zones.isin(pooled.rows.zone.unique())
    if absent.any():
        assumptions.add("missing_zones", name=name, period=counts.period, zones=base.listing(absent))
    gaps = (cells.sums() == 0) & ~absent
    if gaps.any() and cells.ages is not None:
        assumptions.add(
            "missing_cells",
            cells=gaps.sum(),
            name=name,
            ages=some(cells.ages[gaps.any(axis=(0, 2))], 5),
            zones=base.listing(gaps.any(axis=(0, 1))),
        )
    return counts


def count_international(table: Table, base: Base, average_years: int, assumptions: Assumptions) -> Migrants:
    pooled = pooled_years(table, base.year, average_years, assumptions)
    emigrants = count("international", pooled, "emigrants", base)
    immigrants = count("international", pooled, "immigrants", base)
    absent = ~base.zones.isin(pooled.rows.zone.unique())
    if absent.any():
        assumptions.add("missing_international", zones=base.listing(absent))
    return _share_zone_not_stated(Migrants(immigrants, emigrants), base, assumptions)


def _share_zone_not_stated(migrants: Migrants, base: Base, assumptions: Assumptions) -> Migrants:
    """A zone with more coming and going in a year than live in it is where an agency puts those with no address."""
    people = base.population.sum(axis=(0, 1))
    arrivals = migrants.arrivals.values.sum(axis=(0, 1))
    departures = migrants.departures.values.sum(axis=(0, 1))
    not_stated = (people > 0) & (arrivals > people) & (departures > people)
    if not not_stated.any() or not people[~not_stated].any():
        return migrants
    assumptions.add("zone_not_stated", zones=base.listing(not_stated))
    by_size = people * ~not_stated / people[~not_stated].sum()

    def shared(counts: Counts) -> Counts:
        known = counts.values * ~not_stated
        unknown = counts.values[..., not_stated].sum(axis=-1, keepdims=True)
        total = known.sum(axis=-1, keepdims=True)
        return counts.with_values(known + unknown * np.where(total > 0, safe_divide(known, total), by_size))

    return Migrants(shared(migrants.arrivals), shared(migrants.departures))


def count_migrants_by_age(table: Table, base: Base, average_years: int, assumptions: Assumptions) -> Migrants:
    pooled = pooled_years(table, base.year, average_years, assumptions)
    departures = count("migrants_by_age", pooled, "internal_out", base)
    arrivals = count("migrants_by_age", pooled, "internal_in", base)
    return Migrants(arrivals, departures)
