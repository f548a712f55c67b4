"""Internal migration for a projection, from a study's moves or transitions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._checks import first_true, number
from migcore.cohorts import Factored
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._ages import cohort_hazards, exposures, model_schedule, overlap, ratio, spread_rates
from migcore.study._rates import age_weights, report_excess
from migcore.study._study import Counts, Study

_LARGEST_ARRAY = 40_000_000  # Cells in a (sex, age, origin, destination) array that is worth building.
_NEARLY_ALL = 0.999


@dataclass(frozen=True)
class InternalMigration:
    """The argument for `project`; the flows of all ages; and the people in each zone who were at risk of them."""

    migration: Any
    flows: Floats
    at_risk: Floats
    kind: str
    interval: int


def internal_migration(study: Study, kind: str | None, interval: int | None, remaining: Floats) -> InternalMigration:
    """`remaining` is each cohort's probability of neither dying nor emigrating in a step."""
    table = study.latest("flows")
    kind, interval = _settle_kind(study, table, kind, interval)
    within = (table.rows.origin == table.rows.destination).to_numpy()
    if table.rows.flow[within].any():
        study.assume("Flows within a zone are left out.")
    people = np.zeros(len(within))
    people[~within] = table.where(~within).numbers("flow")
    pair = ("origin", "destination")
    flows = study.count(Table(table.path, table.rows[list(pair)]), people, pair).values[0, 0]
    if (closed := ~flows.any(axis=1)).any():
        study.assume(f"Zones with no listed flows out keep their people: {study.listing(closed)}.")

    # The last axis is the destination where that varies by age or sex, and otherwise has length 1.
    detailed = "age" in table or ("sex" in table and len(study.sexes) == 2)
    if detailed and study.population.size * study.width * len(study.zones) > _LARGEST_ARRAY:
        study.assume("With so many zones, leavers of every age and sex share one pattern of destinations.")
        detailed = False
    counts = study.count(table, people, pair if detailed else pair[:1])
    counts = counts if detailed else Counts(counts.values[..., None], counts.ages)
    if kind == "moves":
        hazards, at_risk = _from_moves(study, counts, interval)
    else:
        hazards, at_risk = _from_transitions(study, counts, interval, remaining)

    total = hazards.sum(axis=-1)
    leave = -np.expm1(-total)
    if not detailed:
        return InternalMigration(Factored(leave, flows), flows, at_risk, kind, interval)
    hazards *= ratio(leave, total)[..., None]
    zones = np.arange(len(flows))
    hazards[..., zones, zones] = 1 - leave
    return InternalMigration(hazards, flows, at_risk, kind, interval)


def _settle_kind(study: Study, table: Table, kind: str | None, interval: int | None) -> tuple[str, int]:
    moving = table.rows[table.rows.flow > 0]
    stayers = (moving.origin == moving.destination).any()
    no_children = "age" in table and len(moving) > 0 and moving.age.min() >= 5
    if kind is None and (stayers or no_children):
        signs = [
            sign for sign, seen in (("stayers on the diagonal", stayers), ("nobody under five", no_children)) if seen
        ]
        raise InputError(
            f"{table.path} has {' and '.join(signs)}, so it looks like transitions (people, from a census) and not "
            "a year's moves. The wrong guess can be a fivefold error. Say which it is: "
            "--kind transitions --interval YEARS, or --kind moves."
        )
    if kind == "transitions" and interval is None and no_children:
        raise InputError(f"{table.path} has nobody under five. Say how many years it spans, with --interval.")
    span = "one year" if interval in (None, 1) else f"{interval} years"
    study.assume(f"Flows are {kind or 'moves'} over {span}{'' if kind and interval else ', by default'}.")
    return kind or "moves", interval or 1


def _rates(study: Study, counts: Counts, weights: Floats, population: Floats) -> Floats:
    """(sex, age, origin, destination or 1). An age group with nobody in it takes its zone's overall rates."""
    people = exposures(weights, population, len(counts.values))[..., None]
    if (unexplained := ((people == 0) & (counts.values > 0)).any(axis=(0, 1, 3))).any():
        study.assume(f"Flows out of age groups with nobody in them are left out, in {study.listing(unexplained)}.")
    overall = ratio(counts.values.sum(axis=(0, 1)), people.sum(axis=(0, 1)))
    return spread_rates(ratio(counts.values, people, overall), weights, len(population))


def _from_moves(study: Study, counts: Counts, interval: int) -> tuple[Floats, Floats]:
    population = study.exposure("flows")
    rates = _rates(study, counts, age_weights(study, "flows", counts), population) / interval
    report_excess(study, "moves out", rates.sum(axis=-1))
    return cohort_hazards(rates, study.population, study.width), population.sum(axis=(0, 1))


def _from_transitions(study: Study, counts: Counts, interval: int, remaining: Floats) -> tuple[Floats, Floats]:
    """Work in single years of age at the end of the interval, which need not be as long as a step."""
    at_risk = _at_risk(study, interval, remaining)
    years = np.arange(at_risk.shape[1])
    if counts.ages is None:
        study.assume("flows has no ages, so its rates follow the fundamental Rogers-Castro schedule.")
        weights = model_schedule(years, lag=interval / 2)
    else:
        weights = overlap(counts.ages, years)
    leavers, residents = counts.values.sum(axis=(0, 1, 3)), at_risk.sum(axis=(0, 1))
    if zone := first_true(leavers > residents):
        raise InputError(
            f"{study.tables['flows'].path}: {number(leavers[zone])} people leave {study.zones[zone[0]]}, which had "
            f"{residents[zone]:,.0f} who could. If these are moves and not people, use --kind moves."
        )
    probabilities = _rates(study, counts, weights, at_risk)

    # A cohort takes the end ages whose interval is centred where its own step is, or the youngest observed.
    youngest = max(interval, 0 if counts.ages is None else counts.ages[0])
    starts = np.clip(study.ages + (interval - study.width) / 2, youngest, max(len(years) - study.width, youngest))
    starts = np.minimum(starts, len(years) - 1)
    taken = np.vstack([overlap([start], years, start + study.width) for start in starts])
    taken[-1] = years >= np.floor(starts[-1])
    weight = at_risk[..., None] + 1e-9
    moved = spread_rates(probabilities * weight, taken.T, len(weight)) / spread_rates(weight, taken.T, len(weight))
    leave = moved.sum(axis=-1, keepdims=True)
    if (excess := (leave > _NEARLY_ALL).any(axis=(0, 1, 3))).any():
        study.assume(f"At some ages leavers outnumber their cohort, and are capped, in {study.listing(excess)}.")
    hazards = moved * ratio(-np.log1p(-np.minimum(leave, _NEARLY_ALL)), leave) * (study.width / interval)
    hazards[:, 0] /= 2
    study.assume("Those born during a step migrate at the rate of the youngest observed, for half the step.")
    if interval != study.width:
        study.assume(
            f"A step is {study.width} years, so the chance of staying is raised to the power {study.width}/{interval}."
        )
    return hazards, residents


def _at_risk(study: Study, interval: int, remaining: Floats) -> Floats:
    """(sex, single year of age at the end, origin): the starting population, less those who died or emigrated."""
    year = study.years["flows"] - interval
    start = study.population_in(year)
    source = year if start is not None else f"{study.base_year} (the study has none for {year})"
    study.assume(
        f"Rates from flows are its counts for {study.years['flows']} over each cohort in the population of "
        f"{source}, less those who died or emigrated."
    )
    width, oldest = study.width, len(study.ages) - 1
    people = np.repeat(study.population if start is None else start, width, axis=1) / width
    years = np.arange(people.shape[1])
    for elapsed in range(interval):
        people *= remaining[:, np.minimum(years // width + 1 + elapsed // width, oldest)] ** (1 / width)
    at_end = np.zeros((len(people), len(years) + interval, len(study.zones)))
    at_end[:, interval:] = people
    return at_end
