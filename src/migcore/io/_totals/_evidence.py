"""How unlikely it is that one row equals a sum of others by chance."""

import math
from collections.abc import Sequence

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats

NO_MATCH = -math.inf
CONVINCING = 2.5
NEAR = 0.002
"""How far rounding may take a sum from its total."""

_MOST_FEATURES = 12


class Figures:
    """Rows of counts (row, feature), such as zones by age."""

    def __init__(self, values: Floats) -> None:
        self.values = values
        self.sizes = values.sum(axis=1)
        profile = safe_divide(values.sum(axis=0), self.sizes.sum())
        self._squares = (values - self.sizes[:, None] * profile) ** 2
        self._step = rounding_step(values)
        self._size_step = rounding_step(self.sizes)

    def evidence(self, totals: Sequence[int], parts: Sequence[int]) -> float:
        """How surely the rows `totals` are the sum of the rows `parts`, as minus the base-10 logarithm of a chance
        match.

        It is `NO_MATCH` if they differ by more than rounding. Otherwise it has two terms. The grand sums could have
        differed by about the size of one part, and agree to within their gap or their rounding step: the logarithm of
        that ratio is the evidence by size. Each feature could have differed by the parts' scatter about the table's
        common profile, and the same ratio for each is the evidence by shape. One feature is left out, because the sum
        fixes it.
        """
        totals, parts = list(totals), list(parts)
        whole = self.values[totals].sum(axis=0)
        gaps = whole - self.values[parts].sum(axis=0)
        rounding = rounding_allowance(self._step, len(parts))
        if not whole.any() or abs(gaps.sum()) > NEAR * whole.sum():
            return NO_MATCH
        if (np.abs(gaps) > np.minimum(rounding, 0.1 * whole) + 2.5 * NEAR * whole).any():
            return NO_MATCH
        by_size = math.log10(whole.sum() / len(parts) / max(self._size_step, 2 * abs(gaps.sum())))
        if np.abs(gaps).max() > rounding:  # It is only near, as many sums of many zones are.
            by_size = min(by_size, 0.0)
        scatter = np.sqrt(self._squares[parts].sum(axis=0)) / np.maximum(self._step, 2 * np.abs(gaps))
        by_shape = np.sort(np.log10(np.maximum(scatter[whole > 0], 1)))[:-1][-_MOST_FEATURES:]
        return by_size + float(by_shape.sum())

    def is_exact(self, totals: Sequence[int], parts: Sequence[int]) -> bool:
        whole, summed = (self.values[list(rows)].sum(axis=0) for rows in (totals, parts))
        return bool(np.allclose(whole, summed, rtol=1e-9, atol=0))


def rounding_allowance(step: float, parts: int) -> float:
    """How far a total may be from the sum of so many `parts`, if each figure was rounded to a `step` by itself."""
    return min(step, 100) * (1 + math.sqrt(parts))


def rounding_step(values: Floats) -> float:
    """The greatest common divisor of the values, down to a thousandth. Figures to the nearest 100 give 100."""
    largest = float(values.max(initial=0))
    thousandths = values * 1000
    if 0 < largest < 1e12 and np.abs(thousandths - thousandths.round()).max() < 1e-3:
        return float(np.gcd.reduce(thousandths.round().astype(np.int64), axis=None) / 1000) or 1e-3
    return 1e-9 * largest or 1.0
