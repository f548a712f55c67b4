"""Plain operations on a vector by zone. Numba's own for whole arrays would allocate, and take seconds to compile."""

from typing import Any

from migcore.kernels.cohorts.steps import Cell
from migcore.kernels.options import Reals, inline_kernel, inner_kernel


@inline_kernel
def index_of(shape: Any, cell: Cell) -> Cell:
    """Where a cell is in an array of this `shape`, whose axes have length 1 where they are shared."""
    return min(cell[0], shape[0] - 1), min(cell[1], shape[1] - 1), min(cell[2], shape[2] - 1)


@inner_kernel
def fill(out: Reals, value: Any) -> None:
    for z in range(out.size):
        out[z] = value


@inner_kernel
def copy(values: Reals, out: Reals) -> None:
    for z in range(values.size):
        out[z] = values[z]


@inner_kernel
def add(values: Reals, out: Reals) -> None:
    for z in range(values.size):
        out[z] += values[z]


@inner_kernel
def total(values: Reals) -> Any:
    found = values.dtype.type(0)
    for z in range(values.size):
        found += values[z]
    return found


@inner_kernel
def scale_to(values: Reals, wanted: Any) -> None:
    """Scale `values` so that they sum to what is `wanted`, unless they are all 0."""
    found = total(values)
    if found > 0:
        factor = wanted / found
        for z in range(values.size):
            values[z] *= factor


@inline_kernel
def record(accounts: Reals, entry: int, people: Reals) -> None:
    """Add `people` to an entry of a cohort's `accounts` (entry, zone), if any are kept."""
    if len(accounts):
        add(people, accounts[entry])
