"""Made-up countries of small zones, in which everything happens to whole people by chance."""

import numpy as np
import pandas as pd

AGE = np.arange(101)
_MOVING = 0.02 * np.exp(-0.1 * AGE) + 0.06 * np.exp(-0.1 * (AGE - 20) - np.exp(-0.4 * (AGE - 20))) + 0.003
_FERTILITY = np.exp(-0.5 * ((AGE - 30) / 5.5) ** 2) / 13.8 * (AGE > 15) * (AGE < 50)
_MORTALITY = np.array([0.7, 1.3])[:, None, None] * (2e-4 + 1.2e-5 * np.exp(0.104 * AGE))[:, None]


def history(seed, years, zones=150, size=2000, lasting=0.35, passing=0.05, children=1.4, improvement=0.015):
    """(sex, single age, zone) in each of `years`, after two generations of the same.

    The logarithm of a zone's attraction has a part that is `lasting`, and favours the large, and one that is `passing`.
    """
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(np.log(size), 1.1, zones)
    fixed = lasting * (0.6 * np.log(sizes / size) + 0.7 * rng.normal(size=zones)) / 2
    people = rng.poisson(np.exp(-np.cumsum(_MORTALITY, axis=1)) * sizes / 160)
    drift, found = np.zeros(zones), {}
    for year in range(min(years) - 40, max(years) + 1):
        drift = 0.8 * drift + passing * rng.normal(size=zones)
        attraction = np.exp(fixed + drift)
        people = rng.binomial(people, np.exp(-_MORTALITY * np.exp(-improvement * (year - 2000))))
        leavers = rng.binomial(people, -np.expm1(-3 * _MOVING[:, None] / attraction))
        draw = attraction * people.sum(axis=(0, 1)) ** 0.7 * sizes**0.3
        people = people - leavers + rng.multinomial(leavers.sum(axis=2), draw / draw.sum())
        births = rng.poisson(children / 2 * _FERTILITY @ people[0], (2, 1, zones))
        people = np.concatenate([births, people[:, :-2], people[:, -2:].sum(axis=1, keepdims=True)], axis=1)
        if year in years:
            found[year] = people
    return found


def population_table(populations, width=5, open_age=85, by_sex=True):
    ages = np.arange(0, open_age + 1, width)
    parts = []
    for year, people in populations.items():
        zones = [f"Z{k:03}" for k in range(people.shape[2])]
        index = pd.MultiIndex.from_product([["F", "M"], ages, zones], names=["sex", "age", "zone"])
        parts.append(pd.DataFrame({"year": year, "population": np.add.reduceat(people, ages, axis=1).ravel()}, index))
    rows = pd.concat(parts).reset_index()
    return rows if by_sex else rows.groupby(["zone", "year", "age"]).population.sum().reset_index()
