"""Stillwell (1980), section 4. He worked from rounded rates and coefficients, so these start from the same."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore.flows.totals import Line, NetChain, employment_shift, historical, mobility_growth, scale_to
from tests.sources import published
from tests.stillwell import by_region

RATES, NET, SHARES = by_region("table4_rates"), by_region("table5_net_rates_1961_66"), by_region("table9_shares")
THOUSANDS, LATER_NET = by_region("populations") / 1000, by_region("table6_net_1966_71")
EQUATIONS = published("stillwell1980_equations")
VARIABLES = RATES.join(NET).join(SHARES)
GROWTH = 1.1423


def line(equation):
    terms = EQUATIONS[equation].droplevel(["y", "x"])
    return Line(terms["intercept"], terms["slope"])


def assert_printed(ours, printed, tolerance):
    """Cells that the transcription marks as doubtful are NaN."""
    assert printed.notna().sum() >= 2
    assert_allclose(ours[printed.notna()], printed.dropna(), atol=tolerance, rtol=0)


def shifted(rates, growth, first):
    return employment_shift(
        rates, SHARES[f"share_{first}"], SHARES[f"share_{first + 5}"], growth=growth, national=(100, 100)
    )


@pytest.mark.parametrize("equation", [36, 39, 40, 41, 57, 65, 69])
def test_regressions_agree_to_the_printed_digits(equation):
    for (y, x, term), printed in EQUATIONS[equation].items():
        digits = len(str(printed).partition(".")[2])
        assert round(getattr(Line.fit(VARIABLES[y], VARIABLES[x]), term), digits) == printed


def test_growth_in_mobility_is_equation_64():
    assert mobility_growth(2076710, 51286851, 2453675, 53047112) == pytest.approx(GROWTH, abs=5e-5)


@pytest.mark.parametrize(("column", "net"), [(1, "residual_net_rate"), (2, "projected_net_rate")])
def test_table_7(column, net):
    printed = by_region("table7", sure=True)
    into, out = NetChain(line(39), line(41), line(36)).predict(LATER_NET[net], floor=5)
    sure = printed[f"in_{column}"].notna()  # The North's outflow inherits the slip in its inflow.
    assert_printed(into, printed[f"in_{column}"], 0.13)
    assert_printed(out, printed[f"out_{column}"].where(sure), 0.13)


@pytest.mark.parametrize(("out_from", "last"), [("in", 36), ("net", 40)])
def test_the_fitted_chain_is_his(out_from, last):
    chain = NetChain.fit(NET.residual_R1, RATES.in_1961_66, RATES.out_1961_66, out_from=out_from)
    for ours, his in zip((chain.net, chain.into, chain.out), map(line, (39, 41, last)), strict=True):
        assert (round(ours.intercept, 1), round(ours.slope, 2)) == (his.intercept, his.slope)


def test_tables_11_and_12():
    printed = by_region("table11", sure=True)
    for letter, first, name in ("c", 1961, "c_shift_1961_66"), ("d", 1966, "d_shift_1966_71"):
        assert_printed(shifted(RATES.in_1961_66 * 0 + 1, 1, first), printed[name], 2e-5)
        assert_printed(shifted(RATES.in_1961_66, 1.05, first), printed[f"a{letter}"], 0.13)
        assert_printed(shifted(RATES.in_1961_66, 1.10, first), printed[f"b{letter}"], 0.13)
    assert_printed(shifted(RATES.in_1961_66, GROWTH, 1966), by_region("table12").projected, 0.13)


@pytest.mark.parametrize("method", range(1, 10))
def test_tables_13_and_14(method):
    printed = (
        published("stillwell1980_table13_14_totals", sure=True)
        .xs(str(method), level="method")
        .unstack(0)
        .loc[RATES.index]
    )
    seven, eleven = by_region("table7"), by_region("table11")
    into = [RATES.in_1961_66, line(65).predict(RATES.out_1961_66), seven.in_1, seven.in_2]
    into = [*into, eleven.ac, eleven.ad, eleven.bc, eleven.bd, by_region("table12").projected][method - 1]
    out = RATES.out_1961_66 if method == 1 else line(36).predict(RATES.in_1961_66 if method == 2 else into)
    for rates, column, tolerance in (into, "in", 10), (out, "out", 250):
        assert_printed(
            historical(rates * THOUSANDS[1961], THOUSANDS[1961], THOUSANDS[1966]).round(), printed[column], tolerance
        )


def test_table_17():
    printed = by_region("table17")
    assert_printed(shifted(RATES.in_1966_71, GROWTH, 1966), printed.in_rate, 0.05)
    assert_printed(line(69).predict(printed.in_rate), printed.out_rate, 0.05)
    into, out = (historical(printed[f"{way}_rate"], np.ones(10), THOUSANDS[1971]) for way in ("in", "out"))
    assert_printed(into, printed.in_flow, 2)
    assert_printed(scale_to(out, into), printed.out_flow_adjusted, 2)
