"""Behaving in any host. What needs Windows is simulated."""

import ctypes
import gc
import io
import os
import subprocess
import sys
import tempfile
import types
from pathlib import Path

import pytest

import migcore
from migcore import InputError
from migcore._system import files as _files
from migcore._system import memory as _machine
from migcore._system import streams as _streams
from migcore.study import demo_folder, run, write_synthetic
from tests.cases import KM, T
from tests.system.test_embedding import run_python

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and resource limits")


@posix
@pytest.mark.parametrize("locking", ["TRUE", "FALSE"])
def test_a_result_opens_while_a_forked_pool_lives(tmp_path, locking):
    code = f"""
        import multiprocessing, os, migcore.study, migcore.io
        from concurrent.futures import ProcessPoolExecutor
        os.chdir({str(tmp_path)!r})
        study = migcore.study.demo_folder()
        def interrupt(stage, done, total):
            if "ensemble" in stage and done:
                raise KeyboardInterrupt
        for first in (interrupt, None):
            with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                for progress in (first, None):
                    try:
                        migcore.study.run(study, years=5, draws=4, out="out.h5", executor=pool, progress=progress)
                    except KeyboardInterrupt:
                        continue
                    print(migcore.io.open_result("out.h5").sizes["quantile"], os.listdir())
    """
    assert run_python(code, HDF5_USE_FILE_LOCKING=locking).splitlines() == ["9 ['out.h5']"] * 3


def test_a_target_that_another_program_has_open(tmp_path, monkeypatch):
    (target := tmp_path / "out.h5").write_text("open in a viewer")

    def refuse(source, destination):
        raise PermissionError(13, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(_files, "_WAITS", ())
    with pytest.raises(PermissionError, match=r"another program has it open.*kept as .*out-2\.h5"):
        run(demo_folder(), years=5, out=target)
    assert migcore.io.open_result(tmp_path / "out-2.h5").sizes["year"] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out-2.h5", "out.h5"]


def test_windows_locks_a_byte(tmp_path, monkeypatch):
    held = []

    def locking(descriptor, mode, length):
        if held:
            raise PermissionError(13, "Permission denied")
        held.append(descriptor)

    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(_files, "sys", types.SimpleNamespace(platform="win32"))
    with _files.locked(tmp_path / "lock") as first, _files.locked(tmp_path / "lock") as second:
        assert (first, second) == (True, False)


def test_a_scratch_file_that_cannot_lose_its_name_goes_with_its_dataset(tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(13, "The file is being used by another process")

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with monkeypatch.context() as windows:
        windows.setattr(Path, "unlink", refuse)
        dataset = _streams.scratch_matrices((2, 2))
    assert len(list(tmp_path.iterdir())) == 1
    del dataset
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_console_with_no_beta(monkeypatch, encoding):
    line = [sys.executable, "-m", "migcore", "calibrate", demo_folder()]
    done = subprocess.run(line, capture_output=True, env=os.environ | {"PYTHONIOENCODING": encoding}, check=True)
    assert b"beta = " in done.stdout
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert b"beta = 1.959455" in repr(migcore.calibrate(T, KM)).encode(encoding)


def test_windows_is_asked_for_its_memory(monkeypatch):
    def status(pointer):
        assert pointer.contents.length == 64
        pointer.contents.total_physical = 2**33
        return 1

    kernel = types.SimpleNamespace(GlobalMemoryStatusEx=status)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel), raising=False)
    monkeypatch.setattr(_machine, "sys", types.SimpleNamespace(platform="win32"))
    assert _machine.total_memory() == 2**33


@posix
@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/jobs/one",
            "sys/fs/cgroup/jobs/one/memory.max": "max",
            "sys/fs/cgroup/jobs/memory.max": "5000000",
        },
        {"proc/self/cgroup": "3:cpu:/\n4:memory:/docker/x", "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000000"},
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_limit_is_the_memory(tmp_path, monkeypatch, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(_machine, "_ROOT", tmp_path)
    assert _machine.total_memory() == 5_000_000
    with pytest.raises(InputError, match="half of this machine's memory"):
        write_synthetic(tmp_path / "study", zones=1000)
    with pytest.raises(InputError, match=r"A year of 100,000 draws.*Take fewer"):
        run(demo_folder(), years=5, draws=100_000, out=tmp_path / "out.h5")


def test_a_synthetic_study_has_a_limit(tmp_path):
    with pytest.raises(InputError, match="from 2 to 10,000"):
        write_synthetic(tmp_path, zones=25_000)


USE_A_KERNEL = "import migcore; print(migcore.markov.transition_matrix([[0, 1], [2, 0]], [4, 4])[1, 0])"


def test_a_damaged_cache_is_passed_over_and_mended(tmp_path):
    def damage(pattern, change):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(change(path.read_bytes()))
        assert run_python(USE_A_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) == "0.5"

    damage("*.nbc", bytes)
    damage("*.nbi", lambda contents: contents[: len(contents) // 2])
    damage("*.nbc", lambda contents: contents[:1000] + bytes(3000) + contents[4000:])
    assert "saved" not in run_python(USE_A_KERNEL, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DEBUG_CACHE="1")


@posix
def test_a_full_cache_is_passed_over(tmp_path):
    code = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); {USE_A_KERNEL}"
    assert run_python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0.5"
