"""Looking for a bad value at the speed of memory."""

from migcore.kernels.options import OK, Floats, kernel

_STRETCH = 4096


@kernel
def first_outside(values: Floats, lowest: float, highest: float) -> int:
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
