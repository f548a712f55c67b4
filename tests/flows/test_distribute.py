import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import nbinom

from migcore import InfeasibleError, InputError, calibrate
from migcore.flows import _blend, distribute, forecast_by_rates, goodness_of_fit, pair_rates
from tests import naive, stillwell
from tests.systems import distances, gravity_flows

BASE = [[99, 10, 30], [5, 99, 15], [0, 8, 99]]


def margins(flows):
    return flows.sum(axis=-1), flows.sum(axis=-2)


@pytest.fixture
def periods(rng):
    """Two draws of small counts around the same means, in which each pair has a lasting affinity."""
    cost, affinity = distances(rng, 40), rng.gamma(3, 1 / 3, (40, 40))
    mean = np.outer(*rng.lognormal(0, 0.5, (2, 40))) * (cost / 40) ** -1.5 * (affinity + affinity.T) * (1 - np.eye(40))
    return *rng.poisson(mean, (2, 40, 40)).astype(float), cost


@pytest.mark.parametrize(
    ("kind", "rates", "flows"),
    [
        ("transition", [[0, 0.1, 0.3], [0.025, 0, 0.075], [0, 0.02, 0]], [[0, 20, 60], [5, 0, 15], [0, 2, 0]]),
        ("admission", [[0, 0.05, 0.075], [0.05, 0, 0.0375], [0, 0.04, 0]], [[0, 10, 7.5], [10, 0, 3.75], [0, 8, 0]]),
        (
            "pseudo_admission",
            [[0, 0.05, 0.075], [0.05, 0, 0.0375], [0, 0.04, 0]],
            [[0, 10, 7.5], [10, 0, 3.75], [0, 8, 0]],
        ),
    ],
)
def test_rates_follow_their_own_end_of_the_move(kind, rates, flows):
    assert_allclose(pair_rates(BASE, [100, 200, 400], method=kind), rates)
    assert_allclose(forecast_by_rates(BASE, [100, 200, 400], [200, 200, 100], method=kind), flows)


def test_a_rate_needs_people():
    with pytest.raises(InputError, match="base_population is 0 at zone 1, whose flows sum to 20"):
        forecast_by_rates(BASE, [100, 0, 400], [1, 1, 1])


def test_growth_factors_give_stillwells_table_19a_from_his_table_17():
    """The base matrix was estimated from Table 19a, so this checks the balancing and the totals, not the base."""
    totals, printed = stillwell.by_region("table17"), stillwell.matrix("table19_flows_1971_76", "a_growth_factor")
    base = stillwell.matrix("flows_1966_71_estimated")
    forecast = distribute(base, totals.out_flow_adjusted, totals.in_flow, method="growth_factor", rescale="rows")
    assert_allclose(forecast, printed, atol=168)


def test_each_plain_method_is_what_it_says(periods):
    base, target, cost = periods
    rows, columns = margins(target)
    assert_allclose(
        distribute(base, rows, columns, method="growth_factor"), naive.balance(base, rows, columns), rtol=1e-7
    )
    assert_allclose(distribute(base, rows, None, method="transition"), base * (rows / base.sum(axis=1))[:, None])
    assert_allclose(distribute(base, None, columns, method="admission"), base * columns / base.sum(axis=0))
    decay = np.exp(-calibrate(base, cost, decay="exponential").beta * cost) * (1 - np.eye(40))
    forecast = distribute(base, rows, columns, method="gravity", cost=cost, decay="exponential")
    assert_allclose(forecast, naive.balance(decay, rows, columns), rtol=1e-7)


def test_blend_meets_the_totals_fills_empty_pairs_and_beats_both_its_parts(periods):
    base, target, cost = periods
    forecasts = {
        m: distribute(base, *margins(target), method=m, cost=cost) for m in ("blend", "growth_factor", "gravity")
    }
    scores = {method: goodness_of_fit(target, flows).dissimilarity for method, flows in forecasts.items()}
    assert scores["blend"] < min(scores["growth_factor"], scores["gravity"])
    assert_allclose(margins(forecasts["blend"]), margins(target), rtol=1e-9)
    assert ((forecasts["blend"] > 0) != np.eye(40)).all()


def test_blend_trusts_large_counts(rng):
    base, cost = gravity_flows(rng, 12, level=1e6)
    assert_allclose(distribute(base, *margins(base), method="blend", cost=cost), base, rtol=1e-3)


def test_blend_copes_with_empty_zones_unobserved_pairs_and_barred_ones(periods):
    base, target, cost = periods
    base[3] = base[:, 5] = base[0, 2] = 0
    base[0, 1], cost[0, 2] = np.nan, np.inf
    forecast = distribute(base, *margins(target), method="blend", cost=cost)
    assert_allclose(margins(forecast), margins(target), rtol=1e-9)
    assert forecast[0, 1] > forecast[0, 2] == 0


def test_blend_goes_by_label_and_takes_a_batch(periods, rng):
    base, target, cost = periods
    plain = distribute([base, target], *margins(target), method="blend", cost=cost)
    order = rng.permutation(40)
    rows, columns = map(pd.Series, margins(target))
    shuffled = distribute(pd.DataFrame(base).iloc[order, order], rows, columns, method="blend", cost=pd.DataFrame(cost))
    assert_allclose(shuffled.loc[range(40), range(40)], plain[0], rtol=1e-4)


def test_sampling_empty_pairs_leaves_their_number_whole(rng):
    counts = rng.poisson(0.1, (30, 30)) + np.eye(30)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_blend, "_MOST_ZEROS", 100)
        cells, weights = _blend._sample(counts, counts >= 0)
    assert len(weights) == np.count_nonzero(counts) + 100
    assert weights[counts.ravel()[cells] == 0].sum() * np.count_nonzero(counts) == pytest.approx((counts == 0).sum())


@pytest.mark.twin
@pytest.mark.parametrize("size", [0.01, 2, 3000])
def test_the_blends_likelihood_and_gradient_are_scipys(rng, size):
    evidence = list(rng.gamma(2, size, (5, 300)))
    counts, weights = rng.poisson(evidence[0]) * 1.0, rng.random(300)
    pairs = _blend._Pairs(np.array([*evidence, counts, weights]))

    def loss(parameters):
        mean = _blend._expect(parameters, evidence)
        excess = np.exp(parameters[3]) + np.exp(parameters[4]) * mean
        return -weights @ nbinom.logpmf(counts, mean / excess, 1 / (1 + excess))

    one, other = np.array([1, 2, 0.6, -0.5, -2]), np.array([0, 1, 0.2, -4, -7])
    assert pairs.loss(one)[0] - pairs.loss(other)[0] == pytest.approx(loss(one) - loss(other), rel=1e-8)
    slopes = [(loss(one + step) - loss(one - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    assert_allclose(pairs.loss(one)[1:], slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("searched", [3000, 300], ids=["all pairs", "a tenth, tilted"])
def test_blend_finds_the_peak_of_scipys_negative_binomial_likelihood(rng, monkeypatch, searched):
    monkeypatch.setattr(_blend, "_FEWEST_SEARCHED", searched)
    evidence = list(rng.gamma(2, 2, (5, 3000)))

    def distribution(parameters):
        mean = _blend._expect(parameters, evidence)
        excess = np.exp(parameters[3]) + np.exp(parameters[4]) * mean
        return nbinom(mean / excess, 1 / (1 + excess))

    truth = np.array([1, 1, 0.6, -0.5, -2])
    counts = distribution(truth).rvs(random_state=rng)
    peak = minimize(lambda parameters: -distribution(parameters).logpmf(counts).mean(), truth).x
    found = _blend.maximise_likelihood(np.array([*evidence, counts, np.full(3000, 1 / 3000)]))
    assert_allclose(found, peak, atol=0.02)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"method": "best"}, InputError, "method is 'best'"),
        ({"method": "blend"}, InputError, "needs cost"),
        ({"decay": "tanner"}, InputError, "decay is not an option"),
        ({"row_totals": [1, 1]}, InputError, "length 2"),
        ({"base": np.triu(BASE, 1), "method": "transition"}, InfeasibleError, "row_totals is 1 at origin 2"),
        (
            {"base": pd.DataFrame(BASE, *[list("abc")] * 2), "col_totals": pd.Series(1, list("abd"))},
            InputError,
            "lacks 'c' and adds 'd'",
        ),
    ],
)
def test_refusals(change, error, message):
    with pytest.raises(error, match=message):
        distribute(
            **{"base": BASE, "row_totals": [1, 1, 1], "col_totals": [1, 1, 1], "method": "growth_factor"} | change
        )
