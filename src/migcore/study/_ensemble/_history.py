"""How each of a study's rates has moved, in the years up to its base year."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from migcore.kernels.options import Floats, Integers
from migcore.study._rates._rates import Rates
from migcore.study._tables._history import YearlyTotals


@dataclass(frozen=True, repr=False, eq=False)
class RateHistory:
    """(year, zone): the `events` that were counted, and those `expected` of the people there, up to a constant."""

    years: Integers
    events: Floats
    expected: Floats


def histories(totals: Mapping[str, YearlyTotals], rates: Rates) -> dict[str, RateHistory]:
    """For each rate that the study has. Births and deaths are set against the base year's rates by age."""
    base = rates.base
    death_rates = rates.mortality.by_age
    known = np.array([year for year in base.populations if year <= base.year])

    def births(people: Floats) -> Floats:
        return everybody(people[:1] * rates.fertility.rates)

    def deaths(people: Floats) -> Floats:
        return everybody(people * death_rates)

    def everybody(people: Floats) -> Floats:
        return np.asarray(people.sum(axis=(0, 1)))

    def constant(people: Floats) -> Floats:
        return np.ones(people.shape[-1])

    sources: dict[str, tuple[str, Callable[[Floats], Floats]]] = {
        "fertility": ("births", births),
        "mortality": ("deaths", deaths),
        "immigration": ("immigrants", constant),
        "emigration": ("emigrants", everybody),
        "intensity": ("moves_out", everybody),
        "attractiveness": ("moves_in", constant),
    }
    found = {}
    for rate, (counted, expect) in sources.items():
        if counted in totals:
            years = totals[counted].years
            nearest = known[np.abs(known - years[:, None]).argmin(axis=1)]
            expected = np.array([expect(base.populations[year]) for year in nearest.tolist()])
            found[rate] = RateHistory(years, totals[counted].events, expected)
    return found
