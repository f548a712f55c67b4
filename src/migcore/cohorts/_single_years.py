"""Splitting age groups into single years, and adding those up in bands that may cut the groups.

Closed groups are split by a monotone cubic through the running sum of their counts (Fritsch and Butland 1984, which is
SciPy's PCHIP). Its slope is a smooth density that is never negative, and each group keeps its count. The open group is
split as in a stationary population whose mortality follows Gompertz's law.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers

_SLOPE = 0.11  # The yearly rise in the logarithm of mortality at the oldest ages, as in today's national life tables.
OLDEST = 120
_DEATH_RATES = np.geomspace(1.0, 1e-4, 200)  # At the open age. The one that fits a population is looked up among these.
_BROAD_AGES = 0, 15, 25, 45, 65, 80


def broad_age_starts(ages: Integers) -> Integers:
    """The positions among the groups' first `ages` at which the usual broad bands start, as nearly as they allow."""
    return np.unique(np.searchsorted(ages, _BROAD_AGES).clip(0, len(ages) - 1))


def split_closed_groups(counts: Floats, width: int) -> Floats:
    """(..., single year, zone) from (..., age group, zone). The open group, which is the last, is left out."""
    from scipy.interpolate import PchipInterpolator

    running = np.cumsum(counts, axis=-2) - counts
    edges = np.arange(counts.shape[-2]) * width
    single_years = np.diff(PchipInterpolator(edges, running, axis=-2)(np.arange(edges[-1] + 1)), axis=-2)
    return np.asarray(np.maximum(single_years, 0))  # Rounding can take a count below 0.


def open_group_shares(people: Floats, width: int) -> Floats:
    """(..., single year, zone): the fraction of the open group at each age from its first, up to `OLDEST`.

    The level of mortality is the one that gives the open group its size beside the last closed group.
    """
    open_age = (people.shape[-2] - 1) * width
    sizes, shares = _stationary_tails(width, max(OLDEST - open_age, 1) + 1)
    size = safe_divide(people[..., -1, :], people[..., -2, :] + 1e-9 * people[..., -1, :])
    row, weight = np.divmod(np.interp(size, sizes, np.arange(len(sizes)) * (1 - 1e-12)), 1)
    below = shares[row.astype(np.int64)]
    above = shares[row.astype(np.int64) + 1]
    return np.asarray(np.moveaxis(below + weight[..., None] * (above - below), -1, -2))


@cache
def _stationary_tails(width: int, years: int) -> tuple[Floats, Floats]:
    """For each of `_DEATH_RATES`: the open group's size over the last closed group's, and its shares by single year."""
    years_past_open_age = np.arange(-width, years) + 0.5
    # Under Gompertz's law, the hazard from the open age to x years past it is rate * (exp(slope * x) - 1) / slope.
    survivors = np.exp(-_DEATH_RATES[:, None] * np.expm1(_SLOPE * years_past_open_age) / _SLOPE)
    in_open_group = survivors[:, width:].sum(axis=1)
    return in_open_group / survivors[:, :width].sum(axis=1), survivors[:, width:] / in_open_group[:, None]


@dataclass(frozen=True)
class AgeBands:
    """Bands that start at the ages `starts`, over groups that start at the `ages` given. The last of each is open."""

    starts: tuple[int, ...]
    ages: tuple[int, ...]

    @classmethod
    def of(cls, starts: Sequence[int], ages: Integers) -> "AgeBands":
        bands = cls(tuple(np.asarray(starts).tolist()), tuple(ages.tolist()))
        if not bands.starts or bands.starts[0] != ages[0] or not (np.diff(bands.starts) > 0).all():
            raise InputError(f"bands is {some(starts)}.", f"It must rise from {ages[0]}.")
        can_be_cut = ages.dtype.kind in "iu" and np.array_equal(ages, np.arange(len(ages)) * ages[1])
        if bands.cuts and not can_be_cut:
            raise InputError(f"bands is {some(starts)}.", f"It must keep to the result's own ages: {some(ages)}.")
        if not all(float(age).is_integer() and age <= OLDEST for age in bands.cuts):
            raise InputError(f"bands is {some(starts)}.", f"Each must be a whole age, of {OLDEST} at most.")
        return bands

    @property
    def cuts(self) -> list[int]:
        """The starts that fall inside a group."""
        return [age for age in self.starts if age not in self.ages]

    @property
    def note(self) -> str:
        """What a reader must be told, if any group is cut."""
        return (
            f"The bands cut the age groups at {some(self.cuts)}. Each such group is split along a smooth curve that "
            "keeps its count, so those bands are estimates."
        )

    def sums(self, people: Floats) -> Floats:
        """(..., band, zone) from (..., age group, zone)."""
        if not self.cuts:
            bands = np.split(people, np.searchsorted(self.ages, self.starts[1:]), axis=-2)
            return np.stack([band.sum(axis=-2) for band in bands], axis=-2)
        return self.of_single_years(self.single_years(people)[0])

    def single_years(self, people: Floats) -> tuple[Floats, Integers]:
        """(..., single year, zone), and each year's age group. The open group is split only if a band cuts it."""
        width = self.ages[1]
        oldest = people[..., -1:, :]
        if self.starts[-1] > self.ages[-1]:
            oldest = oldest * open_group_shares(people, width)
        counts = np.concatenate([split_closed_groups(people, width), oldest], axis=-2)
        return counts, np.minimum(np.arange(counts.shape[-2]) // width, len(self.ages) - 1)

    def of_both_sexes(self, people: Floats) -> Floats:
        """(..., band, zone) from (..., sex, age group, zone)."""
        return np.asarray(self.sums(people).sum(axis=-3))

    def of_events(self, events: Floats, people: Floats, newborn_years: int = 0, are_deaths: bool = False) -> Floats:
        """As `sums`, for a component of change. The `people` are those at the end of its step.

        Every zone's events are split as the whole area's are, so that moves in still equal moves out in each band.
        Births are in the first `newborn_years` of age.
        """
        if not self.cuts:
            return self.sums(events)
        width = self.ages[1]
        area = np.abs(events).sum(axis=-1, keepdims=True)
        closed = safe_divide(split_closed_groups(area, width), np.repeat(area[..., :-1, :], width, axis=-2))
        if newborn_years:
            closed[..., :width, 0] = (np.arange(width) < newborn_years) / newborn_years
        oldest = open_group_shares(people.sum(axis=-1, keepdims=True), width)
        if are_deaths:
            oldest = oldest * np.exp(_SLOPE * np.arange(oldest.shape[-2]))[:, None]
        shares = np.concatenate([closed, safe_divide(oldest, oldest.sum(axis=-2, keepdims=True))], axis=-2)
        group_of_age = np.minimum(np.arange(shares.shape[-2]) // width, len(self.ages) - 1)
        return self.of_single_years(events[..., group_of_age, :] * shares)

    def of_single_years(self, counts: Floats) -> Floats:
        return np.add.reduceat(counts, np.array(self.starts, np.int64), axis=-2)
