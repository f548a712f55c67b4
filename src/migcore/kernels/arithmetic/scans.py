"""Single passes over values, at the speed of memory."""

from typing import Any

import numpy as np

from migcore.kernels.options import OK, Floats, Reals, kernel

_STRETCH = 4096
_ONE = 0x3FF0000000000000  # As float64 bits.


@kernel
def first_outside(values: Reals, lowest: float, highest: float) -> int:
    """Return the index of the first value that is NaN or outside the closed range, or OK."""
    for start in range(0, values.size, _STRETCH):
        stretch = values[start : start + _STRETCH]
        inside = 0
        for k in range(stretch.size):  # Counting vectorises, and leaving the loop early does not.
            inside += (stretch[k] >= lowest) & (stretch[k] <= highest)
        if inside < stretch.size:
            for k in range(stretch.size):
                if not lowest <= stretch[k] <= highest:
                    return start + k
    return OK


@kernel
def all_within(values: Reals, highest: float) -> bool:
    """Whether every value of a contiguous array is from 0 to `highest`."""
    return first_outside(values.reshape(-1), 0.0, highest) == OK


@kernel
def least_positive(values: Floats) -> float:
    """The least of 1 and the positive values, none being negative. As integers their bits keep order, and vectorise."""
    least: Any = _ONE
    for k in range(values.size):
        bits = np.float64(values[k]).view(np.int64)
        least = min(least, bits if bits > 0 else _ONE)
    return float(np.int64(least).view(np.float64))
