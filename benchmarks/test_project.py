import itertools

import numpy as np

import migcore
from tests.systems import chain

SHAPE = 2, 91, 335
YEARS = 50


def test_project(compare):
    rng = np.random.default_rng(0)
    population, survival = rng.uniform(100, 2000, SHAPE), rng.uniform(0.97, 1, SHAPE)
    migration, fertility = chain(rng, *SHAPE, leave=0.1), np.zeros(SHAPE[1:])
    fertility[15:50] = rng.uniform(0.03, 0.08, (35, SHAPE[2]))

    def einsum():
        """No input checks and no components of change, and the migration array is read once a year."""
        path = np.empty((YEARS + 1, *SHAPE))
        path[0] = population
        for now, then in itertools.pairwise(path):
            cohorts = now[:, :-1].copy()
            cohorts[:, -1] += now[:, -1]
            np.einsum("sao,saod->sad", cohorts * survival[:, 1:], migration[:, 1:], out=then[:, 1:])
            births = (fertility[1:] * (now[0, 1:] + then[0, 1:])).sum(axis=0) / 2
            infants = np.outer([1 / 2.05, 1.05 / 2.05], births) * survival[:, 0]
            np.einsum("so,sod->sd", infants, migration[:, 0], out=then[:, 0])
        return path

    def ours():
        return migcore.project(population, survival=survival, fertility=fertility, migration=migration, steps=YEARS)

    np.testing.assert_allclose(ours().population, einsum(), rtol=1e-11)
    compare("Project 2 x 91 x 335, 50 years, synthetic 4-D rates", ours, "one `einsum` a year", einsum, 4)
