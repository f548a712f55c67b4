"""A table of rates by age, set against a population's own age groups.

Headship, a scenario's rates and the rates of a derived projection all come in this way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from migcore._arrays.checks import first_true, safe_divide
from migcore.cohorts._single_years import open_group_shares
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers

_OPEN_FROM = 65  # A table of several ages that ends at this one or later ends with an open group.


class People(Protocol):
    """Those whom the rates are for. Their `population` is (sex, age, zone)."""

    @property
    def zones(self) -> pd.Index: ...
    @property
    def sexes(self) -> Sequence[str]: ...
    @property
    def ages(self) -> Integers: ...
    @property
    def age_width(self) -> int: ...
    @property
    def population(self) -> Floats: ...


@dataclass(frozen=True, repr=False, eq=False)
class RateTable:
    """`rates` (year, sex, band, zone) are NaN where they are not listed. An axis that the table lacks has length 1.

    `parts` (band, age group) is how much of each of the study's groups is in each band. Fertility that was by the
    child's sex has its `sex_ratio`.
    """

    path: Path
    years: Integers
    rates: Floats
    parts: Floats
    sex_ratio: float | None = None

    def at(self, date: float) -> Floats:
        """(sex, band, zone). Each cell runs straight between the years that list it, and is level beyond them."""
        listed = ~np.isnan(self.rates)
        years = self.years.reshape(-1, 1, 1, 1)
        before = np.where(listed & (years <= date), years, -np.inf).argmax(axis=0)[None]
        after = np.where(listed & (years >= date), years, np.inf).argmin(axis=0)[None]
        before = np.where((listed & (years <= date)).any(axis=0), before, after)
        after = np.where((listed & (years >= date)).any(axis=0), after, before)
        first, last = (np.take_along_axis(self.rates, each, 0)[0] for each in (before, after))
        gone = safe_divide(date - self.years[before[0]], self.years[after[0]] - self.years[before[0]])
        return np.asarray(first + gone * (last - first))

    @property
    def coverage(self) -> Floats:
        """(sex, age group, zone): how much of each group has a rate, from 0 to 1."""
        return np.asarray(self.parts.T @ ~np.isnan(self.rates).all(axis=0)).round(9)

    def by_age(self, date: float) -> Floats:
        """(sex, age group, zone), level within each band, and 0 outside them."""
        return np.asarray(self.parts.T @ np.nan_to_num(self.at(date)))

    def in_place_of(self, own: Floats, people: Floats, date: float) -> Floats:
        """The `own` rates (sex, age group, zone), scaled within each listed band to its rate."""
        given = self.at(date)
        weights = people + 1e-9
        band_means = safe_divide(self.parts @ (own * weights), self.parts @ weights)
        listed = ~np.isnan(given)
        factors = np.where(listed, safe_divide(np.nan_to_num(given), band_means), 1.0)
        level = np.where(listed & (band_means == 0), given, 0.0)
        return np.asarray(np.maximum(own * (1 + self.parts.T @ (factors - 1)) + self.parts.T @ level, 0))

    def shared_out(self, own: Floats, likely: Floats, date: float) -> Floats:
        """For a table of counts, in place of the `own` ones (sex, age group, zone).

        A row's people are shared over the sexes, ages and zones that it covers as the own counts are. Where there are
        none of those, they are shared as `likely` is.
        """
        given = np.nan_to_num(self.at(date))
        summed = tuple(axis for axis in (0, 2) if given.shape[axis] == 1)
        own_sums, likely_sums = ((self.parts @ each).sum(axis=summed, keepdims=True) for each in (own, likely))
        shared = own * (self.parts.T @ safe_divide(given, own_sums))
        shared += likely * (self.parts.T @ safe_divide(given * (own_sums == 0), likely_sums))
        return np.asarray(shared + own * (1 - self.coverage))


@dataclass(frozen=True, repr=False, eq=False)
class AgeRanges:
    """The exact ages at which each of a table's bands starts and ends. An open one ends at infinity."""

    starts: Floats
    ends: Floats

    def parts(self, base: People) -> Floats:
        width = base.age_width
        starts = self.starts[:, None]
        ends = self.ends[:, None]
        parts = np.maximum(np.minimum(ends, base.ages + width) - np.maximum(starts, base.ages), 0) / width
        # The open group thins out with age. A trace is left at every age, so that no count is lost.
        shares = open_group_shares(base.population.sum(axis=(0, 2))[:, None], width)[:, 0]
        ages = base.ages[-1] + np.arange(len(shares))
        parts[:, -1] = ((starts <= ages) & (ages < ends)) @ shares + 1e-15 * (self.ends > base.ages[-1])
        return np.asarray(parts)


def _ends(
    has_every_age: bool, starts: Integers, last_ages: Mapping[int, float], base: People, has_ages: bool
) -> Floats:
    """A label such as 18-24 says where its band ends. A plain age runs to the next.

    But unless it `has_every_age`, a table whose bands are no wider than the study's groups may list only some of them.
    Its bands are then that wide at most, and the last is open only if it is of old people.
    """
    width = base.age_width
    ends = np.append(starts[1:], np.inf)
    gaps = np.diff(starts)[starts[:-1] > 0]
    if not has_every_age and has_ages and (len(starts) == 1 or (len(gaps) and gaps.min() <= width)):
        ends = np.minimum(ends, starts + width)
        if len(starts) > 1 and starts[-1] >= _OPEN_FROM:
            ends[-1] = np.inf
    for band, first in enumerate(starts.tolist()):
        if first in last_ages:
            ends[band] = min(last_ages[first] + 1, np.append(starts, np.inf)[band + 1])
    if ends[-1] > base.ages[-1]:
        ends[-1] = np.inf
    return np.asarray(ends, np.float64)


def tabulated(
    table: Table, base: People, zone: Integers | None, by_sex: bool, has_every_age: bool
) -> tuple[Integers, Floats, AgeRanges]:
    """A table's years, its rates as a `RateTable` has them, and its ages. `zone` has the position of each row's."""
    rows = table.rows
    nothing = np.zeros(len(rows), np.int64)
    years, year = np.unique(rows.get("year", nothing), return_inverse=True)
    starts, band = np.unique(rows.get("age", nothing), return_inverse=True)
    sex = (rows.sex == "M").to_numpy(np.int64) if by_sex else nothing
    rates = np.full((len(years), 1 + by_sex, len(starts), 1 if zone is None else len(base.zones)), np.nan)
    rates[year, sex, band, nothing if zone is None else zone] = table.numbers("rate")
    ends = _ends(has_every_age, starts, table.last_ages, base, "age" in table)
    return years, rates, AgeRanges(starts.astype(np.float64), ends)


def refuse_gaps(table: Table, rates: Floats, ages: AgeRanges, base: People) -> None:
    """At the ages that it lists, the table must have a rate for everybody."""
    if cell := first_true(np.asarray(np.isnan(rates).all(axis=0))):
        raise InputError(
            f"{table.path} has no rate for zone {base.zones[cell[2]]}, sex {base.sexes[cell[0]]}, age "
            f"{ages.starts[cell[1]]:g}.",
            "Add one, or drop the column zone or sex to give everybody the same.",
        )
