"""Seeded random systems of zones."""

import numpy as np
from hypothesis import strategies as st

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def distances(rng, zones):
    points = rng.uniform(0, 100, (zones, 2))
    return np.hypot(*(points[:, None] - points).T) + 1


def gravity_flows(rng, zones, beta=1.2, level=60):
    """Overdispersed counts with a zero diagonal, and the distances behind them."""
    cost = distances(rng, zones)
    mean = np.outer(*rng.lognormal(0, 0.5, (2, zones))) * (cost / 50) ** -beta * level
    return rng.poisson(mean * rng.gamma(8, 1 / 8, mean.shape)) * (1 - np.eye(zones)), cost


def chain(rng, *shape, leave=0.3):
    """Transition matrices of the given shape, whose last entry is the number of zones."""
    matrix = rng.random((*shape, shape[-1])) * leave / shape[-1]
    diagonal = np.arange(shape[-1])
    matrix[..., diagonal, diagonal] += 1 - matrix.sum(axis=-1)
    return matrix


def cohort_rates(rng, sexes, ages, zones, first_fertile=2):
    """Every rate of `project`, with all its axes."""
    shape = sexes, ages, zones
    return {
        "survival": rng.uniform(0.7, 1, shape),
        "fertility": rng.uniform(0, 0.3, shape[1:]) * (np.arange(ages) >= first_fertile)[:, None],
        "migration": chain(rng, *shape),
        "emigration": rng.uniform(0, 0.1, shape),
        "immigration": rng.uniform(0, 20, shape),
    }


def people_and_flows(rng, zones):
    people = rng.uniform(500, 2000, zones)
    return people, people[:, None] * rng.uniform(0.01, 0.2, (zones, zones)) / zones * (1 - np.eye(zones))


def schedule_parameters(rng, count, *components):
    """Rogers-Castro parameters over a wider range than the published schedules span."""
    ranges = {"a1": (0.005, 0.04), "alpha1": (0.04, 0.25), "c": (0.0005, 0.006)}
    ranges |= {"a2": (0.03, 0.15), "mu2": (15, 30), "alpha2": (0.05, 0.25), "lambda2": (0.15, 0.9)}
    more = {
        "retirement": {"a3": (0.005, 0.02), "mu3": (60, 68), "alpha3": (0.2, 0.5), "lambda3": (0.2, 0.5)},
        "old age": {"a4": (1e-5, 5e-5), "lambda4": (0.05, 0.07)},
        "student": {"a5": (0.1, 0.3), "mu5": (18, 19), "alpha5": (0.8, 1.5), "lambda5": (1.2, 2)},
    }
    for component in components:
        ranges |= more[component]
    return {name: rng.uniform(*ends, count) for name, ends in ranges.items()}
