"""A made-up country whose future is known, to judge how counts become rates.

People are born, move, emigrate and die at constant rates by exact age, in steps of a tenth of a year, with no sampling
noise. One year of that is written as a study, in any of the forms that agencies use. Whatever the form, a projection
of it should come close to what then happens.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import expm

PER_YEAR, OLDEST, BASE_YEAR = 10, 115, 2020
ZONES = ["Capital", "Campus", "Coast", "Shire", "Mill"]
AGE = (np.arange(OLDEST * PER_YEAR) + 0.5) / PER_YEAR
SINGLE_AGES = list(range(91))
FIVE_YEAR_AGES = list(range(0, 90, 5))
WIDE_BANDS = [0, 18, 26, 36, 56]


def bump(centre, width):
    return np.exp(-0.5 * ((AGE - centre) / width) ** 2) / (width * (2 * np.pi) ** 0.5)


def grouped(values, ages, age_at="event"):
    """Sums over the second axis. At the end of the year, people are up to a year older than at an event."""
    if age_at == "event":
        return np.add.reduceat(values, np.array(ages) * PER_YEAR, axis=1)
    reached = np.clip(AGE + 1 - np.array(ages)[:, None], 0, 1)
    reached[0] = 1
    return np.einsum("ga,sa...->sg...", -np.diff(reached, axis=0, append=0), values)


class World:
    """About `students` of the young spend three years in Campus, and `soldiers` of the men eight years in Mill."""

    def __init__(self, seed, students=0.1, soldiers=0.0):
        rng, zones = np.random.default_rng(seed), len(ZONES)
        elsewhere = 1 - np.eye(zones)
        schedule = 0.02 * np.exp(-0.1 * AGE) + 0.06 * np.exp(-0.1 * (AGE - 21) - np.exp(-0.4 * (AGE - 21))) + 0.005
        size = np.array([3, 0.5, 1, 6, 2]) * rng.uniform(0.8, 1.2, zones)
        turnover = np.array([7, 9, 4, 2, 3]) * rng.uniform(0.8, 1.2, zones)
        draw = size * turnover * rng.uniform(0.8, 1.2, (zones, zones)) * elsewhere
        moves = schedule[:, None, None] * turnover[:, None] * draw / draw.sum(axis=1, keepdims=True)
        moves[:, :, 2] += 0.04 * bump(64, 5)[:, None]
        moves[:, :, 1] += students * bump(19, 0.4)[:, None]
        moves[:, 1] += (students > 0) * 1.6 * bump(22, 0.5)[:, None] * size / size.sum()
        moves = np.stack([moves, moves])
        moves[1, :, :, 4] += soldiers * bump(27, 0.7)[:, None]
        moves[1, :, 4] += 3 * soldiers * bump(35, 1)[:, None] * size / size.sum()
        self.moves = moves * elsewhere  # (sex, age, origin, destination)

        deaths = 0.004 / 0.12 * np.exp(-AGE / 0.12) + 1e-4 + 1.2e-5 * np.exp(0.104 * AGE)
        self.deaths = deaths[:, None] * np.array([0.8, 1.2])[:, None, None] * rng.uniform(0.85, 1.15, zones)
        self.fertility = (bump(30, 5) * (AGE > 15) * (AGE < 50))[:, None] * rng.uniform(1.7, 2.0, zones)
        abroad = np.array([2.5, 2, 0.3, 0.3, 0.5]) * rng.uniform(0.8, 1.2, zones)
        self.emigration = schedule[:, None] * abroad
        self.immigrants = (schedule * (AGE < 80))[:, None] * abroad * size * 1500  # For each sex and year of age.
        self.half_step = self.half_step_under()

        people = self.after(120, np.exp(-np.cumsum(self.deaths, axis=1) / PER_YEAR) * size * 100)
        upset = (1 + 0.2 * np.sin(AGE / 5))[:, None] * rng.permutation([0.6, 0.8, 1, 1.2, 1.4])  # Not stationary.
        self.earlier = self.after(5, people * upset)
        self.people = self.after(5, self.earlier)

    def half_step_under(self, intensity=1.0, emigration=1.0):
        moves = self.moves * intensity
        loss = moves.sum(axis=3) + self.deaths + self.emigration * emigration
        return expm((moves - loss[..., None] * np.eye(len(ZONES))) / PER_YEAR / 2)

    def after(self, years, people, half_step=None):
        half_step = self.half_step if half_step is None else half_step
        for _ in range(years * PER_YEAR):
            births = (people[0] * self.fertility).sum(axis=0) / PER_YEAR
            half = np.einsum("sao,saod->sad", people, half_step) + self.immigrants / PER_YEAR**2
            half = np.concatenate([np.outer([1, 1.05], births / 2.05)[:, None], half[:, :-1]], axis=1)
            people = np.einsum("sao,saod->sad", half, half_step)
        return people

    def future(self, years, ages):
        """(sex, age group, zone), so many `years` after the base year."""
        return grouped(self.after(years, self.people), ages)

    def census(self):
        """(sex, age now, zone five years before, zone now)."""
        people = self.earlier[..., None] * np.eye(len(ZONES))
        for _ in range(5 * PER_YEAR):
            half = people @ self.half_step
            people = np.concatenate([0 * half[:, :1], half[:, :-1]], axis=1) @ self.half_step
        return people

    def tables(self, ages, death_ages=None, flow_ages=None, margins=False, earlier=False, age_at="event"):
        """With `margins`, flows have no ages, and `migrants_by_age` has them. `age_at` is for the migrants."""
        people, flow_ages = self.people, flow_ages or ages
        moves = people[..., None] * self.moves
        immigrants = np.stack([self.immigrants / PER_YEAR] * 2)
        births = table(list(range(0, 55, 5)), births=people * self.fertility)
        tables = {
            "population": table(ages, population=people),
            "deaths": table(death_ages or ages, deaths=people * self.deaths),
            "births": births.query("sex == 'F' and 15 <= age < 50").drop(columns="sex"),
            "international": table(ages, age_at, immigrants=immigrants, emigrants=people * self.emigration),
            "flows": table(flow_ages, age_at, flow=moves).query("origin != destination"),
        }
        if earlier:
            before = table(ages, population=self.earlier).assign(year=BASE_YEAR - 5)
            tables["population"] = pd.concat([tables["population"], before])
        if margins:
            tables["flows"] = tables["flows"].groupby(["origin", "destination", "year"]).flow.sum().reset_index()
            out, into = moves.sum(axis=3), moves.sum(axis=2)
            tables["migrants_by_age"] = table(flow_ages, age_at, internal_out=out, internal_in=into)
        return tables


def table(ages, age_at="event", **columns):
    places = ["origin", "destination"] if "flow" in columns else ["zone"]
    index = pd.MultiIndex.from_product([["F", "M"], ages, *[ZONES] * len(places)], names=["sex", "age", *places])
    values = {name: grouped(each, ages, age_at).ravel() for name, each in columns.items()}
    return pd.DataFrame(values, index).reset_index().assign(year=BASE_YEAR)


world = cache(World)
