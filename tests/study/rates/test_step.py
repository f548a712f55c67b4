"""People move, die and emigrate any number of times in a step."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from migcore.kernels.cohorts.steps import COMPONENTS, SIGNS
from migcore.study import write_synthetic
from migcore.study._rates._migration import _moves
from migcore.study._scenario import _rebasing
from tests.studies import AGES, ZONES, long

MOVES = np.array([[0, 0.3, 0, 0.02], [0.05, 0, 0.4, 0], [0.1, 0, 0, 0.1], [0, 0.01, 0, 0]])
DEATHS = np.array([0.01, 0.03, 0.002, 0.02])
EMIGRATION = np.array([0.1, 0, 0.05, 0.01])
IMMIGRANTS = np.array([80.0, 0, 30, 5])  # A year, in each cell.


@pytest.fixture
def busy(tables):
    """The small study, with high rates that differ by zone and not by age."""
    cells = {"zone": ZONES, "year": [2020], "sex": ["F", "M"], "age": AGES}

    def by_zone(values):
        return lambda rows: values[rows.zone.map(ZONES.index)]

    def flow(rows):
        return 2000 * MOVES[rows.origin.map(ZONES.index), rows.destination.map(ZONES.index)]

    abroad = long("emigrants", by_zone(1000 * EMIGRATION), **cells).assign(immigrants=by_zone(IMMIGRANTS))
    flows = long("flow", flow, origin=ZONES, destination=ZONES, year=[2020], age=AGES).query("flow > 0")
    return tables | {"deaths": long("deaths", by_zone(1000 * DEATHS), **cells), "international": abroad, "flows": flows}


def after(years, people, moves=MOVES, emigration=EMIGRATION, immigrants=IMMIGRANTS):
    """By SciPy's exponential, with a fifth state from which the immigrants come."""
    generator = np.zeros((5, 5))
    generator[:4, :4] = moves - np.diag(moves.sum(axis=1) + DEATHS + emigration)
    generator[4, :4] = immigrants
    return (np.append(people, 1) @ expm(years * generator))[:4]


def assert_closes(result):
    change = sum(sign * result[name] for name, sign in SIGNS.items())
    assert_allclose(result.population.sum("age").diff("year"), change, atol=1e-6)
    assert_allclose(result.internal_in.sum("zone"), result.internal_out.sum("zone"))
    assert min(result[name].min() for name in COMPONENTS) >= 0


def test_a_step_is_the_exponential_of_the_rates(busy, result_of):
    result = result_of(busy, shrink=False)
    assert_allclose(result.population[1, 0, 1:-1], [after(5, np.full(4, 1000))] * 16)
    assert_allclose(result.population[1, 0, -1], after(5, np.full(4, 2000), immigrants=1.5 * IMMIGRANTS))
    assert_closes(result)


def test_the_newborn_move_for_the_rest_of_the_step(busy, result_of):
    busy["international"]["immigrants"] = 0
    result = result_of(busy, shrink=False)
    girls = result.births.sel(sex="F").values[0]
    assert_allclose(result.population[1, 0, 0], after(5, np.zeros(4), immigrants=girls / 5), rtol=0.005)


def test_a_scenario_changes_the_annual_rates(busy, result_of):
    scenario = {"migration": {"intensity": 2}, "emigration": {"factor": 3}, "attractiveness": {"D": 4}}
    drawn = MOVES * [1, 1, 1, 4]
    moves = 2 * drawn * (MOVES.sum(axis=1) / drawn.sum(axis=1))[:, None]
    result = result_of(busy, shrink=False, scenario=scenario)
    assert_allclose(result.population[1, 0, 5], after(5, np.full(4, 1000), moves, 3 * EMIGRATION))


def test_a_path_is_followed_from_step_to_step(busy, result_of):
    result = result_of(busy, years=15, shrink=False, scenario={"migration": {"intensity": {2035: 4}}})
    people = np.full(4, 1000)
    for factor in (1.6, 2.6, 3.6):  # The means of 2021-2025, and so on.
        people = after(5, people, factor * MOVES)
    assert_allclose(result.population[3, 0, 8], people)


def test_every_immigrant_is_counted_and_so_are_those_who_leave_again(busy, result_of):
    del busy["flows"]
    busy["births"]["births"] = 0
    busy["deaths"]["deaths"] = 0
    result = result_of(busy).sum("sex").isel(step=0)
    assert_allclose(result.immigrants, 5 * 36 * IMMIGRANTS)
    # Over a whole step, 36 cells of people and of immigrants. The newborn's half is what the open group has more.
    staying = after(5, np.full(4, 36_000), 0 * MOVES, EMIGRATION - DEATHS, 36 * IMMIGRANTS)
    assert_allclose(result.emigrants, 36_000 + result.immigrants - staying, rtol=0.004, atol=1e-6)


@pytest.fixture(scope="module", params=[False, True], ids=["factored", "by age"])
def many_zones(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    return write_synthetic(folder, zones=40, age_width=5, flows_by_age=request.param)


@pytest.mark.parametrize("kind", [{}, {"kind": "transitions", "interval": 5}], ids=["moves", "transitions"])
def test_the_fitted_form_gives_the_first_step_of_whole_matrices(many_zones, result_of, monkeypatch, kind):
    monkeypatch.setattr(_moves, "_EXACT_ZONES_BY_AGE", 0)
    fitted = result_of(many_zones, years=25, **kind)
    monkeypatch.setattr(_moves, "_FEW_ZONES", 40)
    exact = result_of(many_zones, years=25, **kind)
    assert_allclose(fitted.population[1].sum(["sex", "age"]), exact.population[1].sum(["sex", "age"]), rtol=1e-3)
    assert_allclose(fitted.internal_out[0], exact.internal_out[0], rtol=0.01)
    assert_allclose(fitted.population[-1].sum(["sex", "age"]), exact.population[-1].sum(["sex", "age"]), rtol=0.005)
    assert_closes(fitted)


def test_a_small_drift_in_a_factor_needs_no_new_probabilities(many_zones, result_of, monkeypatch):
    ends = {"factor": {2045: 1.04}}
    scenario = {"mortality": {"factor": {2045: 0.8}}, "emigration": ends, "immigration": ends}
    scenario["migration"] = {"intensity": {2045: 0.96}}
    plain = result_of(many_zones, years=25).population[-1]
    anchored = result_of(many_zones, years=25, scenario=scenario)
    monkeypatch.setattr(_rebasing, "_DRIFT_A_YEAR", 0)
    afresh = result_of(many_zones, years=25, scenario=scenario).population[-1]
    assert 0 < abs(anchored.population[-1] - afresh).sum() < 0.04 * abs(plain - afresh).sum()
    assert_closes(anchored)


def test_absurd_rates_lose_nobody(busy, result_of):
    busy["flows"] = pd.concat(
        [busy["flows"].query("origin != 'C'"), busy["flows"].query("origin == 'C'").assign(flow=1e9)]
    )
    assert_closes(result_of(busy, years=10))
