"""The larger gravity models beside one β, a batch beside one thread, a back-test, and radiation beside a sort."""

import resource
from functools import partial

import numpy as np
import pytest

import migcore
from benchmarks.cases import balancing_problem, with_threads
from benchmarks.matrices import flows_and_km, people
from benchmarks.processes import measure, time_python
from benchmarks.timing import medians
from tests import sources

COUNTIES = """
flows, km = numpy.load("flows.npy"), numpy.load("km.npy")
size = numpy.log(flows.sum(axis=1) + 1)
block = numpy.arange(len(km)) // 60
covariates = {"block": block[:, None] == block, "near": km < 50, "gap": abs(size[:, None] - size), "far": km / 1000}
"""


def test_four_covariates_on_counties(tmp_path, remark):
    flows, km, name = flows_and_km("counties")
    np.save(tmp_path / "flows.npy", flows)
    np.save(tmp_path / "km.npy", km)
    work = "migcore.calibrate(flows, km, covariates=covariates, errors='robust')"
    _, megabytes = measure(COUNTIES, work, tmp_path, runs=1)
    size = np.log(flows.sum(axis=1) + 1)
    block = np.arange(len(km)) // 60
    covariates = {"block": block[:, None] == block, "near": km < 50, "gap": abs(size[:, None] - size), "far": km / 1000}
    one_beta = partial(migcore.calibrate, flows, km)
    own, plain = medians(partial(one_beta, covariates=covariates, errors="robust"), one_beta, rounds=3)
    remark(
        f"Four covariates with robust errors, {name}: {own:.1f} s, which is {own / plain:.1f} times one β, "
        f"in {megabytes:,.0f} MB with the inputs"
    )
    assert megabytes < 1500


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("system", ["districts", "counties"])
def test_a_beta_for_each_origin(system, remark):
    flows, km, name = flows_and_km(system)
    one_beta = partial(migcore.calibrate, flows, km)
    assert one_beta(beta="origin").deviance < one_beta().deviance
    own, plain = medians(partial(one_beta, beta="origin"), one_beta, rounds=3 if system == "counties" else 21)
    remark(f"A β for each origin, {name}: {own:.2g} s, which is {own / plain:.1f} times one β")


def test_a_batch_beside_one_thread(remark):
    flows, km, name = flows_and_km("districts")
    given = balancing_problem(flows, km)
    seeds = given.seed * np.random.default_rng(0).lognormal(0, 0.5, (182, *given.seed.shape))

    def work():
        return migcore.balance(seeds, given.rows, given.columns).flows

    np.testing.assert_array_equal(work(), with_threads(1, work)())
    own, alone = medians(work, with_threads(1, work), rounds=7)
    remark(
        f"Balance 182 matrices of {name}: {own * 1e3:.0f} ms, which is {alone / own:.1f} times as fast as on one thread"
    )


def test_a_backtest_of_counties(remark):
    arguments = "-m", "migcore", "backtest", sources.dataset("us-counties"), "--base-year", 2010, "--target-year", 2011
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, megabytes = time_python(*arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    busy = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    remark(
        f"`migcore backtest` of 3,143 counties: {seconds:.0f} s, {busy:.0f} s of processor time, {megabytes:,.0f} MB"
    )


def test_radiation_beside_a_sort(remark):
    flows, km, name = flows_and_km("counties")
    totals, population = flows.sum(axis=1), people("counties")
    np.testing.assert_allclose(migcore.flows.radiation(totals, population, km).sum(axis=1), totals)
    own, sort = medians(lambda: migcore.flows.radiation(totals, population, km), lambda: np.sort(km), rounds=5)
    remark(f"Radiation, {name}: {own * 1e3:.0f} ms, which is {own / sort:.1f} times a sort of each row")
