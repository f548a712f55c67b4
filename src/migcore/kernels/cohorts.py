"""Cohort survival over a block of steps.

Within a block no child that is born gives birth. So the cohorts alive at its start can be taken through all
its steps an age at a time, which needs each age's migration matrix once; then come the births; then the newborn.
A cohort is named by its step t and by its age group a at the end of that step. It is newborn if ``a <= t``.
"""

import math
from typing import NamedTuple

import numpy as np

from migcore.kernels.markov import off_diagonal_sum
from migcore.kernels.options import OK, TINY, Flags, Floats, kernel, ordered_kernel

SIGNS = {"births": 1, "deaths": -1, "internal_in": 1, "internal_out": -1, "immigrants": 1, "emigrants": -1}
SIGNS |= {"net_migrants": 1, "special_change": 1, "adjustment": 1}
"""Each component of change, and how it counts. The kernels fill the first six."""

COMPONENTS = tuple(SIGNS)
_BIRTHS, _DEATHS, _IN, _OUT, _IMMIGRANTS, _EMIGRANTS = range(6)

INTENSITY, DRAW, BOOST = range(3)
"""The first axis of `steering` (3, zone), which has no zones if nothing steers.

An origin's hazard of leaving is multiplied by INTENSITY. DRAW makes a destination take more of those who leave anyway,
and BOOST raises the hazard of going there, so that more leave.
"""

LEAVE, SEND, OWN, PULL = range(4)
"""The first axis of `moves` (4, sex, age, zone), which puts every form of migration in the same terms.

Of those present, ``present * LEAVE`` go. With ``sent = present * SEND`` and the form's matrix M, the arrivals
are ``(sent @ M - sent * OWN) * PULL``.
"""


class Block(NamedTuple):
    """The state of a block and its rates. A rate's step, sex and age axes have length 1 where it is shared."""

    population: Floats  # (steps + 1, sex, age, zone)
    components: Floats  # (steps, component, sex, zone), zero to begin with
    survival: Floats  # (step, sex, age, zone)
    emigration: Floats
    immigration: Floats
    pooled: bool  # Whether the open age group lives on, or is replaced by the one below.


@kernel
def _rate(rates: Floats, t: int, s: int, a: int) -> Floats:
    row: Floats = rates[min(t, rates.shape[0] - 1), min(s, rates.shape[1] - 1), min(a, rates.shape[2] - 1)]
    return row


@ordered_kernel
def _depart(block: Block, moves: Floats, t: int, s: int, a: int, sent: Floats) -> None:
    """Take a cohort through everything but its internal arrivals. No difference here can round below zero."""
    population, components = block.population, block.components
    start = population[t, s, a - 1] if a else components[t, _BIRTHS, s]
    end = population[t + 1, s, a]
    survival, deaths = _rate(block.survival, t, s, a), components[t, _DEATHS, s]
    for z in range(sent.size):
        end[z] = start[z]
    if a == population.shape[2] - 1:
        oldest = end if block.pooled else deaths
        for z in range(sent.size):
            oldest[z] += population[t, s, a, z]

    for z in range(sent.size):
        deaths[z] += end[z] * (1 - survival[z])
        end[z] *= survival[z]
    _take(end, _rate(block.emigration, t, s, a), components[t, _EMIGRANTS, s])
    send = _rate(moves, SEND, s, a)
    for z in range(sent.size):
        sent[z] = end[z] * send[z]
    _take(end, _rate(moves, LEAVE, s, a), components[t, _OUT, s])
    immigration, immigrants = _rate(block.immigration, t, s, a), components[t, _IMMIGRANTS, s]
    for z in range(sent.size):
        immigrants[z] += immigration[z]
        end[z] += immigration[z]


@ordered_kernel
def _take(people: Floats, probability: Floats, taken: Floats) -> None:
    for z in range(people.size):
        taken[z] += people[z] * probability[z]
        people[z] *= 1 - probability[z]


@ordered_kernel
def _arrive(block: Block, moves: Floats, t: int, s: int, a: int, sent: Floats, received: Floats) -> None:
    own, pull = _rate(moves, OWN, s, a), _rate(moves, PULL, s, a)
    for z in range(sent.size):
        from_others = received[z] - sent[z] * own[z]
        received[z] = 0.0 if from_others < 0 else from_others * pull[z]
    end, internal_in = block.population[t + 1, s, a], block.components[t, _IN, s]
    for z in range(sent.size):
        end[z] += received[z]
        internal_in[z] += received[z]


@kernel
def depart_step(block: Block, moves: Floats, t: int, first: int, sent: Floats) -> None:
    """Start step t for the ages from `first` on, filling `sent` (sex, age, zone) for one shared matrix."""
    for s in range(sent.shape[0]):
        for k in range(sent.shape[1]):
            _depart(block, moves, t, s, first + k, sent[s, k])


@kernel
def arrive_step(block: Block, moves: Floats, t: int, first: int, sent: Floats, received: Floats) -> None:
    """Finish what `depart_step` started, given ``received = sent @ M``."""
    for s in range(sent.shape[0]):
        for k in range(sent.shape[1]):
            _arrive(block, moves, t, s, first + k, sent[s, k], received[s, k])


@kernel
def survey(matrix: Floats, moves: Floats, steering: Floats, s: int, a: int, tolerance: float) -> int:
    """Fill in `moves` for a matrix with stayers on its diagonal. Return a row that is no distribution, or OK.

    Stayers are the remainder, so a row that rounding has left a little off 1 creates and loses nobody.
    """
    for o in range(matrix.shape[0]):
        row = matrix[o]
        negatives = 0
        for d in range(row.size):
            negatives += row[d] < 0
        leave = off_diagonal_sum(row, o)
        if negatives or not abs(leave + row[o] - 1) <= tolerance:
            return o
        moves[LEAVE, s, a, o] = min(leave, 1.0)
        moves[SEND, s, a, o] = 1 / leave if leave > 1 else 1.0
        moves[OWN, s, a, o] = row[o]
        moves[PULL, s, a, o] = 1.0
        if steering.size:
            _steer(row, o, steering, moves[:, s, a])
    return OK


@kernel
def _steer(row: Floats, o: int, steering: Floats, moves: Floats) -> None:
    draw, boost = steering[DRAW], steering[BOOST]
    drawn = reach = 0.0
    for d in range(row.size):
        weight = row[d] * draw[d] if d != o else 0.0
        drawn += weight
        reach += weight * boost[d]
    leave = 0.0
    if reach > TINY and steering[INTENSITY, o] > 0:
        power = steering[INTENSITY, o] * reach / drawn
        leave = -math.expm1(power * math.log1p(-moves[LEAVE, o])) if moves[LEAVE, o] < 1 else 1.0
    moves[LEAVE, o], moves[SEND, o], moves[PULL, o] = leave, leave / max(reach, TINY), draw[o] * boost[o]


@kernel
def advance_ages(
    block: Block,
    moves: Floats,
    surveyed: Flags,
    steering: Floats,
    matrices: Floats,
    s: int,
    first: int,
    last: int,
    newborn: bool,
    tolerance: float,
) -> int:
    """Take ages `first` to `last` of one sex through the block, with one of `matrices` each, or one for all.

    A matrix is checked on its first visit, while it is in cache. Return ``age * zones + origin`` of a faulty
    row, or OK.
    """
    steps, ages, zones = block.components.shape[0], block.population.shape[2], block.population.shape[3]
    sent, received = np.empty((steps, zones)), np.empty((steps, zones))
    for a in range(first, last):
        matrix = matrices[min(a - first, matrices.shape[0] - 1)]
        if not surveyed[s, a]:
            origin = survey(matrix, moves, steering, s, a, tolerance)
            if origin != OK:
                return int(a * zones + origin)
            surveyed[s, a] = True
        begin, end = (a, steps) if newborn else (0, min(a, steps))
        together = 1 if a == ages - 1 else end - begin  # The open group feeds itself.
        for start in range(begin, end, together):
            for k in range(together):
                _depart(block, moves, start + k, s, a, sent[k])
            np.dot(sent[:together], matrix, received[:together])
            for k in range(together):
                _arrive(block, moves, start + k, s, a, sent[k], received[k])
    return OK


@kernel
def fill_births(block: Block, fertility: Floats, mothers: int, width: float, sex_shares: Floats) -> None:
    """Fill in the block's births, from `fertility` (step, 1, age, zone) and the women of sex `mothers`."""
    population, components = block.population, block.components
    births = np.empty(population.shape[3])
    for t in range(components.shape[0]):
        for z in range(births.size):
            births[z] = 0.0
        for a in range(t + 1, population.shape[2]):
            rate, before, after = (_rate(fertility, t, 0, a), population[t, mothers, a], population[t + 1, mothers, a])
            for z in range(births.size):
                births[z] += rate[z] * (before[z] + after[z])
        for s in range(sex_shares.size):
            for z in range(births.size):
                components[t, _BIRTHS, s, z] = births[z] * (width / 2 * sex_shares[s])
