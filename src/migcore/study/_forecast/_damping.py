"""Drawing each zone's total, and not its ages, part of the way toward a cautious one.

Booms pass, so a zone that has been gaining is drawn toward a constant share of each of the area's ages. Decline lasts,
so that would prop up a zone that is emptying. Such a zone is drawn toward its own long trend instead.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.study._forecast._past import of_area

# These were tuned on the panels in docs/methods/forecast.md.
_TREND_YEARS = 15
_YEARS_TO_BELIEVE = 7  # A trend over fewer years counts in proportion.


def at_constant_shares(population: Floats, start: Floats) -> Floats:
    """The area's `population`, with each zone keeping the share of each sex and age that it had at the `start`."""
    sizes = start.sum(axis=(0, 1))
    return np.asarray(safe_divide(start, of_area(start), safe_divide(sizes, sizes.sum())) * of_area(population))


@dataclass(frozen=True, repr=False, eq=False)
class LongTrend:
    """The people at the `start` of a forecast, and each zone's total so many `years` `earlier`."""

    start: Floats
    earlier: Floats
    years: int

    @classmethod
    def of(cls, populations: Mapping[int, Floats], year: int) -> "LongTrend":
        first = min((each for each in populations if each < year), key=lambda each: abs(year - _TREND_YEARS - each))
        return cls(populations[year], populations[first].sum(axis=(0, 1)), year - first)

    def damped_totals(self, population: Floats, years_ahead: int, damping: float | Floats) -> Floats:
        """Each zone's damped total (..., zone), for each `damping`.

        It is the weighted geometric mean ``own ** (1 - damping) * cautious ** damping``. The cautious total is the
        lower of that at constant shares and that on the zone's long trend. The zones are then scaled to the total of
        the undamped `population`.
        """
        own = population.sum(axis=(0, 1))
        constant = at_constant_shares(population, self.start).sum(axis=(0, 1))
        trend = self._totals(years_ahead)
        trend *= safe_divide(own.sum(), trend.sum())
        belief = min(self.years / _YEARS_TO_BELIEVE, 1)
        # One is added to each, so that an empty zone has a logarithm.
        cautious = np.log1p(constant) + belief * np.minimum(np.log1p(trend) - np.log1p(constant), 0)
        totals = np.expm1(np.log1p(own) + np.multiply.outer(damping, cautious - np.log1p(own))) * (own > 0)
        return np.asarray(totals * safe_divide(own.sum(), totals.sum(axis=-1, keepdims=True)))

    def _totals(self, years_ahead: int) -> Floats:
        """Each zone's total on its long trend: linear if it grew, and exponential if it shrank, so that it stays
        positive.
        """
        latest = self.start.sum(axis=(0, 1))
        periods = years_ahead / self.years
        shrinking = latest * np.minimum(safe_divide(latest, self.earlier), 1) ** periods
        return np.asarray(np.where(latest < self.earlier, shrinking, latest + (latest - self.earlier) * periods))


def scaled_to(population: Floats, totals: Floats) -> Floats:
    """Scale the `population` of each zone to its total, keeping its distribution by age and sex."""
    return np.asarray(population * safe_divide(totals, population.sum(axis=(0, 1))))
