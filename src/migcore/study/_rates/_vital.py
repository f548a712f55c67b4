"""Survival, fertility and international migration, from a study's counts."""

import numpy as np

from migcore._checks import number, some
from migcore.cohorts.measures import shrink_rates
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._rates._ages import (
    cohort_counts,
    cohort_hazards,
    exposures,
    model_schedule,
    overlap,
    ratio,
    spread_rates,
)
from migcore.study._tables._study import Counts, Study

_SEX_RATIO = 1.05
_MOTHERS = 15, 50


def death_rates(study: Study, shrink: bool) -> Floats:
    table = study.recent("deaths")
    _check_coverage(study, "deaths", table)
    deaths, population = study.count(table, table.numbers("deaths")), study.exposure("deaths")
    rates = _rates(study, "deaths", deaths, age_weights(study, "deaths", deaths), population, shrink).copy()
    oldest, people = rates[:, -1], population[:, -1]
    national = ratio((oldest * people).sum(axis=1, keepdims=True), people.sum(axis=1, keepdims=True))
    if (immortal := (oldest == 0) & (national > 0)).any():
        rates[:, -1] = np.where(immortal, national, oldest)
        study.assume(
            f"The last age group takes the national rate where it has no deaths: {study.listing(immortal.any(axis=0))}."
        )
    if not national.all():
        study.assume("Nobody dies in the last age group, because deaths has none there.")
    return rates


def fertility(study: Study, shrink: bool) -> tuple[Floats, float]:
    """Births per woman, or per person if the study has no sexes, and boys per girl."""
    table = study.recent("births")
    _check_coverage(study, "births", table)
    births = study.count(table, table.numbers("births"))
    assert births.ages is not None
    groups = births.ages.copy()
    end = _MOTHERS[1] if groups[-1] < _MOTHERS[1] else groups[-1] + study.width
    if groups[0] < 10 and np.append(groups, end)[1] > _MOTHERS[0]:
        groups[0] = _MOTHERS[0]  # A first group such as "under 20".
    weights = overlap(groups, study.ages, end)
    if births.values[:, weights[:, 0] > 0].any():
        raise InputError(
            f"{table.path} has mothers in the first age group of population, 0-{study.width - 1}, which cannot "
            "give birth within a step. age must be the mother's, and population needs narrower groups than this."
        )
    rates = _rates(
        study, "births", Counts(births.values.sum(axis=0)[None], groups), weights, study.exposure("births")[:1], shrink
    )
    if births.values[:, -1].any():
        study.assume(f"Mothers are aged {groups[0]} to {end - 1}, with one rate across each age group of births.")

    if len(study.sexes) == 1:
        study.assume("The study has no sexes, so fertility is per person.")
        return rates[0], _SEX_RATIO
    by_sex = births.values.sum(axis=(1, 2))
    observed = len(by_sex) == 2 and by_sex.all()
    sex_ratio = by_sex[1] / by_sex[0] if observed else _SEX_RATIO
    study.assume(f"{sex_ratio:.4g} boys are born per girl{', as in births' if observed else ''}.")
    return rates[0], sex_ratio


def international(study: Study) -> tuple[Floats, Floats, float]:
    """Each cohort's hazard of emigrating over a step, its immigrants, and a year's emigrants on the base population."""
    if "international" not in study.tables:
        study.assume("There is no international migration: the study has no such table.")
        return np.zeros_like(study.population), np.zeros_like(study.population), 0.0
    table = study.recent("international")
    emigrants, immigrants = (study.count(table, table.numbers(column)) for column in ("emigrants", "immigrants"))
    if (absent := ~study.zones.isin(table.rows.zone)).any():
        study.assume(f"Zones with no row in international have none: {study.listing(absent)}.")
    population, weights = study.exposure("international"), age_weights(study, "international", emigrants)
    _share_unplaced(study, population.sum(axis=(0, 1)), emigrants.values, immigrants.values)
    rates = _rates(study, "emigrants", emigrants, weights, population)
    report_excess(study, "emigrants", rates)
    hazards, yearly = (
        cohort_hazards(rates, study.population, study.width),
        (rates * (study.population - study.aside)).sum(),
    )
    return hazards, _by_cohort(study, "immigrants", immigrants, weights, population), float(yearly)


def net_migrants(study: Study, table: Table) -> Floats:
    """A step's, by cohort, from a year's."""
    counts = study.count(table, table.numbers("net_migrants"))
    return _by_cohort(study, "net migrants", counts, age_weights(study, "net_migration", counts), study.population)


def _by_cohort(study: Study, name: str, counts: Counts, weights: Floats, population: Floats) -> Floats:
    """Arrivals are shared out as a rate would be. A trace of the nation places those who come to an empty cell."""
    hosts = population + 1e-9 * (population.sum(axis=2, keepdims=True) + 1) / population.sum()
    return cohort_counts(_rates(study, name, counts, weights, hosts) * hosts, study.width)


def _share_unplaced(study: Study, people: Floats, *counts: Floats) -> None:
    """A zone with more coming and going in a year than live in it is where an agency puts those with no address."""
    unplaced = (people > 0) & np.all([each.sum(axis=(0, 1)) > people for each in counts], axis=0)
    if unplaced.any() and not unplaced.all():
        study.assume(
            f"Immigrants and emigrants each outnumber the people of {study.listing(unplaced)}, so their zone is taken "
            "as not stated, and they are shared among the other zones' of their age and sex."
        )
        for each in counts:
            known, lost = each * ~unplaced, each[..., unplaced].sum(axis=-1, keepdims=True)
            by_size = people * ~unplaced / people[~unplaced].sum()
            each[...] = known + lost * ratio(known, known.sum(axis=-1, keepdims=True), by_size)


def age_weights(study: Study, name: str, counts: Counts) -> Floats:
    """(group, age): how a table's age groups bear on the population's, noting what that takes for granted."""
    if len(counts.values) < len(study.sexes):
        study.assume(f"{name} has no sexes, so both have the same rates.")
    if counts.ages is None:
        study.assume(f"{name} has no ages, so its rates follow the fundamental Rogers-Castro schedule.")
        return model_schedule(study.ages)
    weights = overlap(counts.ages, study.ages)
    if counts.ages[0] > 0:
        study.assume(f"{name} has no row below age {counts.ages[0]}, so the rate there is 0.")
    if ((weights > 0).sum(axis=1) > 1).any():
        widest = int(np.diff(counts.ages, append=counts.ages[-1]).argmax())
        example = f"{counts.ages[widest]}-{counts.ages[widest + 1] - 1}" if len(counts.ages) > 1 else "all ages"
        study.assume(f"{name} has wider age groups than population, up to {example}, and one rate holds across each.")
    return weights


def report_unexplained(study: Study, counts: Counts, weights: Floats, population: Floats) -> None:
    people = exposures(weights, population, len(counts.values))[..., None]
    if (unexplained := ((people == 0) & (counts.values > 0)).any(axis=(0, 1, 3))).any():
        study.assume(f"Flows out of age groups with nobody in them are left out, in {study.listing(unexplained)}.")


def flow_rates(counts: Floats, weights: Floats, population: Floats) -> Floats:
    """(sex, age, origin, destination or 1). An age group with nobody in it takes its zone's overall rates."""
    people = exposures(weights, population, len(counts))[..., None]
    overall = ratio(counts.sum(axis=(0, 1)), people.sum(axis=(0, 1)))
    return spread_rates(ratio(counts, people, overall), weights, len(population))


def report_excess(study: Study, events: str, rates: Floats) -> None:
    if (excess := (rates > 1).any(axis=(0, 1))).any():
        study.assume(
            f"At some ages a year's {events} outnumber the people in {study.listing(excess)}. "
            "Those who leave are capped, as everywhere, at 1 - exp(-rate) of a cohort."
        )


def _rates(
    study: Study, name: str, counts: Counts, weights: Floats, population: Floats, shrink: bool = False
) -> Floats:
    """Annual rates by age at the time. A group with nobody in it takes the rate of the other zones together."""
    people = exposures(weights, population, len(counts.values))
    national = ratio((counts.values * (people > 0)).sum(axis=2, keepdims=True), people.sum(axis=2, keepdims=True))
    empty = (people == 0) & weights.any(axis=1, keepdims=True)
    if empty.any():
        study.assume(
            f"Age groups with nobody in them take the national rate of {name}, in place of their own "
            f"{number(counts.values[empty].sum())}: in {study.listing(empty.any(axis=(0, 1)))}."
        )
    rates = ratio(counts.values, people, national)
    if shrink:
        years = len(study.spans[name])
        shrunk = shrink_rates(counts.values * years, people * years)
        moved = ratio((np.abs(shrunk - rates) * people).sum() / 2, counts.values.sum())
        study.assume(f"Rates of {name} are shrunk toward the nation's, which moves {moved:.1%} of them between zones.")
        rates = np.where(people > 0, shrunk, rates)
    return spread_rates(rates, weights, len(population))


def _check_coverage(study: Study, name: str, table: Table) -> None:
    """A missing row is a zero, but a zone that the table never mentions is more likely a mistake."""
    study.positions(table, "zone")
    if (unknown := ~study.zones.isin(study.tables[name].rows.zone)).any():
        raise InputError(f"{table.path} has no row for {study.listing(unknown)}. Add one, with 0 if there were none.")
    if (absent := ~study.zones.isin(table.rows.zone)).any():
        study.assume(f"Zones with no row in {name} for {study.period(name)} have none: {study.listing(absent)}.")
    listed = study.count(table, np.ones(len(table.rows)))
    if (gaps := (listed.values == 0) & ~absent).any() and listed.ages is not None:
        study.assume(
            f"{gaps.sum():,} cells have no row in {name}, and are 0: at age "
            f"{some(listed.ages[gaps.any(axis=(0, 2))], 5)}, in {study.listing(gaps.any(axis=(0, 1)))}."
        )
