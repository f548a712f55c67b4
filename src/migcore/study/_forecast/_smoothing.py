"""Empirical Bayes smoothing of net migration, as in the small-area model of Fay and Herriot (1979).

A small zone's net migration is partly chance. A regression across zones gives the rate that is typical of zones like
it, and the zone's residual from that is multiplied by ``signal / (signal + noise)``, the ratio of its true variance to
its total variance. This is done for each sex and cohort, and again for the zone's total, to which the cells are then
adjusted.
"""

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats, Integers
from migcore.study._forecast._past import of_area

_RIDGE = 5.0  # As many zones: with few, little is learnt of what kind of zone gains whom.
_NEARBY_GROUPS = 2.0  # The standard deviation of the ages over which a zone's own departures are pooled.
_YOUNG_ADULTS = (20, 40)
_OLD = 60


def smoothed(net: Floats, people: Floats, noise: Floats, ages: Integers) -> Floats:
    """Smooth the `net` gain (sex, cohort, zone) of these `people`. `noise` is the variance that chance gives it.

    The signal is the mean squared residual rate at nearby ages, less the noise. Each cohort's net gain still sums to 0
    over the zones.
    """
    sizes = people.sum(axis=(0, 1))
    if (sizes > 0).sum() < 2:
        return net
    traits = zone_traits(people, ages)
    weights = sizes / (sizes + np.median(sizes[sizes > 0]))
    overall = safe_divide(net.sum(axis=(0, 1)), sizes)

    rates = safe_divide(net, people)
    with_overall = np.column_stack([traits, _standardised(overall, weights)])
    # A rate on a handful of people can be anything, so a cell counts by its size, up to about the median zone's.
    medians = np.median(people[..., sizes > 0], axis=2, keepdims=True)
    typical = regressed(rates, with_overall, safe_divide(people, people + medians)) * people
    own = net - typical
    noisy = noise > 0
    # Estimates are often smoother than counts. Then the median is under 0.455, which is that of chi-squared.
    noise = noise * min(np.median(own[noisy] ** 2 / noise[noisy]) / 0.455, 1)

    kernel = np.exp(-0.5 * ((ages[:, None] - ages) / (_NEARBY_GROUPS * ages[1])) ** 2)
    signal = (
        np.maximum(safe_divide(kernel @ (own**2 - noise).sum(axis=0), kernel @ (people**2).sum(axis=0)), 0) * people**2
    )
    by_cell = typical + own * (1 - safe_divide(noise, signal + noise))

    total = _smoothed_total(overall, safe_divide(noise.sum(axis=(0, 1)), sizes**2), traits, weights) * sizes
    mobile = np.sqrt(noise * people) + 1e-9 * people
    by_cell += mobile * safe_divide(total - by_cell.sum(axis=(0, 1)), mobile.sum(axis=(0, 1)))
    return np.asarray(by_cell - people * safe_divide(of_area(by_cell), of_area(people)))


def _smoothed_total(rates: Floats, noise: Floats, traits: Floats, weights: Floats) -> Floats:
    """The same shrinkage for each zone's rate at all ages, with one signal for all zones."""
    typical = regressed(rates, traits, weights)
    signal = max(np.average((rates - typical) ** 2 - noise, weights=weights**2), 0)
    return np.asarray(typical + (rates - typical) * (1 - safe_divide(noise, signal + noise)))


def zone_traits(people: Floats, ages: Integers) -> Floats:
    """The regressors (zone, trait): the logarithm of its size, and its shares of young adults and of the old.

    Those shares are the trace of its past migration.
    """
    by_age = people.sum(axis=0)
    sizes = by_age.sum(axis=0)
    young = by_age[(ages >= _YOUNG_ADULTS[0]) & (ages < _YOUNG_ADULTS[1])].sum(axis=0)
    old = by_age[ages >= _OLD].sum(axis=0)
    traits = np.log(sizes + 1), safe_divide(young, sizes), safe_divide(old, sizes)
    return np.column_stack([_standardised(each, (sizes > 0) * 1.0) for each in traits])


def _standardised(values: Floats, weights: Floats) -> Floats:
    if not weights.any():
        return np.zeros_like(values)
    centred = values - np.average(values, weights=weights)
    deviation = np.sqrt(np.average(centred**2, weights=weights))
    return np.clip(centred / deviation, -3, 3) if deviation > 1e-12 else np.zeros_like(values)


def regressed(rates: Floats, traits: Floats, weights: Floats) -> Floats:
    """The fitted values of a ridge regression of `rates` (..., zone) on `traits`, with a constant."""
    design = np.column_stack([np.ones(len(traits)), traits])
    count = design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    penalty = np.diag([1e-9, *[_RIDGE] * (count - 1)])
    normal = (weights @ products).reshape(*weights.shape[:-1], count, count) + penalty
    coefficients = np.linalg.solve(normal, ((weights * rates) @ design)[..., None])[..., 0]
    return np.asarray(coefficients @ design.T)
