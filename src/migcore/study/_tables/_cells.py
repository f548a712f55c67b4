"""Summing a table's rows by sex, age group and zone."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._tables._zoning import Zoning


@dataclass(frozen=True, repr=False, eq=False)
class RowPositions:
    """Each row's `index` in an array of `shape` (sex, age group, zone, ...), whose groups start at `ages`.

    The first two axes have length 1 if the table has no sexes or no ages.
    """

    index: tuple[Integers, ...]
    shape: tuple[int, ...]
    ages: Integers | None

    def by_place(self, place: int) -> "RowPositions":
        """With only one of the axes of zones."""
        return RowPositions((*self.index[:2], self.index[2 + place]), self.shape[:3], self.ages)

    def sums(self, values: Floats | None = None) -> Floats:
        """Of `values`, one for each row. Without them, the number of rows in each cell."""
        long_axes = [k for k, length in enumerate(self.shape) if length > 1] or [0]  # Flows seldom have sexes or ages.
        flat = self.index[long_axes[0]]
        for axis in long_axes[1:]:
            flat = flat * self.shape[axis] + self.index[axis]
        sums = np.bincount(flat, values, math.prod(self.shape))
        return read_only(sums.reshape(self.shape).astype(np.float64, copy=False))

    def sums_by(self, groups: Integers, count: int, values: Floats | None = None) -> Floats:
        """As `sums`, with a further axis in front. Each row is in one of so many `groups`."""
        return RowPositions((groups, *self.index), (count, *self.shape), self.ages).sums(values)


def subgroup_positions(table: Table, subgroups: Iterable[str], column: str = "subgroup") -> Integers:
    """Where each row's subgroup is among the study's."""
    known = pd.Index(list(subgroups))
    positions: Integers = known.get_indexer(table.rows[column])
    table.refuse(positions < 0, column, f"population has no such subgroup. It has {some(known) or 'none'}.")
    return positions


def cells_of(table: Table, zoning: Zoning, sexes: Sequence[str], places: Sequence[str] = ("zone",)) -> RowPositions:
    """There is an axis for each of the zone columns `places`."""
    rows = table.rows
    sex = group = np.zeros(len(rows), np.int64)
    by_sex = "sex" in table and len(sexes) == 2
    if by_sex:
        sex = (rows.sex == "M").to_numpy(np.int64)
        if len(sex) and sex.min() == sex.max():
            when = f" in {rows.year.iloc[0]}" if "year" in table else ""
            raise InputError(
                f"{table.path} has only the sex {rows.sex.iloc[0]}{when}.",
                "Add the other, or to project one sex alone, drop the sex column from every table.",
            )
    ages = None
    if "age" in table:
        ages, group = np.unique(rows.age, return_inverse=True)
    zones = [zoning.positions(table, place) for place in places]
    shape = (2 if by_sex else 1, 1 if ages is None else len(ages), *[len(zoning.zones)] * len(places))
    return RowPositions((sex, group, *zones), shape, ages)


def read_only(values: Floats) -> Floats:
    """So that no later stage can change what an earlier one gave it."""
    values.flags.writeable = False
    return values
