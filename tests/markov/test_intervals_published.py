"""The figures of Rees (1976)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from migcore import markov
from migcore.markov import intervals
from tests import rees
from tests.sources import assert_printed, published


@pytest.fixture
def flows():
    return [published(f"rees1976_flows_{period}").unstack().fillna(0.0) for period in ("1970_71", "1966_71")]


@pytest.fixture
def matrices():
    return published("rees1976_fig18_19_matrices")


@pytest.fixture
def heads():
    cells = published("rees1976_fig12_probabilities")
    return intervals.EventModel(**{"_".join(key): value for key, value in cells.items()})


def test_figure_1c_five_year_migrants_over_one_year(flows):
    assert_printed(intervals.flow_ratios(*flows[::-1]).stack(), published("rees1976_fig1c_ratios", sure=True), 0.009)


def test_figure_8_migrants_from_lengths_of_residence():
    table = published("rees1976_fig8_residence").unstack()
    result = intervals.from_residence(table.percent, table.index)
    assert_printed(result.migrants * 100, table.cumulative_percent, 1e-9)
    assert_printed(result.multiple, table.multiple_of_first_year, 0.005)
    assert_printed(result.moves, table.moves_at_1, 1e-9)
    more = intervals.from_residence(table.percent, table.index, moves_per_migrant=1.274)
    assert_printed(more.moves, table.moves_at_1274, 0.009)


def test_figure_9_the_compounded_share():
    printed = published("rees1976_fig9").unstack().model
    assert_allclose(intervals.migrant_share(0.087, printed.index), printed, atol=5e-4, rtol=0)


def test_figure_10_in_migration_rates_and_their_model(flows):
    table = published("rees1976_fig10", sure=True).unstack()
    people = published("rees1979_table2_census_1971").unstack().population_thousands * 1000
    for matrix, name in zip(flows, ("in_1", "in_5"), strict=True):
        assert_printed(matrix.sum() / people, table[name], 6e-4)
    for kind in ("in", "all"):
        assert_printed(intervals.migrant_share(table[f"{kind}_1"].dropna(), 5), table[f"{kind}_5_model"], 5e-4)


def test_figure_12_the_four_chances(heads):
    assert vars(intervals.EventModel.from_rates(0.087, 0.024)) == pytest.approx(vars(heads), abs=5e-4)


def test_figure_15_the_distribution_of_moves(heads):
    printed = published("rees1976_fig15", sure=True).drop("observed_share", level="variable")
    assert len(printed) == 60
    for (group, moves, year, variable), value in printed.items():
        counts = heads.after(year)
        if variable == "mean_moves":
            ours = counts.moves if group == "all" else getattr(counts, f"moves_per_{group}")
        else:
            chances = getattr(counts, f"{group}s")
            ours = chances[int(moves)] / (chances.sum() if variable == "model_share" else 1)
        assert ours == pytest.approx(value, abs=5e-4), (group, moves, year, variable)


def test_figures_14_and_16_migrants_and_surplus_moves(heads):
    counts, printed = heads.after(5), published("rees1976_scalars")
    assert counts.surviving_migrants / counts.survivors.sum() == pytest.approx(
        printed["fig14", "model_migrants"], abs=1e-3
    )
    millions = printed["fig16"].rename({"total_migrations_millions": "moves_millions"})
    for name, value in millions.drop("heads_millions").items():
        assert getattr(counts, name.removesuffix("_millions")) * millions.heads_millions == pytest.approx(
            value, abs=1e-3
        )
    assert counts.sequences == printed["appendix1", "event_sequences"]
    assert counts.survivors[0] == pytest.approx(printed["appendix1", "p_stay_survive_5_years"], abs=1e-9)


def test_figures_18_and_19_the_power_and_its_gap(matrices):
    one, five = rees.four_regions("1970-71"), rees.four_regions("1966-71")
    assert_printed(one.stack(), matrices["H1_1970_71"], 5e-5)
    assert_printed(five.stack(), matrices["H5_1966_71"], 5e-5)
    assert_printed(markov.power(one, 5).stack(), matrices["H1_power5"], 2.4e-4)
    gap = intervals.gap(matrices["H1_1970_71"].unstack(), matrices["H5_1966_71"].unstack())
    assert_printed(gap.difference.stack(), matrices["H5_minus_H1_power5"], 6e-5)


def test_the_table_of_return_migrants(matrices):
    printed = published("rees1976_return_migrants", sure=True).unstack().return_migrants
    printed["South"] = 0.0005  # He has 0.0049, from a slip in the fifth power of 0.9694.
    assert_printed(intervals.return_migrants(matrices["H1_1970_71"].unstack()), printed, 1e-4)


def test_the_correction_closes_most_of_britains_gap():
    one, five = rees.four_regions("1970-71"), rees.four_regions("1966-71")
    fit = intervals.fit_mover_stayer(one, five)
    assert fit.plain_gap.migrant_ratio > 1.5
    assert fit.gap.largest < fit.plain_gap.largest / 10
    yearly = one, markov.root(five, 5).matrix, intervals.convert(five, 5, 1, mobility=fit.mobility).matrix
    observed, plain, corrected = (1 - np.diag(matrix) / matrix.sum(axis=1) for matrix in yearly)
    assert (plain < 0.7 * observed).all()
    assert (abs(corrected - observed) < (observed - plain) / 10).all()
