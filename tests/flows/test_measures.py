import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.spatial.distance import braycurtis

from migcore import InputError, MigcoreWarning
from migcore.flows import goodness_of_fit
from tests.systems import generators


@given(generators)
def test_measures_follow_their_definitions_over_the_observed_cells(rng):
    observed, predicted, cost = rng.uniform(1, 9, (3, 5, 5))
    observed[0, 1] = np.nan
    fit = goodness_of_fit(observed, [predicted, observed], cost)
    cells = ~np.eye(5, dtype=bool) & ~np.isnan(observed)
    x, y, r = observed[cells], predicted[cells], np.corrcoef(observed[cells], predicted[cells])[0, 1]
    expected = {
        "r": [r, 1],
        "r_squared": [r * r, 1],
        "squared_deviations": [((x - y) ** 2).sum(), 0],
        "absolute_deviations": [abs(x - y).sum(), 0],
        "dissimilarity": [50 * abs(x / x.sum() - y / y.sum()).sum(), 0],
        "srmse": [np.sqrt(((x - y) ** 2).mean()) / x.mean(), 0],
        "common_part": [1 - braycurtis(x, y), 1],
        "predicted_mean_cost": [np.average(cost[cells], weights=w) for w in (y, x)],
        "observed_mean_cost": np.average(cost[cells], weights=x),
    }
    for name, values in expected.items():
        assert_allclose(getattr(fit, name), values, atol=1e-12)


def test_vectors_and_diagonals():
    assert goodness_of_fit([30, 10], [10, 30]).dissimilarity == 50
    assert goodness_of_fit([[5, 1], [2, 5]], [[0, 1], [2, 0]]).absolute_deviations == 0
    assert "absolute_deviations: 10" in repr(goodness_of_fit([[5, 1], [2, 5]], [[0, 1], [2, 0]], diagonal=True))


def test_a_constant_forecast_has_no_correlation():
    with pytest.warns(MigcoreWarning, match="r is NaN") as caught:
        assert np.isnan(goodness_of_fit([1, 2, 4], [0.1, 0.1, 0.1]).r)
    assert caught[0].filename == __file__


def test_a_forecast_may_not_skip_an_observed_cell():
    with pytest.raises(InputError, match="predicted is NaN at origin 0, destination 1"):
        goodness_of_fit(np.ones((2, 2)), [[0, np.nan], [1, 0]])
