"""Households, and the housing plans that lead a projection."""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import Change
from migcore.study._rates._exposure import interpolate
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import Dwellings, SpecialPopulation


@dataclass(frozen=True, repr=False, eq=False)
class Households:
    """Headship rates, which apply to everybody but a `special` population."""

    headship: RateTable
    special: SpecialPopulation | None

    def rates(self, year: float) -> Floats:
        return self.headship.by_age(year)

    def of_special(self, year: float) -> Floats | float:
        """(zone): the households that they would form."""
        if self.special is None:
            return 0.0
        return np.asarray((interpolate(self.special.by_year, year) * self.rates(year)).sum(axis=(0, 1)))

    def count(self, population: Floats, year: float) -> Floats:
        """(zone), from everybody (sex, age, zone)."""
        return np.asarray(np.maximum((population * self.rates(year)).sum(axis=(0, 1)) - self.of_special(year), 0))


def planned_households(
    dwellings: Dwellings,
    occupancy: Change,
    households: Households,
    base: Base,
    ends: Integers,
    assumptions: Assumptions,
) -> Floats:
    """(step, zone) at the steps' `ends`, with NaN for a zone that has no plan, or whose plan is over."""
    at_start = households.count(base.population, base.year)
    zones = dwellings.zones
    planned = np.full((len(ends), len(base.zones)), np.nan)
    dates = ends.astype(np.float64)
    for zone in np.unique(zones):
        years = dwellings.years[zones == zone]
        order = np.argsort(years)
        years = years[order]
        counts = dwellings.counts[zones == zone][order]
        first = np.interp(base.year, years, counts)
        if years[0] > base.year or not first:
            raise InputError(
                f"{dwellings.path} has no dwellings for zone {base.zones[zone]} in the base year, {base.year}.",
                "Add them. The table is of all the dwellings that stand, and not of new ones.",
            )
        per_dwelling = np.full(len(dates), at_start[zone] / first)
        if occupancy.total:
            per_dwelling = occupancy.total.at(dates, base.year, per_dwelling[0])
        elif occupancy.factor:
            per_dwelling = per_dwelling * occupancy.factor.at(dates, base.year, 1.0)
        is_planned = dates - base.age_width < years[-1]
        planned[is_planned, zone] = (np.interp(dates, years, counts) * per_dwelling)[is_planned]
    kept = "as the scenario says" if occupancy.total or occupancy.factor else "as in the base year"
    assumptions.add("housing", file=dwellings.path.name, zones=some(base.zones[np.unique(zones)], 5), kept=kept)
    return planned
