"""Residual migration: the net migration by age that a zone's population shows, and that smooth rates lack.

A university town's share of the area's people jumps at 19, when students come, and falls at 22, when they go. Let s(a,
t) be a zone's share of the area's N(a) people of age a. Deaths thin all zones' cohorts nearly alike, so along a cohort
the share changes by migration alone, and the zone's net gain in a year is

    N(a) * (ds/da + ds/dt)

With a population at one date, ds/dt is taken as 0. The residual is that gain less the one that the rates give.

Not all of a residual is migration: some is chance, and some is the trace of old waves of births and building. So each
is shrunk toward 0 by its signal-to-noise ratio, and a population that is smooth in age changes nothing.
"""

from collections.abc import Sequence

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Floats
from migcore.study._rates._exposure import Residents
from migcore.study._tables._population import Base

_YEARS_BACK = 5  # The span over which shares are compared, if the study has it.
_MOST_YEARS = 10
_NEARBY_YEARS = 3  # To either side: the ages over which a kink is told from noise.
_NET_TO_GROSS = 0.25  # The usual size of what a smooth schedule misses, as a part of arrivals and departures together.
_WAVES_ONE_DATE = 0.01  # A year's apparent net rate that is only history.
_WAVES_MORE_DATES = 0.005


def years_of_evidence(base: Base) -> list[int]:
    """The base year, and the study's others back to the one that is nearest to `_YEARS_BACK` before it."""
    others = [year for year in base.populations if year not in base.regrouped and 0 < base.year - year <= _MOST_YEARS]
    if not others:
        return [base.year]
    first = min(others, key=lambda year: abs(base.year - _YEARS_BACK - year))
    return [year for year in (*others, base.year) if year >= first]


def missed_net(residents: Residents, years: Sequence[int], net: Floats, gross: Floats) -> Floats:
    """The yearly net migration (sex, cohort, zone) that the rates lack, after shrinkage.

    `net` is the gain that the rates give, deaths included. `gross` is the arrivals and departures whose ages the tables
    leave open. Each residual is multiplied by ``signal / (signal + noise + waves)``, in which all three are variances.
    The signal is the mean square at nearby ages less the noise, and is capped at what so many migrants could have made.
    """
    width = residents.base.age_width
    populations = np.array([residents.in_year(year) for year in years])
    nation = populations.sum(axis=3, keepdims=True)
    zones = populations.sum(axis=(1, 2), keepdims=True)
    shares = safe_divide(populations, nation, safe_divide(zones, zones.sum(axis=3, keepdims=True)))

    change = np.diff(shares.mean(axis=0)[:, :-1], axis=1) / width
    waves = _WAVES_ONE_DATE
    if len(years) > 1:
        change += _by_cohort(shares[-1] - shares[0]) / (years[-1] - years[0])
        waves = _WAVES_MORE_DATES
    seen = change * _by_cohort(nation[-1])
    people = _by_cohort(populations[-1])
    beyond_nation = net[:, 1:-1] - _by_cohort(shares[-1]) * net[:, 1:-1].sum(axis=2, keepdims=True)
    missed = seen - beyond_nation
    missed -= people * safe_divide(
        missed.sum(axis=(0, 1)), people.sum(axis=(0, 1))
    )  # The tables have the zone's total.

    noise = _noise(seen, people)
    signal = _nearby_mean(seen**2, max(_NEARBY_YEARS // width, 1)) - noise
    signal = np.clip(signal, 0, (_NET_TO_GROSS * gross[:, 1:-1]) ** 2)
    signal[signal < (1e-9 * people) ** 2] = 0.0
    belief = safe_divide(signal, signal + noise + (waves * people) ** 2)
    return np.pad(missed * belief, ((0, 0), (1, 1), (0, 0)))


def _by_cohort(by_age: Floats) -> Floats:
    """The mean of its two groups, for each cohort that goes from one closed group to the next."""
    return np.asarray((by_age[:, :-2] + by_age[:, 1:-1]) / 2)


def _noise(seen: Floats, people: Floats) -> Floats:
    """The variance that chance gives to `seen`, which is taken to be in proportion to the `people`.

    Most ages have no real residual, so the median squared jump from one age to the next estimates it robustly.
    """
    jumps = np.diff(seen, axis=1) ** 2
    sizes = (people[:, 1:] + people[:, :-1]) / 2
    if not (sizes > 0).any():
        return np.zeros_like(seen)
    # A jump is a second difference, with three times the variance of a first. The median of chi-squared is 0.455.
    return np.asarray(people * np.median(jumps[sizes > 0] / sizes[sizes > 0]) / (3 * 0.455))


def _nearby_mean(values: Floats, reach: int) -> Floats:
    ages = np.arange(values.shape[1])
    nearby = np.abs(ages[:, None] - ages) <= reach
    return np.asarray(nearby / nearby.sum(axis=1, keepdims=True) @ values)
