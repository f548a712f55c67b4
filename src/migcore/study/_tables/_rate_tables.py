"""Tables of rates by age: headship, and those that a scenario gives in place of the study's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from migcore._arrays.checks import first_true, per, some
from migcore.cohorts._single_years import open_group_shares
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._tables._population import Base

_OPEN_FROM = 65  # A table of several ages that ends at this one or later ends with an open group.
_YOUNGEST_MOTHER = 15
_END_OF_CHILDBEARING = 50
_BOYS_PER_GIRL = 0.9, 1.3  # Fertility by sex that is outside this cannot be by the child's.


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
        gone = per(date - self.years[before[0]], self.years[after[0]] - self.years[before[0]])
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
        band_means = per(self.parts @ (own * weights), self.parts @ weights)
        listed = ~np.isnan(given)
        factors = np.where(listed, per(np.nan_to_num(given), band_means), 1.0)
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
        shared = own * (self.parts.T @ per(given, own_sums))
        shared += likely * (self.parts.T @ per(given * (own_sums == 0), likely_sums))
        return np.asarray(shared + own * (1 - self.coverage))


def rate_table(name: str, table: Table, base: Base, assumptions: Assumptions) -> RateTable:
    """`name` is headship, or a scenario's name for a rate."""
    rows = table.rows
    by_sex = "sex" in table and (len(base.sexes) == 2 or name == "fertility")
    if "sex" in table and not by_sex and rows.sex.nunique() > 1:
        raise InputError(f"{table.path} is by sex, and the study has no sexes.")
    nothing = np.zeros(len(rows), np.int64)
    years, year = np.unique(rows.get("year", nothing), return_inverse=True)
    starts, band = np.unique(rows.get("age", nothing), return_inverse=True)
    sex = (rows.sex == "M").to_numpy(np.int64) if by_sex else nothing
    zone = base.positions(table, "zone") if "zone" in table else nothing
    rates = np.full((len(years), 1 + by_sex, len(starts), len(base.zones) if "zone" in table else 1), np.nan)
    rates[year, sex, band, zone] = table.numbers("rate")
    if name == "headship" and (cell := first_true(np.isnan(rates).all(axis=0))):
        raise InputError(
            f"{table.path} has no rate for zone {base.zones[cell[2]]}, sex {base.sexes[cell[0]]}, age "
            f"{starts[cell[1]]}.",
            "Add one, or drop the column zone or sex to give everybody the same.",
        )

    edges = _Bands(starts.astype(np.float64), _ends(name, starts, table.last_ages, base, "age" in table))
    sex_ratio = None
    if name == "fertility":
        rates, sex_ratio = _for_both_sexes_of_child(table.path, rates)
        rates, edges = _as_whole_schedule(rates, edges)
    if name == "mortality":
        rates, edges = _merged_by_life_table(rates, edges, base)
    found = RateTable(table.path, years, rates, edges.parts(base), sex_ratio)
    if name != "headship":
        _describe(name, found, edges, base, assumptions)
    return found


@dataclass(frozen=True, repr=False, eq=False)
class _Bands:
    """The exact ages at which each of a table's bands starts and ends. An open one ends at infinity."""

    starts: Floats
    ends: Floats

    def parts(self, base: Base) -> Floats:
        width = base.age_width
        starts = self.starts[:, None]
        ends = self.ends[:, None]
        parts = np.maximum(np.minimum(ends, base.ages + width) - np.maximum(starts, base.ages), 0) / width
        # The open group thins out with age. A trace is left at every age, so that no count is lost.
        shares = open_group_shares(base.population.sum(axis=(0, 2))[:, None], width)[:, 0]
        ages = base.ages[-1] + np.arange(len(shares))
        parts[:, -1] = ((starts <= ages) & (ages < ends)) @ shares + 1e-15 * (self.ends > base.ages[-1])
        return np.asarray(parts)


def _ends(name: str, starts: Integers, last_ages: Mapping[int, float], base: Base, has_ages: bool) -> Floats:
    """A label such as 18-24 says where its band ends. A plain age runs to the next.

    But a table whose bands are no wider than the study's groups may list only some of them. Its bands are then that
    wide at most, and the last is open only if it is of old people.
    """
    width = base.age_width
    ends = np.append(starts[1:], np.inf)
    gaps = np.diff(starts)[starts[:-1] > 0]
    if name != "headship" and has_ages and (len(starts) == 1 or (len(gaps) and gaps.min() <= width)):
        ends = np.minimum(ends, starts + width)
        if len(starts) > 1 and starts[-1] >= _OPEN_FROM:
            ends[-1] = np.inf
    for band, first in enumerate(starts.tolist()):
        if first in last_ages:
            ends[band] = min(last_ages[first] + 1, np.append(starts, np.inf)[band + 1])
    if ends[-1] > base.ages[-1]:
        ends[-1] = np.inf
    return np.asarray(ends, np.float64)


def _for_both_sexes_of_child(path: Path, rates: Floats) -> tuple[Floats, float | None]:
    """Fertility with one sex, and the boys for each girl if it was by the child's. Women's alone is by the mother's."""
    if rates.shape[1] == 1 or not np.nansum(rates[:, 1]):
        if rates.shape[1] == 2 and np.isnan(rates[:, 0]).all():
            raise InputError(f"{path} has only the sex M.", "Fertility is of women.")
        return rates[:, :1], None
    girls, boys = np.nansum(rates, axis=(0, 2, 3))
    is_paired = np.array_equal(*np.isnan(rates).swapaxes(0, 1))
    if not (is_paired and _BOYS_PER_GIRL[0] * girls <= boys <= _BOYS_PER_GIRL[1] * girls):
        raise InputError(
            f"{path} has rates for both sexes, which cannot be those of women's daughters and sons.",
            "If the sex is the parent's, keep women's alone. If it is the child's, give both at every age.",
        )
    return rates.sum(axis=1, keepdims=True), float(boys / girls)


def _as_whole_schedule(rates: Floats, bands: _Bands) -> tuple[Floats, _Bands]:
    """Fertility's first and last bands are not as wide as their labels, and a whole schedule has no births outside it.

    Agencies divide births at "under 20" by the women of 15-19, and those at "40 and over" by the women of 40-44.
    """
    starts = bands.starts.copy()
    ends = bands.ends.copy()
    if starts[0] < 10 and ends[0] > _YOUNGEST_MOTHER:
        starts[0] = _YOUNGEST_MOTHER
    if np.isinf(ends[-1]):
        width_before = starts[-1] - starts[-2] if len(starts) > 1 else np.inf
        is_narrow = starts[-1] >= 40 and width_before <= 5
        ends[-1] = starts[-1] + width_before if is_narrow else max(_END_OF_CHILDBEARING, starts[-1] + 1)
    if starts[0] > 20 or ends[-1] < 45:
        return rates, _Bands(starts, ends)
    none = np.where(np.isnan(rates).all(axis=2, keepdims=True), np.nan, 0.0)
    whole = _Bands(np.r_[0, starts, ends[-1]], np.r_[starts[0], ends, np.inf])
    return np.concatenate([none, rates, none], axis=2), whole


def _merged_by_life_table(rates: Floats, bands: _Bands, base: Base) -> tuple[Floats, _Bands]:
    """Death rates, with the bands that lie within one of the study's groups made one.

    The merged rate is the deaths over the person-years of the table's own life table. For the open group that is one
    over the life expectancy at its first age.
    """
    starts = bands.starts
    ends = bands.ends
    open_age = base.ages[-1]
    for band in np.flatnonzero((starts < open_age) & (open_age < ends))[: len(starts) * (starts[-1] > open_age)]:
        starts, ends = np.insert(starts, band + 1, open_age), np.insert(ends, band, open_age)
        rates = np.insert(rates, band, rates[:, :, band], axis=2)

    group = np.searchsorted(base.ages, starts, "right") - 1
    is_within = ends <= np.append(base.ages[1:], np.inf)[group]
    joins = is_within[1:] & is_within[:-1] & (np.diff(group) == 0) & (starts[1:] == ends[:-1])
    runs = np.split(np.arange(len(starts)), np.flatnonzero(~joins) + 1)
    merged = [_life_table_rate(rates[:, :, run], (ends - starts)[run]) for run in runs]
    return np.stack(merged, axis=2), _Bands(starts[[run[0] for run in runs]], ends[[run[-1] for run in runs]])


def _life_table_rate(rates: Floats, widths: Floats) -> Floats:
    """(year, sex, zone), of consecutive bands (year, sex, band, zone). The force of mortality is level within each."""
    if len(widths) == 1:
        return rates[:, :, 0]
    known = np.nan_to_num(rates)
    if np.isinf(widths[-1]):  # By chance, a small country's table may have no deaths at its last age.
        known[:, :, -1] = np.where(known[:, :, -1] > 0, known[:, :, -1], known.max(axis=2))
    hazards = known * np.minimum(widths, 1e6)[:, None]
    survivors = np.exp(hazards - hazards.cumsum(axis=2))
    years_each = np.where(known > 0, per(-np.expm1(-hazards), known), np.minimum(widths, 1e6)[:, None])
    person_years = survivors * years_each * ~np.isnan(rates)
    merged = per((person_years * known).sum(axis=2), person_years.sum(axis=2))
    return np.where(np.isnan(rates).all(axis=2), np.nan, merged)


def _describe(name: str, table: RateTable, bands: _Bands, base: Base, assumptions: Assumptions) -> None:
    file = table.path.name
    coverage = np.broadcast_to(table.coverage, (table.rates.shape[1], *base.population.shape[1:]))
    is_listed = coverage.any(axis=(0, 1))
    has_sex = coverage.any(axis=(1, 2))
    gaps = {
        "the zones": base.zones[~is_listed],
        "the sex": np.array(base.sexes)[: len(coverage)][~has_sex],
        "the ages": base.ages[(coverage[has_sex][:, :, is_listed] < 1).any(axis=(0, 2))],
    }
    if left := [f"{what} {some(labels, 5)}" for what, labels in gaps.items() if len(labels)]:
        assumptions.add("rate_file_gaps", file=file, gaps=" and ".join(left))
    if name != "fertility" and np.isinf(bands.ends[-1]) and 0 < bands.starts[-1] < base.ages[-1]:
        assumptions.add("rate_file_open", file=file, age=int(bands.starts[-1]))
    if table.sex_ratio:
        assumptions.add("rate_file_by_child", file=file, ratio=table.sex_ratio)
