"""An exponential that vectorises. Numba's own calls the C library for one number at a time."""

import numpy as np

from migcore.kernels.options import Floats, ordered_kernel

_LIMIT = 700.0
_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238  # Its last 20 bits are zero, so small multiples of it are exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding this rounds to a whole k, and leaves k + 1023 in the lowest bits.


@ordered_kernel
def exponentiate(values: Floats) -> None:
    """Replace x by exp(x), to within 3e-16 of itself. Below -700 it is 0, never subnormal; above 700, capped.

    With ``x = k log 2 + r``, this is a Taylor series in r, times ``2**k`` written straight into an exponent.
    """
    for j in range(values.size):
        x = values[j]
        x = _LIMIT if x > _LIMIT else x
        flushed = x < -_LIMIT
        x = -_LIMIT if flushed else x
        rounded = x * _LOG2_E + _ROUNDER
        k = rounded - _ROUNDER
        r = (x - k * _LN2_HIGH) - k * _LN2_LOW
        r2 = r * r
        r4 = r2 * r2
        low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
        middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
        high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
        series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
        scale = np.int64((np.float64(rounded).view(np.int64) & 2047) << 52).view(np.float64)
        values[j] = 0.0 if flushed else series * scale
