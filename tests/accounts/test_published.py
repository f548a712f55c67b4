"""Rees's and Stillwell's accounts, and what they read from them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import accounts
from tests import rees
from tests.rees import REGIONS
from tests.sources import published


@pytest.fixture(scope="module")
def britain():
    return rees.table8()


@pytest.fixture(scope="module")
def totals():
    return rees.by_region(published("rees1979_components_1970_71"))


def test_the_unobserved_cells_match_rees_1979_table_8(britain):
    printed = published("rees1979_table8_accounts", sure=True)
    cells = printed.loc[list(britain.counts._fields)]
    assert len(cells) == 66
    assert_allclose([getattr(britain.counts, q).loc[o, d] for q, o, d in cells.index], cells, atol=5, rtol=0)
    counts = britain.counts
    assert (counts.exist_die + counts.born_die).RW.sum() == pytest.approx(printed["all_die", "all", "RW"], abs=5)
    assert (counts.exist_survive + counts.exist_die).loc["RW"].sum() == pytest.approx(
        printed["exist_all", "RW", "all"], abs=5
    )


def test_end_populations_match_table_8(britain, totals):
    allowed = pd.Series(4, REGIONS).mask(lambda s: s.index == "EM", 29).mask(lambda s: s.index == "W", 24)
    assert ((britain.end_population - totals.end_population).abs().round() <= allowed).all()


@pytest.mark.parametrize(("start", "tolerance"), [(3_360_286, 1.1e-4), (3_368_201, 4e-5)], ids=["Table 8", "Fig. 5"])
def test_east_midlands_rates_match_rees_1976_figures_6_and_7(totals, start, tolerance):
    built = rees.table8(totals.start_population.mask(totals.index == "EM", start))
    printed = published("rees1976_fig6_7_rates_EM")
    for name in built.counts._fields:
        out, into = getattr(built.transition_rates, name).loc["EM"], getattr(built.admission_rates, name)["EM"]
        for ours, figure in ((out, "6_transition"), (into, "7_admission")):
            theirs = printed[figure, name]
            assert_allclose([*ours, ours.sum()], theirs[[*ours.index, "total"]], atol=tolerance, rtol=0)


def test_the_conditional_rate_matches_equation_13(totals):
    built = rees.table8(totals.start_population.mask(totals.index == "EM", 3_368_201))
    assert built.conditional_rates.exist_survive.loc["EM", "SE"] == pytest.approx(0.005736, abs=5e-7)


def test_net_migrants_match_equations_7_to_10(britain):
    printed = published("rees1976_scalars")
    assert britain.net_migrants.loc["EA", "SE"] == pytest.approx(printed["eq7", "net_EA_to_SE"], abs=1)
    east_anglia = (
        [printed["eq10", f"{name}_EA"]] for name in ("start_population", "end_population", "births", "deaths")
    )
    assert accounts.change(*east_anglia).net_migration == printed["eq10", "net_into_EA"]
    assert_allclose(britain.change().net_migration, britain.net_migrants.sum()[REGIONS], rtol=1e-9)


@pytest.mark.parametrize(("period", "first"), [("1970-71", 1970), ("1975-76", 1975)])
def test_the_growth_matrix_projection_matches_table_38(period, first):
    built = rees.new_regions(period)
    # Births and deaths are printed in hundreds, so his own stayers are more exact than those that they would leave.
    flows = rees.with_world(published("rees1979_new_regions_flows")[period]).loc[REGIONS]
    adults = flows.div(built.population, axis=0)
    infants = adults * (1 - np.eye(10, 11)) / 2
    infants += np.eye(10, 11) * (1 - infants.sum(axis=1) - built.deaths / built.population / 2).to_numpy()[:, None]
    growth = (adults + infants.mul(built.births / built.population, axis=0))[REGIONS]
    assert_allclose(built.growth_matrix, growth, atol=150 / built.population.min(), rtol=0)

    path = accounts.extrapolate(built.population, growth, 2000 - first, immigration=built.immigration)
    path = path.set_axis(path.index + first).loc[1975::5]
    printed = published("rees1979_table38_growth_matrix_shares")[period].unstack().T.loc[1975:]
    assert_allclose(100 * path.div(path.sum(axis=1), axis=0), printed[REGIONS], atol=0.007, rtol=0)
    assert_allclose((path.sum(axis=1) / 1000).round(), printed.GB_population_thousands, atol=5, rtol=0)


def test_migration_classes_are_those_that_rees_1979_describes():
    early, late = (rees.new_regions(period).migration_class for period in ("1970-71", "1975-76"))
    for classes in (early, late):
        assert set(classes[["EM", "SW"]]) == {"internal gain, overall gain"}
        assert set(classes[["NW", "WM", "YH"]]) == {"both loss"}
        assert classes["SE"].startswith("external gain")
    assert list(late.index[late == "both gain"]) == ["EA"]
    assert (early["S"], late["S"]) == ("both loss", "internal gain, overall loss")


@pytest.mark.parametrize("period", ["1966-71", "1971-76"])
def test_growth_groups_match_stillwell_tables_21_and_22(period):
    table = published("stillwell1980_table21_22_groups")[period].unstack()
    result = accounts.change(table.start_population, table.end_population, table.births, table.deaths, years=5)
    assert result.group.to_dict() == table.group.to_dict()
    assert accounts.growth_groups(table.natural_increase, table.net_migration).to_dict() == table.group.to_dict()
    assert_allclose(result.net_migration, table.net_migration, atol=6, rtol=0)
    assert_allclose(100 * np.expm1(5 * result.growth_rate), table.percent_change, atol=6e-4, rtol=0)
