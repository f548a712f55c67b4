import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from migcore import InfeasibleError, InputError, MigcoreWarning, life_table, project
from migcore.cohorts import measures
from migcore.cohorts._life_tables import stable as _stable
from migcore.markov import intervals
from tests.systems import generators

METHODS = st.sampled_from(["linear", "exponential"])


def rates(rng, zones, ages=7, batch=()):
    deaths = rng.uniform(0.001, 0.03, (*batch, ages, zones))
    deaths[..., -1, :] += 0.1
    moves = rng.uniform(0.01, 0.08, (*batch, ages, zones, zones)) / zones * (1 - np.eye(zones))
    return deaths, moves, rng.uniform(0.02, 0.12, (ages, zones)) * np.isin(np.arange(ages), [2, 3, 4])[:, None]


@given(generators, st.integers(1, 5), METHODS)
def test_everybody_dies_once_and_moves_at_the_rates_given(rng, zones, method):
    deaths, moves, _ = rates(rng, zones)
    table = life_table(deaths, moves, age_width=5, method=method)
    lived, alive = table.person_years, np.append(table.survivors, np.zeros((1, zones, zones)), axis=0)
    assert_allclose(np.diff(alive, axis=0), lived @ moves - table.moves - lived * deaths[:, None], atol=1e-14)
    assert_allclose(table.deaths.sum(axis=(0, 2)), 1)
    assert_allclose(table.transitions(0).sum(axis=1), alive[1:, 0], atol=1e-15)
    to_come = lived[::-1].cumsum(axis=0)[::-1]
    assert_allclose(table.survivors @ table.expectancy_by_residence, to_come)
    assert_allclose(table.expectancy_by_birthplace, to_come / alive[:-1].sum(axis=2, keepdims=True))


@given(generators, METHODS, st.sampled_from([{}, {"kind": "transitions", "interval": 1}]))
def test_without_migration_each_zone_has_its_ordinary_table(rng, method, options):
    deaths, moves, _ = rates(rng, 3, batch=(2,))
    table = life_table(deaths, 0 * moves, age_width=5, method=method, **options)
    assert_allclose(
        table.expectancy_by_birthplace.sum(axis=-1), measures.life_table(deaths, age_width=5, method=method).expectancy
    )


def test_student_rates_take_the_exponential_form_and_say_so(rng):
    deaths, moves, _ = rates(rng, 3)
    deaths[4], moves[4, 0, 1] = 0, 0.9
    with pytest.warns(MigcoreWarning, match="negative at age 20, so the exponential"):
        table = life_table(deaths, moves, age_width=5)
    assert np.flatnonzero(table.exponential).tolist() == [4]
    assert_allclose(table.probabilities[4], expm(5 * (moves[4] - np.diag(moves[4].sum(axis=1)))), rtol=1e-12)
    assert table.projection_rates()["migration"].min() >= 0


@pytest.mark.parametrize("mobility", [None, 0.3])
def test_transitions_are_converted_to_the_width(rng, mobility):
    deaths, chances, _ = rates(rng, 4)
    table = life_table(
        deaths[:, :1] + 0 * deaths, chances, age_width=5, kind="transitions", interval=1, mobility=mobility
    )
    yearly = chances + np.eye(4) * (1 - chances.sum(axis=2, keepdims=True))
    survival = (1 - 2.5 * deaths[:, :1, None]) / (1 + 2.5 * deaths[:, :1, None])
    assert_allclose(
        table.probabilities[:-1], (survival * intervals.convert(yearly, 1, 5, mobility=mobility).matrix)[:-1]
    )


@given(generators, st.integers(1, 4), METHODS, st.sampled_from(["pooled", "replaced"]))
def test_a_projection_at_its_rates_keeps_the_tables_own_population(rng, zones, method, open_age):
    deaths, moves, _ = rates(rng, zones, batch=(2,))
    table = life_table(deaths, moves, age_width=5, method=method)
    stationary = rng.uniform(1, 9, zones) @ table.person_years
    result = project(stationary, fertility=0, steps=1, **table.projection_rates(open_age))
    assert_allclose(result.population[1, :, 1:], stationary[:, 1:])


@pytest.mark.parametrize("dense", [60, 0], ids=["dense", "Arnoldi"])
@pytest.mark.parametrize("level", [0.3, 3])
def test_the_stable_population_is_where_a_long_projection_goes(rng, monkeypatch, dense, level):
    monkeypatch.setattr(_stable, "_DENSE_ZONES", dense)
    deaths, moves, fertility = rates(rng, 5)
    table = life_table(deaths, moves, age_width=5)
    stable = table.stable(level * fertility)
    result = project(np.ones((1, 7, 5)), fertility=level * fertility, steps=400, **table.projection_rates())
    before, after = result.population[-2:, 0]
    assert_allclose(after / before, np.exp(5 * stable.growth_rate))
    assert_allclose(after / after.sum(), stable.population)
    assert_allclose(result.births[-1, 0] / result.births[-1].sum(), stable.births)


@pytest.mark.parametrize(("level", "message"), [(0, "Nobody is born"), (1e-4, "fertility is so low")])
def test_no_stable_population(rng, level, message):
    deaths, moves, fertility = rates(rng, 2)
    with pytest.raises(InfeasibleError, match=message):
        life_table(deaths, moves, age_width=5).stable(level * fertility)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"death_rates": [[0.1, 0.1], [0.1, 0]]}, "0 in the open age group at zone 1"),
        ({"death_rates": [[np.nan, 0.1], [0.1, 0.1]]}, "NaN at age 0, zone 0"),
        ({"migration_rates": np.zeros((2, 2))}, "needs the axes"),
        ({"kind": "transitions"}, "needs interval"),
        ({"mobility": 0.2}, "for kind='transitions'"),
        (
            {"kind": "transitions", "interval": 5, "migration_rates": np.full((2, 2, 2), 40)},
            "sums to 40 at age 0, origin 0",
        ),
    ],
)
def test_refusals(changed, message):
    with pytest.raises(InputError, match=message):
        life_table(
            **{"death_rates": np.full((2, 2), 0.1), "migration_rates": np.zeros((2, 2, 2)), "age_width": 5} | changed
        )
