"""The people who were at risk of a table's events."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from migcore._checks import first_true, number, some
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._tables._counts import Counts
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import SpecialPopulation


@dataclass(frozen=True, repr=False, eq=False)
class Residents:
    """A study's population, of whom the `special_population` are at risk of nothing."""

    base: Base
    special_population: Floats

    def exposure(self, counts: Counts, assumptions: list[str], lag: int = 0, note: str = "") -> Floats:
        """The population by which to divide `counts`: that of `lag` years before each of their years."""
        known = self.base.populations
        years = [year - lag if year - lag in known else self.base.year for year in counts.years]
        assumptions.append(
            f"Rates from {counts.table} are its counts for {counts.period} over the population of "
            f"{some(sorted(set(years)), 10)}{note}."
        )
        mean = np.mean([known[year] for year in years], axis=0)
        return np.asarray(np.maximum(mean - self.special_population, 0))


def find_residents(base: Base, special: SpecialPopulation | None, assumptions: list[str]) -> Residents:
    if special is None:
        return Residents(base, np.zeros_like(base.population))
    people = interpolate(special.by_year, base.year)
    if cell := first_true(people > base.population * (1 + 1e-12)):
        sex, age, zone = cell
        raise InputError(
            f"{special.file} has {number(people[cell])} people in zone {base.zones[zone]}, sex {base.sexes[sex]}, "
            f"age {base.ages[age]}, where population has {number(base.population[cell])}."
        )
    assumptions.append(
        f"{people.sum():,.0f} people are a special population, who do not age. All the births, deaths and "
        "migrants in the tables are taken to be the others'."
    )
    return Residents(base, people)


def interpolate(by_year: Mapping[int, Floats], date: float) -> Floats:
    """On a straight line between the years that have an array, and level outside them."""
    years = sorted(by_year)
    position, part = divmod(float(np.interp(date, years, range(len(years)))), 1)
    before = by_year[years[int(position)]]
    if not part:
        return before
    return before * (1 - part) + by_year[years[int(position) + 1]] * part
