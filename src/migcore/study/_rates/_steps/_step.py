"""From annual rates to the probabilities of a step, in which people can move more than once."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.rates import Immigrants
from migcore.kernels.options import Floats, Integers
from migcore.study._rates._ages import part_lived
from migcore.study._rates._international import International
from migcore.study._rates._migration._moves import Moves, as_rows
from migcore.study._rates._migration._patterns import in_batches
from migcore.study._rates._mortality import Mortality
from migcore.study._rates._steps._cohorts import (
    NEWBORN_ROWS,
    LegPlan,
    cohort_means,
    cohort_totals,
    leg_plans,
    starting_people,
)
from migcore.study._rates._steps._forms import Migration, fitted_migration, stored_matrices
from migcore.study._rates._steps._uniformisation import Hazards, Leg, staying


@dataclass(frozen=True, repr=False, eq=False)
class StepProbabilities:
    """The rates of a step, by (sex, cohort, zone at the start). The hazard of emigrating is among survivors.

    On the base population, so many are `remaining` in the country at the end, of whom some are `leavers`, and in
    another zone its `arrivals`.
    """

    death_hazard: Floats
    emigration_hazard: Floats
    migration: Migration
    immigrants: Immigrants
    remaining: Floats
    leavers: Floats
    arrivals: Floats


@dataclass(frozen=True, repr=False, eq=False)
class _Outcome:
    """For each row: the probabilities of having `died` or `emigrated`, and the immigrants at the end.

    `moved` is the matrix of probabilities, or else two vectors: the probability of staying, and the people at the end.
    """

    died: Floats
    emigrated: Floats
    immigrants: Floats
    moved: Floats


def make_step(
    population: Floats, width: int, mortality: Mortality, international: International, moves: Moves | None, memory: int
) -> StepProbabilities:
    """The factors of a large system are fitted on `population`. Matrices by age may take `memory` bytes."""
    plans = leg_plans(population.shape[1], width)
    people = starting_people(population)
    leaving = np.zeros_like(international.emigration) if moves is None else moves.leaving
    hazards = _hazards(plans, leaving, mortality, international.emigration, width)
    arriving = [_on_rows(international.immigrants * width, plan.half, plan.arrivals) for plan in plans]

    if moves is None:
        outcome = _without_moves(hazards, arriving)
    else:
        outcome, hazards = _with_moves(moves, plans, hazards, arriving, as_rows(people))
    died = cohort_means(outcome.died.reshape(people.shape), people)
    emigrated = cohort_means(outcome.emigrated.reshape(people.shape), people)
    survival = np.clip(1 - died, 0, 1)
    emigration = np.minimum(safe_divide(emigrated, survival), 1)

    dying, emigrating = -np.log(np.maximum([survival, 1 - emigration], 1e-300))
    immigrants = _immigrants(hazards, arriving, outcome.immigrants, people.shape)
    remaining = cohort_totals(people) * survival * (1 - emigration)
    if moves is None:
        nobody = np.zeros_like(remaining)
        return StepProbabilities(dying, emigrating, None, immigrants, remaining, nobody, nobody)

    moved = outcome.moved.reshape(*people.shape[:2], *outcome.moved.shape[1:])
    if moves.are_exact:
        stayers = cohort_totals(people * moved.diagonal(axis1=2, axis2=3))
        at_end = cohort_totals((people[:, :, None] @ moved)[:, :, 0])
    else:
        stayers = cohort_totals(people * moved[:, :, 0])
        at_end = cohort_totals(moved[:, :, 1])
    stayers = np.minimum(stayers, np.minimum(remaining, at_end))
    leavers = remaining - stayers
    arrivals = at_end - stayers
    if moves.are_exact:
        migration: Migration = stored_matrices(cohort_means(moved, people), memory)
    else:
        migration = fitted_migration(moves, plans, remaining, leavers, arrivals, memory)
    return StepProbabilities(dying, emigrating, migration, immigrants, remaining, leavers, arrivals)


def _on_rows(by_half: Floats, half: Integers, factor: Floats) -> Floats:
    return as_rows(by_half[:, half] * factor[:, None])


def _hazards(
    plans: Sequence[LegPlan], leaving: Floats, mortality: Mortality, emigration: Floats, width: int
) -> list[Hazards]:
    by_half = mortality.hazards(width)
    hazards = []
    for plan in plans:
        dying = by_half[:, plan.half]
        for row in NEWBORN_ROWS:
            dying[:, row] = mortality.newborn_hazard(width, plan.years[row]) if plan.years[row] else 0.0
        moving = _on_rows(leaving, plan.half, plan.years)
        hazards.append(Hazards(moving, as_rows(dying), _on_rows(emigration, plan.half, plan.years)))
    return hazards


@dataclass(frozen=True, repr=False, eq=False)
class _FirstExits:
    """Some people, by the first thing that takes them from their zone; and those whom nothing does."""

    moved: Floats
    died: Floats
    emigrated: Floats
    stayed: Floats


def _first_exits(hazards: Sequence[Hazards], start: float, arriving: Sequence[Floats | float]) -> _FirstExits:
    """Competing risks within one zone: who moves, dies or emigrates first, and who does none of them.

    So many are there at the `start`, and others are `arriving` evenly through each leg. The exits of a leg are shared
    among the three causes in proportion to their hazards.
    """
    moved, died, emigrated = np.zeros((3, *hazards[0].leaving.shape))
    present = np.full_like(moved, start)
    for leg, arrivals in zip(hazards, arriving, strict=True):
        total = leg.total
        exits = present * -np.expm1(-total) + arrivals * (1 - part_lived(total))
        exposure = safe_divide(exits, total)
        moved += exposure * leg.leaving
        died += exposure * leg.dying
        emigrated += exposure * leg.emigrating
        present = np.maximum(present + arrivals - exits, 0)
    return _FirstExits(moved, died, emigrated, present)


def _without_moves(hazards: Sequence[Hazards], arriving: Sequence[Floats]) -> _Outcome:
    residents = _first_exits(hazards, 1.0, [0.0, 0.0])
    immigrants = _first_exits(hazards, 0.0, arriving)
    return _Outcome(residents.died, residents.emigrated, immigrants.stayed, np.empty(0))


def _with_moves(
    moves: Moves, plans: Sequence[LegPlan], hazards: Sequence[Hazards], arriving: Sequence[Floats], people: Floats
) -> tuple[_Outcome, list[Hazards]]:
    """The outcome, and the hazards as the legs capped them."""
    sexes, halves, zones = moves.leaving.shape
    pattern_rows = [(np.arange(sexes)[:, None] * halves + plan.half).reshape(-1) for plan in plans]
    pull = as_rows(moves.pull)
    moved = np.empty((len(people), zones if moves.are_exact else 2, zones))
    outcome = _Outcome(np.zeros_like(people), np.zeros_like(people), np.zeros_like(people), moved)
    capped = [Hazards(*np.empty((3, *people.shape))) for _ in plans]

    # The series is as long as the highest hazard in a batch needs, so rows that are alike go together.
    highest = np.max([each.total.max(axis=(1, 2)) for each in hazards], axis=0)
    for rows in in_batches(np.argsort(highest), moves.pattern):
        legs = []
        for own, whole, kept in zip(pattern_rows, hazards, capped, strict=True):
            part = Hazards(whole.leaving[rows], whole.dying[rows], whole.emigrating[rows])
            legs.append(Leg(moves.pattern.links(own[rows]), part, pull[own[rows]], moves.are_exact))
            for field in fields(Hazards):
                getattr(kept, field.name)[rows] = getattr(legs[-1].hazards, field.name)
        first, second = legs

        nobody = np.zeros_like(people[rows])
        outcome.died[rows] = first.backward(second.backward(nobody, second.hazards.dying), first.hazards.dying)
        if first.hazards.emigrating.any() or second.hazards.emigrating.any():
            later = second.backward(nobody, second.hazards.emigrating)
            outcome.emigrated[rows] = first.backward(later, first.hazards.emigrating)
        if any(each[rows].any() for each in arriving):
            outcome.immigrants[rows] = second.forward(first.forward(nobody, arriving[0][rows]), arriving[1][rows])
        if moves.are_exact:
            moved[rows] = second.forward(first.forward(np.eye(zones)[None]))
        else:
            moved[rows, :1] = staying(moves.pattern.links(*(own[rows] for own in pattern_rows)), legs)
            moved[rows, 1:] = second.forward(first.forward(people[rows]))
    return outcome, capped


def _immigrants(
    hazards: Sequence[Hazards], arriving: Sequence[Floats], at_end: Floats, shape: tuple[int, ...]
) -> Immigrants:
    """A step's immigrants, by cohort and by what becomes of them. `at_end` is where the survivors are.

    Those who are in a zone at the end, and did not come to it and stay, moved in from another. Those who move on and
    then die or emigrate are counted in the zone that they first came to, as residents are in the zone where they began.
    """
    exits = _first_exits(hazards, 0.0, arriving)
    moved_in = np.maximum(at_end - exits.stayed, 0)
    all_moved = exits.moved.sum(axis=2, keepdims=True)
    moved_in *= np.minimum(safe_divide(all_moved, moved_in.sum(axis=2, keepdims=True)), 1)
    moved_out = exits.moved * safe_divide(moved_in.sum(axis=2, keepdims=True), all_moved)

    dying = sum(leg.dying.sum(axis=2, keepdims=True) for leg in hazards)
    emigrating = sum(leg.emigrating.sum(axis=2, keepdims=True) for leg in hazards)
    lost = np.maximum(exits.moved - moved_out, 0)
    died_later = lost * safe_divide(dying, dying + emigrating, 1.0)

    fates = exits.stayed, exits.died + died_later, exits.emigrated + lost - died_later, moved_out, moved_in
    return Immigrants(*(cohort_totals(by_row.reshape(shape)) for by_row in fates))
