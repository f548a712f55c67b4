"""What a user waits for: whole commands, a first call, the blend, and a projection on a busy machine."""

import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

import migcore
from benchmarks.matrices import flows_and_km
from benchmarks.processes import time_python
from benchmarks.timing import medians
from tests import sources
from tests.study.ensemble.test_quick_draws import quick_and_exact

UNIT = "-c", "import numba, pandas, xarray, h5py, scipy.optimize"


@pytest.fixture
def wait(waits):
    """Records the best of some runs of Python, beside the best of a dozen units that take turns with them."""

    def record(work, *arguments, runs, cold=False):
        units, results = [], []
        for _ in range(runs):
            units += [time_python(*UNIT)[0] for _ in range(12 // runs)]
            results.append(time_python(*arguments, cold=cold))
        waits.append((work, *min(results), min(units)))

    return record


@pytest.fixture(scope="module")
def districts(tmp_path_factory):
    """The name of a study and the arguments that run it, with its kernels and bytecode cached."""
    folder = tmp_path_factory.mktemp("districts")
    if sources.has_dataset("england-wales-districts"):
        name, study = "England and Wales", sources.dataset("england-wales-districts")
    else:
        name, study = "335 synthetic zones", migcore.study.write_synthetic(folder / "study", zones=335)
    arguments = "-m", "migcore", "run", study, "--years", 25, "--out", folder / "out.h5"
    time_python(*arguments, "--draws", 2)
    return name, arguments


def test_a_run(districts, wait):
    name, arguments = districts
    wait(f"`migcore run` of {name}", *arguments, runs=6)
    wait("The same, cold", *arguments, runs=2, cold=True)
    wait("The same, warm, with `--draws 1000`", *arguments, "--draws", 1000, runs=1)
    assert (np.diff(migcore.io.open_result(arguments[-1]).total_quantiles[:, -1]) > 0).all()


def test_quick_draws_beside_exact_ones(districts, remark):
    name, arguments = districts
    quick, exact = quick_and_exact(arguments[3], {}, draws=40)
    worst = np.abs(quick.sum(axis=2) / exact.sum(axis=2) - 1).max()
    assert worst < 0.005
    remark(f"Forty draws of {name} for 25 years: the worst zone is {worst:.2%} from the same draw in exact float64")


def test_a_first_balance(wait):
    code = "import migcore; assert migcore.balance([[1, 2], [3, 4]], [1, 1], [1, 1]).converged"
    wait("`import migcore` and a first small `balance`, cold", "-c", code, runs=3, cold=True)


def test_a_run_of_counties(tmp_path, wait):
    study, out = migcore.study.write_synthetic(tmp_path / "study", zones=3143), tmp_path / "out.h5"
    wait("`migcore run` of 3,143 synthetic zones", "-m", "migcore", "run", study, "--years", 25, "--out", out, runs=2)
    assert migcore.io.open_result(out).sizes["zone"] == 3143


def test_the_blend_beside_a_calibration(remark):
    flows, km, name = flows_and_km("districts")
    totals = flows.sum(axis=1), flows.sum(axis=0)
    blend = partial(migcore.flows.distribute, flows, *totals, method="blend", cost=km)
    np.testing.assert_allclose(blend().sum(axis=1), totals[0])
    own, calibration = medians(blend, partial(migcore.calibrate, flows, km), rounds=11)
    remark(f"The blend, {name}: {own * 1e3:.0f} ms, which is {own / calibration:.0f} times `calibrate`")


def test_a_projection_beside_two_busy_processes(remark):
    flows, _, name = flows_and_km("districts")
    people, ages = np.full((2, 91, len(flows)), 900.0), np.arange(91)[:, None]
    migration = migcore.Factored(0.05, flows, np.random.default_rng(0).lognormal(0, 0.3, people.shape))
    fertility = 0.055 * ((ages >= 15) & (ages < 50))
    work = partial(migcore.project, people, survival=0.99, fertility=fertility, migration=migration, steps=25)
    alone = work().population
    (idle,) = medians(work, rounds=15)
    with ExitStack() as stack:
        for _ in range(2):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        (busy,) = medians(work, rounds=15)
        np.testing.assert_array_equal(work().population, alone)
    remark(
        f"Factored, {name}, 25 years: {idle * 1e3:.0f} ms, and {busy / idle:.1f} times that beside two busy processes"
    )
