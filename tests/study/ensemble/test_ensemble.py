import multiprocessing
import os
import pickle
import shutil
import signal
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from migcore import InputError, MigcoreError, io
from migcore.cli import main
from migcore.study import backtest, forecast, run, write_synthetic
from migcore.study._ensemble import _members
from migcore.study._ensemble._shocks import DEFAULTS
from tests import sources

DRAWS = {"years": 15, "draws": 40, "seed": 7}
CLUSTER = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": None,
    "threads_per_worker": 1,
}
CERTAIN = {name: {"national": 0, "zonal": 0} for name in DEFAULTS} | {"attractiveness": {"zonal": 0}}


class Serial(Executor):
    def __init__(self):
        self.members = []

    def submit(self, work, batch):
        self.members += batch
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(work))(batch))
        return future


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("synthetic"), zones=6, age_width=5, history=8)


@pytest.fixture(scope="module")
def serial(study, tmp_path_factory):
    return run(study, out=tmp_path_factory.mktemp("serial") / "out.h5", **DRAWS, executor=Serial())


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **CLUSTER) as cluster, Client(cluster) as client:
        yield client


def assert_same(ours, theirs):
    """Code that a process has just compiled, and the same from Numba's cache, can order a sum differently."""
    xr.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=0)


def stop_after(members):
    def progress(stage, done, total):
        if "ensemble" in stage and done >= members:
            raise KeyboardInterrupt

    return progress


@pytest.mark.filterwarnings("ignore:.*beyond belief")
def test_the_quantiles_are_those_of_the_runs(study, tmp_path):
    variants = {f"v{k}": {"fertility": {"factor": k / 4}, "migration": {"intensity": 2 - k / 4}} for k in range(6)}
    out = run(
        study, years=10, out=tmp_path / "out.h5", draws="variants", bands=[0, 65], scenario={"variants": variants}
    )
    runs = np.array([io.open_result(out.path, name).population.sum("sex") for name in (None, *variants)])
    bands, stored = np.stack([runs[:, :, :13].sum(axis=2), runs[:, :, 13:].sum(axis=2)], 2), io.open_result(out.path)
    for name, axes in {"total": (2, 3), "zone": 2, "band": 3, "zone_band": ()}.items():
        assert_allclose(stored[f"{name}_quantiles"], np.quantile(bands.sum(axis=axes), stored["quantile"], axis=0))


def test_draws_with_no_spread_are_the_scenarios_own_projection(study, tmp_path):
    paths = {"fertility": {"factor": {2030: 0.5}}, "attractiveness": {"S2": 3}, "migration": {"intensity": 2}}
    out = run(study, years=15, draws=2, out=tmp_path / "out.h5", scenario=paths | {"uncertainty": CERTAIN})
    assert_allclose(out.quantiles.zone_quantiles, np.broadcast_to(out.totals.population, (9, 4, 6)), rtol=1e-12)


@pytest.mark.parametrize("rate", DEFAULTS)
def test_each_rate_widens_only_what_it_can(study, tmp_path, rate):
    scenario = {"uncertainty": CERTAIN | {rate: {"zonal": 0.1}}}
    ends = run(study, years=5, draws=8, out=tmp_path / "out.h5", scenario=scenario).quantiles.isel(year=1)
    nation, zones = (np.ptp(x.values, axis=0) / x.values[4] for x in (ends.band_quantiles, ends.zone_band_quantiles))
    assert (zones[0] > 1e-5).all()
    assert (nation[1:].max() > 1e-9) == (rate in ("mortality", "immigration", "emigration"))


def test_spreads_come_from_the_history_where_there_is_one(serial, tmp_path):
    assert sum("2013-2020" in line for line in serial.assumptions) == 6
    bare = run(write_synthetic(tmp_path / "one", zones=3, age_width=5), years=5, draws=2, out=tmp_path / "out.h5")
    assert "fertility varies by 2.5% a year nationally (persistence 0.95, by default)" in " ".join(bare.assumptions)


def test_threads_and_processes_give_the_serial_quantiles_and_another_seed_does_not(study, serial, tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        for executor in None, processes:
            assert_same(run(study, out=tmp_path / "out.h5", **DRAWS, executor=executor).quantiles, serial.quantiles)
    assert not run(study, out=tmp_path / "out.h5", **DRAWS | {"seed": 8}).quantiles.equals(serial.quantiles)
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_a_member_has_one_blas_thread(study, tmp_path, monkeypatch):
    seen, draw_factors = set(), _members.draw_factors

    def watch(*arguments):
        seen.update(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")
        return draw_factors(*arguments)

    monkeypatch.setattr(_members, "draw_factors", watch)
    with threadpool_limits(2, "blas"):
        run(study, years=5, draws=2, out=tmp_path / "out.h5")
    assert seen == {1}


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
class TestDask:
    def test_the_command_gives_the_serial_quantiles(self, study, serial, client, tmp_path, monkeypatch):
        line = f"migcore run {study} --years 15 --draws 40 --seed 7 --scheduler {client.scheduler.address} --out"
        monkeypatch.setattr(sys, "argv", [*line.split(), str(tmp_path / "out.h5")])
        monkeypatch.setattr(_members, "project_draws", None)  # Only the workers can.
        with pytest.raises(SystemExit, match="0"):
            main()
        assert_same(io.open_result(tmp_path / "out.h5")[list(serial.quantiles)], serial.quantiles)

    def test_so_does_a_forecast(self, client, tmp_path):
        history = write_synthetic(tmp_path / "history", zones=4, history=3)
        options = {"years": 5, "draws": 20, "seed": 7, "out": tmp_path / "out.h5"}
        assert_same(forecast(history, **options, executor=client).quantiles, forecast(history, **options).quantiles)

    @pytest.mark.parametrize("fault", ["has migcore 0.0", "cannot import migcore"])
    def test_an_unfit_worker_says_why_and_the_finished_draws_are_kept(self, study, serial, client, tmp_path, fault):
        def spoil(fault):
            import sys

            import migcore

            sys.kept = migcore, migcore.__version__
            migcore.__version__ = "0.0"
            sys.modules["migcore"] = migcore if fault.startswith("has") else None

        def mend():
            import sys

            sys.modules["migcore"], sys.modules["migcore"].__version__ = sys.kept

        options = {"out": tmp_path / "out.h5", **DRAWS}
        with pytest.raises(KeyboardInterrupt):
            run(study, **options, executor=Serial(), progress=stop_after(24))
        client.run(spoil, fault)
        try:
            with pytest.raises(MigcoreError, match=f"A Dask worker {fault}.*Install migcore"):
                run(study, **options, executor=client)
        finally:
            client.run(mend)
        assert_same(run(study, **options, executor=(rest := Serial())).quantiles, serial.quantiles)
        assert rest.members == list(range(24, 40))

    def test_a_scheduler_that_stops(self, study, tmp_path):
        cluster = LocalCluster(n_workers=1, processes=False, protocol="tcp", **CLUSTER)
        with cluster, Client(cluster.scheduler_address, timeout=3) as own:

            def stop(stage, done, total):
                if "ensemble" in stage and done:
                    cluster.close()

            with pytest.raises(MigcoreError, match=r"scheduler has stopped.*draws are kept"):
                run(study, out=tmp_path / "out.h5", years=50, draws=400, executor=own, progress=stop)
        assert list(tmp_path.glob(".*/*.npy"))

    def test_so_does_a_cluster_that_loses_a_worker(self, study, serial, client, tmp_path):
        victims = [next(iter(client.run(os.getpid).values()))]

        def kill(stage, done, total):
            if "ensemble" in stage and done and victims:
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        outcome = run(study, out=tmp_path / "out.h5", **DRAWS, executor=client, progress=kill)
        assert not victims
        assert_same(outcome.quantiles, serial.quantiles)


def test_an_interrupted_ensemble_resumes(study, serial, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(study, out=tmp_path / "out.h5", **DRAWS, executor=Serial(), progress=stop_after(24))
    assert not (tmp_path / "out.h5").exists()
    damaged = next(tmp_path.glob(".*/*-0-2.npy"))
    damaged.write_bytes(damaged.read_bytes()[:-8])
    outcome = run(study, out=tmp_path / "out.h5", **DRAWS, executor=(second := Serial()))
    assert second.members == [0, 1, *range(24, 40)]
    xr.testing.assert_equal(outcome.quantiles, serial.quantiles)


@pytest.mark.parametrize("change", [{"seed": 8}, {"scenario": {"fertility": {"factor": 2}}}, {}])
@pytest.mark.filterwarnings("ignore:.*beyond belief")
def test_it_starts_again_if_anything_has_changed(study, tmp_path, change):
    own = shutil.copytree(study, tmp_path / "own")
    with pytest.raises(KeyboardInterrupt):
        run(own, out=tmp_path / "out.h5", **DRAWS, executor=Serial(), progress=stop_after(24))
    if not change:
        pd.read_csv(own / "deaths.csv").eval("deaths = deaths * 2").to_csv(own / "deaths.csv", index=False)
    run(own, out=tmp_path / "out.h5", **DRAWS | change, executor=(second := Serial()))
    assert second.members == list(range(40))


@pytest.mark.parametrize("memory", [256e6, 10_000])
@pytest.mark.filterwarnings("ignore:.*beyond belief")
def test_a_worker_needs_no_files(tmp_path, memory):
    own = write_synthetic(tmp_path / "own", zones=12, age_width=5, flows_by_age=True)
    (own / "net.csv").write_text("zone,year,net_migrants\nS01,2020,5\nS01,2030,50\n")
    options = {
        "out": tmp_path / "out.h5",
        "memory": memory,
        "scenario": {"net_migration": {"file": "net.csv"}},
        **DRAWS,
    }
    expected = run(own, **options).quantiles

    def remove(stage, *_):
        if "ensemble" in stage:
            shutil.rmtree(own, ignore_errors=True)

    assert_same(run(own, **options, executor=Serial(), progress=remove).quantiles, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "draws is 1"),
        ({"draws": 10**9}, "from 2 to 100,000"),
        ({"seed": 1}, "Give draws too"),
        ({"draws": "variants"}, "has none"),
        ({"draws": 2, "bands": [5, 18]}, "must rise from 0"),
        ({"draws": 2, "executor": "tcp://x"}, "executor is a str"),
        ({"draws": 2, "scenario": {"uncertainty": {"fertility": {"zonel": 0}}}}, "mean 'zonal'"),
    ],
)
def test_refusals(study, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(study, years=5, out=tmp_path / "out.h5", **options)
    assert not list(tmp_path.iterdir())


def test_quantiles_are_exported_and_do_not_spread_into_other_tables(serial, tmp_path):
    io.export(serial.path, tmp_path / "q.csv", what="quantiles", years=[2035])
    table, ends = pd.read_csv(tmp_path / "q.csv").set_index(["zone", "age"]), serial.quantiles.sel(year=2035)
    assert len(table) == 7 * 7
    assert table.q10["all", "all"] == pytest.approx(ends.total_quantiles.sel(quantile=0.1).item())
    assert table.q90["S2", "65 to 79"] == pytest.approx(ends.zone_band_quantiles.loc[0.9, 65, "S2"].item())
    for what, rows in (("population", 4 * 2 * 19 * 6), ("components", 3 * 2 * 6)):
        io.export(serial.path, tmp_path / "p.csv", what=what)
        assert len(pd.read_csv(tmp_path / "p.csv")) == rows


def test_the_report_draws_fans(serial, tmp_path):
    from matplotlib.figure import Figure

    from migcore import report

    ax = report.plot_fan(serial.path, Figure().subplots(), zone="S3", band=65)
    ends = serial.quantiles.zone_band_quantiles.sel(zone="S3", band=65, quantile=[0.1, 0.9])
    assert set(ax.collections[1].get_paths()[0].vertices[:, 1]) == set(ends.values.flat)
    assert ax.lines[0].get_ydata()[0] == pytest.approx(ends[0, 0].item())
    report.write_report(serial.path, tmp_path / "report.html")
    assert "Of 40 random draws" in (tmp_path / "report.html").read_text("utf-8")


def test_a_backtest_counts_what_its_intervals_covered():
    options = {"base_year": 2006, "target_year": 2016, "kind": "transitions", "interval": 5, "draws": 60}
    result = backtest(sources.dataset("australia-states"), **options)
    assert result.coverage[["inside", "below", "above"]].sum(axis=1).tolist() == [1, 8, 6, 48]
    assert result.coverage.inside["Total"] == 1
    assert "fertility varies" in (line := next(line for line in result.assumptions if "1981-2006" in line)), line


def test_a_draw_that_fails_is_named_with_its_zone(study, tmp_path):
    everybody = run(study, years=5, out=tmp_path / "out.h5").totals.population[-1].sum().item()
    scenario = {"uncertainty": {"mortality": {"national": 1}}, "targets": {"S2": {2025: 0.95 * everybody}}}
    with pytest.raises(InputError, match=r"In member \d+ of the ensemble: targets .* at zone 'S2'"):
        run(study, years=5, draws=20, out=tmp_path / "out.h5", scenario=scenario)
