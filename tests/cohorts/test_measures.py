import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from migcore import InfeasibleError, InputError, MigcoreWarning, ipf, schedules
from migcore.cohorts import fit_age_margins, measures
from tests.systems import generators, gravity_flows


def test_constant_mortality_has_a_closed_form():
    table = measures.life_table(np.full(4, 0.02), age_width=[1, 4, 5, 5], method="exponential")
    assert_allclose(table.survivors, np.exp(-0.02 * np.array([0, 1, 5, 10])))
    assert_allclose(table.expectancy, 50)
    assert table.median_age == pytest.approx(np.log(2) / 0.02)


@pytest.mark.parametrize("a0", [None, 0, 0.4, 2.5, 5])
def test_survival_falls_smoothly_as_a_rate_rises(a0):
    rates = np.stack([np.linspace(0, 1, 2001), np.full(2001, 0.6)])
    with pytest.warns(MigcoreWarning):
        table = measures.life_table(rates, age_width=5, a0=a0)
    slopes = np.diff(np.log(table.survivors[1])) / 0.0005
    assert slopes.max() < 0
    assert np.abs(np.diff(slopes)).max() < 0.3
    assert_allclose(table.death_probabilities[0], rates[0] * table.person_years[0], atol=1e-15)


def test_a0_gives_chiangs_infant_mortality():
    """With 419 deaths among 47,925 and a0 = 0.068, q is 419 / (47,925 + 0.932 x 419)."""
    table = measures.life_table([419 / 47_925, 70 / 189_127, 0.1], age_width=[1, 4, 5], a0=0.068)
    assert table.death_probabilities[0] == pytest.approx(0.008672, abs=5e-7)
    assert table.person_years[0] == pytest.approx(0.99192, abs=5e-6)


def test_a0_can_differ_by_zone_and_must_be_within_the_group():
    rates = np.full((2, 2), 0.1)
    assert_allclose(measures.life_table(rates, age_width=1, a0=[0, 0.5]).survivors[1], [1 / 1.1, 0.95 / 1.05])
    factor = measures.mortality_factor(rates, 20, age_width=1, a0=0.1)
    assert_allclose(measures.life_table(rates * factor, age_width=1, a0=0.1).expectancy[0], 20)
    with pytest.raises(InputError, match=r"a0 is 1\.5"):
        measures.life_table(rates, age_width=1, a0=1.5)


def test_the_linear_form_gives_way_where_it_would_leave_nobody():
    with pytest.warns(MigcoreWarning, match="nobody at age 1"):
        assert_allclose(measures.life_table([0.1, 0.6, 1], age_width=5).survivors, [1, 0.6, 0.6 * np.exp(-3)])


def test_a_factor_on_mortality_meets_a_life_expectancy(rng):
    rates = 1e-4 * np.exp(0.085 * np.arange(91))[:, None] * rng.uniform(0.8, 1.2, (2, 91, 3))
    factors = measures.mortality_factor(rates, [70, 80, 90], age_width=1)
    assert_allclose(measures.life_table(rates * factors[:, None], age_width=1).expectancy[:, 0], [[70, 80, 90]] * 2)
    with pytest.raises(InfeasibleError, match=r"life_expectancy is 0\.85"):
        measures.mortality_factor(rates, 0.85, age_width=1)


def test_summaries_of_a_worked_example():
    people = pd.DataFrame({"a": [100, 200, 100, 100], "b": [100, 100, 100, 200]}, [0, 15, 30, 45])
    births, deaths = (
        people * 0 + np.array([[0], [10], [5], [0]]),
        pd.DataFrame({"b": [1, 1, 1, 9], "a": [1, 2, 1, 3]}, people.index),
    )
    assert measures.general_fertility(births, people, age_width=15).to_dict() == {"a": 15 / 300, "b": 15 / 200}
    assert_allclose(measures.total_fertility(births / people, age_width=15), [1.5, 2.25])
    assert measures.standardised_mortality(deaths, people).to_dict() == pytest.approx({"a": 7 / 8, "b": 12 / 11})
    assert measures.standardised_mortality(deaths, people, [0.01] * 4)["a"] == pytest.approx(7 / 5)
    assert_allclose(measures.age_shares(people, age_width=15, bands=[0, 20]).a, [1 / 3, 2 / 3])
    assert measures.mean_age(people.a, age_width=15, counts=True) == 28.5
    assert measures.net_reproduction([0, 0.1, 0.105, 0], [0, 0, 0, 1], age_width=15) == pytest.approx(1.5)


@given(generators)
def test_split_groups_keep_their_totals_and_are_never_negative(rng):
    counts = rng.integers(0, 3, (2, 6, 3)) * rng.lognormal(0, 2, (2, 6, 3))
    ages = [0, 1, 5, 15, 20, 30]
    for like in (None, rng.random(31)):
        split = measures.split_ages(counts, ages, range(31), like=like)
        assert split.min() >= 0
        assert_allclose(np.add.reduceat(split, ages, axis=1), counts, atol=1e-10)


def test_a_smooth_split_is_nearer_the_truth_than_an_even_one():
    truth = schedules.evaluate(np.arange(86) + 0.5, schedules.FUNDAMENTAL)
    groups = np.add.reduceat(truth, range(0, 86, 5))
    smooth, even = (measures.split_ages(groups, range(0, 86, 5), range(86), like=like) for like in (None, np.ones(86)))
    assert np.abs(smooth - truth).sum() < np.abs(even - truth).sum() / 2


def test_counts_are_sorted_again_by_rees_weights():
    assert_allclose(measures.to_period_ages([80, 100, 50], age_width=5, infants=0.125), [100, 95, 45])
    assert_allclose(measures.to_cohorts([80, 100, 50], age_width=5, interval=5), [40, 90, 100])


def test_shrinking_cuts_the_error_of_small_zones_and_spares_large_ones(rng):
    people = np.outer(np.ones(18), [*[300] * 60, 3e8])
    truth = np.geomspace(5e-4, 0.15, 18)[:, None] * rng.lognormal(0, 0.15, 61)
    deaths = rng.poisson(truth * people)
    shrunk = measures.shrink_rates(deaths, people)
    assert np.abs(shrunk / truth - 1).mean() < np.abs(deaths / people / truth - 1).mean() / 3
    assert_allclose(shrunk[:, -1], (deaths / people)[:, -1], rtol=0.005)
    assert_allclose((shrunk * people).sum(axis=1), deaths.sum(axis=1))


def test_real_differences_in_shape_outlast_shrinking():
    people, rates = np.full((2, 3), 1e6), np.array([[0.01, 0.03, 0.02], [0.03, 0.01, 0.02]])
    assert_allclose(measures.shrink_rates(rates * people, people), rates, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: measures.life_table([0.1, 0], age_width=5), "0 in the open age group"),
        (
            lambda: measures.gross_rate(pd.Series([1, 2, 3], [0, 1, 5]), age_width=5),
            "has the age 1 where age_width calls for 5",
        ),
        (lambda: measures.age_shares([1, 2, 3], age_width=5), "open age group starts at 10"),
        (lambda: measures.split_ages([1, 2], [0, 5], [0, 2, 4]), "must include all"),
        (lambda: measures.split_ages([1, 2], [0, 5], [0, 5, 10]), "open group"),
        (lambda: measures.split_ages([1, 2], [0, 5], [0, 5, 10], like=[1, 0, 0]), "starts at 5"),
        (lambda: measures.to_cohorts([1, 2], age_width=1, interval=5), "interval is 5"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_three_margins_give_the_table_that_ipf_would(rng):
    table = gravity_flows(rng, 6)[0] * rng.gamma(3, 1, (4, 6, 6))
    margins = {(1, 2): table.sum(axis=0), (0, 1): table.sum(axis=2), (0, 2): table.sum(axis=1)}
    flows, out, into = margins.values()
    fitted = fit_age_margins(flows, out * np.arange(1, 7), into / 2)
    drawn = fitted.share * fitted.pull[:, None]
    assert_allclose(
        drawn * (fitted.leavers / drawn.sum(axis=2))[..., None], ipf(np.ones_like(table), margins).table, rtol=1e-6
    )
    assert_allclose([fitted.out_scale, fitted.in_scale], [1 / np.arange(1, 7), [2] * 6])
    assert fitted.age_gap < 1e-12


def test_margins_with_different_age_profiles_meet_in_the_middle(rng):
    flows = gravity_flows(rng, 5)[0]
    fitted = fit_age_margins(flows, np.outer([6, 4], np.ones(5)), np.outer([4, 6], np.ones(5)))
    assert_allclose(fitted.leavers, [flows.sum(axis=1) / 2] * 2)
    assert fitted.age_gap == pytest.approx(0.2)
    with pytest.raises(InfeasibleError, match="in_by_age is 0 at every age at zone 2"):
        fit_age_margins(flows, np.ones((2, 5)), np.ones((2, 5)) * [1, 1, 0, 1, 1])
