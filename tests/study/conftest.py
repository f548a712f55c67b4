import shutil

import pandas as pd
import pytest
import xarray as xr

from migcore.errors import collect_warnings
from migcore.io import export, open_result
from migcore.study import run, write_synthetic
from tests.studies import small_study, write


@pytest.fixture
def tables():
    return small_study()


@pytest.fixture
def result_of(tmp_path):
    """Run some tables, or a folder of them, and load the result file.

    The small study's rates are chosen to be easy and not to be plausible, so any warnings are left in the file.
    """

    def call(study, years=5, **options):
        folder = write(tmp_path / "study", study) if isinstance(study, dict) else study
        with collect_warnings():
            return xr.load_dataset(run(folder, years=years, out=tmp_path / "out.h5", **options).path, engine="h5netcdf")

    return call


@pytest.fixture(scope="session")
def made_up_once(tmp_path_factory):
    return write_synthetic(tmp_path_factory.mktemp("made-up"), zones=5, age_width=5, history=11, seed=3)


@pytest.fixture
def made_up(made_up_once, tmp_path):
    """Five zones in five-year groups to 90, from 2020. A test may change it."""
    return shutil.copytree(made_up_once, tmp_path / "made-up")


@pytest.fixture
def project_to(tmp_path):
    """Run or forecast a folder, and load the result. Warnings are errors."""

    def call(study, to, scenario=None, command=run, **options):
        return open_result(command(study, to=to, out=tmp_path / "out.h5", scenario=scenario, **options).path)

    return call


@pytest.fixture
def exported(tmp_path):
    """A table of the latest result."""

    def call(what="population", **options):
        export(tmp_path / "out.h5", tmp_path / "out.csv", what=what, **options)
        return pd.read_csv(tmp_path / "out.csv", dtype={"zone": str, "age": str})

    return call
