import pytest
import xarray as xr

from migcore.study import run
from tests.studies import small_study, write


@pytest.fixture
def tables():
    return small_study()


@pytest.fixture
def result_of(tmp_path):
    """Run some tables, or a folder of them, and load the result file."""

    def call(study, years=5, **options):
        folder = write(tmp_path / "study", study) if isinstance(study, dict) else study
        return xr.load_dataset(run(folder, years=years, out=tmp_path / "out.h5", **options).path, engine="h5netcdf")

    return call
