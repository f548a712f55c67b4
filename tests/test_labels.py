"""With pandas or xarray, zones are matched by label and never by position."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import ByStep, Factored, InfeasibleError, InputError, balance, calibrate, markov, project
from migcore.flows import totals
from tests.systems import chain, cohort_rates, gravity_flows

ZONES, SHUFFLED = list("dbeac"), list("cadeb")


def frame(values):
    return pd.DataFrame(values, ZONES, ZONES)


def labelled(values, *dims):
    labels = {"sex": ["F", "M"], "age": [0, 1, 2, 3], "year": [2001, 2011], "step": [0, 1]}
    return xr.DataArray(values, {dim: labels.get(dim, ZONES) for dim in dims}, dims)


def scrambled(array):
    """The same labelled values, with the axes and each axis's labels reversed."""
    return array.isel({dim: slice(None, None, -1) for dim in array.dims if dim != "step"}).T


def test_balance_matches_totals_and_labels_its_results(rng):
    seed, flows = frame(rng.random((5, 5))), frame(rng.random((5, 5)))
    result = balance(seed[SHUFFLED], flows.sum(axis=1)[SHUFFLED], flows.sum().astype("Float64"))
    expected = frame(balance(seed.to_numpy(), flows.sum(axis=1).to_numpy(), flows.sum().to_numpy()).flows)
    pd.testing.assert_frame_equal(result.flows, expected[SHUFFLED])
    assert (list(result.row_factors.index), list(result.col_factors.index)) == (ZONES, SHUFFLED)
    assert balance(seed, flows.sum(axis=1), flows.sum(), start=result).iterations == 1


def test_xarray_dimensions_are_matched_by_name(rng):
    seed = labelled(rng.random((5, 5)), "origin", "destination")
    flows = labelled(rng.random((2, 5, 5)), "year", "origin", "destination")
    result = balance(seed.T, flows.sum("destination").T, scrambled(flows.sum("origin")).rename(destination="zone"))
    xr.testing.assert_allclose(result.flows.sum("destination"), flows.sum("destination"))
    xr.testing.assert_allclose(result.flows.sum("origin"), flows.sum("origin"))
    assert result.iterations.year.values.tolist() == [2001, 2011]


def test_calibrate_finds_the_diagonal_by_label(rng):
    flows, cost = gravity_flows(rng, 5)
    plain, fit = (
        calibrate(flows, cost),
        calibrate(frame(flows + np.eye(5) * 1e4)[SHUFFLED], frame(cost).loc[SHUFFLED]),
    )
    assert fit.beta == pytest.approx(plain.beta)
    forecast = fit.predict(frame(flows).sum(axis=1)[SHUFFLED], frame(flows).sum(), frame(cost))
    pd.testing.assert_frame_equal(forecast, frame(plain.flows)[SHUFFLED])
    as_read_from_csv = pd.DataFrame(flows + np.eye(5) * 1e4, range(5), list("01234"))
    assert calibrate(as_read_from_csv, cost).beta == pytest.approx(plain.beta)
    with pytest.raises(InputError, match="diagonal cannot be found"):
        calibrate(pd.DataFrame(flows, ZONES), cost)


def test_markov_matches_columns_to_rows(rng):
    matrix, population = chain(rng, 5), pd.Series(rng.uniform(50, 99, 5), ZONES)
    mixed = frame(matrix)[SHUFFLED]
    pd.testing.assert_frame_equal(markov.power(mixed, 3), frame(matrix @ matrix @ matrix))
    pd.testing.assert_series_equal(markov.equilibrium(mixed), pd.Series(markov.equilibrium(matrix), ZONES))
    pd.testing.assert_frame_equal(
        markov.transition_matrix(mixed.mul(population, axis=0), population[SHUFFLED]), frame(matrix)
    )
    path = markov.project(population[SHUFFLED], mixed, 2)
    assert list(path.columns) == SHUFFLED
    assert_allclose(path.loc[2, ZONES], population @ matrix @ matrix)


def test_project_matches_every_rate(rng):
    population, rates = rng.random((2, 4, 5)), cohort_rates(rng, 2, 4, 5)
    survival = rng.random((2, 2, 4, 5))
    rates |= {"survival": ByStep(survival), "emigration": rates["emigration"][:1, :, :1]}
    expected = project(population, **rates, steps=2)
    result = project(
        labelled(population, "sex", "age", "zone").T.sel(sex=["M", "F"]),
        survival=ByStep(scrambled(labelled(survival, "step", "sex", "age", "zone"))),
        fertility=pd.DataFrame(rates["fertility"], columns=ZONES)[SHUFFLED],
        migration=scrambled(labelled(rates["migration"], "sex", "age", "origin", "destination")),
        emigration=scrambled(labelled(rates["emigration"].ravel(), "age")),
        immigration=scrambled(labelled(rates["immigration"], "sex", "age", "zone")),
        steps=2,
    )
    assert result.population.dims == ("year", "sex", "age", "zone")
    assert_allclose(result.population.sel(sex=["F", "M"]), expected.population)
    assert_allclose(result.births.sel(sex=["F", "M"]), expected.births)


def test_factored_parts_are_matched(rng):
    population, leave, pull = rng.random((3, 2, 4, 5))
    share, cohort = rng.random((5, 5)) * (1 - np.eye(5)), ("sex", "age", "zone")
    mixed = Factored(scrambled(labelled(leave, *cohort)), frame(share)[SHUFFLED], scrambled(labelled(pull, *cohort)))
    common = {"survival": 1, "fertility": 0, "steps": 2}
    expected = project(population, migration=Factored(leave, share, pull), **common)
    assert_allclose(project(labelled(population, *cohort), migration=mixed, **common).population, expected.population)


def test_messages_use_labels():
    totals = pd.Series(1.0, ZONES)
    with pytest.raises(InfeasibleError, match="row 'd' must send 1"):
        balance(frame(np.tril(np.ones((5, 5)), -1)), totals, totals)
    with pytest.raises(InputError, match="row_totals is NaN at row 'e'"):
        balance(frame(np.ones((5, 5))), totals.astype("Float64").mask(totals.index == "e")[SHUFFLED], totals)


def test_refuses_labels_that_do_not_fit():
    seed, totals = frame(np.ones((5, 5))), pd.Series(1.0, ZONES)
    with pytest.raises(
        InputError, match=r"row labels of row_totals do not match those of seed: it lacks 'a' and adds 'z'"
    ):
        balance(seed, totals.rename({"a": "z"}), totals)
    with pytest.raises(InputError, match="repeats the column labels 'b'"):
        balance(seed, totals, totals.rename({"a": "b"}))
    with pytest.raises(InputError, match=r"axis named 'origin' where the destinations belong\. Transpose"):
        balance(seed.rename_axis(index="destination", columns="origin"), totals, totals)
    with pytest.raises(InputError, match="order of the arguments"):
        balance(seed, labelled(np.ones(5), "destination"), labelled(np.ones(5), "origin"))


def test_refuses_ages_or_dimensions_that_would_be_misread():
    population = labelled(np.ones((2, 4, 5)), "sex", "age", "zone")
    common = {"survival": 1, "fertility": 0, "steps": 1}
    for ages in [0, 5, 10, 15], [3, 2, 1, 0]:
        with pytest.raises(InputError, match="age_width is 1"):
            project(population.assign_coords(age=ages), **common)
    with pytest.raises(InputError, match=r"dimensions \('group',\)"):
        project(population, **common | {"survival": xr.DataArray(np.ones(5), dims="group")})


def test_totals_out_forecast_from_totals_in_can_be_used_as_rows():
    flows = pd.DataFrame(
        [[0, 2], [3, 0]], pd.Index(["a", "b"], name="origin"), pd.Index(["a", "b"], name="destination")
    )
    out = totals.Line(0, 1).predict(flows.sum(axis=0))
    assert balance(flows, out, [2, 3]).flows.loc["a", "b"] == pytest.approx(3)
