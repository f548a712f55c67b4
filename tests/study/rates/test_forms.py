"""Synthetic studies, and the form in which a run holds their migration."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError
from migcore.cohorts import measures
from migcore.study import check, write_synthetic
from migcore.study._rates._migration import _patterns


def form_of(result):
    return json.loads(result.settings)["migration"]


@pytest.mark.parametrize("rates", [{}, {"kind": "transitions", "interval": 5}, {"kind": "transitions", "interval": 2}])
def test_flows_by_age_are_streamed_if_they_are_over_the_budget(tmp_path, result_of, rates):
    study = write_synthetic(tmp_path / "synthetic", zones=12, age_width=5, flows_by_age=True)
    whole, streamed = (result_of(study, years=20, memory=memory, **rates) for memory in (10**8, 20_000))
    assert (form_of(whole), form_of(streamed)) == ("in memory", "streamed")
    assert_allclose(streamed.population, whole.population, rtol=2e-7)  # The file is float32.
    assert streamed.assumptions == whole.assumptions


def test_few_pairs_are_held_sparse(tmp_path, result_of, monkeypatch):
    study = write_synthetic(tmp_path / "synthetic", zones=40, age_width=5)
    pd.read_csv(study / "flows.csv").nlargest(100, "flow").to_csv(study / "flows.csv", index=False)
    sparse = result_of(study, shares="observed")
    monkeypatch.setattr(_patterns, "SPARSE_BELOW", 0)
    dense = result_of(study, shares="observed")
    assert (form_of(sparse), form_of(dense)) == ("sparse", "factored")
    assert_allclose(sparse.population, dense.population, rtol=1e-12)


def test_a_life_table_over_the_budget_is_refused(tmp_path, result_of):
    study = write_synthetic(tmp_path / "synthetic", zones=12, age_width=5)
    with pytest.raises(InputError, match="Raise memory"):
        result_of(study, memory=20_000, scenario={"rates": {"method": "life-table"}})


def test_a_synthetic_study_is_realistic_and_says_what_it_is(tmp_path, result_of):
    study = write_synthetic(tmp_path / "made-up", zones=60, history=2)
    result = result_of(study, years=1)
    people, deaths = (
        pd.read_csv(study / f"{name}.csv").groupby("age")[name].sum() for name in ("population", "deaths")
    )
    assert 76 < measures.life_table((deaths / people).to_numpy(), age_width=1).expectancy[0] < 84
    assert 0.008 < result.births.sum() / result.population[0].sum() < 0.015
    assert result.beta == pytest.approx(1.6, abs=0.2)
    assert np.char.startswith(result.zone_name.values.astype(str), "Synthetic").all()
    assert check(study).problems == ()


def test_the_seed_settles_the_tables_and_nothing_is_replaced(tmp_path):
    a, b, c = (write_synthetic(tmp_path / str(k), zones=3, seed=seed) for k, seed in enumerate((5, 5, 6)))
    assert (a / "flows.csv").read_text() == (b / "flows.csv").read_text() != (c / "flows.csv").read_text()
    with pytest.raises(InputError, match="is in use"):
        write_synthetic(a)
