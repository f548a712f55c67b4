"""Pooling a table's latest years, whose age groups may differ."""

import numpy as np
import pandas as pd

from migcore._arrays.checks import safe_divide, some
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._tables._folder import latest_year

_COUNTED = ("births", "deaths", "flow", "immigrants", "emigrants", "internal_out", "internal_in", "transitions")
_FEWEST_EXPECTED = 5  # Ages with no row are empty groups, unless other years lead one to expect so many there.
_NATIONAL_WEIGHT = 10  # As many events: how far a zone's ages are drawn toward the nation's.
_ROUNDS = 50


def pooled_years(table: Table, base_year: int, average_years: int, assumptions: Assumptions) -> Table:
    """The rows of a table's latest years, each with its part of one year's counts, on the same age groups."""
    last = latest_year(table, base_year)
    rows = table.rows[table.rows.year.between(last - average_years + 1, last)]
    columns = [column for column in _COUNTED if column in table]
    years = rows.year.nunique()
    if years > 1 and "age" in table:
        ages = np.unique(rows.age)
        groups = _groups_by_year(rows, columns, ages)
        coarser = [year for year, group in groups.items() if len(set(group)) < len(ages)]
        if coarser:
            assumptions.add("pooled_years_split", file=table.path.name, years=some(coarser, 5))
            rows = _on_common_ages(rows, columns, ages, groups)
    return table.with_rows(rows.assign(**{column: rows[column] / years for column in columns}))


def _groups_by_year(rows: pd.DataFrame, columns: list[str], ages: Integers) -> dict[int, Integers]:
    """For each year, the first age of the group that holds each of `ages`."""
    totals = rows.groupby(["year", "age"])[columns].sum().sum(axis=1).unstack().reindex(columns=ages)
    # The least that any year has, since a wide group of one may start at the same age as a narrow one of another.
    least_share = totals.div(totals.sum(axis=1), axis=0).min().fillna(0.0).to_numpy()
    groups = {}
    for year, counted in totals.iterrows():
        listed = counted.notna().to_numpy()
        after = listed.cumsum()  # The same throughout each run of ages with no row.
        expected = np.bincount(after, least_share * counted.sum() * ~listed)[after]
        starts = listed | (after == 0) | (expected < _FEWEST_EXPECTED)
        groups[int(year)] = np.maximum.accumulate(np.where(starts, ages, ages[0]))
    return groups


def _on_common_ages(
    rows: pd.DataFrame, columns: list[str], ages: Integers, groups: dict[int, Integers]
) -> pd.DataFrame:
    """Each row becomes one for each of `ages` that its group holds. The rows keep their labels, for messages."""
    keys = [key for key in ("subgroup", "sex", "zone", "origin") if key in rows]
    place = rows.groupby(keys).ngroup().to_numpy()
    year = pd.Index(list(groups)).get_indexer(rows.year)
    age = np.searchsorted(ages, rows.age)
    holds = np.array([group == ages[:, None] for group in groups.values()])  # (year, group, age)
    row, part = np.nonzero(holds[year, age])

    split = rows.iloc[row].assign(age=ages[part])
    for column in columns:
        counts = np.zeros((len(groups), place.max() + 1, len(ages)))
        np.add.at(counts, (year, place, age), rows[column].fillna(0.0).to_numpy())
        widths = np.diff(ages, append=2 * ages[-1] - ages[-2])
        national = _age_profile(counts.sum(axis=1, keepdims=True), holds, 1e-6 * widths[None] / widths.sum())
        profile = _age_profile(counts, holds, _NATIONAL_WEIGHT * national / national.sum())
        group_totals = profile @ holds.transpose(0, 2, 1)
        share = profile[place[row], part] / group_totals[year[row], place[row], age[row]]
        split[column] = split[column].to_numpy() * share
    return split


def _age_profile(counts: Floats, holds: Floats, prior: Floats) -> Floats:
    """(place, age): the counts of all years together, from `counts` (year, place, group), by the EM algorithm."""
    profile = np.broadcast_to(prior, counts.shape[1:])
    for _ in range(_ROUNDS):
        group_totals = profile @ holds.transpose(0, 2, 1)
        profile = prior + profile * (safe_divide(counts, group_totals) @ holds).sum(axis=0)
    return np.asarray(profile)
