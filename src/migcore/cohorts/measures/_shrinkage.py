"""Empirical Bayes rates for zones that are too small for their own."""

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.checks import safe_divide
from migcore._arrays.types import Array
from migcore.cohorts.measures._by_age import ByAge
from migcore.kernels.options import Floats


def shrink_rates(events: ArrayLike, exposure: ArrayLike) -> Array:
    """Rates that are drawn toward the national schedule by as much as their counts are noise.

    First each zone's overall level is drawn toward the nation's, and then each age's rate toward the national one at
    that level. How far zones really differ is what they vary by beyond Poisson noise, so `events` must be counts, and
    not thousands. `exposure` is person-years. Each age keeps its national total, less any events where there is no
    exposure.

    Parameters
    ----------
    events, exposure : (..., age, zone) array_like
        Counts of events, and person-years.

    Returns
    -------
    (..., age, zone) ndarray
        Empirical Bayes rates.

    Raises
    ------
    InputError
        If a count or an exposure is negative or not finite, or the arguments' ages or zones do not match.

    Examples
    --------
    >>> from migcore.cohorts.measures import shrink_rates
    >>> shrink_rates([[0, 100, 210]], exposure=[[50, 10_000, 20_000]]).round(4)
    array([[0.0103, 0.0103, 0.0103]])
    """
    table = ByAge("events", events)
    counts, people = np.broadcast_arrays(table.first, table.read("exposure", exposure))
    counts = np.where(people > 0, counts, 0)
    totals = counts.sum(axis=-1, keepdims=True)
    rates = safe_divide(totals, people.sum(axis=-1, keepdims=True))
    expected = rates * people
    rates = rates * _relative_risks(counts.sum(axis=-2, keepdims=True), expected.sum(axis=-2, keepdims=True))
    rates *= safe_divide(totals, (rates * people).sum(axis=-1, keepdims=True))
    rates *= _relative_risks(counts, rates * people)
    return table.by_age(rates * safe_divide(totals, (rates * people).sum(axis=-1, keepdims=True)))


def _relative_risks(observed: Floats, expected: Floats) -> Floats:
    """Gamma-Poisson posterior means, with the variance between zones by DerSimonian and Laird's moments."""
    total = expected.sum(axis=-1, keepdims=True)
    excess = (safe_divide((observed - expected) ** 2, expected) - (expected > 0)).sum(axis=-1, keepdims=True) + 1
    effective_total = total - safe_divide((expected**2).sum(axis=-1, keepdims=True), total)
    variance = safe_divide(np.maximum(excess, 0), effective_total * (effective_total > 1e-9 * total))
    return np.asarray((1 + variance * observed) / (1 + variance * expected))
