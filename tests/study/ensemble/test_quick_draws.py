"""Draws in float32, with reaches by band, beside the same draws worked out exactly."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore._system.streams import MEMORY
from migcore.study import run, write_synthetic
from migcore.study._assumptions import Assumptions
from migcore.study._config import read_scenario, report_nothing
from migcore.study._ensemble._ensemble import Ensemble
from migcore.study._ensemble._members import draws_of_run, project_draws
from migcore.study._stages import prepare
from migcore.study._tables._study import open_study
from tests import sources
from tests.study.ensemble.test_ensemble import Serial


@pytest.fixture(scope="module")
def made_up(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("made-up"), zones=70)


def quick_and_exact(folder, scenario, draws):
    """Each is (year, draw, band, zone)."""
    scenario = read_scenario(scenario, folder, {})
    opened = open_study(folder, None, scenario)
    prepared = prepare(opened, scenario, 25, MEMORY, report_nothing)
    members = draws_of_run(opened, prepared, Ensemble(draws, 0, None, None), Assumptions()).work
    quick = members(range(draws))
    assert members.anchors.rates[0].dtype == np.float32
    return quick, project_draws(prepared.plan, prepared.plan.anchors(), members.job, range(draws))


def test_every_district_is_within_half_a_percent():
    quick, exact = quick_and_exact(sources.dataset("england-wales-districts"), {}, 10)
    assert_allclose(quick.sum(axis=2), exact.sum(axis=2), rtol=5e-3)
    assert_allclose(quick.sum(axis=(2, 3)), exact.sum(axis=(2, 3)), rtol=1e-4)
    assert np.ptp(exact[-1].sum(axis=1), axis=0).min() > 0


def test_so_is_every_zone_under_a_scenario_with_wide_shocks(made_up):
    (made_up.parent / "net.csv").write_text("zone,year,net_migrants\nS01,2020,50\n")
    (made_up.parent / "special.csv").write_text("zone,age,population\nS02,20-24,100\n")
    scenario = {
        "uncertainty": {"attractiveness": {"zonal": 0.2}},
        "migration": {"intensity": {2040: 1.3}},
        "net_migration": {"file": made_up.parent / "net.csv"},
        "special": {"file": made_up.parent / "special.csv"},
    }
    quick, exact = quick_and_exact(made_up, scenario, 4)
    assert_allclose(quick.sum(axis=2), exact.sum(axis=2), rtol=5e-3)


def test_the_seed_alone_settles_them(made_up, tmp_path):
    options = {"years": 5, "draws": 45, "seed": 3, "out": tmp_path / "out.h5"}
    expected = run(made_up, **options, executor=Serial())
    with ThreadPoolExecutor(3) as threads:
        for executor in (None, threads):
            xr.testing.assert_equal(run(made_up, **options, executor=executor).quantiles, expected.quantiles)
    assert_allclose(expected.quantiles.zone_quantiles[:, 0], [expected.totals.population[0]] * 9, rtol=1e-15)
