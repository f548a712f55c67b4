"""Survival, fertility and international migration, from a study's counts."""

from dataclasses import dataclass

import numpy as np

from migcore._checks import number
from migcore.cohorts.measures import shrink_rates
from migcore.errors import InputError
from migcore.kernels.options import Floats
from migcore.study._rates._ages import (
    cohort_counts,
    cohort_hazards,
    expand_to_ages,
    exposures,
    model_schedule,
    overlap,
    ratio,
)
from migcore.study._rates._exposure import Residents
from migcore.study._tables._counts import Counts, Migrants
from migcore.study._tables._population import Base

_SEX_RATIO = 1.05
_MOTHERS = 15, 50


@dataclass(frozen=True, repr=False, eq=False)
class International:
    """By cohort, over a step. `emigrants_per_year` is on the base population."""

    emigration_hazard: Floats
    immigrants: Floats
    emigrants_per_year: float


def death_rates(deaths: Counts, residents: Residents, shrink: bool, assumptions: list[str]) -> Floats:
    base = residents.base
    population = residents.exposure(deaths, assumptions)
    weights = age_weights(base, deaths, assumptions)
    rates = _rates(base, "deaths", deaths, weights, population, assumptions, shrink).copy()
    oldest, people = rates[:, -1], population[:, -1]
    national = ratio((oldest * people).sum(axis=1, keepdims=True), people.sum(axis=1, keepdims=True))
    if (no_deaths := (oldest == 0) & (national > 0)).any():
        rates[:, -1] = np.where(no_deaths, national, oldest)
        assumptions.append(
            f"The last age group takes the national rate where it has no deaths: {base.listing(no_deaths.any(axis=0))}."
        )
    if not national.all():
        assumptions.append("Nobody dies in the last age group, because deaths has none there.")
    return rates


def fertility(births: Counts, residents: Residents, shrink: bool, assumptions: list[str]) -> tuple[Floats, float]:
    """Births per woman, or per person if the study has no sexes, and boys per girl."""
    base = residents.base
    assert births.ages is not None
    groups = births.ages.copy()
    end = _MOTHERS[1] if groups[-1] < _MOTHERS[1] else groups[-1] + base.age_width
    if groups[0] < 10 and np.append(groups, end)[1] > _MOTHERS[0]:
        groups[0] = _MOTHERS[0]  # A first group such as "under 20".
    weights = overlap(groups, base.ages, end)
    if births.values[:, weights[:, 0] > 0].any():
        raise InputError(
            f"{births.path} has mothers in the first age group of population, 0-{base.age_width - 1}, which cannot "
            "give birth within a step. age must be the mother's, and population needs narrower groups than this."
        )
    women = residents.exposure(births, assumptions)[:1]
    both_sexes = births.with_values(births.values.sum(axis=0)[None])
    rates = _rates(base, "births", both_sexes, weights, women, assumptions, shrink)
    if births.values[:, -1].any():
        assumptions.append(f"Mothers are aged {groups[0]} to {end - 1}, with one rate across each age group of births.")

    if len(base.sexes) == 1:
        assumptions.append("The study has no sexes, so fertility is per person.")
        return rates[0], _SEX_RATIO
    by_sex = births.values.sum(axis=(1, 2))
    observed = len(by_sex) == 2 and by_sex.all()
    sex_ratio = by_sex[1] / by_sex[0] if observed else _SEX_RATIO
    assumptions.append(f"{sex_ratio:.4g} boys are born per girl{', as in births' if observed else ''}.")
    return rates[0], sex_ratio


def international(migrants: Migrants | None, residents: Residents, assumptions: list[str]) -> International:
    base = residents.base
    if migrants is None:
        assumptions.append("There is no international migration: the study has no such table.")
        return International(np.zeros_like(base.population), np.zeros_like(base.population), 0.0)
    exposure = residents.exposure(migrants.departures, assumptions)
    weights = age_weights(base, migrants.departures, assumptions)
    migrants = _share_zone_not_stated(migrants, exposure.sum(axis=(0, 1)), base, assumptions)
    rates = _rates(base, "emigrants", migrants.departures, weights, exposure, assumptions)
    report_excess(base, "emigrants", rates, assumptions)
    at_risk = base.population - residents.special_population
    return International(
        emigration_hazard=cohort_hazards(rates, base.population, base.age_width),
        immigrants=_by_cohort(base, "immigrants", migrants.arrivals, weights, exposure, assumptions),
        emigrants_per_year=float((rates * at_risk).sum()),
    )


def net_migrants(counts: Counts, base: Base, assumptions: list[str]) -> Floats:
    """A step's, by cohort, from a year's."""
    weights = age_weights(base, counts, assumptions)
    return _by_cohort(base, "net migrants", counts, weights, base.population, assumptions)


def _by_cohort(
    base: Base, name: str, counts: Counts, weights: Floats, population: Floats, assumptions: list[str]
) -> Floats:
    """Arrivals are shared out as a rate would be. A trace of the nation places those who come to an empty cell."""
    exposure = population + 1e-9 * (population.sum(axis=2, keepdims=True) + 1) / population.sum()
    return cohort_counts(_rates(base, name, counts, weights, exposure, assumptions) * exposure, base.age_width)


def _share_zone_not_stated(migrants: Migrants, people: Floats, base: Base, assumptions: list[str]) -> Migrants:
    """A zone with more coming and going in a year than live in it is where an agency puts those with no address."""
    arrivals = migrants.arrivals.values.sum(axis=(0, 1))
    departures = migrants.departures.values.sum(axis=(0, 1))
    not_stated = (people > 0) & (arrivals > people) & (departures > people)
    if not_stated.all() or not not_stated.any():
        return migrants
    assumptions.append(
        f"Immigrants and emigrants each outnumber the people of {base.listing(not_stated)}, so their zone is taken "
        "as not stated, and they are shared among the other zones' of their age and sex."
    )
    by_size = people * ~not_stated / people[~not_stated].sum()

    def shared(counts: Counts) -> Counts:
        known = counts.values * ~not_stated
        unknown = counts.values[..., not_stated].sum(axis=-1, keepdims=True)
        return counts.with_values(known + unknown * ratio(known, known.sum(axis=-1, keepdims=True), by_size))

    return Migrants(shared(migrants.arrivals), shared(migrants.departures))


def age_weights(base: Base, counts: Counts, assumptions: list[str]) -> Floats:
    """(group, age): how a table's age groups bear on the population's, noting what that takes for granted."""
    name = counts.table
    if len(counts.values) < len(base.sexes):
        assumptions.append(f"{name} has no sexes, so both have the same rates.")
    if counts.ages is None:
        assumptions.append(f"{name} has no ages, so its rates follow the fundamental Rogers-Castro schedule.")
        return model_schedule(base.ages)
    weights = overlap(counts.ages, base.ages)
    if counts.ages[0] > 0:
        assumptions.append(f"{name} has no row below age {counts.ages[0]}, so the rate there is 0.")
    if ((weights > 0).sum(axis=1) > 1).any():
        widest = int(np.diff(counts.ages, append=counts.ages[-1]).argmax())
        example = f"{counts.ages[widest]}-{counts.ages[widest + 1] - 1}" if len(counts.ages) > 1 else "all ages"
        assumptions.append(
            f"{name} has wider age groups than population, up to {example}, and one rate holds across each."
        )
    return weights


def report_unexplained(base: Base, counts: Counts, weights: Floats, population: Floats, assumptions: list[str]) -> None:
    people = exposures(weights, population, len(counts.values))[..., None]
    if (unexplained := ((people == 0) & (counts.values > 0)).any(axis=(0, 1, 3))).any():
        assumptions.append(f"Flows out of age groups with nobody in them are left out, in {base.listing(unexplained)}.")


def flow_rates(counts: Floats, weights: Floats, population: Floats) -> Floats:
    """(sex, age, origin, destination or 1). An age group with nobody in it takes its zone's overall rates."""
    people = exposures(weights, population, len(counts))[..., None]
    overall = ratio(counts.sum(axis=(0, 1)), people.sum(axis=(0, 1)))
    return expand_to_ages(ratio(counts, people, overall), weights, len(population))


def report_excess(base: Base, events: str, rates: Floats, assumptions: list[str]) -> None:
    if (excess := (rates > 1).any(axis=(0, 1))).any():
        assumptions.append(
            f"At some ages a year's {events} outnumber the people in {base.listing(excess)}. "
            "Those who leave are capped, as everywhere, at 1 - exp(-rate) of a cohort."
        )


def _rates(
    base: Base,
    name: str,
    counts: Counts,
    weights: Floats,
    population: Floats,
    assumptions: list[str],
    shrink: bool = False,
) -> Floats:
    """Annual rates by age at the time. A group with nobody in it takes the rate of the other zones together."""
    people = exposures(weights, population, len(counts.values))
    national = ratio((counts.values * (people > 0)).sum(axis=2, keepdims=True), people.sum(axis=2, keepdims=True))
    empty = (people == 0) & weights.any(axis=1, keepdims=True)
    if empty.any():
        assumptions.append(
            f"Age groups with nobody in them take the national rate of {name}, in place of their own "
            f"{number(counts.values[empty].sum())}: in {base.listing(empty.any(axis=(0, 1)))}."
        )
    rates = ratio(counts.values, people, national)
    if shrink:
        years = len(counts.years)
        shrunk = shrink_rates(counts.values * years, people * years)
        moved = ratio((np.abs(shrunk - rates) * people).sum() / 2, counts.values.sum())
        assumptions.append(
            f"Rates of {name} are shrunk toward the nation's, which moves {moved:.1%} of them between zones."
        )
        rates = np.where(people > 0, shrunk, rates)
    return expand_to_ages(rates, weights, len(population))
