"""Finding the annual rates of moves that lie behind a census's transitions.

This is the embedding problem for Markov chains (Singer and Spilerman 1976): find a generator G whose exponential is the
observed matrix. Somebody who is in another zone at the end may have been through a third, and somebody who is not may
have been away. The matrix logarithm often has negative rates, so G is fitted instead. People are followed through the
interval, with their deaths and emigration, and each rate is multiplied by the ratio of what was observed to what
resulted. That fits each zone's leavers and arrivals, and where zones are few each pair's flow too.
"""

from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.markov.intervals import migrant_share
from migcore.markov.intervals._convert import convert_one, leaving
from migcore.study._assumptions import Assumptions
from migcore.study._rates._migration._moves import Moves, arrivals_of, as_rows
from migcore.study._rates._migration._patterns import Links, SharedPattern, in_batches, pattern_of_matrices
from migcore.study._rates._steps._uniformisation import MOST_HAZARD, Hazards, Leg, staying

_PAIR_ROUNDS = 40
_MARGIN_ROUNDS = 200
_EXACT_TOLERANCE = 1e-10
_FITTED_TOLERANCE = 2e-3
_NOTICEABLE = 1e-3  # Of the migrants.
NEARLY_ALL = 0.999


@dataclass(frozen=True, repr=False, eq=False)
class Transitions:
    """A table of transitions over so many `years`, by (sex, class of age, origin).

    `moved.leaving` is the probability that a survivor is in another zone at the end. `exits` is the hazard of dying or
    emigrating. A census that `has_stayers` counted the survivors. Otherwise they were estimated as if nobody had moved.
    """

    moved: Moves
    people: Floats
    exits: Floats
    years: float
    has_stayers: bool

    def survivors_assumed(self) -> Floats | None:
        """(row, 1, origin), as a part of the people, if they were not counted."""
        return None if self.has_stayers else as_rows(np.exp(-self.exits))


def _revised(leave: Floats, assumed: Floats | None, remaining: Floats) -> Floats:
    """The probability of having left, corrected for the number of survivors.

    The count of leavers was divided by the survivors that were `assumed`. The model has `remaining` instead, because
    movers meet the death rates of the zones that they go to. The count is kept, so the probability is scaled by their
    ratio.
    """
    return leave if assumed is None else np.minimum(leave * safe_divide(assumed, remaining, 1.0), NEARLY_ALL)


def moves_behind(observed: Transitions, assumptions: Assumptions) -> Moves:
    """The annual rates of moves that give the `observed` transitions, on the same classes of age.

    The first guess ignores repeated moves: the hazard is ``-log(1 - p)`` for a probability p of having left. An arrival
    is there for half of the interval on average, so only ``sqrt(1 - p)`` of them are still there to be counted, and
    each zone's pull is divided by that.
    """
    moved = observed.moved
    hazards = replace(moved, leaving=-np.log1p(-moved.leaving), pull=moved.pull / np.sqrt(1 - moved.leaving))
    if moved.are_few:
        hazards = _fit_pairs(observed, hazards, assumptions)

    leave = as_rows(moved.leaving)
    people = as_rows(observed.people)
    exits = as_rows(observed.exits)
    hazard, pull = as_rows(hazards.leaving).copy(), as_rows(hazards.pull).copy()
    assumed = observed.survivors_assumed()
    for rows in in_batches(np.arange(len(leave)), hazards.pattern):
        target = _Margins(
            links=moved.pattern.links(rows),
            leave=leave[rows],
            pull=as_rows(moved.pull)[rows],
            people=people[rows],
            exits=exits[rows],
            assumed=None if assumed is None else assumed[rows],
        )
        hazard[rows], pull[rows] = target.fit(hazards.pattern.links(rows), hazard[rows], pull[rows], moved.are_few)
    shape = moved.leaving.shape
    return Moves(hazard.reshape(shape) / observed.years, pull.reshape(shape), hazards.pattern)


def corrected_for_return(observed: Transitions, flows: Floats, years: int, mobility: float) -> Transitions:
    """The transitions over so many `years`, if only some people are movers. `flows` is those of all ages."""
    moved = observed.moved
    span = years / observed.years
    if span == 1:
        return observed
    if moved.are_few:
        matrices = moved.matrices()
        for index in np.ndindex(matrices.shape[:2]):
            matrices[index] = _converted(matrices[index], observed.years, years, mobility)
        converted = Moves(matrices.sum(axis=-1), np.ones_like(moved.pull), pattern_of_matrices(matrices))
    else:
        # Each class's probability of staying is compounded, and corrected as that of all ages turns out to be.
        overall = (moved.leaving * observed.people).sum(axis=(0, 1)) / observed.people.sum(axis=(0, 1))
        matrix = _converted(flows * safe_divide(overall, flows.sum(axis=1))[:, None], observed.years, years, mobility)
        correction = safe_divide(leaving(matrix), migrant_share(overall, span))
        converted = replace(moved, leaving=np.asarray(migrant_share(moved.leaving, span)) * correction)
        if isinstance(moved.pattern, SharedPattern):
            converted = replace(converted, pattern=SharedPattern.of(matrix))
    converted = replace(converted, leaving=np.minimum(converted.leaving, NEARLY_ALL))
    return replace(observed, moved=converted, exits=observed.exits * span, years=years)


def _converted(moved: Floats, years: float, to_years: int, mobility: float) -> Floats:
    """Both matrices have a zero diagonal."""
    chain = moved + np.diag(1 - moved.sum(axis=1))
    return np.asarray(convert_one(chain, True, years, to_years, mobility).matrix * (1 - np.eye(len(moved))))


def _fit_pairs(observed: Transitions, start: Moves, assumptions: Assumptions) -> Moves:
    """Fit the rate of each pair of zones to its transitions.

    Where the transitions have a real logarithm with no negative rate, this converges to it. Otherwise it stops when a
    round gains under 2%, and the assumptions say how many migrants are on the wrong pair.
    """
    shape = start.leaving.shape
    zones = shape[-1]
    counted = observed.moved.matrices().reshape(-1, zones, zones)
    leave = as_rows(observed.moved.leaving)
    hazards = start.matrices().reshape(counted.shape)
    exits = as_rows(observed.exits)
    off_diagonal = 1 - np.eye(zones)
    last_gap = np.inf
    for _ in range(_PAIR_ROUNDS):
        totals = hazards.sum(axis=2)[:, None]
        links = pattern_of_matrices(hazards[None]).links(np.arange(len(hazards)))
        leg = Leg(links, Hazards(totals, exits, np.zeros_like(exits)), np.ones_like(exits), exact=True)
        ends = leg.forward(np.eye(zones)[None])
        fitted = safe_divide(ends, ends.sum(axis=2, keepdims=True)) * off_diagonal
        revised = _revised(leave, observed.survivors_assumed(), ends.sum(axis=2)[:, None])
        target = counted * safe_divide(revised, leave).transpose(0, 2, 1)
        gaps = np.abs(fitted - target)
        if gaps.max() < _EXACT_TOLERANCE or gaps.sum() > 0.98 * last_gap:
            break
        last_gap = gaps.sum()
        hazards *= safe_divide(target, fitted, 1.0).clip(0.5, 2)
    people = observed.people.reshape(-1, zones, 1)
    misplaced = safe_divide((gaps * people).sum() / 2, (target * people).sum())
    if misplaced > _NOTICEABLE:
        assumptions.add("no_root", misplaced=misplaced)
    matrices = hazards.reshape(*shape, zones)
    return Moves(matrices.sum(axis=-1), np.ones(shape), pattern_of_matrices(matrices))


@dataclass(frozen=True, repr=False, eq=False)
class _Margins:
    """The observed transitions of some rows."""

    links: Links
    leave: Floats
    pull: Floats
    people: Floats
    exits: Floats
    assumed: Floats | None

    def fit(self, links: Links, hazard: Floats, pull: Floats, exact: bool) -> tuple[Floats, Floats]:
        """The hazard of leaving, and the pull on `links`, that give the same leavers and arrivals."""
        tolerance = _EXACT_TOLERANCE if exact else _FITTED_TOLERANCE
        last_gap = np.inf
        for _ in range(_MARGIN_ROUNDS):
            leg = Leg(links, Hazards(hazard, self.exits, np.zeros_like(hazard)), pull, exact)
            remaining = leg.backward(np.ones_like(hazard))
            if exact:
                stay = leg.forward(np.eye(hazard.shape[-1])[None]).diagonal(axis1=1, axis2=2)[:, None]
            else:
                stay = staying(links, [leg])
            leave = np.clip(1 - safe_divide(stay, remaining, 1.0), 0, 1 - 1e-9)
            arrivals = np.maximum(leg.forward(self.people) - self.people * stay, 0)
            survivors = self.people * remaining
            observed = _revised(self.leave, self.assumed, remaining)
            wanted = arrivals_of(self.links, survivors * observed, self.pull)

            gap = (np.abs(leave - observed) * survivors + np.abs(arrivals - wanted)).sum()
            if gap <= tolerance * wanted.sum() or gap > 0.98 * last_gap:
                break
            last_gap = gap
            more_leavers = safe_divide(-np.log1p(-observed), -np.log1p(-leave), 1.0).clip(0.5, 2)
            hazard = np.minimum(hazard * more_leavers, MOST_HAZARD)
            pull = pull * safe_divide(wanted, arrivals, 1.0).clip(0.5, 2)
        return hazard, pull
