"""What happens to one cohort in one step, in every zone, apart from moving between zones.

`accounts` is the cohort's part of the ledger, (entry, zone). Every other vector is by zone.
"""

import numpy as np

from migcore.kernels.arithmetic.simd import never_inline
from migcore.kernels.cohorts.steps import (
    BIRTHS,
    DEATHS,
    DIED,
    EMIGRANTS,
    EMIGRATED,
    FIRST_OUTSIDE,
    IMMIGRANTS,
    INTERNAL_IN,
    INTERNAL_OUT,
    MOVED_ON,
    NET_MIGRANTS,
    ONWARD_IN,
    ONWARD_OUT,
    ONWARD_SHARE,
    STAYED,
    Block,
    Cell,
    Multipliers,
    Rates,
)
from migcore.kernels.cohorts.vectors import (
    add,
    add_product,
    copy,
    divide,
    fill,
    index_of,
    product,
    record,
    remove,
    scale,
    scale_all,
    scale_to,
    shift,
    total,
)
from migcore.kernels.options import Reals, inline_kernel, inner_kernel, merged_kernel


@inline_kernel
def begin_step(
    block: Block, rates: Rates, multipliers: Multipliers, cell: Cell, residents: Reals, scratch: Reals
) -> None:
    """Fill `residents` with those of a cohort who neither die nor emigrate, and start its end with its immigrants."""
    step, own_class, age = cell
    accounts = block.ledger[index_of(block.ledger.shape, cell)]
    end = block.ends[cell]
    factor = scratch[0]
    emigration_factor = scratch[1]
    lost = scratch[2]
    emigrants = scratch[3]
    immigrants = scratch[4]

    # Who the cohort is: the newborn, or the age group below, with the open group if this is it.
    if age == 0:
        _fill_births(block, rates, multipliers.fertility, cell, residents, factor)
        record(accounts, BIRTHS, residents)
    else:
        copy(block.starts[step, own_class, age - 1], residents)
    if age == block.ends.shape[2] - 1:
        if rates.pools_open_group:
            add(block.starts[cell], residents)
        else:
            record(accounts, DEATHS, block.starts[cell])

    # Deaths.
    if rates.are_hazards:
        _read(multipliers.mortality, cell, factor)
    remove(residents, rates.dying[index_of(rates.dying.shape, cell)], rates.are_hazards, factor, lost)
    record(accounts, DEATHS, lost)
    if rates.is_closed:
        fill(end, 0.0)
        return

    # Emigration, among the survivors.
    if rates.are_hazards:
        _mix_streams(rates.departure_shares, multipliers.emigration, cell, emigration_factor, lost)
    emigrating = rates.emigrating[index_of(rates.emigrating.shape, cell)]
    remove(residents, emigrating, rates.are_hazards, emigration_factor, emigrants)

    # Immigration.
    _mix_streams(rates.arrival_shares, multipliers.immigration, cell, factor, lost)
    if multipliers.replacement.size:
        shift(multipliers.replacement[own_class, age] * total(emigrants), factor)
    product(rates.immigrants[STAYED][index_of(rates.immigrants.shape[1:], cell)], factor, end)
    copy(end, immigrants)
    if len(rates.immigrants) > 1:
        _follow_immigrants(rates, cell, factor, emigration_factor, end, immigrants, emigrants, accounts, lost)
    if multipliers.settlement.size:
        _read(multipliers.settlement, cell, factor)
        _record_loss(accounts, end, lost)
        scale(factor, end)
        record(accounts, NET_MIGRANTS, end)

    if block.immigrants.size:
        copy(end, block.immigrants[own_class, age])

    if len(rates.arrival_shares) == 1:
        record(accounts, IMMIGRANTS, immigrants)
        record(accounts, EMIGRANTS, emigrants)
    elif len(accounts):
        _record_streams(accounts, IMMIGRANTS, immigrants, rates.arrival_shares, multipliers.immigration, cell, scratch)
        _record_streams(accounts, EMIGRANTS, emigrants, rates.departure_shares, multipliers.emigration, cell, scratch)


@inline_kernel
def end_step(block: Block, cell: Cell, arrivals: Reals) -> None:
    """Add a cohort's `arrivals` from other zones, and then its net migrants, unless those must wait for transitions."""
    add(arrivals, block.ends[cell])
    record(block.ledger[index_of(block.ledger.shape, cell)], INTERNAL_IN, arrivals)
    if not block.immigrants.size:
        add_net_migrants(block, cell, arrivals)


@inline_kernel
def add_net_migrants(block: Block, cell: Cell, joined: Reals) -> None:
    """`joined` is workspace."""
    if block.net_migrants.size:
        accounts = block.ledger[index_of(block.ledger.shape, cell)]
        end = block.ends[cell]
        wanted = block.net_migrants[index_of(block.net_migrants.shape, cell)]
        shortfall = block.shortfall[cell]
        for z in range(end.size):
            joined[z] = max(wanted[z], -end[z])
            shortfall[z] = joined[z] - wanted[z]
        add(joined, end)
        record(accounts, NET_MIGRANTS, joined)


@merged_kernel
def _fill_births(block: Block, rates: Rates, multiplier: Reals, cell: Cell, births: Reals, factor: Reals) -> None:
    """The person-years that mothers live in a step are its length times the mean of their numbers at its two ends."""
    step, child_class, _ = cell
    fill(births, 0.0)
    for mother_class in range(len(rates.child_classes)):
        weight = rates.child_classes[mother_class, child_class] * births.dtype.type(0.5)
        if weight == 0:
            continue
        for age in range(rates.fertile_ages[0], rates.fertile_ages[1]):
            mothers = step, mother_class, age
            _read(multiplier, mothers, factor)
            fertility = rates.fertility[index_of(rates.fertility.shape, mothers)]
            at_start = block.starts[mothers]
            at_end = block.ends[mothers]
            for z in range(births.size):
                births[z] += weight * fertility[z] * factor[z] * (at_start[z] + at_end[z])


@merged_kernel
def _follow_immigrants(
    rates: Rates,
    cell: Cell,
    factor: Reals,
    emigration_factor: Reals,
    end: Reals,
    immigrants: Reals,
    emigrants: Reals,
    accounts: Reals,
    moved: Reals,
) -> None:
    """Count the immigrants who do not stay where they came. So far `end` and `immigrants` have those who do."""
    index = index_of(rates.immigrants.shape[1:], cell)
    died = rates.immigrants[DIED][index]
    emigrated = rates.immigrants[EMIGRATED][index]
    moved_on = rates.immigrants[MOVED_ON][index]
    onward_share = rates.immigrants[ONWARD_SHARE][index]

    if len(accounts):
        add_product(died, factor, accounts[DEATHS])
        for fate in (died, emigrated, moved_on):
            add_product(fate, factor, immigrants)

    # Each zone takes its share of those who move on from the others. If the factor differs by zone, those shares no
    # longer come to exactly the whole, so they are scaled until as many move in as move out.
    product(moved_on, factor, moved)
    record(accounts, INTERNAL_OUT, moved)
    record(accounts, ONWARD_OUT, moved)
    movers = total(moved)
    scale_all(-1.0, moved)
    shift(movers, moved)
    scale(onward_share, moved)
    scale_to(movers, moved)
    record(accounts, INTERNAL_IN, moved)
    record(accounts, ONWARD_IN, moved)
    add(moved, end)

    gone = moved
    product(emigrated, factor, gone)
    if rates.immigrants_follow_emigration:
        # Immigrants are at risk for only part of the step, so their hazard of emigrating is small, and close to their
        # odds. The factor on emigration therefore multiplies the odds.
        nobody = end.dtype.type(0)
        for z in range(end.size):
            survivors = end[z] + gone[z]
            weight = gone[z] * emigration_factor[z]
            gone[z] = survivors * weight / (end[z] + weight) if weight > 0 else nobody
            end[z] = max(survivors - gone[z], nobody)
    add(gone, emigrants)


@inner_kernel
def _mix_streams(shares: Reals, multipliers: Reals, cell: Cell, factor: Reals, own_factor: Reals) -> None:
    """The `factor` on all streams together: the mean of their `multipliers`, weighted by their `shares`."""
    if len(multipliers) == 1:
        _read(multipliers[0], cell, factor)
        return
    fill(factor, 0.0)
    for stream in range(len(shares)):
        _read(multipliers[stream], cell, own_factor)
        add_product(shares[index_of(shares.shape, (stream, cell[1], cell[2]))], own_factor, factor)


@inner_kernel
def _record_streams(
    accounts: Reals, entry: np.int64, people: Reals, shares: Reals, multipliers: Reals, cell: Cell, scratch: Reals
) -> None:
    """Share `people` out between the international `entry` and the outside streams, by share times multiplier."""
    factor = scratch[0]
    part = scratch[1]
    _mix_streams(shares, multipliers, cell, factor, part)
    divide(factor, people)
    for stream in range(len(shares)):
        _read(multipliers[min(stream, len(multipliers) - 1)], cell, part)
        scale(shares[index_of(shares.shape, (stream, cell[1], cell[2]))], part)
        scale(people, part)
        if stream == 0:
            record(accounts, entry, part)
        elif entry == IMMIGRANTS:
            record(accounts, FIRST_OUTSIDE + 2 * (stream - 1), part)
            record(accounts, NET_MIGRANTS, part)
        else:
            record(accounts, FIRST_OUTSIDE + 2 * (stream - 1) + 1, part)
            _record_loss(accounts, part, factor)


@inner_kernel
def _record_loss(accounts: Reals, people: Reals, negated: Reals) -> None:
    """Take `people` off the net migrants."""
    if len(accounts):
        copy(people, negated)
        scale_all(-1.0, negated)
        add(negated, accounts[NET_MIGRANTS])


@inner_kernel
def _read(multiplier: Reals, cell: Cell, out: Reals) -> None:
    """A cohort's multiplier in each zone."""
    never_inline()
    values = multiplier[index_of(multiplier.shape, cell)]
    if values.size == out.size:
        copy(values, out)
    else:
        fill(out, np.float64(values[0]))
