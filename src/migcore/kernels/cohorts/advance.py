"""The step of the multiregional cohort-component model (Rees 1979, section 3.7). Every projection takes this one.

In a step each cohort is born or ages, loses those who die and then those who emigrate, gains its immigrants, exchanges
people between zones, and gains or loses its net migrants. `events` and `moves` do each of those for one cohort. This
module puts the cohorts in order.

A cohort that is in age group a at the end of step t was born in step ``t - a``. A *generation* is a range of such birth
steps, too short for its eldest to give birth to its youngest. So the mothers of one generation all belong to earlier
ones, and a whole generation can be taken through many steps before the next is begun. That needs each age's matrix only
once, and leaves the classes independent of one another until the generation is done. With transitions between
subgroups a generation takes one step at a time, which `subgroups.change_subgroups` ends.
"""

import numpy as np

from migcore.kernels.cohorts.events import begin_step, end_step
from migcore.kernels.cohorts.moves import multiply, receive, send, update_reach
from migcore.kernels.cohorts.products import accumulate
from migcore.kernels.cohorts.steps import (
    ATTRACTIVENESS,
    INFLOW,
    INTERNAL_OUT,
    Block,
    Cell,
    Multipliers,
    Portion,
    Rates,
    SharedMoves,
    Workspace,
)
from migcore.kernels.cohorts.vectors import add, class_in, copy, fill, index_of, record, remove, scale, total
from migcore.kernels.options import OK, Integers, Reals, allocator, inline_kernel, kernel, merged_kernel

FIRST_STEP, STOP_STEP, FIRST_BIRTH, STOP_BIRTH = range(4)
"""The columns of `generations`: the steps to take, and the steps in which the people who take them were born."""


@allocator
def plan_generations(steps: int, ages: int, youngest_mother: int, one_by_one: bool) -> Integers:
    """Those alive at the start of so many `steps`, and then those born in each span of `youngest_mother` steps.

    If the steps must be taken `one_by_one`, each has two generations: those alive at its start, and the newborn.
    """
    span = 1 if one_by_one else steps
    generations = []
    for first in range(0, steps, span):
        stop = first + span
        generations.append((first, stop, -ages, first))
        for born in range(first, stop, youngest_mother):
            generations.append((born, stop, born, min(born + youngest_mother, stop)))
    return np.array(generations)


@allocator
def plan_one_step(ages: int) -> Integers:
    """What `plan_generations` gives for a single step. Numba compiles this in a fraction of the time."""
    return np.array(((0, 1, -ages, 0), (0, 1, 0, 1)))


@kernel
def advance(
    block: Block,
    rates: Rates,
    multipliers: Multipliers,
    shared: SharedMoves | None,
    matrices: Reals | None,
    generations: Integers,
    portion: Portion,
    workspace: Workspace,
) -> int:
    """Take each of the `generations` through its steps of a block, and fill in their people and their ledger.

    Migration is either `shared`, or by `matrices` (class, age, origin, destination) with stayers on the diagonal. Numba
    compiles only the form that is given.

    Return OK, or the flat index among (class, age, origin) of a row of `matrices` that is not a distribution.
    """
    for k in range(len(generations)):
        if shared is not None:
            _advance_by_step(block, rates, multipliers, shared, generations[k], portion, workspace)
        if matrices is not None:
            status = _advance_by_age(block, rates, multipliers, matrices, generations[k], portion, workspace)
            if status != OK:
                return status
    return OK


@merged_kernel
def _advance_by_step(
    block: Block,
    rates: Rates,
    multipliers: Multipliers,
    moves: SharedMoves,
    generation: Integers,
    portion: Portion,
    workspace: Workspace,
) -> None:
    """All of a step's cohorts share a matrix, so they go through it in one product."""
    _, classes, ages, zones = block.ends.shape
    first_row = portion.first_class * (len(workspace.sent) // classes)
    scratch = workspace.scratch[portion.first_class]
    residents = workspace.residents[first_row, :zones]
    sent = workspace.sent[first_row:]
    received = workspace.received[first_row:]
    leavers = scratch[-1]
    for step in range(generation[FIRST_STEP], generation[STOP_STEP]):
        youngest_age = max(step + 1 - generation[STOP_BIRTH], 0)
        stop_age = min(step + 1 - generation[FIRST_BIRTH], ages)
        rows = (portion.stop_class - portion.first_class) * (stop_age - youngest_age)
        if rows <= 0:
            continue
        by_class = multipliers.migration[min(step, len(multipliers.migration) - 1)]
        for own_class in range(portion.first_class, portion.stop_class if by_class.size else 0):
            update_reach(moves, by_class[class_in(len(by_class), own_class)], own_class, first_row, workspace)

        row = 0
        for own_class in range(portion.first_class, portion.stop_class):
            factors = by_class[class_in(len(by_class), own_class)]
            for age in range(youngest_age, stop_age):
                cell = step, own_class, age
                begin_step(block, rates, multipliers, cell, residents, scratch)
                send(moves, factors, workspace.reach_ratios, own_class, age, residents, leavers, sent[row])
                workspace.leavers[first_row + row] = total(leavers)
                _depart(block, cell, residents, leavers)
                row += 1

        multiply(sent, rows, moves.forward, zones, workspace.panel[portion.first_class], received)

        row = 0
        for own_class in range(portion.first_class, portion.stop_class):
            factors = by_class[class_in(len(by_class), own_class)]
            for age in range(youngest_age, stop_age):
                arrivals = received[row, :zones]
                receive(moves, factors, own_class, age, workspace.leavers[first_row + row], arrivals)
                end_step(block, (step, own_class, age), arrivals)
                row += 1


@merged_kernel
def _advance_by_age(
    block: Block,
    rates: Rates,
    multipliers: Multipliers,
    matrices: Reals,
    generation: Integers,
    portion: Portion,
    workspace: Workspace,
) -> int:
    """Each age has a matrix of its own, and all the cohorts that pass through the age go through it in one product.

    A matrix may come a few origins at a time, in consecutive calls. Its cohorts then wait in the workspace.
    """
    _, classes, ages, zones = block.ends.shape
    by_class = multipliers.migration[min(generation[FIRST_STEP], len(multipliers.migration) - 1)]
    for own_class in range(portion.first_class, portion.stop_class):
        factors = by_class[class_in(len(by_class), own_class)]
        first_row = own_class * (len(workspace.sent) // classes)
        residents = workspace.residents[first_row:]
        sent = workspace.sent[first_row:]
        received = workspace.received[first_row:]
        scratch = workspace.scratch[own_class]
        leave = scratch[-1]
        strip = workspace.panel[own_class].reshape(-1)
        by_age = matrices[class_in(len(matrices), own_class)]

        for age in range(portion.first_age, portion.stop_age):
            rows = by_age[min(age - portion.first_age, len(by_age) - 1)]
            first_step = max(generation[FIRST_BIRTH] + age, generation[FIRST_STEP])
            stop_step = min(generation[STOP_BIRTH] + age, generation[STOP_STEP])
            # The open group feeds itself, so it takes one step at a time.
            together = 1 if age == ages - 1 else max(stop_step - first_step, 1)
            for step in range(first_step, stop_step, together):
                if portion.first_origin == 0:
                    for k in range(together):
                        begin_step(block, rates, multipliers, (step + k, own_class, age), residents[k, :zones], scratch)
                        copy(residents[k], sent[k])
                        fill(received[k], 0.0)
                origin = accumulate(rows, portion.first_origin, together, factors, sent, received, leave, strip)
                if origin != OK:
                    return int((own_class * ages + age) * zones + origin)
                if portion.first_origin + len(rows) == zones:
                    for k in range(together):
                        cell = step + k, own_class, age
                        _settle(block, cell, factors, leave, residents[k, :zones], received[k, :zones], scratch[0])
    return OK


@inline_kernel
def _settle(
    block: Block, cell: Cell, factors: Reals, leave: Reals, residents: Reals, received: Reals, leavers: Reals
) -> None:
    """End the step of a cohort that has been through a matrix for its age."""
    remove(residents, leave, False, leave, leavers)
    _depart(block, cell, residents, leavers)
    if factors.size:
        scale(factors[ATTRACTIVENESS], received)
        scale(factors[INFLOW], received)
    end_step(block, cell, received)


@inline_kernel
def _depart(block: Block, cell: Cell, stayers: Reals, leavers: Reals) -> None:
    add(stayers, block.ends[cell])
    record(block.ledger[index_of(block.ledger.shape, cell)], INTERNAL_OUT, leavers)
