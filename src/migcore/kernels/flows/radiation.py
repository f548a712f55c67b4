"""The radiation model, from rows that are sorted as keys: a cost's leading bits, and then its column."""

import math

from migcore.kernels.options import Floats, Integers, kernel, ordered_kernel

_ALL_BUT_SIGN = 2**63 - 1
_TIE = 1 + 1e-11  # Distances on a grid are equal, but for the rounding of its coordinates.


@kernel
def _column_mask(columns: int) -> int:
    mask = 1
    while mask < columns:
        mask = 2 * mask + 1
    return mask


@kernel
def fill_keys(bits: Integers, first: int, keys: Integers) -> None:
    """For the rows from `first`. The `bits` of floats that are not negative sort as the floats do."""
    leading = _ALL_BUT_SIGN - _column_mask(keys.shape[1])
    for row in range(keys.shape[0]):
        for j in range(keys.shape[1]):
            keys[row, j] = bits[first + row, j] & leading | j


@kernel
def _put_in_order(costs: Floats, keys: Integers, mask: int) -> None:
    """Costs that differ only in their last bits were sorted by column."""
    for k in range(1, keys.size):
        key = keys[k]
        place = k
        while place and (keys[place - 1] ^ key) <= mask and costs[keys[place - 1] & mask] > costs[key & mask]:
            keys[place] = keys[place - 1]
            place -= 1
        keys[place] = key


@ordered_kernel
def fill_flows(cost: Floats, first: int, keys: Integers, people: Floats, totals: Floats, flows: Floats) -> bool:
    """For the rows from `first`, whose `keys` are sorted. Return False if one has a bad cost or cannot be filled."""
    mask = _column_mask(keys.shape[1])
    is_sound = True
    for i in range(first, first + keys.shape[0]):
        costs = cost[i]
        order = keys[i - first]
        row = flows[i]
        _put_in_order(costs, order, mask)
        nearer = reached = people[i]
        last_cost = -1.0
        whole = 0.0
        for key in order:
            j = key & mask
            row[j] = 0.0
            if j == i or costs[j] == math.inf:
                continue
            is_sound &= costs[j] >= 0
            if costs[j] > last_cost * _TIE:  # Zones at the same cost do not stand in each other's way.
                nearer = reached
                last_cost = costs[j]
            reached += people[j]
            if people[i] > 0:
                row[j] = people[j] / (nearer * (nearer + people[j]))
                whole += row[j]
        is_sound &= whole > 0 or totals[i] == 0
        scale = totals[i] / whole if whole > 0 else 0.0
        for j in range(row.size):
            row[j] *= scale
    return is_sound
