"""migcore inside somebody else's program."""

import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from migcore import InputError, balance, project
from migcore._system.threads import parallel_map, serial_blas
from migcore.kernels.caching import _NEWEST_KNOWN_NUMBA
from tests.systems import cohort_rates


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_engine_loads_no_heavy_library():
    code = """
        import sys, migcore
        migcore.balance([[1, 2], [3, 4]], [1, 1], [1, 1])
        migcore.project([[[1], [1]]], survival=1, fertility=0, steps=1)
        print(sorted({"pandas", "xarray", "typer", "rich", "matplotlib", "dask", "h5py"} & set(sys.modules)))
    """
    assert run_python(code) == "[]"


def test_eight_threads_get_the_same_answers_and_blas_is_left_as_it_was(rng):
    population, rates = rng.random((2, 20, 110)), cohort_rates(rng, 2, 20, 110)
    seed = rng.random((1000, 1000))

    def work(_):
        return project(population, **rates, steps=3).population, balance(seed, np.ones(1000), np.ones(1000)).flows

    expected = work(0)
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(8) as host:
            for result in host.map(work, range(8)):
                assert_array_equal(result[0], expected[0])
                assert_array_equal(result[1], expected[1])
        assert threadpool_info() == before


def test_blas_is_restored_when_calls_from_two_threads_end_out_of_order():
    first, second = serial_blas(), serial_blas()
    with first:
        pass  # Loads SciPy's BLAS.
    first, before = serial_blas(), threadpool_info()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        assert {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"} == {1}
        with second:
            other.submit(first.__exit__, None, None, None).result()
        assert threadpool_info() == before


def test_the_library_prints_nothing_and_changes_no_global_state(tmp_path):
    code = f"""
        import gc, logging, os, signal, warnings, h5py, numba, numpy, pandas, scipy.linalg, threadpoolctl, xarray
        from migcore import study
        def state():
            return repr((
                numpy.geterr(), numpy.random.get_state(), numpy.get_printoptions(), dict(os.environ), os.getcwd(),
                logging.root.handlers, signal.getsignal(signal.SIGINT), gc.isenabled(), threadpoolctl.threadpool_info(),
            ))
        before = state()
        study.run(study.demo_folder(), years=10, draws=4, out={str(tmp_path / "out.h5")!r})
        print(state() == before)
    """
    assert run_python(code) == "True"


def test_a_warm_cache_needs_no_compiler_and_leaves_it_usable():
    if numba.config.DISABLE_JIT or numba.version_info.short > _NEWEST_KNOWN_NUMBA:
        pytest.skip("Numba's own cache is in use")
    code = """
        import sys, numba, numpy, migcore.study
        migcore.study.warmup()
        print("numba.np.arraymath" in sys.modules, numba.njit(lambda x: numpy.sum(x))(numpy.ones(3)))
    """
    run_python(code)
    assert run_python(code) == "False 3.0"


def test_warming_up_leaves_nothing_to_compile(tmp_path):
    code = f"""
        import sys, numba, migcore.study as study
        def compiled():
            modules = [module for name, module in sys.modules.items() if name.startswith("migcore.kernels.")]
            found = (each for module in modules for each in vars(module).values() if hasattr(each, "signatures"))
            return {{(each.__name__, signature) for each in found for signature in each.signatures}}
        assert study.warmup().is_dir()
        before = compiled()
        study.run(study.demo_folder(), years=10, draws=2, out={str(tmp_path / "out.h5")!r})
        study.run(study.write_synthetic({str(tmp_path / "s")!r}, zones=8), years=2, out={str(tmp_path / "out.h5")!r})
        print(sorted(compiled() - before, key=str))
    """
    assert run_python(code) == "[]"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_gets_a_pool_of_its_own():
    code = """
        import os, threading, numpy as np, migcore
        seed, totals = np.random.default_rng(0).random((1000, 1000)), np.ones(1000)
        before = migcore.balance(seed, totals, totals).flows
        if not os.fork():
            same = (migcore.balance(seed, totals, totals).flows == before).all()
            print(same, threading.active_count(), flush=True)
            os._exit(0)
        os.wait()
    """
    assert run_python(code, MIGCORE_NUM_THREADS="2") == "True 2"


def test_compiles_in_memory_where_no_cache_can_be_written():
    code = """
        import tempfile
        def refuse(*_, **__):
            raise PermissionError
        tempfile.TemporaryFile = refuse  # Numba's test of a folder. Permissions would not stop root.
        import migcore
        from migcore.kernels.markov.chains import fill_transitions
        print(migcore.markov.transition_matrix([[0, 1], [0, 0]], [4, 1])[0, 1], fill_transitions.stats.cache_path)
    """
    assert run_python(code) == "0.25 None"


def test_the_pool_really_overlaps_tasks_and_raises_the_first_error(monkeypatch):
    monkeypatch.setenv("MIGCORE_NUM_THREADS", "2")
    both = threading.Barrier(2, timeout=20)

    def fail(task):
        both.wait()
        raise KeyError(task)

    with pytest.raises(KeyError, match="first"):
        parallel_map(fail, ["first", "second"])
    assert parallel_map(lambda k: parallel_map(abs, [k, -k]), [1, 2, 3]) == [[1, 1], [2, 2], [3, 3]]


def test_refuses_a_thread_count_that_is_no_number(monkeypatch):
    monkeypatch.setenv("MIGCORE_NUM_THREADS", "many")
    with pytest.raises(InputError, match="MIGCORE_NUM_THREADS is 'many'"):
        parallel_map(abs, [1, 2])
