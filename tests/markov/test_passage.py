"""Mean first passage times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore.markov import first_passage


def test_the_land_of_oz():
    """Kemeny and Snell (1960)."""
    weather = pd.DataFrame([[0.5, 0.25, 0.25], [0.5, 0, 0.5], [0.25, 0.25, 0.5]], list("RNS"), list("RNS"))
    times = first_passage(weather).loc[list("RNS"), list("RNS")]
    assert_allclose(times, [[5 / 2, 4, 10 / 3], [8 / 3, 5, 8 / 3], [10 / 3, 4, 5 / 2]])


@pytest.mark.parametrize("seed", range(40))
def test_beside_following_people_step_by_step(seed):
    random = np.random.default_rng(seed)
    chain = random.uniform(1, 2, (6, 6)) * (random.random((6, 6)) < 0.25)
    chain += np.diag(~chain.any(axis=1))
    chain /= chain.sum(axis=1, keepdims=True)
    chain[0] *= random.choice([1, 0.777])
    arrived, steps, first = 0, 0, chain
    for step in range(1, 3000):
        arrived, steps = arrived + first, steps + step * first
        first = chain @ (first * (1 - np.eye(6)))
    assert_allclose(first_passage(chain), np.where(arrived > 1 - 1e-7, steps, np.inf), rtol=1e-5)
