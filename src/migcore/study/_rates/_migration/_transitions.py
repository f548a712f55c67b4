"""From a census's transitions to the probability that each cohort is elsewhere after the interval."""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import first_true, safe_divide
from migcore.errors import InputError, option
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._rates._ages import AgeScale, age_scale, cohort_sums, overlap
from migcore.study._rates._bands import Bands, migration_model, split_rates, with_trace
from migcore.study._rates._exposure import Residents
from migcore.study._rates._migration._census import Census
from migcore.study._rates._migration._flow_table import FlowTable
from migcore.study._rates._migration._internal import Internal
from migcore.study._rates._migration._moves import Moves
from migcore.study._rates._migration._transitions_to_rates import (
    NEARLY_ALL,
    Transitions,
    corrected_for_return,
    moves_behind,
)
from migcore.study._tables._population import Base

_SATURATION_ROUNDS = 15
# A diagonal is of stayers if its row comes to this part of the people, over one year and over more. If it is less, it
# has only those who moved within the zone.
_LEAST_COVERAGE_OF_A_YEAR = 0.3
_LEAST_COVERAGE_OF_MORE = 0.6


@dataclass(frozen=True, repr=False, eq=False)
class _AtRisk:
    """(sex, single year of age at the end, origin): those there at the `start`, and the `survivors` in the country."""

    start: Floats
    survivors: Floats


def internal_from_transitions(
    table: FlowTable, residents: Residents, exits: Floats, mobility: float | None, assumptions: Assumptions
) -> Internal:
    """The annual rates that would give the table's transitions."""
    base = residents.base
    leavers = table.leavers
    interval = table.kind.interval
    population = residents.exposure(
        table.totals, assumptions, [interval], ", by cohort and less those who died or emigrated"
    )
    at_risk = _at_risk(population, exits, interval, base.age_width)
    years = np.arange(at_risk.start.shape[1], dtype=np.float64)
    if leavers.ages is None:
        assumptions.add("flows_without_ages")
    edges = np.zeros(1) if leavers.ages is None else leavers.ages.astype(np.float64)
    bands = Bands(edges, years, open_age=base.ages[-1])
    people = bands.people(at_risk.survivors, len(leavers.values))
    counted = _counted_at_risk(table, people, assumptions)
    _refuse_too_many(table, counted, base)
    schedule = migration_model(leavers, base.age_width, interval / 2)
    by_band = table.leaving_by_band(counted, base, assumptions)
    split = split_rates(bands, by_band, at_risk.survivors, schedule)

    scale = age_scale(base.ages, interval / 2)
    taken = _ages_at_end(scale, years, interval, max(interval, bands.edges[0]))
    survivors = with_trace(at_risk.survivors)
    start = with_trace(at_risk.start)
    leave = taken @ (_saturated(split.rates, bands, survivors, len(by_band)) * survivors) / (taken @ survivors)
    too_many = (leave > NEARLY_ALL).any(axis=(0, 1))
    if too_many.any():
        assumptions.add("leavers_capped", zones=base.listing(too_many))
    assumptions.add("infant_moves")

    sexes = len(base.sexes)
    shares = split.shares @ taken.T
    observed = Transitions(
        moved=Moves(
            np.minimum(leave, NEARLY_ALL),
            table.pull_by_class(shares, sexes),
            table.pattern(shares, sexes, counted == 0),
        ),
        people=taken @ start,
        exits=np.maximum(np.log((taken @ start) / (taken @ survivors)), 0),
        years=interval,
        has_stayers=counted is not people,
    )
    if mobility is not None:
        assumptions.add("mobility", mobility=mobility)
        observed = corrected_for_return(observed, table.share, base.age_width, mobility)
    elif interval != base.age_width:
        bias = "overstates" if base.age_width > interval else "understates"
        assumptions.add(
            "transition_power", width=base.age_width, interval=interval, bias=bias, option=option("mobility")
        )
    moves = moves_behind(observed, assumptions).with_classes(scale.class_of_half)

    census = None
    steps, spare = divmod(interval, base.age_width)
    if mobility is None and not spare:
        own_sexes, count, _ = by_band.shape
        each_band = np.tile(np.eye(count), (own_sexes, 1, 1))
        census = Census(
            observed=Moves(
                np.minimum(by_band, NEARLY_ALL), table.pull, table.pattern(each_band, own_sexes, counted == 0)
            ),
            survivors=None if observed.has_stayers else people,
            start=population,
            bands=overlap(bands.edges, base.ages + interval),
            steps=steps,
        )
    return Internal(moves, table, counted.sum(axis=(0, 1)), census)


def _saturated(linear: Floats, bands: Bands, people: Floats, sexes: int) -> Floats:
    """Turn rates that were split along a schedule into probabilities, which must stay under 1.

    Each becomes ``1 - exp(-k * rate)``. Newton's method finds the k for each band that keeps its count of migrants.
    """
    wanted = np.minimum(bands.people(linear * people, sexes), 0.9999 * bands.people(people, sexes))
    hazards = linear.copy()
    for _ in range(_SATURATION_ROUNDS):
        staying = np.exp(-hazards)
        short = wanted - bands.people((1 - staying) * people, sexes)
        slopes = bands.people(hazards * staying * people, sexes)
        hazards *= 1 + bands.overlap.T @ safe_divide(short, slopes).clip(-0.5, 1)
    return np.asarray(-np.expm1(-hazards))


def _at_risk(population: Floats, exits: Floats, interval: int, width: int) -> _AtRisk:
    """Follow the `population` at the start of the interval to its end, by single years of age.

    Each group's people are spread evenly over its years, and meet the hazard of dying or emigrating of each cohort that
    they pass through. `exits` has that hazard for each half of an age group.
    """
    oldest = population.shape[1] - 1
    by_cohort = cohort_sums(exits)
    entering = by_cohort[:, -1] - exits[:, -1]
    yearly = np.concatenate([by_cohort[:, 1:-1], entering[:, None], 2 * exits[:, -1:]], axis=1) / width

    people = np.repeat(population, width, axis=1) / width
    group = np.arange(people.shape[1]) // width
    hazards = sum(yearly[:, np.minimum(group + elapsed // width, oldest)] for elapsed in range(interval))
    not_born = np.zeros_like(population, shape=(len(people), interval, people.shape[2]))
    return _AtRisk(
        start=np.concatenate([not_born, people], axis=1),
        survivors=np.concatenate([not_born, people * np.exp(-hazards)], axis=1),
    )


def _counted_at_risk(table: FlowTable, people: Floats, assumptions: Assumptions) -> Floats:
    """The denominators (sex, band, origin) of the probabilities of moving.

    A census that lists its stayers gives its own row totals. It misses movers and stayers alike, so the undercount
    cancels. Otherwise they are the `people` that the population implies.
    """
    if table.stayers is None or not table.stayers.any():
        return people
    leavers = table.leavers.values
    if table.stayers.shape != leavers.shape:  # The ages are from migrants_by_age.
        found = table.stayers + leavers.sum(axis=(0, 1))
        found = people * safe_divide(found, people.sum(axis=(0, 1)))
    else:
        found = table.stayers + leavers
    listed = np.broadcast_to(table.stayers > 0, people.shape)
    coverage = safe_divide(found[listed].sum(), people[listed].sum())
    least = _LEAST_COVERAGE_OF_MORE if table.kind.interval > 1 else _LEAST_COVERAGE_OF_A_YEAR
    if coverage < least:
        assumptions.add("diagonal_not_stayers", coverage=coverage)
        return people
    assumptions.add("stayers", coverage=coverage)
    return np.where(listed, found, people * coverage)


def _refuse_too_many(table: FlowTable, at_risk: Floats, base: Base) -> None:
    """A census and an estimate can disagree on a tiny zone, which is capped. The wrong kind of count is wider."""
    leavers = table.leavers.values.sum(axis=(0, 1))
    people = at_risk.sum(axis=(0, 1))
    too_many = leavers > people
    if leavers[too_many].sum() > 0.01 * leavers.sum() and (zone := first_true(too_many)):
        raise InputError(
            f"{table.leavers.path}: {leavers[zone]:,.0f} people leave {base.zones[zone[0]]}, which had "
            f"{people[zone]:,.0f} who could.",
            f"If these are moves and not people, use {option('kind', 'moves')}.",
        )


def _ages_at_end(scale: AgeScale, years: Floats, interval: int, youngest: float) -> Floats:
    """Weights (class, single year of age at the end) that pick out each class's people.

    They are those who were in the class halfway through the interval. A class that is too young for the census to have
    seen takes the `youngest` that it did.
    """
    width = (len(years) - interval) / len(scale.edges)
    starts = np.clip(scale.edges + interval / 2, youngest, max(len(years) - width, youngest))
    starts = np.minimum(starts, len(years) - 1)
    taken = np.vstack([overlap([start], years, start + width) for start in starts])
    taken[-1] = years >= np.floor(starts[-1])
    return taken
