import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import matrix_power
from numpy.testing import assert_allclose

from migcore import InfeasibleError, InputError, MigcoreWarning
from migcore.markov import intervals
from tests.systems import chain, generators


def movers_and_stayers(rng, zones):
    movers = chain(rng, zones, leave=0.4)
    share = rng.uniform(0.05, 0.9, (zones, 1))
    return movers, share[:, 0], lambda years: np.diagflat(1 - share) + share * matrix_power(movers, years)


@given(generators, st.integers(1, 5), st.integers(1, 10), st.integers(1, 10), st.sampled_from([1, 1 / 3, 0.25]))
def test_any_interval_converts_to_any_other(rng, zones, before, after, unit):
    shortest = chain(rng, 2, 3, zones, leave=0.1) * 0.99
    result = intervals.convert(matrix_power(shortest, before), before * unit, after * unit)
    assert_allclose(result.matrix, matrix_power(shortest, after), atol=1e-12)
    assert result.error.shape == (2, 3)
    assert result.error.max() < 1e-12


def test_rates_of_moves_between_two_zones_have_a_closed_form():
    there = 0.3 / 0.4 * (1 - np.exp(-0.4 * 5))
    assert_allclose(intervals.from_rates([[9, 0.3], [0.1, 0]], 5)[0], [1 - there, there])
    assert_allclose(
        intervals.from_rates([[0, 0.3], [0.1, 0]], 5, loss=0.02)[0], np.exp(-0.1) * np.array([1 - there, there])
    )


@given(generators, st.integers(1, 6), st.sampled_from([0.5, 1, 5, 25]), st.booleans())
def test_rates_come_back_from_their_probabilities(rng, zones, years, lossy):
    rates = rng.uniform(0, 0.3 / zones, (2, 2, zones, zones)) * (1 - np.eye(zones)) * (rng.random((zones, zones)) < 0.8)
    loss = rng.uniform(0.001, 0.05, (2, 1, zones)) * lossy
    result = intervals.to_rates(intervals.from_rates(rates, years, loss=loss), years)
    assert_allclose(result.rates, rates, atol=1e-10)
    assert_allclose(result.loss, np.broadcast_to(loss, result.loss.shape), atol=1e-10)
    assert result.error.max() < 1e-10


def test_a_negative_rate_is_repaired_and_the_rate_of_leaving_kept():
    matrix = [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]]
    result = intervals.to_rates(matrix, 5)
    assert_allclose(result.rates, np.eye(3, k=1) * -np.log(0.9) / 5, atol=1e-14)
    assert result.repaired
    assert result.error == pytest.approx(np.abs(intervals.from_rates(result.rates, 5) - matrix).max())
    with pytest.warns(MigcoreWarning, match="No valid rates"):
        intervals.to_rates([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]])


@pytest.mark.parametrize("matrix", [[[1, 0], [1, 0]], [[0.3, 0.7], [0.8, 0.2]]])
def test_no_rates_empty_a_zone_or_swap_most_people(matrix):
    with pytest.raises(InfeasibleError, match="of those in zone 1"):
        intervals.to_rates(matrix)


@given(generators, st.integers(3, 6), st.integers(2, 6))
def test_movers_and_stayers_are_recovered_from_two_intervals(rng, zones, years):
    movers, share, over = movers_and_stayers(rng, zones)
    fit = intervals.fit_mover_stayer(over(1) * 0.98, over(years) * 0.9, years)
    assert_allclose(fit.stayers, 1 - share, atol=1e-6)
    assert_allclose(fit.mobility, 1 - np.diag(movers), atol=1e-6)
    assert fit.gap.largest < 1e-8
    assert fit.plain_gap.migrant_ratio > 1


@given(generators, st.integers(2, 5), st.sampled_from([(1, 5), (5, 1), (2, 5), (5, 10)]))
def test_mobility_converts_movers_and_stayers_both_ways(rng, zones, spans):
    movers, _, over = movers_and_stayers(rng, zones)
    result = intervals.convert(over(spans[0]) * 0.99 ** spans[0], *spans, mobility=1 - np.diag(movers))
    assert_allclose(result.matrix, over(spans[1]) * 0.99 ** spans[1], atol=1e-7)


def test_two_zones_get_one_of_the_splits_that_fit(rng):
    over = movers_and_stayers(rng, 2)[2]
    assert intervals.fit_mover_stayer(over(1), over(5)).gap.largest < 1e-8


def test_a_group_that_moves_more_than_movers_do_is_all_movers(rng):
    matrix = chain(rng, 4)
    assert_allclose(intervals.convert(matrix, 1, 5, mobility=0.001).matrix, matrix_power(matrix, 5))


def test_more_leavers_than_a_chain_gives_are_named(rng):
    matrix = chain(rng, 3, leave=0.05)
    with pytest.warns(MigcoreWarning, match="observed leavers of zones 0, 1, 2"):
        assert_allclose(intervals.fit_mover_stayer(matrix, matrix_power(matrix, 7)).stayers, 0)


def test_move_counts_sum_every_sequence_of_events():
    model = intervals.EventModel.from_rates(0.3, 0.1)
    chances = [[model.stay_survive, model.migrate_survive], [model.stay_die, model.migrate_die]]
    expected, sequences = np.zeros((2, 5)), 0
    for length, dies in [(4, 0), *((years, 1) for years in range(1, 5))]:
        for moves in itertools.product((0, 1), repeat=length):
            expected[dies, sum(moves)] += np.prod([chances[0][m] for m in moves[:-1]]) * chances[dies][moves[-1]]
            sequences += 1
    counts = model.after(4)
    assert_allclose([counts.survivors, counts.non_survivors], expected)
    assert counts.sequences == sequences


def test_a_migrant_share_keeps_its_digits_and_its_ends():
    assert_allclose(intervals.migrant_share([1e-15, 0, 1, 1], [3, 3, 3, 0]), [3e-15, 0, 1, 0])
    assert intervals.migrant_share(intervals.migrant_share(0.087, 5), 1 / 5) == pytest.approx(0.087)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: intervals.convert(np.eye(2), 0, 1), "years is 0"),
        (lambda: intervals.convert(np.eye(2), 1, 5, mobility=[0.2, 0]), "mobility is 0 at zone 1"),
        (lambda: intervals.from_rates([[0, -1], [0, 0]]), "rates is -1 at origin 0, destination 1"),
        (lambda: intervals.gap(np.eye(2), [[5, 1], [1, 5]]), "observed sums to 6"),
        (lambda: intervals.migrant_share(8.7, 5), "share is 8.7"),
        (lambda: intervals.from_residence([1, 2], [5, 1]), "years goes from 5 to 1"),
        (lambda: intervals.from_residence([0, 0], [1, 5]), "0 throughout"),
        (lambda: intervals.EventModel(stay_survive=0.9, migrate_survive=0.2, stay_die=0, migrate_die=0), "sum to 1.1"),
        (lambda: intervals.EventModel.from_rates(0.1, 24), "die is 24"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()
