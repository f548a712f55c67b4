"""Tables of rates by age: headship, and those that a scenario gives in place of the study's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from migcore._arrays.checks import first_true, per
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class RateTable:
    """`rates` (year, sex, band, zone) are NaN where they are not listed. A table with no years has one.

    `parts` (band, age group) is how much of each of the study's groups is in each band.
    """

    path: Path
    years: Integers
    rates: Floats
    parts: Floats

    def at(self, date: float) -> Floats:
        """(sex, band, zone). Each cell runs straight between the years that list it, and is level beyond them."""
        listed = ~np.isnan(self.rates)
        years = self.years.reshape(-1, 1, 1, 1)
        before = np.where(listed & (years <= date), years, -np.inf).argmax(axis=0)[None]
        after = np.where(listed & (years >= date), years, np.inf).argmin(axis=0)[None]
        before = np.where((listed & (years <= date)).any(axis=0), before, after)
        after = np.where((listed & (years >= date)).any(axis=0), after, before)
        first, last = (np.take_along_axis(self.rates, each, 0)[0] for each in (before, after))
        gone = per(date - self.years[before[0]], self.years[after[0]] - self.years[before[0]])
        return np.asarray(first + gone * (last - first))

    def by_age(self, date: float) -> Floats:
        """(sex, age group, zone), level within each band, and 0 outside them."""
        return np.asarray(self.parts.T @ np.nan_to_num(self.at(date)))

    def in_place_of(self, own: Floats, people: Floats, date: float) -> Floats:
        """The `own` rates (sex, age group, zone), scaled within each listed band to its rate."""
        given = self.at(date)
        weights = people + 1e-9
        band_means = per(self.parts @ (own * weights), self.parts @ weights)
        listed = ~np.isnan(given)
        factors = np.where(listed, per(np.nan_to_num(given), band_means), 1.0)
        level = np.where(listed & (band_means == 0), given, 0.0)
        return np.asarray(own * (1 + self.parts.T @ (factors - 1)) + self.parts.T @ level)


def rate_table(table: Table, base: Base, end: float = np.inf, is_whole: bool = False) -> RateTable:
    """The last band runs to the age `end`, unless the bands are the study's own groups and may be only some of them.

    If the table `is_whole`, every zone and sex needs every band.
    """
    rows = table.rows
    if "sex" in table and len(base.sexes) == 1 and rows.sex.nunique() > 1:
        raise InputError(f"{table.path} is by sex, and the study has no sexes.")
    years, year = np.unique(rows.year if "year" in table else np.zeros(len(rows), int), return_inverse=True)
    firsts, band = np.unique(rows.age, return_inverse=True)
    by_sex = "sex" in table and len(base.sexes) == 2
    sex = (rows.sex == "M").to_numpy(np.int64) if by_sex else 0
    zone = base.positions(table, "zone") if "zone" in table else 0
    sexes = 2 if by_sex else 1
    zones = len(base.zones) if "zone" in table else 1
    rates = np.full((len(years), sexes, len(firsts), zones), np.nan)
    rates[year, sex, band, zone] = table.numbers("rate")
    rates = np.broadcast_to(rates, (len(years), len(base.sexes), len(firsts), len(base.zones)))
    if is_whole and (cell := first_true(np.isnan(rates).all(axis=0))):
        raise InputError(
            f"{table.path} has no rate for zone {base.zones[cell[2]]}, sex {base.sexes[cell[0]]}, age "
            f"{firsts[cell[1]]}.",
            "Add one, or drop the column zone or sex to give everybody the same.",
        )
    return RateTable(table.path, years, rates, _parts(firsts, table.last_ages, base, end, is_whole))


def _parts(firsts: Integers, last_ages: Mapping[int, float], base: Base, end: float, is_whole: bool) -> Floats:
    width = base.age_width
    ends = np.append(firsts[1:], max(end, firsts[-1] + 1)).astype(np.float64)
    gaps = np.diff(firsts)[firsts[:-1] > 0]
    if not is_whole and (len(firsts) == 1 or (len(gaps) and gaps.min() <= width)):
        ends = np.minimum(ends, firsts + width)
    for band, first in enumerate(firsts.tolist()):
        ends[band] = last_ages.get(first, ends[band] - 1) + 1
    shared_years = np.minimum(ends[:, None], base.ages + width) - np.maximum(firsts[:, None], base.ages)
    return np.asarray(np.maximum(shared_years, 0) / width)
