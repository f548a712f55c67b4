import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore.study._ensemble._history import RateHistory
from migcore.study._ensemble._shocks import DEFAULTS, Process, _changes, _fit, draw_factors


@pytest.mark.parametrize("persistence", [0, 0.7, 0.999])
def test_a_path_spreads_as_its_formula_says(rng, persistence):
    years = np.arange(1, 21)
    squares = (Process(0.1, persistence).path(rng, 20, 40_000) ** 2).mean(axis=1)
    assert_allclose(squares, 0.01 * np.cumsum(persistence ** (years - 1.0)), rtol=0.03)


def test_zones_share_the_national_part_and_years_their_past():
    spreads = {"fertility": (Process(0.03, 0.999), Process(0.04, 0.999))}
    logs = np.log([draw_factors(spreads, 1, draw, 4, 1, 2)["fertility"] for draw in range(3000)])
    assert np.corrcoef(logs[:, -1].T)[0, 1] == pytest.approx(9 / 25, abs=0.04)
    assert np.corrcoef(logs[:, [0, 3], 0].T)[0, 1] == pytest.approx(0.5, abs=0.04)


def test_a_longer_horizon_begins_with_the_same_draw():
    short, long = (draw_factors(DEFAULTS, 3, 7, steps, 5, 4)["emigration"] for steps in (2, 6))
    assert_allclose(short, long[:2])


def test_the_spreads_of_a_history_are_recovered(rng):
    logs = Process(0.05, 0.9).path(rng, 300, 1) + Process(0.02, 0.6).path(rng, 300, 100)
    history = RateHistory(np.arange(300), 1e4 * np.exp(logs), np.ones_like(logs))
    national, zonal = (_fit(found, Process(1)) for found in _changes(history, np.ones(100)))
    assert (national.change, national.persistence) == pytest.approx((0.05, 0.9), rel=0.12)
    assert (zonal.change, zonal.persistence) == pytest.approx((0.02, 0.6), rel=0.08)


def test_a_steady_trend_is_not_noise(rng):
    noise = Process(0.01, 0.9).path(rng, 25, 1) + Process(0.01, 0.6).path(rng, 25, 50)
    trends = np.arange(25)[:, None] * rng.normal(-0.03, 0.02, 50)

    def sizes(logs):
        history = RateHistory(np.arange(25), 1e5 * np.exp(logs), np.ones_like(logs))
        return [_fit(found, Process(1)).mean_square(10) ** 0.5 for found in _changes(history, np.ones(50))]

    assert max(sizes(noise + trends)) < 0.05  # The trend alone is 0.3 in ten years.
    assert sizes(noise + trends)[1] == pytest.approx(sizes(noise)[1], rel=0.3)
