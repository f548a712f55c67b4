"""Tables of rates by age: headship, and those that a scenario gives in place of the study's own."""

from pathlib import Path

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.errors import InputError
from migcore.io._rates_by_age import AgeRanges, refuse_gaps, tabulated
from migcore.io._rates_by_age import RateTable as RateTable
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._tables._population import Base

_YOUNGEST_MOTHER = 15
_END_OF_CHILDBEARING = 50
_BOYS_PER_GIRL = 0.9, 1.3  # Fertility by sex that is outside this cannot be by the child's.


def rate_table(name: str, table: Table, base: Base, assumptions: Assumptions) -> RateTable:
    """`name` is headship, or a scenario's name for a rate."""
    rows = table.rows
    by_sex = "sex" in table and (len(base.sexes) == 2 or name == "fertility")
    if "sex" in table and not by_sex and rows.sex.nunique() > 1:
        raise InputError(f"{table.path} is by sex, and the study has no sexes.")
    zone = base.positions(table, "zone") if "zone" in table else None
    years, rates, edges = tabulated(table, base, zone, by_sex, has_every_age=name == "headship")
    if name == "headship":
        refuse_gaps(table, rates, edges, base)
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


def _as_whole_schedule(rates: Floats, bands: AgeRanges) -> tuple[Floats, AgeRanges]:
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
        return rates, AgeRanges(starts, ends)
    none = np.where(np.isnan(rates).all(axis=2, keepdims=True), np.nan, 0.0)
    whole = AgeRanges(np.r_[0, starts, ends[-1]], np.r_[starts[0], ends, np.inf])
    return np.concatenate([none, rates, none], axis=2), whole


def _merged_by_life_table(rates: Floats, bands: AgeRanges, base: Base) -> tuple[Floats, AgeRanges]:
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
    return np.stack(merged, axis=2), AgeRanges(starts[[run[0] for run in runs]], ends[[run[-1] for run in runs]])


def _life_table_rate(rates: Floats, widths: Floats) -> Floats:
    """(year, sex, zone), of consecutive bands (year, sex, band, zone). The force of mortality is level within each."""
    if len(widths) == 1:
        return rates[:, :, 0]
    known = np.nan_to_num(rates)
    if np.isinf(widths[-1]):  # By chance, a small country's table may have no deaths at its last age.
        known[:, :, -1] = np.where(known[:, :, -1] > 0, known[:, :, -1], known.max(axis=2))
    hazards = known * np.minimum(widths, 1e6)[:, None]
    survivors = np.exp(hazards - hazards.cumsum(axis=2))
    years_each = np.where(known > 0, safe_divide(-np.expm1(-hazards), known), np.minimum(widths, 1e6)[:, None])
    person_years = survivors * years_each * ~np.isnan(rates)
    merged = safe_divide((person_years * known).sum(axis=2), person_years.sum(axis=2))
    return np.where(np.isnan(rates).all(axis=2), np.nan, merged)


def _describe(name: str, table: RateTable, bands: AgeRanges, base: Base, assumptions: Assumptions) -> None:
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
