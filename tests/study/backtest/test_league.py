"""Leagues over windows and studies."""

import numpy as np
import pandas as pd
import pytest

from migcore import InputError
from migcore.study import Backtest, league
from migcore.study._backtest import _league


def window(study, first, last, failures=None, **errors):
    table = pd.DataFrame({"zone_error": errors}).rename_axis("method")
    return Backtest(pd.DataFrame(), pd.DataFrame(), table, failures or {}, (), first, last, (), study=study)


def test_skill_and_wins_by_hand():
    windows = [
        window("x", 2000, 2005, base=4, A=1, B=4),
        window("x", 2005, 2010, base=4, A=4, B=2),
        window("y", 2000, 2005, base=8, A=1, B=16),
    ]
    table = league(windows, baseline="base")
    assert list(table.index) == ["A", "base", "B"]
    assert table.skill.tolist() == pytest.approx([1 - (1 / 2 * 1 / 8) ** 0.5, 0, 1 - (0.5**0.5 * 2) ** 0.5])
    assert table.win_rate.tolist() == pytest.approx([(0.625 + 1) / 2, (0.25 + 0.5) / 2, (0.625 + 0) / 2])
    assert table.zone_error["A"] == 1.75
    assert ((table.skill_low <= table.skill) & (table.skill <= table.skill_high)).all()
    assert league({"one": windows}, baseline="base").skill["A"] == pytest.approx(1 - (1 / 32) ** (1 / 3))


@pytest.mark.parametrize(("lead", "is_clear"), [(0.01, False), (0.5, True)])
def test_it_says_when_the_margin_may_be_chance(rng, lead, is_clear):
    windows = [window("x", year, year + 5, base=1, A=rng.lognormal(-lead, 0.2)) for year in range(1950, 2020, 5)]
    table = league(windows, baseline="base")
    assert table.may_be_best.sum() == 2 - is_clear
    assert ("may be chance" in repr(table)) != is_clear


def test_one_window_proves_nothing():
    for windows in ([window("x", 2000, 2005, base=4, A=1)], [window("x", 2000, 2005, base=4, A=1)] * 9):
        table = league(windows, baseline="base")
        assert table.skill_low.isna().all()
        assert "may be chance" in table.attrs["verdict"]


@pytest.mark.parametrize(("count", "spacing"), [(4, 10), (15, 10), (12, 1), (30, 1)])
def test_intervals_hold_the_true_skill_although_windows_are_few_and_overlap(rng, monkeypatch, count, spacing):
    """Each year brings a surprise, and a window has ten."""
    monkeypatch.setattr(_league, "_RESAMPLES", 400)
    firsts = np.arange(count) * spacing
    index = pd.MultiIndex.from_arrays([["x"] * count, firsts, firsts + 10], names=["study", "base_year", "target_year"])
    surprises = rng.normal(0, 0.1, (1000, firsts[-1] + 10))
    log_ratios = np.array([surprises[:, first : first + 10].sum(axis=1) for first in firsts])
    errors = _league.Errors("population", "zone_error", pd.DataFrame({"A": 1.0}, index), {})
    _, low, high = _league._Bootstrap.of(errors, 0).mean_and_interval(log_ratios)
    assert 0.92 < np.mean((low < 0) & (high > 0)) < 0.985


def test_a_method_that_failed_somewhere_is_named_and_not_ranked():
    windows = [window("x", 2000, 2005, base=4, A=1), window("x", 2005, 2010, {"A": "It broke."}, base=4)]
    table = league(windows, baseline="base")
    assert list(table.index) == ["base"]
    assert "A is not ranked. In 2005-2010 of x: It broke." in repr(table)
    with pytest.raises(InputError, match=r"baseline 'A' cannot be ranked.*It broke"):
        league(windows, baseline="A")


@pytest.mark.parametrize(
    ("backtests", "options", "message"),
    [
        ([], {}, "is empty"),
        (["folder"], {}, "has a str"),
        (window("x", 1, 2, A=1), {}, "'No change' cannot be ranked"),
        (window("x", 1, 2, A=1), {"score": "r"}, "Choose from zone_error"),
        (window("x", 1, 2, A=1), {"score": "dissimilarity"}, "No back-test has"),
    ],
)
def test_refusals(backtests, options, message):
    with pytest.raises(InputError, match=message):
        league(backtests, **options)
