"""Extending mortality through an open group of deaths that starts below the population's.

Two laws are fitted to the oldest ages: Gompertz's, in which the logarithm of the force of mortality is linear in age,
and Kannisto's, in which its logit is (Thatcher, Kannisto and Vaupel 1998).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from migcore.kernels.options import Floats
from migcore.study._rates._bands import Bands

GOMPERTZ_SLOPE = 0.09
"""The usual yearly rise in the logarithm of adult mortality."""

_FITTED_YEARS = 25  # Below the open group.
_SLOPES = 0.0, 0.2
_ROUNDS = 40
_PER_LONGEST_STEP = np.array([1, 20])  # A step changes the level by 1 at most, and the slope by 1/20.

Law = Callable[[Floats], Floats]
_LAWS: dict[str, Law] = {
    "Kannisto": lambda line: 1 / (1 + np.exp(-line)),
    "Gompertz": np.exp,
}
"""The force of mortality, from a straight line in age."""


@dataclass(frozen=True)
class OldAge:
    """The name of the law that fitted best, and its death `rates` at each age of the grid."""

    law: str
    rates: Floats
    deviance: float


def fit_old_age(bands: Bands, deaths: Floats, people: Floats) -> OldAge:
    """Fit the area's `deaths` by band, those of the open band included, given its `people` by class.

    The open band's deaths tell the two laws apart: mortality rises more slowly at the end under Kannisto's.
    """
    band_ends = np.append(bands.edges[1:], np.inf)
    used = (band_ends > bands.edges[-1] - _FITTED_YEARS) & (deaths > 0)
    exposure = bands.in_band[used] * (people @ bands.in_class)
    fits = [_fit_law(name, bands, deaths[used], exposure) for name in _LAWS]
    return min(fits, key=lambda fit: round(fit.deviance, 6))


def _fit_law(name: str, bands: Bands, deaths: Floats, exposure: Floats) -> OldAge:
    """Poisson maximum likelihood by Fisher scoring. `exposure` is (band, age of the grid)."""
    open_age = bands.classes[-1]
    in_open_group = bands.ages > open_age
    years_on = np.arange(0.05, 150, 0.1)

    def rates(parameters: Floats) -> Floats:
        level, slope = parameters
        force = _LAWS[name](level + slope * (bands.ages - bands.edges[-1]))
        # The population's own open group dies at one over its life expectancy.
        later = _LAWS[name](np.minimum(level + slope * (open_age + years_on - bands.edges[-1]), 5))
        surviving = np.exp(-0.1 * (later.cumsum() - later / 2))
        force[in_open_group] = (later * surviving).sum() / surviving.sum()
        return force

    def log_expected(parameters: Floats) -> Floats:
        return np.asarray(np.log(exposure @ rates(parameters)))

    free = 2 if len(deaths) > 1 else 1
    parameters = np.array([np.log(deaths[-1] / exposure[-1].sum()), GOMPERTZ_SLOPE])
    for _ in range(_ROUNDS):
        logs = log_expected(parameters)
        gradient = np.array([(log_expected(parameters + 1e-6 * unit) - logs) / 1e-6 for unit in np.eye(2)[:free]]).T
        root = np.exp(logs / 2)
        change = np.linalg.lstsq(gradient * root[:, None], deaths / root - root)[0]
        parameters[:free] += change / max(1, np.abs(change * _PER_LONGEST_STEP[:free]).max())
        parameters = np.clip(parameters, [-20, _SLOPES[0]], [5, _SLOPES[1]])
        if np.abs(change).max() < 1e-9:
            break
    expected = np.exp(log_expected(parameters))
    deviance = 2 * (deaths * np.log(deaths / expected) - deaths + expected).sum()
    return OldAge(name, rates(parameters), float(deviance))
