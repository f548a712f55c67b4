"""The net migration by age that a zone's population shows, and that smooth rates lack.

A zone's share of the area jumps at 19 if students come then, and falls at 22 when they go. The net gain that would
keep its shares by age as they are, or changing as they have been, is set against that of the rates. The gap is
believed as far as the kinks stand out from chance and from old waves of births and building, and as far as there are
migrants enough to have made them. So a population with no kinks changes nothing.
"""

from collections.abc import Sequence

import numpy as np

from migcore._arrays.checks import per
from migcore.kernels.options import Floats
from migcore.study._rates._ages import ratio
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
    """(sex, cohort, zone): a year's net gain that the population shows and the rates lack, as far as it is believed.

    `net` is the gain by the rates, deaths included, and `gross` the migrants whose ages are open to change.
    """
    width = residents.base.age_width
    populations = np.array([residents.in_year(year) for year in years])
    nation = populations.sum(axis=3, keepdims=True)
    zones = populations.sum(axis=(1, 2), keepdims=True)
    shares = ratio(populations, nation, per(zones, zones.sum(axis=3, keepdims=True)))

    change = np.diff(shares.mean(axis=0)[:, :-1], axis=1) / width
    waves = _WAVES_ONE_DATE
    if len(years) > 1:
        change += _by_cohort(shares[-1] - shares[0]) / (years[-1] - years[0])
        waves = _WAVES_MORE_DATES
    seen = change * _by_cohort(nation[-1])
    people = _by_cohort(populations[-1])
    beyond_nation = net[:, 1:-1] - _by_cohort(shares[-1]) * net[:, 1:-1].sum(axis=2, keepdims=True)
    missed = seen - beyond_nation
    missed -= people * per(missed.sum(axis=(0, 1)), people.sum(axis=(0, 1)))  # The tables have the zone's total.

    noise = _noise(seen, people)
    signal = _nearby_mean(seen**2, max(_NEARBY_YEARS // width, 1)) - noise
    signal = np.clip(signal, 0, (_NET_TO_GROSS * gross[:, 1:-1]) ** 2)
    signal[signal < (1e-9 * people) ** 2] = 0.0
    belief = per(signal, signal + noise + (waves * people) ** 2)
    return np.pad(missed * belief, ((0, 0), (1, 1), (0, 0)))


def _by_cohort(by_age: Floats) -> Floats:
    """The mean of its two groups, for each cohort that goes from one closed group to the next."""
    return np.asarray((by_age[:, :-2] + by_age[:, 1:-1]) / 2)


def _noise(seen: Floats, people: Floats) -> Floats:
    """The variance that chance gives `seen`. Most ages have no kink, so the median of its jumps shows that."""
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
