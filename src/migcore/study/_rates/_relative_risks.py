"""A subgroup's rate over that of everybody of the same sex, age and zone, shrunk by as much as it is chance.

Each cell's events are taken as given, and the question is how they divide among the subgroups. A subgroup's relative
risk is then a product of four effects: its overall level, its pattern by sex and age, its level in each zone, and what
is left in each cell. Each is an empirical Bayes estimate, with the effects before it as the prior mean. So where a
subgroup has few people, it has its zone's rate times its own relative risk in the whole area.
"""

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats

# As if so many events had been counted at everybody's rate. It matters only to a subgroup with a handful of events in
# the whole area, which could otherwise have no deaths at all.
_PRIOR_EVENTS = 1.0
_LEAST_VARIANCE = 0.01  # Of a count, as a fraction of Poisson's. It is reached where a subgroup is nearly everybody.


# The variance between cells is drawn toward a pooled one, as if one more cell with ten expected events had shown that.
_PRIOR_SQUARES = 10.0**2
# With a few zones that variance may well come out as 0, which would erase differences in counts of thousands. So true
# ratios are taken to vary by at least this much. It is an assumption, under which 25 expected events count for half.
_LEAST_SPREAD = 0.2
_MOST_DEVIATIONS = 2.0  # Standard deviations of a count, beyond which it is not shrunk (Efron and Morris 1972).


def posterior_risks(observed: Floats, expected: Floats) -> Floats:
    """Gamma-Poisson posterior means of observed over expected, with a variance for each row along the last axis.

    If the true ratios have the variance v, then ``(observed - expected)**2 - observed`` has the mean ``v *
    expected**2``. A few cells may be quite unlike the rest, as a university town is, so no count is moved by more than
    chance could.
    """
    excess = ((observed - expected) ** 2 - observed).sum(axis=-1, keepdims=True)
    squares = (expected**2).sum(axis=-1, keepdims=True)
    pooled = max(excess.sum(), 0) / (squares.sum() + _PRIOR_SQUARES)
    variance = np.maximum((excess + _PRIOR_SQUARES * pooled) / (squares + _PRIOR_SQUARES), _LEAST_SPREAD**2)
    counts = expected * (1 + variance * observed) / (1 + variance * expected)
    most = _MOST_DEVIATIONS * np.sqrt(observed + 1)
    return safe_divide(np.clip(counts, observed - most, observed + most), expected, 1.0)


def relative_risks(observed: Floats, expected: Floats, shrink: bool = True) -> Floats:
    """(subgroup, sex, band, zone). The `expected` events are at everybody's rates, and only their shares matter."""
    observed = observed * (expected > 0)
    events = observed.sum(axis=0)

    def expected_under(risks: Floats) -> Floats:
        return np.asarray(events * safe_divide(expected * risks, (expected * risks).sum(axis=0)))

    # Given the cell's events, a subgroup's are binomial, with 1 - share times the variance of a Poisson count.
    weights = 1 / np.maximum(1 - safe_divide(expected, expected.sum(axis=0)), _LEAST_VARIANCE)
    risks = _overall_risks(observed, expected) * np.ones_like(expected)
    due = weights * expected_under(risks)
    for subgroup, counted in enumerate(weights * observed):
        risks[subgroup] *= _effects(counted, due[subgroup], shrink)
    return safe_divide(risks * expected.sum(axis=0), (risks * expected).sum(axis=0), risks)


def _effects(observed: Floats, expected: Floats, shrink: bool) -> Floats:
    """(sex, band, zone): the product of one subgroup's effects of age, of zone and of cell."""
    by_age = posterior_risks(observed.sum(axis=2).ravel(), expected.sum(axis=2).ravel())
    risks = by_age.reshape(*observed.shape[:2], 1) * np.ones_like(expected)
    risks *= posterior_risks(observed.sum(axis=(0, 1)), (expected * risks).sum(axis=(0, 1)))
    if not shrink:
        return safe_divide(observed, expected, risks)
    # A zone's total is surer than its cells, and shrinking those must not change it.
    totals = (expected * risks).sum(axis=(0, 1))
    risks *= posterior_risks(observed, expected * risks)
    return np.asarray(risks * safe_divide(totals, (expected * risks).sum(axis=(0, 1)), 1.0))


def _overall_risks(observed: Floats, expected: Floats) -> Floats:
    """(subgroup, 1, 1, 1): the levels that give each subgroup its events in the whole area, by iterative scaling."""
    events = observed.sum(axis=0)
    counted = observed.sum(axis=(1, 2, 3), keepdims=True)
    risks = np.ones_like(counted)
    for _ in range(20):
        due = (expected * safe_divide(events, (expected * risks).sum(axis=0))).sum(axis=(1, 2, 3), keepdims=True)
        risks = (counted + _PRIOR_EVENTS) / (due + _PRIOR_EVENTS)
    return np.asarray(risks)
