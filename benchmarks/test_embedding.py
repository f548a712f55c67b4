"""The C library beside the JIT and the Python stepper, and a step in whole people."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from benchmarks.matrices import flows_and_km
from benchmarks.timing import medians
from migcore import Stepper, kernels, study
from migcore._library.build import build_library
from migcore.errors import collect_warnings
from tests import sources
from tests.library.calls import Library


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    build_library(folder)
    return Library(folder)


def districts(**options):
    with collect_warnings():
        return study.stepper(sources.dataset("england-wales-districts"), **options)


def verdict(figure, most):
    return "" if figure <= most else " (MISSED)"


@pytest.mark.parametrize("size", ["districts", "counties"])
def test_balancing(library, remark, size):
    flows, km, name = flows_and_km(size)
    seed = np.ascontiguousarray(np.where(km > 0, km, np.inf) ** -1.5)
    totals = flows.sum(axis=1), flows.sum(axis=0)
    a, b = np.ones((2, len(seed)))

    def in_c():
        assert library.balance(*seed.shape, seed, *totals, a, b, 1e-8, 1000) == "DONE"

    def by_jit():
        b[:] = 1
        assert kernels.balance_factors(seed, *totals, a, b, 1e-8, 1000) == kernels.DONE

    ours, jit = medians(in_c, by_jit, rounds=200 if size == "districts" else 7)
    remark(f"The C library balances {name} in {ours / jit:.2f} times the JIT's time{verdict(ours / jit, 1.2)}")


def test_a_step(library, remark, tmp_path, monkeypatch):
    """A plain stepper has less to do than a study's, whose immigrants have fates and whose streams are two."""
    monkeypatch.setenv("MIGCORE_NUM_THREADS", "1")
    stepper = districts()
    rates = {
        name: getattr(stepper, name) for name in ("survival", "fertility", "migration", "emigration", "immigration")
    }
    plain = Stepper(stepper.population, **rates)
    figures = []
    for each in (stepper, plain):
        each.write_arrays(tmp_path / "arrays.bin")
        file, people, size = np.fromfile(tmp_path / "arrays.bin", np.uint8), each.population.copy(), np.zeros(1, int)
        own = library.rates_in(file)
        library.step_bytes(own, size)
        arguments = own, people, people, np.empty((9, 2, people.shape[2])), np.empty(size[0], np.uint8), int(size[0])
        with threadpool_limits(1):
            figures.append(medians(lambda arguments=arguments: library.step(*arguments), each.step, rounds=60))
        np.testing.assert_allclose(people, each.population, rtol=1e-9)
    (ours, python), (ours_plain, python_plain) = figures
    remark(
        f"The C library takes a step of England and Wales in {ours * 1e3:.1f} ms, which is {ours / python:.2f} times "
        f"the study's stepper on one thread{verdict(ours / python, 2)}. On a plain stepper's arrays it takes "
        f"{ours_plain / python_plain:.2f} times that one's time"
    )


def test_whole_people(remark):
    stepper = districts(seed=0)
    (seconds,) = medians(stepper.step, rounds=7)
    remark(f"A step of England and Wales in whole people: {seconds:.2f} s{verdict(seconds, 1)}")
