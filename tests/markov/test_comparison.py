import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import linregress

from migcore import InputError, markov
from migcore.markov import _convergence
from tests.sources import published
from tests.systems import chain, people_and_flows


@pytest.mark.parametrize("years", [10, 50])
def test_spread_and_change_match_gleaves_appendix(years):
    table = published("gleave1975_appendix", sure=True)[years].unstack()
    result = markov.compare({name: [table.initial, table[name]] for name in ("kinematic", "markov", "modified_markov")})
    for ours, printed in ((result.spread, table.max_difference_percent), (result.change, table.max_growth_percent)):
        assert_allclose(100 * ours[1][printed.notna()], printed.dropna(), atol=0.005 + 5e-5, rtol=0)
    line, expected = result.regression(1), linregress(np.abs(result.change[1]), result.spread[1])
    assert (line.slope, line.intercept, line.r) == pytest.approx(expected[:3])
    assert years == 50 or result.spread_per_change(1).mean() == pytest.approx(0.255, abs=5e-4)  # His section 4.2.


def test_models_are_compared_by_name(rng):
    people, flows = people_and_flows(rng, 5)
    result = markov.compare_models(pd.Series(people, list("abcde")), flows, 10)
    assert list(result.paths) == ["kinematic", "markov", "feedback", "inertia"]
    assert_allclose(result.paths["markov"], markov.project(people, markov.transition_matrix(flows, people), 10))
    assert_allclose(
        result.spread.loc[10, list("abcde")], np.ptp([path.loc[10] for path in result.paths.values()], axis=0) / people
    )
    assert "5 zones, mean spread" in repr(result)


def test_another_period_lends_its_rates_and_not_its_size(rng):
    (people, flows), (other, more) = people_and_flows(rng, 4), people_and_flows(rng, 4)
    for result in markov.compare_periods(people, flows, 3 * people, 3 * flows, 20).values():
        assert_allclose(result.spread, 0, atol=1e-10)
    path = markov.compare_periods(people, flows, other, more, 20, models=["markov"])["markov"].paths["other"]
    assert_allclose(path, markov.project(people, markov.transition_matrix(more, other), 20))


def test_zoning_matters_unless_the_merged_zones_are_alike(rng):
    people, flows = people_and_flows(rng, 3)
    halves = np.array([[0.3, 0.7, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    alike = markov.compare_zonings(people @ halves, halves.T @ flows @ halves, list("aabc"), 30)
    unlike = markov.compare_zonings(*people_and_flows(rng, 4), list("aabc"), 30)
    for name in alike:
        assert alike[name].spread.max() < 1e-9 < 1e-4 < unlike[name].spread.max()


def test_refusals():
    with pytest.raises(InputError, match=r"paths\['b'\] starts with 3 at zone 1, and paths\['a'\] with 2"):
        markov.compare({"a": [[1, 2], [2, 1]], "b": [[1, 3], [2, 2]]})
    with pytest.raises(InputError, match="two or more"):
        markov.compare_models([9, 9], [[0, 1], [1, 0]], 2, models=["markov"])
    with pytest.raises(InputError, match=r"'gravity'\. Choose from"):
        markov.compare_models([9, 9], [[0, 1], [1, 0]], 2, models=["markov", "gravity"])
    with pytest.raises(InputError, match=r"step is 3.*1 to 2"):
        markov.compare_models([9, 9], [[0, 1], [1, 0]], 2).regression(3)


def test_two_zones_converge_at_one_less_their_rates():
    result = markov.convergence([[0.98, 0.02], [0.03, 0.97]], population=[10, 90])
    assert (result.rate, result.half_life) == pytest.approx((0.95, np.log(0.5) / np.log(0.95)))
    assert (result.distance, result.steps_to_halve) == (pytest.approx(0.5), 14)


def test_closed_groups_converge_apart_and_a_cycle_never():
    apart = [[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0, 1]]
    result = markov.convergence([apart, np.roll(np.eye(3), 1, 0), np.eye(3)], population=[1, 0, 0])
    assert_allclose(result.rate, [0.8, 1, 0])
    assert_allclose(result.steps_to_halve, [4, np.inf, 0])
    assert result.half_life[1] == np.inf


def test_large_chains_get_the_same_rate_without_every_eigenvalue(rng, monkeypatch):
    matrix = chain(rng, 90, leave=0.1)
    monkeypatch.setattr(_convergence, "_DENSE_ZONES", 0)
    assert markov.convergence(matrix).rate == pytest.approx(np.sort(np.abs(np.linalg.eigvals(matrix)))[-2], rel=1e-9)
