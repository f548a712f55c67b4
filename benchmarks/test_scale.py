"""County scale, and a forecast. The largest case writes a 7.2 GB file among pytest's temporary ones."""

import shutil
import time

import h5py
import numpy as np
import pytest
from scipy import sparse

import migcore
from benchmarks.matrices import flows_and_km, people
from benchmarks.processes import measure
from tests import sources
from tests.systems import chain

AGES, YEARS, FIRST_FERTILE = np.arange(91), 50, 15
PREPARE = """
import h5py
def work(matrices, steps):
    people, fertility = numpy.full((2, 91, matrices.shape[-1]), 500.0), numpy.zeros((91, 1))
    fertility[15:50] = 0.055
    return migcore.project(people, survival=0.99, fertility=fertility, migration=matrices, steps=steps, out="out.h5")
work(numpy.full((2, 91, 2, 2), 0.5, numpy.float32), 2)
matrices = h5py.File("rates.h5")["migration"]
"""


def write_rates(path, zones):
    some = chain(np.random.default_rng(0), 3, zones, leave=0.1).astype(np.float32)
    with migcore.io.create_matrices(path, zones, {"sex": 2, "age": 91}) as dataset:
        for sex, age in np.ndindex(2, 91):
            dataset[sex, age] = some[(sex + age) % 3]


def bare_seconds(path):
    """The reads that blocks of 15 years need, and BLAS's float64 products, each alone."""
    blocks = [min(FIRST_FERTILE, YEARS - first) for first in range(0, YEARS, FIRST_FERTILE)]
    visits = [(age, min(age, steps)) for steps in blocks for age in AGES[1:]]
    visits += [(age, steps - age) for steps in blocks for age in range(steps)]
    with h5py.File(path) as file:
        dataset = file["migration"]
        buffer, start = np.empty(dataset.shape[2:], np.float32), time.perf_counter()
        for sex in range(2):
            for age, _ in visits:
                dataset.read_direct(buffer, (sex, age))
        reads = time.perf_counter() - start
    matrix, vectors, start = buffer.astype(float), np.ones((FIRST_FERTILE, len(buffer))), time.perf_counter()
    for _, count in visits * 2:
        vectors[:count] @ matrix
    return reads, time.perf_counter() - start


@pytest.mark.parametrize("zones", [300, 1000, 3000, 3143])
def test_streaming(tmp_path, remark, zones):
    gigabytes = 4e-9 * 182 * zones**2
    if shutil.disk_usage(tmp_path).free < 1.2e9 * gigabytes:
        pytest.skip(f"needs {gigabytes:.1f} GB of disk")
    try:
        write_rates(tmp_path / "rates.h5", zones)
        reads, products = bare_seconds(tmp_path / "rates.h5")
        seconds, megabytes = measure(PREPARE, f"work(matrices, {YEARS})", tmp_path, runs=1)
        with h5py.File(tmp_path / "out.h5") as file:
            assert file["population"][10, :, 10:-1].sum() == pytest.approx(2 * 80 * zones * 500 * 0.99**10, rel=1e-12)
    finally:
        shutil.rmtree(tmp_path)
    remark(
        f"Stream {zones:,} zones from {gigabytes:.2f} GB for 50 years: {seconds:.1f} s ({seconds / gigabytes:.1f} s a "
        f"GB), {megabytes:,.0f} MB. Bare reads take {reads:.1f} s and products {products:.1f} s, so the ratio is "
        f"{seconds / (reads + products):.2f}"
    )
    assert megabytes < 500


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_factored_counties(benchmark, remark, form):
    (flows, _, name), rng = flows_and_km("counties"), np.random.default_rng(0)
    population = np.ones((2, 91, 1)) * people("counties") / 182
    leave = migcore.schedules.evaluate(AGES, migcore.schedules.FUNDAMENTAL)[None, :, None] * flows.any(axis=1)
    migration = migcore.Factored(
        leave, sparse.csr_array(flows) if form == "sparse" else flows, rng.lognormal(0, 0.3, population.shape)
    )
    rates = {"survival": 0.99, "fertility": 0.055 * ((AGES >= 15) & (AGES < 50))[:, None], "migration": migration}
    result = benchmark.pedantic(lambda: migcore.project(population, **rates, steps=YEARS), rounds=3, warmup_rounds=1)
    np.testing.assert_allclose(result.internal_in.sum(axis=2), result.internal_out.sum(axis=2), rtol=1e-12)
    if benchmark.stats:
        remark(f"Factored, {name}, {form} shares, 50 years: {benchmark.stats['median']:.1f} s")


@pytest.mark.filterwarnings("ignore::migcore.MigcoreWarning")
def test_a_forecast_beside_a_run(tmp_path, remark):
    if sources.has_dataset("england-wales-history"):
        name, study = "England and Wales", sources.dataset("england-wales-history")
    else:
        name, study = "316 synthetic zones", migcore.study.write_synthetic(tmp_path / "s", zones=316, history=20)
    seconds = {migcore.study.run: [], migcore.study.forecast: []}
    for _ in range(4):
        for command, times in seconds.items():
            start = time.perf_counter()
            outcome = command(study, years=25, out=tmp_path / "out.h5")
            times.append(time.perf_counter() - start)
    assert outcome.scores is not None
    run, forecast = (np.median(times[1:]) for times in seconds.values())
    ratio = f"{forecast / run:.1f} times a run"
    remark(f"Forecast {name} for 25 years, with tuning: {forecast:.1f} s, which is {ratio}")
