"""Covariates on counties, and the radiation model beside a sort."""

import numpy as np

import migcore
from benchmarks.matrices import flows_and_km, people
from benchmarks.processes import measure
from benchmarks.timing import medians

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
    seconds, megabytes = measure(COUNTIES, work, tmp_path, runs=1)
    remark(f"Four covariates with robust errors, {name}: {seconds:.0f} s, {megabytes:,.0f} MB with the inputs")
    assert megabytes < 1500


def test_radiation_beside_a_sort(remark):
    flows, km, name = flows_and_km("counties")
    totals, population = flows.sum(axis=1), people("counties")
    np.testing.assert_allclose(migcore.flows.radiation(totals, population, km).sum(axis=1), totals)
    own, sort = medians(lambda: migcore.flows.radiation(totals, population, km), lambda: np.sort(km), rounds=5)
    remark(f"Radiation, {name}: {own * 1e3:.0f} ms, which is {own / sort:.1f} times a sort of each row")
