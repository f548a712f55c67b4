"""Furness sweeps over a float32 copy of the matrix, which take half the time.

They work out only the change since the last exact sweep. Seven digits of a small change are plenty, so they serve
all the way to any tolerance.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from migcore.kernels.options import Floats, allocator, kernel

Singles = NDArray[np.float32]

PADDED_TO = 16
_LEAST, _MOST = 1e-25, 1e15  # This leaves float32 room for the factors.


class Copy(NamedTuple):
    """The `values`, and `workspace` (block of rows, 2, column), both padded to a multiple of PADDED_TO columns."""

    values: Singles
    workspace: Singles


@allocator
def no_copy() -> Copy:
    """For sweeps that are all exact."""
    return Copy(np.zeros((0, 0), np.float32), np.zeros((0, 2, 0), np.float32))


@kernel
def fill_copy(values: Floats, first: int, last: int, out: Singles) -> bool:
    """Copy rows `first` to `last`, with 0 for what is tiny. Return whether all are from 0 to a moderate size."""
    columns = values.shape[1]
    valid = 0
    for i in range(first, last):
        for j in range(columns):
            value = values[i, j]
            out[i, j] = value if (value >= _LEAST) & (value <= _MOST) else 0.0
            valid += (value >= 0) & (value <= _MOST)
        for j in range(columns, out.shape[1]):
            out[i, j] = 0.0
    return bool(valid == (last - first) * columns)


@kernel
def sweep_change(
    copy: Copy, block: int, first: int, last: int, change: Floats, totals: Floats, known: Floats, dots: Floats
) -> None:
    """Over rows `first` to `last`, fill ``dots = known + S change``.

    Leave in ``copy.workspace[block, 1]`` the change in the columns' sums, ``S' (totals / dots - totals / known)``.
    """
    factors, sums = copy.workspace[block, 0], copy.workspace[block, 1]
    for j in range(change.size):
        factors[j] = change[j]
        sums[j] = 0.0
    for i in range(first, last, 4):
        i1, i2, i3 = min(i + 1, last - 1), min(i + 2, last - 1), min(i + 3, last - 1)  # The last row is repeated.
        r0, r1, r2, r3 = copy.values[i], copy.values[i1], copy.values[i2], copy.values[i3]
        d0 = d1 = d2 = d3 = np.float32(0)
        for j in range(factors.size):
            d0, d1 = d0 + r0[j] * factors[j], d1 + r1[j] * factors[j]
            d2, d3 = d2 + r2[j] * factors[j], d3 + r3[j] * factors[j]
        dots[i], dots[i1], dots[i2], dots[i3] = known[i] + d0, known[i1] + d1, known[i2] + d2, known[i3] + d3
        y0 = _change_in_factor(totals[i], known[i], dots[i])
        y1 = _change_in_factor(totals[i1] if i1 > i else 0.0, known[i1], dots[i1])
        y2 = _change_in_factor(totals[i2] if i2 > i1 else 0.0, known[i2], dots[i2])
        y3 = _change_in_factor(totals[i3] if i3 > i2 else 0.0, known[i3], dots[i3])
        for j in range(factors.size):
            sums[j] += y0 * r0[j] + y1 * r1[j] + y2 * r2[j] + y3 * r3[j]


@kernel
def _change_in_factor(total: float, known: float, dot: float) -> np.float32:
    factor = total / dot if dot > 0 else 0.0
    return np.float32(factor - total / known if known > 0 else factor)
