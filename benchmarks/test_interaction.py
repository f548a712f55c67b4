"""Covariates beside pyfixest, and the radiation model beside a sort."""

import time

import numpy as np
import pandas as pd
import pytest

import migcore
from benchmarks.matrices import flows_and_km, people
from benchmarks.processes import measure
from tests import sources

COUNTIES = """
flows, km = numpy.load("flows.npy"), numpy.load("km.npy")
size = numpy.log(flows.sum(axis=1) + 1)
block = numpy.arange(len(km)) // 60
covariates = {"block": block[:, None] == block, "near": km < 50, "gap": abs(size[:, None] - size), "far": km / 1000}
"""


def medians(*calls, rounds):
    """The calls take turns, after one round to warm up."""
    seconds = np.empty((rounds + 1, len(calls)))
    for turn, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        calls[k]()
        seconds[turn, k] = time.perf_counter() - start
    return np.median(seconds[1:], axis=0)


def test_four_covariates_beside_pyfixest(remark):
    pyfixest = pytest.importorskip("pyfixest")
    flows, km = sources.flows_and_km("england-wales-districts", 2018)
    covariates = sources.district_covariates(km)
    apart = np.nonzero(~np.eye(len(km), dtype=bool))
    pairs = pd.DataFrame({name: values[apart].astype(float) for name, values in covariates.items()})
    pairs = pairs.assign(flow=flows[apart], log_km=np.log(km[apart]), origin=apart[0], destination=apart[1])
    formula = f"flow ~ log_km + {' + '.join(covariates)} | origin + destination"

    def ours():
        fit = migcore.calibrate(flows, km, covariates=covariates, errors="robust")
        return [fit.std_error, *fit.coefficient_errors.values()]

    def theirs():
        return pyfixest.fepois(formula, pairs, vcov="hetero", copy_data=False, store_data=False).se().to_numpy()

    gap = np.abs(ours() / theirs() - 1).max()
    assert gap < 0.01
    own, peer = medians(ours, theirs, rounds=5)
    remark(
        f"Four covariates with robust errors, 335 districts: {own * 1e3:.0f} ms, which is {peer / own:.0f} times as "
        f"fast as pyfixest. The errors differ by up to {gap:.1%}"
    )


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
