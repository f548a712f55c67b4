"""Finding breaks in a series of populations, such as a census's rebasing or a change of boundary, and splicing them.

An interval's *departure* is a zone's log growth in it, less the median growth of the four nearest intervals. A break is
an interval whose departures are several times those of the others: in the whole area, in their spread across zones, or
in one zone alone. It takes four dates to tell. The years before a break are multiplied by the exponential of its
departure, so that the jump is not taken for migration.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.kernels.options import Flags, Floats
from migcore.study._assumptions import Assumptions
from migcore.study._forecast._past import of_area
from migcore.study._tables._zoning import Zoning

_NEIGHBOURS = 4


class _Threshold(NamedTuple):
    """A break must be so many `times` the usual departure, and `at_least` so large a part of the people in a year."""

    times: float
    at_least: float


_MANY_ZONES = _Threshold(times=3.0, at_least=0.005)
_WHOLE_AREA = _Threshold(times=6.0, at_least=0.01)
_ONE_ZONE = _Threshold(times=10.0, at_least=0.04)
_FEWEST_ZONES = 5  # To judge how their departures are spread.
_CHANCE = 0.25  # The variance of a year's change by chance alone, for each person.


@dataclass(frozen=True, repr=False, eq=False)
class Spliced:
    """The `populations` on the basis of the last, and the years in which a break of the whole series was found."""

    populations: Mapping[int, Floats]
    breaks: tuple[int, ...]


def splice(
    populations: Mapping[int, Floats], net_migration: Mapping[int, float], zoning: Zoning, assumptions: Assumptions
) -> Spliced:
    """Put every year's population on the basis of the last.

    A jump in the area's total is no break if its `net_migration` in those years, where that is known, explains it.
    """
    populations = _without_gaps(populations, zoning, assumptions)
    years = np.array(sorted(populations))
    if len(years) < 4:
        return Spliced(populations, ())
    totals = np.array([populations[year].sum(axis=(0, 1)) for year in years.tolist()]) + 0.5
    series = _Series(years, totals)

    broken = np.zeros(len(years) - 1, bool)
    while (~broken).sum() >= 3 and (found := series.next_break(broken, net_migration)) is not None:
        broken[found] = True
    departures = series.departures(broken)
    jumps = np.where(broken[:, None] | series.odd_zones(broken), departures, 0.0)

    for index in np.flatnonzero(jumps.any(axis=1)):
        when = f"between {years[index]} and {years[index + 1]}"
        if broken[index]:
            whole = np.average(jumps[index], weights=totals[index + 1])
            most = np.abs(jumps[index]).max()
            what = f"The series breaks {when}, by {whole:+.1%} in all and by up to {most:.1%} in a zone"
            assumptions.add("break", what=what)
        else:
            assumptions.add("jump", when=when, zones=some(zoning.zones[jumps[index] != 0], 5))
    factors = np.exp(np.cumsum(jumps[::-1], axis=0)[::-1])
    spliced = {year: populations[year] * factor for year, factor in zip(years.tolist(), factors, strict=False)}
    return Spliced({**populations, **spliced}, tuple(years[1:][broken].tolist()))


def _without_gaps(populations: Mapping[int, Floats], zoning: Zoning, assumptions: Assumptions) -> dict[int, Floats]:
    """A zone with nobody in it was most likely not listed, or did not yet exist, and no factor can splice that.

    Such a year takes the zone's next, changed as each age of the other zones changed. A zone that is empty in the last
    year is left out of them all.
    """
    *earlier, last = sorted(populations)
    filled = {last: populations[last]}
    later = populations[last]
    is_peopled = later.any(axis=(0, 1))
    was_filled = np.zeros_like(is_peopled)
    for year in reversed(earlier):
        people = populations[year] * is_peopled
        is_listed = people.any(axis=(0, 1))
        change = safe_divide(of_area(people), of_area(later * is_listed), 1.0)
        later = filled[year] = np.where(is_listed, people, later * change)
        was_filled |= is_peopled & ~is_listed
    if was_filled.any():
        assumptions.add("empty_past", zones=zoning.listing(was_filled))
    return dict(sorted(filled.items()))


class _Series:
    """Zones' `totals` (year, zone), and their yearly `growth` in each interval."""

    def __init__(self, years: Floats, totals: Floats) -> None:
        self.years = years
        self.totals = totals
        self.gaps = np.diff(years)
        self.growth = np.diff(np.log(totals), axis=0) / self.gaps[:, None]

    def departures(self, broken: Flags) -> Floats:
        """(interval, zone): the change in logarithms beyond that of the nearest other intervals that are sound."""
        middles = self.years[1:] - self.gaps / 2
        sound = np.flatnonzero(~broken)
        departures = np.empty_like(self.growth)
        for index, middle in enumerate(middles):
            others = sound[sound != index]
            nearest = others[np.argsort(np.abs(middles[others] - middle), kind="stable")[:_NEIGHBOURS]]
            departures[index] = (self.growth[index] - np.median(self.growth[nearest], axis=0)) * self.gaps[index]
        return departures

    def next_break(self, broken: Flags, net_migration: Mapping[int, float]) -> int | None:
        """The interval that is most surely a break, of the whole area or of many zones, or None.

        The two most suspect intervals are each set aside in turn, so that a break does not distort the growth that it
        is measured against. Its strength is its departure over the threshold, and it is a break if that is over 1.
        """
        overall, scatter = self._summary(self.departures(broken))
        strengths = {}
        for index in {int(np.argmax(each * ~broken)) for each in (np.abs(overall), scatter)}:
            without = broken | (np.arange(len(broken)) == index)
            overall_now, scatter_now = self._summary(self.departures(without))
            unexplained = overall_now[index] - self._by_migration(index, net_migration) / self.gaps[index]
            jump = min(abs(overall_now[index]), abs(unexplained))
            strengths[index] = jump / max(
                _WHOLE_AREA.times * np.median(np.abs(overall_now[~without])), _WHOLE_AREA.at_least
            )
            if self.totals.shape[1] >= _FEWEST_ZONES:
                margin = _MANY_ZONES.times * (1 + _FEWEST_ZONES / self.totals.shape[1])
                least = max(margin * np.median(scatter_now[~without]), _MANY_ZONES.at_least)
                strengths[index] = max(strengths[index], scatter_now[index] / least)
        if 0 in strengths:  # A boom that was ending looks like a break, and the oldest years matter least.
            strengths[0] /= 2
        strongest = max(strengths, key=lambda index: strengths[index])
        return strongest if strengths[strongest] > 1 and not broken[strongest] else None

    def odd_zones(self, broken: Flags) -> Flags:
        """Where (interval, zone) one zone jumps alone.

        The usual departure is the median of all, or that of chance if the zone is small: the median size of a normal
        variable is 0.675 standard deviations. Only a zone's largest jump counts, because it distorts the departures of
        the intervals beside it.
        """
        departures = self.departures(broken)
        departures -= np.median(departures, axis=1, keepdims=True)
        sizes = np.abs(departures) / self.gaps[:, None] * ~broken[:, None]
        chance = np.sqrt(_CHANCE / (self.totals[1:] * self.gaps[:, None]))
        usual = np.maximum(np.median(sizes[~broken]), 0.675 * chance)
        return np.asarray(
            (sizes > np.maximum(_ONE_ZONE.times * usual, _ONE_ZONE.at_least)) & (sizes == sizes.max(axis=0))
        )

    def _summary(self, departures: Floats) -> tuple[Floats, Floats]:
        """For a year of each interval: the area's departure, and the mean of how far zones' are from it."""
        weights = np.sqrt(self.totals[-1])
        overall = np.average(departures, axis=1, weights=self.totals[-1])
        apart = np.abs(departures - np.median(departures, axis=1, keepdims=True))
        trimmed = np.minimum(apart, np.quantile(apart, 0.9, axis=1, keepdims=True, method="lower"))
        return overall / self.gaps, np.average(trimmed, axis=1, weights=weights) / self.gaps

    def _by_migration(self, index: int, net_migration: Mapping[int, float]) -> float:
        """The part of the area by which an interval's net migration was beyond the usual."""
        within = range(int(self.years[index]) + 1, int(self.years[index + 1]) + 1)
        if not set(within) < set(net_migration):
            return 0.0
        usual = np.median([net for year, net in net_migration.items() if year not in within])
        return float(sum(net_migration[year] - usual for year in within) / self.totals[index].sum())
