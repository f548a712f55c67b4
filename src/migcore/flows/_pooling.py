"""Pooling several years of flows into one matrix of counts.

A pair's affinity, which is its flow beside its two zones' totals, is taken to drift at random. The best estimate of it
then weighs each year by a fixed part of the next, and that part is smaller the less noisy a year's count is.
"""

from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats

# The variance of a year's drift in the logarithm of affinity, over that of a count of one.
_DRIFTS = 10.0 ** np.arange(-4, -1.4, 0.5)
_USUAL_DRIFT = 1e-3
_LONGEST_MEMORY = 0.95  # The weight on a year, against the next, for the smallest flows.
_FIRST_MEMORY = 0.8  # The same for every flow, in a first estimate of its size.
_BURST = 2.5  # Standard deviations. What a year has beyond that is a single event, such as a hostel's closing.
_YEARS_TESTED = 3
_YEARS_AHEAD = 3
_SWEEPS = 8


@dataclass(frozen=True, repr=False, eq=False)
class _Years:
    """`counts` (year, origin, destination) are NaN where unobserved, and `ages` are the years back from the last.

    `level` is a first estimate of a year's flows, which each year's `row_factors` and `column_factors` take to its own
    totals.
    """

    counts: Floats
    ages: Floats
    level: Floats
    row_factors: Floats
    column_factors: Floats

    @classmethod
    def of(cls, counts: Floats, years: Floats) -> "_Years":
        ages = years[-1] - years
        total = np.zeros(counts.shape[1:])
        weight = np.zeros(counts.shape[1:])
        for matrix, age in zip(counts, ages, strict=True):
            total += _FIRST_MEMORY**age * np.nan_to_num(matrix)
            weight += _FIRST_MEMORY**age * ~np.isnan(matrix)
        level = safe_divide(total, weight)
        rows, columns = zip(*(_factors(level, matrix) for matrix in counts), strict=True)
        return cls(counts, ages, level, np.array(rows), np.array(columns))

    def pooled(self, drift: float) -> Floats:
        """A year's flows, as if it had the totals of `level`."""
        memory = _memory(drift * self.level)
        total, exposure = np.zeros((2, *self.level.shape))
        for matrix, age, rows, columns in zip(
            self.counts, self.ages, self.row_factors, self.column_factors, strict=True
        ):
            scale = np.outer(rows, columns) * ~np.isnan(matrix)
            expected = scale * self.level
            most = expected + _BURST * np.sqrt(1 + 2 * expected + (0.1 * expected) ** 2)
            weight = memory**age
            total += weight * np.minimum(np.nan_to_num(matrix), most)
            exposure += weight * scale
        return safe_divide(total, exposure)


def pool_years(counts: Floats, years: Floats) -> Floats:
    """(origin, destination): about as noisy as Poisson counts, and NaN for a pair that no year observed."""
    drift = _best_drift(counts, years)
    history = _Years.of(counts, years)
    weights = _LONGEST_MEMORY**history.ages
    years_worth = weights.sum() ** 2 / (weights**2).sum()
    return np.where(np.isnan(counts).all(axis=0), np.nan, history.pooled(drift) * years_worth)


def _memory(signal_to_noise: Floats) -> Floats:
    """One less the steady gain of a Kalman filter for a random walk."""
    ratio = signal_to_noise + (1 - _LONGEST_MEMORY) ** 2 / _LONGEST_MEMORY
    return np.asarray(1 / (1 + ratio / 2 + np.sqrt(ratio + ratio**2 / 4)))


def _best_drift(counts: Floats, years: Floats) -> float:
    """The one that misplaces the fewest moves in the latest years, each forecast from a few years before it."""
    misplaced = np.zeros(len(_DRIFTS))
    for target in range(max(len(years) - _YEARS_TESTED, 2), len(years)):
        known = max(target + 1 - _YEARS_AHEAD, min(target, 4))
        history = _Years.of(counts[:known], years[:known])
        for index, drift in enumerate(_DRIFTS):
            seed = history.pooled(drift)
            rows, columns = _factors(seed, counts[target])
            misplaced[index] += np.nansum(np.abs(rows[:, None] * seed * columns - counts[target]))
    return float(_DRIFTS[misplaced.argmin()]) if np.ptp(misplaced) else _USUAL_DRIFT


def _factors(seed: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """On the rows and columns of `seed`, to bring it near the totals of `counts`, even where it cannot meet them."""
    seed = np.where(np.isnan(counts), 0.0, seed)
    rows = np.nansum(counts, axis=1)
    columns = np.nansum(counts, axis=0)
    column_factors = np.ones(len(seed))
    for _ in range(_SWEEPS):
        row_factors = safe_divide(rows, seed @ column_factors)
        column_factors = safe_divide(columns, row_factors @ seed)
    return row_factors, column_factors
