"""An exponential and a logarithm that vectorise.

Numba's own take one number at a time, and so do NumPy's on a processor without AVX-512.
"""

import math
from typing import Any

import numpy as np

from migcore.kernels.options import Floats, inline_kernel, ordered_kernel

_LIMIT = 700.0
_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238  # Its last 20 bits are zero, so small multiples of it are exact.
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding this rounds to a whole k, and leaves k + 1023 in the lowest bits.

# As float64 bits
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD
_TWO_TO_52 = 0x4330000000000000
_FRACTION = 2**52 - 1


@ordered_kernel
def exponentiate(values: Floats) -> None:
    """Replace x by exp(x), to within 3e-16 of itself. Below -700 it is 0, never subnormal; above 700, capped.

    With ``x = k log 2 + r``, this is a Taylor series in r, times ``2**k`` written straight into an exponent.
    """
    for j in range(values.size):
        flushed = values[j] < -_LIMIT
        x = 0.0 if flushed else values[j]
        x = _LIMIT if x > _LIMIT else x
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


@ordered_kernel
def take_logs(values: Floats) -> None:
    """Replace each positive, finite x by log(x), to within 4e-16 of itself.

    With ``x = 2**k m`` and m within a factor of √2 of 1, this is a series in ``s = (m - 1) / (m + 1)``.
    """
    for j in range(values.size):
        subnormal = values[j] < 2.0**-1022
        bits = np.float64(values[j] * (2.0**52 if subnormal else 1.0)).view(np.int64) + (_ONE - _ROOT_HALF)
        k = np.int64((bits >> 52) | _TWO_TO_52).view(np.float64) - (2.0**52 + (1075 if subnormal else 1023))
        f = np.int64((bits & _FRACTION) + _ROOT_HALF).view(np.float64) - 1
        s = f / (f + 2)
        z = s * s
        z2 = z * z
        z4 = z2 * z2
        low = (2 / 3 + z * (2 / 5)) + z2 * (2 / 7 + z * (2 / 9))
        high = (2 / 11 + z * (2 / 13)) + z2 * (2 / 15 + z * (2 / 17))
        series = z * (low + z4 * (high + z4 * (2 / 19 + z * (2 / 21))))
        values[j] = k * _LN2_HIGH + (f - (s * (f - series) - k * _LN2_LOW))


@ordered_kernel
def fill_logs(values: Floats, out: Floats) -> None:
    """`log_or_nan` of each value."""
    for j in range(values.size):
        out[j] = values[j]
    take_logs(out)
    for j in range(values.size):
        out[j] = out[j] if (values[j] > 0) & (values[j] < math.inf) else math.nan


@inline_kernel
def probability_of(hazard: Any) -> Any:
    """``1 - exp(-hazard)``, to within 2e-15 of itself. A float32 stays one, and is right to within 2e-6.

    The hazard is halved several times, and a Taylor series gives the probability q for what is left. Twice a hazard has
    the probability ``1 - (1 - q)**2 = q (2 - q)``, and as many such doublings lead back to the whole.
    """
    real = type(hazard)
    halvings = 3 if isinstance(hazard, np.float32) else 8
    certain = real(16 if isinstance(hazard, np.float32) else 40)  # From here on, the probability is all but 1.
    h = (hazard if hazard < certain else certain) * real(1 / (1 << halvings))
    tail = real(1 / 24) - h * (real(1 / 120) - h * real(1 / 720))
    q = h * (real(1) - h * (real(1 / 2) - h * (real(1 / 6) - h * tail)))
    for _ in range(halvings):
        q *= real(2) - q
    return q


@ordered_kernel
def log_or_nan(value: float) -> float:
    """One logarithm, which never raises an error, even with the JIT off."""
    return math.log(value) if 0 < value < math.inf else math.nan
