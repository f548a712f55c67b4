"""Controls that run smoothly to each of their years, so that growth does not jump in it.

The study is first projected with no controls. Each total's ratio to that projection is 1 in the base year and is known
in the years that the control lists. A monotone cubic through those ratios gives the total in every year between. So the
years between keep the projection's own waves of births and ageing, which a line through the totals would smear.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.controls import Partition
from migcore.kernels.options import Floats

_ROUNDS = 200
_TOLERANCE = 1e-13


def filled_in(controls: Mapping[Partition, Floats], free: Floats, special: Sequence[Floats]) -> list[Floats]:
    """Each control's totals (year, sex, band, group), in every year up to the last that lists each.

    `free` is the projection (year, sex, age, zone), of whom `special` cannot be scaled. It is scaled to each control in
    turn until it meets them all. The totals are its sums, so several controls agree in the years between.
    """
    fixed = [np.broadcast_to(people, free.shape[1:]) for people in special]
    for people, held in zip(free, fixed, strict=True):
        np.maximum(people - held, 0, out=people)

    def sums(partition: Partition, by_year: Sequence[Floats] | Floats) -> Floats:
        return np.array([partition.sums(people, controls[partition][0]) for people in by_year])

    wanted = {partition: np.maximum(totals - sums(partition, fixed), 0) for partition, totals in controls.items()}
    for _ in range(_ROUNDS):
        worst = 0.0
        for partition, totals in wanted.items():
            factors = _through(np.where(np.isnan(totals), np.nan, safe_divide(totals, sums(partition, free), 1.0)))
            cells = partition.cells(totals[0])
            for people, own in zip(free, factors, strict=True):
                people *= own.ravel()[cells]
            worst = max(worst, np.abs(factors - 1).max())
        if worst < _TOLERANCE:
            break  # If they never agree, the projection itself says where.

    filled = []
    for partition, totals in controls.items():
        is_listed = ~np.isnan(totals)
        is_listed_later = np.logical_or.accumulate(is_listed[::-1])[::-1]
        between = np.where(is_listed_later, sums(partition, free) + sums(partition, fixed), np.nan)
        filled.append(np.where(is_listed, totals, between))
    return filled


def _through(ratios: Floats) -> Floats:
    """(year, ...): a curve from 1 in the base year through each ratio that is not NaN, and level after the last."""
    from scipy.interpolate import PchipInterpolator

    known = np.vstack([np.ones(ratios[0].size), ratios.reshape(len(ratios), -1)])
    curves = np.ones_like(known)
    patterns, pattern_of = np.unique(~np.isnan(known), axis=1, return_inverse=True)
    for k, is_known in enumerate(patterns.T):
        years = np.flatnonzero(is_known)
        if len(years) > 1:
            alike = pattern_of.ravel() == k
            curve = PchipInterpolator(years, known[years][:, alike])
            curves[:, alike] = curve(np.minimum(np.arange(len(known)), years[-1]))
    return np.asarray(np.maximum(curves[1:], 0)).reshape(ratios.shape)
