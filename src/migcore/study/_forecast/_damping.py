"""Drawing each zone's total, and not its ages, part of the way toward a constant share of each age.

A zone's gain on constant shares has a part that zones of its size and age structure have in common, and a part of its
own. Its own tends to pass. The common part lasts, the more so the more of the differences between zones it explains, as
where a whole countryside has long been emptying.
"""

import numpy as np

from migcore._arrays.checks import per
from migcore.kernels.options import Floats
from migcore.study._forecast._past import nationally
from migcore.study._forecast._smoothing import regressed
from migcore.study._rates._ages import ratio


def at_constant_shares(population: Floats, start: Floats) -> Floats:
    """The nation's `population`, with each zone keeping the share of each sex and age that it had at the `start`."""
    sizes = start.sum(axis=(0, 1))
    return np.asarray(ratio(start, nationally(start), per(sizes, sizes.sum())) * nationally(population))


def damped_totals(population: Floats, start: Floats, traits: Floats, damping: float | Floats) -> Floats:
    """(..., zone), for each `damping`. They have the nation's total. `traits` is (zone, trait)."""
    own = population.sum(axis=(0, 1))
    constant = at_constant_shares(population, start).sum(axis=(0, 1))
    if not constant.any():
        return np.asarray(own * np.ones((*np.shape(damping), 1)))
    gains = np.log((own + 1) / (constant + 1))
    weights = np.sqrt(constant) / np.sqrt(constant).mean()
    common = regressed(gains, traits, weights)
    scatter = np.average((gains - np.average(gains, weights=weights)) ** 2, weights=weights)
    unexplained = per(np.average((gains - common) ** 2, weights=weights), scatter)
    passing = gains - common + unexplained * common
    totals = np.maximum((own + 1) * np.exp(-np.multiply.outer(damping, passing)) - 1, 0) * (own > 0)
    return np.asarray(totals * per(own.sum(), totals.sum(axis=-1, keepdims=True)))


def scaled_to(population: Floats, totals: Floats) -> Floats:
    """Each zone keeps its ages."""
    return np.asarray(population * per(totals, population.sum(axis=(0, 1))))
