"""Households, and the housing plans that lead a projection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide, some
from migcore.cohorts._engine.classes import by_subgroup, in_classes, shared_out
from migcore.errors import InputError
from migcore.kernels.options import Flags, Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import RateChange
from migcore.study._rates._ages import migration_schedule
from migcore.study._rates._exposure import interpolate
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import Dwellings, SpecialTable


@dataclass(frozen=True, repr=False, eq=False)
class Households:
    """Headship rates, for everybody or for each subgroup. They do not apply to a `special` population."""

    base: Base
    headship: Sequence[RateTable]
    special: SpecialTable | None

    def rates(self, year: float) -> Floats:
        """(class, age, zone), in which the zone may be shared."""
        by_age = [each.by_age(year) for each in self.headship] * (self.base.subgroup_count // len(self.headship))
        return in_classes(by_age, len(self.base.sexes))

    def of_special(self, year: float) -> Floats | float:
        """(zone): the households that they would form."""
        if self.special is None:
            return 0.0
        return np.asarray((interpolate(self.special.by_class, year) * self.rates(year)).sum(axis=(0, 1)))

    def heads(self, population: Floats, year: float) -> Floats:
        """(subgroup, zone), from everybody (class, age, zone). Without subgroups there is one."""
        in_households = population - (interpolate(self.special.by_class, year) if self.special else 0.0)
        return np.asarray(
            np.maximum(by_subgroup(in_households * self.rates(year), self.base.subgroup_count).sum(axis=(1, 2)), 0)
        )

    def count(self, population: Floats, year: float) -> Floats:
        """(zone)."""
        return np.asarray(self.heads(population, year).sum(axis=0))


@dataclass(frozen=True, repr=False, eq=False)
class Housing:
    """A plan as targets. `totals` (year, zone) are for everybody's households, as if special people formed them too.

    They are NaN for a zone that has no plan, or whose plan is over. `occupancy` (year, zone) is the households per
    dwelling, which is 1 with no plan. `newcomers` (sex, age, zone) is the share of a zone's migrants in each sex and
    age.
    """

    households: Households
    is_planned: Flags
    totals: Floats
    occupancy: Floats
    newcomers: Floats

    def weights(self, year: int) -> Floats:
        """(sex, age, zone): what a person counts for. In a zone with no plan, any target is of people."""
        return np.where(self.is_planned, self.households.rates(year), 1.0)


def planned_housing(
    dwellings: Dwellings,
    occupancy: RateChange,
    households: Households,
    rates: Rates | GivenRates,
    years: Integers,
    assumptions: Assumptions,
) -> Housing:
    base = rates.base
    at_start = households.count(base.by_class, base.year)
    zones = dwellings.zones
    planned = np.full((len(years), len(base.zones)), np.nan)
    occupancies = np.ones_like(planned)
    standing = np.zeros(2)
    for zone in np.unique(zones):
        order = np.argsort(dwellings.years[zones == zone])
        listed = dwellings.years[zones == zone][order]
        counts = dwellings.counts[zones == zone][order]
        first = np.interp(base.year, listed, counts)
        if listed[0] > base.year or not first:
            raise InputError(
                f"{dwellings.path} has no dwellings for zone {base.zones[zone]} in the base year, {base.year}.",
                "Add them. The table is of all the dwellings that stand, and not of new ones.",
            )
        standing += first, counts[-1]
        per_dwelling = np.full(len(years), at_start[zone] / first)
        if occupancy.total:
            per_dwelling = occupancy.total.at(years, base.year, per_dwelling[0])
        elif occupancy.factor:
            per_dwelling = per_dwelling * occupancy.factor.at(years, base.year, 1.0)
        occupancies[:, zone] = per_dwelling
        planned[:, zone] = np.where(years <= listed[-1], np.interp(years, listed, counts) * per_dwelling, np.nan)

    is_listed = np.isin(np.arange(len(base.zones)), zones)
    kept = "as the scenario says" if occupancy.total or occupancy.factor else "as in the base year"
    assumptions.add(
        "housing",
        file=dwellings.path.name,
        zones=some(base.zones[is_listed], 5),
        first=standing[0],
        base_year=base.year,
        last=standing[1],
        year=dwellings.years.max(),
        kept=kept,
    )
    if (is_over := is_listed & np.isnan(planned[0])).any():
        what = f"The housing plan for {some(base.zones[is_over], 5)}"
        assumptions.add("no_effect", what=what, reason="it has no year after the base year")

    planned += np.array([households.of_special(year) * np.ones(len(base.zones)) for year in years])
    return Housing(households, ~np.isnan(planned[0]), planned, occupancies, newcomer_shares(rates))


def newcomer_shares(rates: Rates | GivenRates) -> Floats:
    """(class, age, zone): the share of those who come to a zone. If nobody does, they follow a model schedule."""
    base = rates.base
    schedule = migration_schedule(base.ages.astype(np.float64))[:, None] * base.population.sum(axis=2, keepdims=True)
    newcomers = rates.step.arrivals + rates.step.immigrants.at_end + 1e-12 * schedule
    return shared_out(safe_divide(newcomers, newcomers.sum(axis=(0, 1))), base.by_class)
