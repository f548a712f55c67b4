import gc

import h5py
import numba
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

gc.set_threshold(50_000)  # Numba and Hypothesis make millions of objects.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15 if numba.config.DISABLE_JIT else 80,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


# `make quick` leaves out the tests whose names have these in them. The first need a browser, a cluster, a compiler or
# new processes, and the rest make many projections each.
SLOW = (
    *("test_in_a_browser.py", "test_ensemble.py", "tests/library/", "test_compiling.py", "tests/system/"),
    *("test_docs.py", "test_combinations.py", "study/test_stepper.py", "study/test_forecast.py", "test_fuzzing.py"),
    *("study/test_subgroups.py", "test_open_forecasts.py", "test_known_future.py", "test_odd_studies.py"),
    *("tests/study/backtest/", "test_backtest_command.py", "test_rate_files.py", "test_dates.py", "test_planning.py"),
    *("test_publishing.py", "test_exports.py", "test_advice_ends_at_the_true_total", "test_plausibility.py"),
    *("rates/test_migration.py", "test_features_together.py", "test_each_front_names_an_option"),
)


def pytest_itemcollected(item):
    if any(part in item.nodeid for part in SLOW):
        item.add_marker(pytest.mark.slow)


def pytest_addoption(parser):
    parser.addoption("--update-docs", action="store_true", help="write the manual's outputs and plots again")


@pytest.fixture
def rng():
    return np.random.default_rng(1970)


@pytest.fixture
def stored(tmp_path_factory):
    """Turn an array into an HDF5 dataset."""
    with h5py.File(tmp_path_factory.mktemp("inputs") / "rates.h5", "w") as file:
        yield lambda values, **options: file.create_dataset(f"rates{len(file)}", data=values, **options)


@pytest.fixture
def on_one_thread_and_two(monkeypatch):
    """Call a function with each thread count, and return both results."""

    def call(function):
        results = []
        for count in "12":
            monkeypatch.setenv("MIGCORE_NUM_THREADS", count)
            results.append(function())
        return results

    return call
