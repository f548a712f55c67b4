import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InfeasibleError, InputError, MigcoreWarning, accounts
from tests import rees
from tests.systems import generators


def counts(rng, zones, batch=()):
    population = rng.uniform(1e4, 1e5, (*batch, zones))
    shares = {"births": 0.1, "deaths": 0.1, "emigrants": 0.05, "immigrants": 0.05}
    return {name: population * rng.uniform(0.3, 1, population.shape) * share for name, share in shares.items()} | {
        "population": population,
        "migrants": rng.uniform(0, 1500 / zones, (*batch, zones, zones)),
    }


def assert_closes(built, population, births, deaths, **_):
    exist_survive, exist_die, born_survive, born_die = table = np.array(built.counts)
    assert table.min() >= 0
    assert_allclose((exist_survive + exist_die).sum(axis=-1)[..., :-1], population, rtol=1e-10)
    assert_allclose((born_survive + born_die).sum(axis=-1)[..., :-1], births, rtol=1e-10)
    assert_allclose((exist_die + born_die).sum(axis=-2)[..., :-1], deaths, rtol=1e-10)
    net = (table.sum(axis=(0, -2)) - table.sum(axis=(0, -1)))[..., :-1]
    assert_allclose(built.end_population, population + births - deaths + net, rtol=1e-10)


@given(generators, st.integers(1, 7), st.sampled_from([(), (2,), (2, 3)]))
def test_accounts_close_by_row_and_by_column(rng, zones, batch):
    given = counts(rng, zones, batch)
    built = accounts.build(**given)
    assert_closes(built, **given)
    assert_array_equal((built.counts.exist_survive[..., :-1, :-1] - given["migrants"]) * (1 - np.eye(zones)), 0)
    assert_allclose(np.sum(built.transition_rates[:2], axis=(0, -1)), 1)
    assert_allclose(np.sum(built.admission_rates[::2], axis=(0, -2)), 1)
    assert_allclose(np.sum(built.conditional_rates, axis=-1), 1)
    path = accounts.extrapolate(built.population, built.growth_matrix, 1, immigration=built.immigration)
    assert_allclose(path[..., 1, :], built.end_population)


@given(generators, st.integers(1, 7), st.sampled_from([(), (2,)]))
def test_adjusted_accounts_meet_the_end_populations_and_still_close(rng, zones, batch):
    given = counts(rng, zones, batch)
    end = accounts.build(**given).end_population * rng.uniform(0.98, 1.02, zones)
    adjusted = accounts.build(**given, end_population=end)
    assert_allclose(adjusted.end_population, end, rtol=1e-10)
    assert_closes(adjusted, **given)


def test_adjusting_to_the_accounts_own_end_changes_nothing(rng):
    given = counts(rng, 4)
    built = accounts.build(**given)
    assert_allclose(accounts.build(**given, end_population=built.end_population).counts, built.counts, rtol=1e-8)


def test_a_closed_system_can_be_adjusted_only_to_its_own_total(rng):
    given = counts(rng, 3) | {"emigrants": None, "immigrants": None}
    end = accounts.build(**given).end_population + np.array([300, -200, -100])
    assert_allclose(accounts.build(**given, end_population=end).end_population, end)
    with pytest.raises(InfeasibleError, match=r"meets end_population.*at zone 1"):
        accounts.build(**given, end_population=end + np.array([0, 9000, 0]))


def test_migrants_die_at_the_destinations_rate_on_the_population_at_risk(rng):
    built = accounts.build(**counts(rng, 3))
    lived = np.zeros(4)
    for quadrant, part in zip(built.counts, (1, 0.5, 0.5, 0.25), strict=True):
        for origin, destination in np.ndindex(4, 4):
            lived[origin] += quadrant[origin, destination] * part / 2
            lived[destination] += quadrant[origin, destination] * part / 2
    assert_allclose(built.at_risk, lived[:3])
    d = built.deaths / lived[:3]
    exist_survive, exist_die, born_survive, born_die = built.counts
    assert exist_die[0, 1] == pytest.approx(exist_survive[0, 1] * 0.5 * d[1] / (1 - 0.25 * d[1]), rel=1e-11)
    assert exist_die[0, 3] == pytest.approx(exist_survive[0, 3] * 0.5 * d[0] / (1 - 0.25 * d[0]), rel=1e-11)
    assert born_die[3, 2] == pytest.approx(born_survive[3, 2] * 0.25 * d[2] / (1 - 0.125 * d[2]), rel=1e-11)


@given(generators, st.integers(1, 6))
def test_projected_accounts_keep_the_rates_and_take_the_forecast(rng, zones):
    base = accounts.build(**counts(rng, zones))
    forecast = counts(rng, zones)["migrants"] * (1 - np.eye(zones))
    following, between = base.project(forecast), np.pad(1 - np.eye(zones), (0, 1), constant_values=1)
    assert_closes(following, base.end_population, following.births, following.deaths)
    for name in ("births", "deaths"):
        assert_allclose(getattr(following, name) / following.at_risk, getattr(base, name) / base.at_risk, rtol=1e-10)
    expected = base.counts.exist_survive * between
    expected[:-1, :-1] = forecast
    assert_allclose(following.counts.exist_survive * between, expected)
    assert_allclose(*(each.transition_rates.born_survive * between[:-1] for each in (following, base)))
    assert_allclose(following.counts.born_survive[-1], base.counts.born_survive[-1])


def test_what_is_known_of_the_next_period_replaces_its_rates(rng):
    base, known = accounts.build(**counts(rng, 3)), counts(rng, 3)
    following = base.project(births=known["births"], deaths=base.deaths, emigrants=[1, 2, 3], immigrants=[4, 5, 6])
    assert_closes(following, base.end_population, known["births"], base.deaths)
    assert_allclose(following.counts.exist_survive[:3, 3], [1, 2, 3])
    assert_allclose(following.counts.exist_survive[3, :3], [4, 5, 6])
    assert following.transition_rates.exist_survive[0, 1] == pytest.approx(base.transition_rates.exist_survive[0, 1])


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"emigrants": [0, 990]}, "stayers who survive in zone 'B': its 1,000 people are fewer"),
        ({"deaths": [10, 5000]}, "in zone 'B'"),
        ({"infant_migrants": [[0, 30], [0, 0]]}, "infants who stay in zone 'A': its 20 births"),
        ({"immigrants": [1e6, 0], "population": [0, 1000], "migrants": np.zeros((2, 2)), "deaths": [9, 9]}, None),
    ],
)
def test_a_negative_cell_is_refused_by_name(changed, message):
    given = {
        "population": [1000, 1000],
        "migrants": [[0, 50], [40, 0]],
        "births": [20, 20],
        "deaths": [10, 10],
    } | changed
    given["population"] = pd.Series(given["population"], ["A", "B"])
    with pytest.raises(InfeasibleError, match=message or "in zone 'A'"):
        accounts.build(**given)


def test_zones_are_matched_by_label_and_the_outside_comes_last():
    built = rees.table8()
    migrants = built.counts.exist_survive.loc[rees.REGIONS, rees.REGIONS]
    assert list(built.counts.born_die.columns) == [*rees.REGIONS, "RW"]
    assert built.transition_rates.exist_die.shape == (10, 11)
    pd.testing.assert_series_equal(built.project(migrants.iloc[::-1]).deaths, built.project(migrants).deaths)
    assert "10 zones: 54,171,366 people" in repr(built)
    with pytest.raises(InputError, match="has a zone 'N'"):
        accounts.build(built.population, migrants, built.births, built.deaths, outside="N")


def test_rates_with_nobody_to_divide_by_are_nan_with_a_warning():
    built = accounts.build([100, 100], [[0, 5], [5, 0]], [2, 0], [1, 1])
    with pytest.warns(MigcoreWarning, match="transition_rates.born_.* is NaN at origin 1"):
        assert np.isnan(built.transition_rates.born_survive).any(axis=1).tolist() == [False, True]


def test_growth_groups_go_round_the_circle():
    angles = np.radians(np.arange(8) * 45 - 22.5)
    assert accounts.growth_groups(np.sin(angles), np.cos(angles)).tolist() == [1, 2, 3, 4, 5, 6, 7, 8]
    assert accounts.growth_groups([-1, 0, 1, 1, 1, 0, -1, -1, 0], [1, 1, 1, 0, -1, -1, -1, 0, 0]).tolist() == [
        *range(1, 9),
        0,
    ]


def test_component_rates_sum_to_the_growth_rate():
    result = accounts.change([100, 100], [200, 100], [60, 30], [10, 10], years=10)
    assert_allclose(result.growth_rate, [np.log(2) / 10, 0])
    assert_allclose(result.natural_increase_rate, [np.log(2) / 20, 0.02])
    assert_allclose(result.net_migration_rate, [np.log(2) / 20, -0.02])


def test_counts_in_place_of_a_growth_matrix_are_refused():
    with pytest.raises(InputError, match="rates, not counts"):
        accounts.extrapolate([10], [[1e6]], 100)
