"""Inputs that are unusual but fair: each gets the right answer, a warning or a quick refusal."""

import numba
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

from migcore import InputError, MigcoreWarning, flows, markov, zones
from migcore._arrays.labels import first_ages
from migcore._system import memory
from migcore.kernels import options


def test_totals_that_are_named_for_the_other_side():
    seed = xr.DataArray([[1.0, 2], [4, 5]], dims=("home", "away"))
    with pytest.warns(MigcoreWarning, match="is on the dimension '(home|away)' and is used for the"):
        flows.balance(seed.T, seed.sum("away"), seed.sum("home"))


@pytest.mark.parametrize("label", ["unter 5", "moins de 5 ans", "Under 5"])
def test_ages_in_an_array_mean_what_they_do_in_a_file(label):
    assert first_ages(pd.Index([label, "5-9", "10+"])).tolist() == [0, 5, 10]


def test_radiation_takes_distances_that_differ_by_rounding_as_ties():
    x, y = (each.ravel() for each in np.meshgrid([0.7, 0.8, 0.9], [0.2, 0.3, 0.4]))
    moved = flows.radiation(np.full(9, 1000), np.full(9, 100), zones.distances(x=x, y=y))
    assert_allclose(moved[4, [1, 3, 5, 7]], 234.375)


def test_first_passage_of_a_rounded_matrix():
    with pytest.warns(MigcoreWarning, match="looks rounded"):
        times = markov.first_passage([[0.95, 0.033, 0.016], [0.02, 0.96, 0.02], [0.01, 0.04, 0.95]])
    assert times[0, 1] == pytest.approx(29, abs=0.5)


def test_a_list_is_rounded_to_its_total():
    rounded = np.array([flows.round_table([1.3, 2.4, 6.3], seed=seed) for seed in range(400)])
    assert set(rounded.sum(axis=1)) == {10}
    assert_allclose(rounded.mean(axis=0), [1.3, 2.4, 6.3], atol=0.08)


@pytest.mark.parametrize(
    "call",
    [
        markov.equilibrium,
        markov.first_passage,
        flows.describe,
        flows.round_table,
        lambda matrix: flows.calibrate(matrix, matrix),
        lambda matrix: zones.distances(x=np.arange(35_000), y=np.arange(35_000)),
    ],
)
def test_a_matrix_that_cannot_fit_is_refused_before_it_is_made(call, monkeypatch):
    monkeypatch.setattr(memory, "total_memory", lambda: 8_000_000_000)
    with pytest.raises(InputError, match=r"35,000 zones takes 9\.8 GB"):
        call(sparse.eye_array(35_000, format="csr"))


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="Nothing is compiled.")
def test_numbas_own_cache_is_used_if_ours_does_not_fit_it(monkeypatch):
    def cache(function):
        raise AttributeError("_cache_file")

    def doubled(x):
        return 2 * x

    monkeypatch.setattr(options, "Cache", cache)
    compiled = options.kernel(doubled)
    assert type(compiled._cache).__name__ == "FunctionCache"
    assert compiled(2.0) == 4
