"""Models without a fit, and whole people."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InfeasibleError, InputError, balance, calibrate
from migcore.flows import gravity, radiation, round_table
from migcore.flows._gravity import search
from tests.systems import gravity_flows


@pytest.mark.parametrize("decay", ["power", "exponential", "tanner"])
def test_gravity_gives_the_calibrated_flows(decay):
    flows, km = gravity_flows(np.random.default_rng(0), 20, beta=1.5)
    fit = calibrate(flows, km, decay=decay)
    assert_allclose(gravity(fit.flows.sum(1), fit.flows.sum(0), km, beta=fit.beta, decay=decay), fit.flows, rtol=1e-7)


@pytest.mark.parametrize("step", [1.0, 2e-16, 1e-9], ids=["ties", "rounding", "close"])
def test_radiation_beside_its_definition(step):
    random = np.random.default_rng(1)
    cost, (totals, people) = 1 + step * random.integers(0, 9, (37, 37)), random.uniform(1, 99, (2, 37))
    cost[2, 5] = np.inf
    expected = np.zeros(cost.shape)
    for i, j in zip(*np.nonzero(np.isfinite(cost) & ~np.eye(37, dtype=bool)), strict=True):
        between = sum(people[k] for k in range(37) if k != i and cost[i, k] < cost[i, j] - 1e-12)
        expected[i, j] = people[i] * people[j] / (people[i] + between) / (people[i] + people[j] + between)
    expected *= (totals / expected.sum(axis=1))[:, None]
    labelled = radiation(
        pd.Series(totals).rename(str)[::-1], people, pd.DataFrame(cost).rename(str, axis=0).rename(str, axis=1)
    )
    assert_allclose(labelled, expected)


def test_radiation_refuses_what_it_cannot_place():
    with pytest.raises(InfeasibleError, match="no population"):
        radiation([1, 1], [0, 5], [[0, 1], [1, 0]])
    for bad in -1, np.nan:
        with pytest.raises(InputError, match="cannot be negative or NaN"):
            radiation([1, 1, 1], [5, 5, 5], [[0, bad, 2], [1, 0, 1], [1, 1, 0]])


@pytest.mark.parametrize("seed", range(20))
def test_rounding_keeps_zeros_and_totals(seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(random.choice([0.7, 900]), random.integers(1, 40, 2))
    whole_totals = balance(random.uniform(1, 2, counts.shape) * (counts > 0) + 0.01, counts.sum(1), counts.sum(0)).flows
    for table in whole_totals, counts * 0.37:
        rounded = round_table(table, seed=seed)
        assert not rounded[table == 0].any()
        assert np.abs(rounded - table).max() < 1
        for axis in 0, 1, None:
            assert np.abs(rounded.sum(axis) - table.sum(axis)).max() < 0.999


def test_rounding_is_unbiased_and_keeps_labels():
    table = pd.DataFrame([[0.1, 2.7, 0], [1.45, 0.3, 5.9], [0.45, 0.2, 0.15]], list("abc"), list("xyz"))
    mean = np.mean([round_table(table.to_numpy(), seed=seed) for seed in range(2500)], axis=0)
    assert_allclose(mean, table, atol=0.035)
    assert_array_equal(round_table(table, seed=4).loc[list("abc"), list("xyz")], round_table(table.to_numpy(), seed=4))


@pytest.mark.parametrize("options", [{}, {"decay": "tanner"}, {"beta": "origin"}, {"constraint": "origin"}])
@pytest.mark.twin
def test_a_pass_over_few_open_cells_gives_the_same_fit(options, monkeypatch):
    flows, km = gravity_flows(np.random.default_rng(0), 40, beta=1.5)
    km = np.where(km < np.quantile(km, 0.4), km, np.inf)
    flows = np.where(km < np.inf, flows + 1, 0)
    options = options | ({"destination_mass": flows.sum(axis=0)} if "constraint" in options else {})
    expected = calibrate(flows, km, **options)
    monkeypatch.setattr(search, "row_blocks", lambda *_: [(0, 20), (20, 40)])
    monkeypatch.setattr(search, "_FEW_CELLS", 0.5)
    found = calibrate(flows, km, **options)
    for name in "beta", "std_error", "flows":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-5)
