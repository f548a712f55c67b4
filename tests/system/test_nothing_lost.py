"""Whatever happens to a run, an earlier result stays whole."""

import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from migcore import InputError, io, project
from migcore._system.files import whole_file
from migcore.study import demo_folder

STORED = Path(__file__).parents[1] / "stored"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and resource limits")


def write_result(path):
    return project(np.ones((1, 3, 2)), survival=1, fertility=0, steps=2, out=path)


@posix
@pytest.mark.parametrize(("name", "leftovers"), [("SIGKILL", 2), ("SIGINT", 0)])
def test_a_signal_in_mid_write(tmp_path, name, leftovers):
    write_result(path := tmp_path / "result.h5")
    earlier = path.read_bytes()
    code = f"""
        import os, signal, time, numpy, migcore
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def progress(done, total):
            if done > 20:
                os.kill(os.getpid(), signal.{name})
                time.sleep(60)
        migcore.project(numpy.ones((2, 9, 500)), survival=1, fertility=0, steps=50, out="result.h5", progress=progress)
    """
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(code)], cwd=tmp_path, capture_output=True, timeout=200)
    assert done.returncode < 0, done.stderr
    assert path.read_bytes() == earlier
    assert len(list(tmp_path.iterdir())) == 1 + leftovers
    write_result(path)
    assert list(tmp_path.iterdir()) == [path]


@posix
@pytest.mark.parametrize("limit", [500, 20_000, 70_000])
def test_a_full_disk(tmp_path, limit):
    (path := tmp_path / "result.h5").write_text("earlier")
    code = f"""
        import resource, sys, migcore.cli, migcore.study
        migcore.study.run(sys.argv[2], years=5, out="first.h5").path.unlink()  # Compiling writes files too.
        resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
        migcore.cli.main()
    """
    line = [sys.executable, "-c", textwrap.dedent(code), "run", demo_folder(), "--years", "100", "--out", "result.h5"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    said = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert said == ["migcore: Cannot write result.h5: file too large. Any earlier file is as it was."]
    assert done.returncode == 1
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")


@posix
@pytest.mark.parametrize("limit", [500, 4000])
@pytest.mark.parametrize("line", ["export first.h5 --out rates/fertility.xlsx", "rates STUDY --out rates"])
def test_tables_on_a_full_disk_are_all_written_or_none(tmp_path, line, limit):
    """The first of the files of rates is the smallest, and fits under the higher limit."""
    earlier = [tmp_path / "rates" / name for name in ("fertility.csv", "fertility.xlsx", "mortality.csv")]
    for folder in ("rates", "scratch"):
        (tmp_path / folder).mkdir()
    for path in earlier:
        path.write_text("earlier")
    code = f"""
        import resource, migcore.cli, migcore.study
        migcore.study.run(migcore.study.write_synthetic("STUDY", zones=6, age_width=5), years=50, out="first.h5")
        resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))
        migcore.cli.main()
    """
    words = [sys.executable, "-c", textwrap.dedent(code), *line.split()]
    settings = os.environ | {"TMPDIR": str(tmp_path / "scratch")}
    done = subprocess.run(words, cwd=tmp_path, env=settings, capture_output=True, text=True, timeout=400)
    (said,) = (line for line in done.stderr.splitlines() if not line.startswith("Compiling"))
    assert said.startswith("migcore: Cannot write")
    assert done.returncode == 1
    assert {path: path.read_text() for path in (tmp_path / "rates").iterdir()} == dict.fromkeys(earlier, "earlier")
    assert not list((tmp_path / "scratch").iterdir())


def test_a_file_that_is_still_being_written_is_no_leftover(tmp_path):
    with whole_file(tmp_path / "result.h5") as slow:
        slow.write_text("slow")
        write_result(tmp_path / "result.h5")
    assert (tmp_path / "result.h5").read_text() == "slow"


def test_a_file_that_cannot_be_a_result_is_refused_with_the_cause(tmp_path):
    whole, path = (STORED / "format-1.h5").read_bytes(), tmp_path / "x.h5"
    for contents, message in ((whole[: len(whole) // 2], "cut short"), (b"zone,age\n", "not HDF5"), (b"", "not HDF5")):
        path.write_bytes(contents)
        with pytest.raises(InputError, match=message):
            io.open_result(path)
    with h5py.File(path, "w") as file:
        file["population"] = [1]
    with pytest.raises(InputError, match="not a result that migcore wrote"):
        io.open_result(path)
    with h5py.File(shutil.copy(STORED / "format-1.h5", path), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        io.open_result(path)


def test_a_result_of_format_version_1_opens_whole(tmp_path):
    """Never write this file again: it stands for those that users have kept. It is of a synthetic study."""
    from migcore.report import write_report

    path = STORED / "format-1.h5"
    for variant in None, "low":
        ours = io.open_result(path, variant)
        with xr.open_dataset(path, engine="h5netcdf", group=variant and f"variants/{variant}") as theirs:
            xr.testing.assert_equal(ours, theirs)
    result = io.open_result(path)
    assert (result.format_version, result.settings["draws"], result.attrs["variants"]) == (1, 5, ["low"])
    assert result.population.sizes == {"year": 3, "sex": 2, "age": 10, "zone": 4}
    for what in ("population", "components", "quantiles"):
        io.export(path, tmp_path / "table.csv", what=what)
        assert "Synthetic 4" in (tmp_path / "table.csv").read_text("utf-8")
    write_report(path, tmp_path / "report.html")
    assert "Uncertainty" in (tmp_path / "report.html").read_text("utf-8")
