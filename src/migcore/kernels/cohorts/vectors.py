"""Plain operations on vectors by zone. Numba's own for whole arrays would allocate.

Each is compiled once and called, and is not copied into its callers. That halves the time to compile a step. The
vectors of one call must not overlap, or its loop will not be vectorised.
"""

from typing import Any

import numpy as np

from migcore.kernels.arithmetic.elementary import probability_of
from migcore.kernels.arithmetic.simd import never_inline
from migcore.kernels.cohorts.steps import Cell
from migcore.kernels.options import Reals, inline_kernel, inner_kernel


@inline_kernel
def class_in(length: int, own_class: int) -> int:
    """Where a class is on an axis that has every class, the sexes alone, or one entry for all."""
    return own_class if own_class < length else 0 if length == 1 else own_class % length


@inline_kernel
def index_of(shape: Any, cell: Cell) -> Cell:
    """Where a cell is in an array of this `shape`, whose axes have length 1 where they are shared."""
    return min(cell[0], shape[0] - 1), class_in(shape[1], cell[1]), min(cell[2], shape[2] - 1)


@inner_kernel
def fill(out: Reals, value: float) -> None:
    never_inline()
    for z in range(out.size):
        out[z] = value


@inner_kernel
def copy(values: Reals, out: Reals) -> None:
    never_inline()
    for z in range(values.size):
        out[z] = values[z]


@inner_kernel
def add(values: Reals, out: Reals) -> None:
    never_inline()
    for z in range(values.size):
        out[z] += values[z]


@inner_kernel
def product(values: Reals, factors: Reals, out: Reals) -> None:
    never_inline()
    for z in range(values.size):
        out[z] = values[z] * factors[z]


@inner_kernel
def add_product(values: Reals, factors: Reals, out: Reals) -> None:
    never_inline()
    for z in range(values.size):
        out[z] += values[z] * factors[z]


@inner_kernel
def scale(factors: Reals, out: Reals) -> None:
    never_inline()
    for z in range(factors.size):
        out[z] *= factors[z]


@inner_kernel
def scale_all(factor: float, out: Reals) -> None:
    never_inline()
    own = out.dtype.type(factor)
    for z in range(out.size):
        out[z] *= own


@inner_kernel
def divide(divisors: Reals, out: Reals) -> None:
    """The quotient is 0 where there is nothing to divide by."""
    never_inline()
    for z in range(divisors.size):
        out[z] = out[z] / divisors[z] if divisors[z] > 0 else out.dtype.type(0)


@inner_kernel
def shift(amount: float, out: Reals) -> None:
    """Add an `amount` to each value, but take none below 0."""
    never_inline()
    real = out.dtype.type
    for z in range(out.size):
        out[z] = max(out[z] + real(amount), real(0))


@inner_kernel
def total(values: Reals) -> float:
    never_inline()
    found = values.dtype.type(0)
    for z in range(values.size):
        found += values[z]
    return float(np.float64(found))


@inline_kernel
def scale_to(wanted: float, out: Reals) -> None:
    """Scale values so that they sum to what is `wanted`, unless they are all 0."""
    found = total(out)
    if found > 0:
        scale_all(wanted / found, out)


@inner_kernel
def remove(people: Reals, risk: Reals, is_hazard: bool, factor: Reals, lost: Reals) -> None:
    """Move from `people` to `lost` those whom a risk takes. It is a probability, or a hazard with a `factor` on it."""
    never_inline()
    if is_hazard:
        for z in range(people.size):
            lost[z] = people[z] * probability_of(risk[z] * factor[z])
            people[z] -= lost[z]
    else:
        for z in range(people.size):
            lost[z] = people[z] * risk[z]
            people[z] -= lost[z]


@inline_kernel
def record(accounts: Reals, entry: Any, people: Reals) -> None:
    """Add `people` to an entry of a cohort's `accounts` (entry, zone), if any are kept."""
    if len(accounts):
        add(people, accounts[entry])
