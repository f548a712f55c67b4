"""Cohort survival over a block of steps.

A cohort that is in age group a at the end of step t was born in step ``t - a``. A generation is a range of such steps,
too short for its eldest to give birth in it. The first is everybody born before the block. Each is taken to the block's
end an age at a time, which needs each age's migration matrix once, and that settles the births of the next.
"""

from typing import Any, NamedTuple

import numpy as np

from migcore.kernels.arithmetic.elementary import exponentiate
from migcore.kernels.cohorts.products import BOOST, DRAW, Product, accumulate
from migcore.kernels.options import OK, TINY, Floats, Reals, inline_kernel, kernel, ordered_kernel

SIGNS = {
    "births": 1,
    "deaths": -1,
    "internal_in": 1,
    "internal_out": -1,
    "immigrants": 1,
    "emigrants": -1,
    "net_migrants": 1,
    "special_change": 1,
    "adjustment": 1,
}
"""Each component of change, and how it counts. The kernels fill the first six."""

COMPONENTS = tuple(SIGNS)
_BIRTHS, _DEATHS, _IN, _OUT, _IMMIGRANTS, _EMIGRANTS = range(6)

LEAVE, SEND, PULL = range(3)
"""The first axis of `moves` (3, sex, age, zone), for one matrix M that all ages share.

Of those present, ``present * LEAVE`` go, and the arrivals are ``(present * SEND) @ M * PULL``.
"""


Born = tuple[int, int]
"""A generation: the first step of its births, and the end of them."""


class Block(NamedTuple):
    """The state of a block and its rates. A rate's step, sex and age axes have length 1 where it is shared."""

    population: Floats  # (steps + 1, sex, age, zone)
    components: Floats  # (steps, sex, component, zone), zero at first. Each sex's thread keeps to its own memory.
    survival: Floats  # (step, sex, age, zone)
    emigration: Floats
    immigration: Floats
    pooled: bool  # Whether the open age group lives on, or is replaced by the one below.


@inline_kernel
def _at(shape: Any, t: int, s: int, a: int) -> tuple[int, int, int]:
    """Where a rate of this `shape` has a step, sex and age."""
    return min(t, shape[0] - 1), min(s, shape[1] - 1), min(a, shape[2] - 1)


@ordered_kernel
def _survive(block: Block, t: int, s: int, a: int) -> None:
    """Put at the end of the step those of a cohort who neither die nor emigrate. No difference can round below 0."""
    population, components = block.population, block.components
    start = population[t, s, a - 1] if a else components[t, s, _BIRTHS]
    end = population[t + 1, s, a]
    survival = block.survival[_at(block.survival.shape, t, s, a)]
    deaths = components[t, s, _DEATHS]
    if a == population.shape[2] - 1:
        oldest = population[t, s, a]
        for z in range(end.size):
            end[z] = start[z] + (oldest[z] if block.pooled else 0.0)
            deaths[z] += 0.0 if block.pooled else oldest[z]
            deaths[z] += end[z] * (1 - survival[z])
            end[z] *= survival[z]
    else:
        for z in range(end.size):
            deaths[z] += start[z] * (1 - survival[z])
            end[z] = start[z] * survival[z]
    emigration = block.emigration[_at(block.emigration.shape, t, s, a)]
    emigrants = components[t, s, _EMIGRANTS]
    for z in range(end.size):
        emigrants[z] += end[z] * emigration[z]
        end[z] *= 1 - emigration[z]


@ordered_kernel
def _settle(block: Block, t: int, s: int, a: int, leave: Floats, pull: Floats, received: Floats) -> None:
    """Take away a cohort's leavers, and add its arrivals and immigrants."""
    end = block.population[t + 1, s, a]
    components = block.components
    out = components[t, s, _OUT]
    into = components[t, s, _IN]
    immigrants = components[t, s, _IMMIGRANTS]
    immigration = block.immigration[_at(block.immigration.shape, t, s, a)]
    for z in range(end.size):
        out[z] += end[z] * leave[z]
        end[z] = end[z] * (1 - leave[z]) + immigration[z]
    for z in range(end.size):
        into[z] += received[z] * pull[z]
        end[z] += received[z] * pull[z]
    for z in range(end.size):
        immigrants[z] += immigration[z]


@kernel
def depart_step(block: Block, moves: Floats, t: int, first_sex: int, first_age: int, sent: Floats) -> None:
    """Start step t for some sexes and ages, filling `sent` (sex, age, zone) for one shared matrix."""
    for n in range(sent.shape[0]):
        for k in range(sent.shape[1]):
            s, a = first_sex + n, first_age + k
            _survive(block, t, s, a)
            present = block.population[t + 1, s, a]
            send = moves[SEND][_at(moves.shape, t, s, a)[1:]]
            out = sent[n, k]
            for z in range(out.size):
                out[z] = present[z] * send[z]


@kernel
def arrive_step(block: Block, moves: Floats, t: int, first_sex: int, first_age: int, received: Floats) -> None:
    """Finish what `depart_step` started, given ``received = sent @ M``."""
    for n in range(received.shape[0]):
        for k in range(received.shape[1]):
            s, a = first_sex + n, first_age + k
            cohort = _at(moves.shape, t, s, a)[1:]
            _settle(block, t, s, a, moves[LEAVE][cohort], moves[PULL][cohort], received[n, k])


@kernel
def steer_shared(hazards: Floats, intensity: Floats, drawn: Floats, reach: Floats, moves: Floats) -> None:
    """Fill in LEAVE and SEND, as `products.accumulate` does for a matrix by age. The arrays are (1, sex, age, zone)."""
    for s in range(moves.shape[1]):
        for a in range(moves.shape[2]):
            leave, send = moves[LEAVE, s, a], moves[SEND, s, a]
            hazard = hazards[_at(hazards.shape, 0, s, a)]
            before = drawn[_at(drawn.shape, 0, s, a)]
            after = reach[_at(reach.shape, 0, s, a)]
            for z in range(leave.size):
                leave[z] = -hazard[z] * intensity[z] * after[z] / max(before[z], TINY) if after[z] > TINY else 0.0
            exponentiate(leave)
            for z in range(leave.size):
                leave[z] = 1 - leave[z]
                send[z] = leave[z] / max(after[z], TINY)


@kernel
def steps_of_age(block: Block, a: int, born: Born) -> tuple[int, int, int]:
    """The first step and the end of those in which a generation reaches age `a`, and how many can go together."""
    begin = max(born[0] + a, 0)
    end = min(born[1] + a, block.components.shape[0])
    is_open = a == block.population.shape[2] - 1
    together = 1 if is_open else end - begin  # The open group feeds itself.
    return begin, end, together


@kernel
def begin_age(block: Block, s: int, a: int, start: int, count: int, product: Product) -> None:
    """Start `count` steps of one age, which `products.accumulate` then takes through its matrix."""
    for k in range(count):
        _survive(block, start + k, s, a)
        present = block.population[start + k + 1, s, a]
        sent, received = product.sent[k], product.received[k]
        for z in range(present.size):
            sent[z] = present[z]
            received[z] = 0.0


@kernel
def end_age(block: Block, s: int, a: int, start: int, count: int, steering: Floats, product: Product) -> None:
    """Finish what `begin_age` started."""
    for z in range(product.pull.size):
        product.pull[z] = steering[DRAW, z] * steering[BOOST, z] if steering.size else 1.0
    for k in range(count):
        _settle(block, start + k, s, a, product.leave, product.pull, product.received[k])


@kernel
def advance_ages(
    block: Block,
    matrices: Reals,
    s: int,
    ages: tuple[int, int],
    born: Born,
    steering: Floats,
    tolerance: float,
    product: Product,
) -> int:
    """Take a generation of one sex through a range of `ages`, with one of `matrices` each, or one for all.

    Return ``age * zones + origin`` of a faulty row, or OK.
    """
    first_row = int(np.int64(0))  # A literal would compile `accumulate` a second time.
    for a in range(ages[0], ages[1]):
        matrix = matrices[min(a - ages[0], matrices.shape[0] - 1)]
        begin, end, count = steps_of_age(block, a, born)
        for start in range(begin, end, count):
            begin_age(block, s, a, start, count, product)
            origin = accumulate(matrix, first_row, count, steering, tolerance, product)
            if origin != OK:
                return int(a * matrix.shape[0] + origin)
            end_age(block, s, a, start, count, steering, product)
    return OK


@kernel
def fill_births(block: Block, born: Born, fertility: Floats, mothers: int, width: float, sex_shares: Floats) -> None:
    """Fill in a generation's births, from `fertility` (step, 1, age, zone) and the women of sex `mothers`."""
    population, components = block.population, block.components
    for t in range(born[0], born[1]):
        births = components[t, 0, _BIRTHS]
        for z in range(births.size):
            births[z] = 0.0
        for a in range(t - born[0] + 1, population.shape[2]):
            rate = fertility[_at(fertility.shape, t, mothers, a)]
            before = population[t, mothers, a]
            after = population[t + 1, mothers, a]
            for z in range(births.size):
                births[z] += rate[z] * (before[z] + after[z])
        for s in range(sex_shares.size - 1, -1, -1):  # The first sex's row holds the sum until last.
            for z in range(births.size):
                components[t, s, _BIRTHS, z] = births[z] * (width / 2 * sex_shares[s])
