import json

import h5py
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import migcore
from migcore import ByStep, InputError, project
from tests.systems import chain, cohort_rates

SHAPE = 2, 8, 4
NAMES = "population", "births", "deaths", "internal_in", "internal_out", "immigrants", "emigrants"


@pytest.fixture
def inputs(rng):
    return {"population": rng.uniform(0, 100, SHAPE), "steps": 7} | cohort_rates(rng, *SHAPE, first_fertile=3)


@pytest.mark.parametrize("options", [{}, {"chunks": (1, 3, 2, 4), "compression": "gzip"}])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_dataset_gives_what_its_array_does(inputs, stored, dtype, options):
    migration = inputs.pop("migration").astype(dtype)
    streamed = project(**inputs, migration=stored(migration, **options))
    assert_array_equal(streamed.population, project(**inputs, migration=migration).population)


def test_rates_by_step_stream_too(inputs, stored, rng):
    series = {"migration": chain(rng, 7, *SHAPE), "survival": rng.random((7, *SHAPE))}
    streamed = project(**inputs | {name: ByStep(stored(values)) for name, values in series.items()})
    loaded = project(**inputs | {name: ByStep(values) for name, values in series.items()})
    assert_array_equal(streamed.population, loaded.population)


def test_file_holds_the_result_and_opens_in_xarray(inputs, tmp_path):
    labels = {"sex": ["F", "M"], "age": range(0, 40, 5), "zone": ["01", "NA", "Ynys Môn", "x"]}
    inputs |= {"population": xr.DataArray(inputs["population"], labels), "age_width": 5, "base_year": 2020}
    expected, written = project(**inputs), project(**inputs, out=tmp_path / "result.h5")
    with xr.open_dataset(tmp_path / "result.h5", engine="h5netcdf") as file:
        for name in NAMES:
            xr.testing.assert_equal(file[name], getattr(expected, name))
            xr.testing.assert_equal(getattr(written, name), getattr(expected, name))
        assert file.year.values.tolist() == list(range(2020, 2060, 5))
        assert (file.format_version, file.migcore_version) == (1, migcore.__version__)
        assert json.loads(file.settings)["age_width"] == 5
    assert [path.name for path in tmp_path.iterdir()] == ["result.h5"]


def test_digests_follow_the_values_and_not_their_container(inputs, stored, tmp_path):
    def digests(**change):
        project(**inputs | change, out=tmp_path / "result.h5")
        with h5py.File(tmp_path / "result.h5") as file:
            return json.loads(file.attrs["digests"]).items()

    before = digests()
    assert digests(migration=stored(inputs["migration"])) == before
    for name in inputs.keys() - {"steps"}:
        assert dict(digests(**{name: inputs[name] * (1 - 1e-9)}) - before).keys() == {name}


@pytest.mark.parametrize("failure", [InputError, KeyboardInterrupt])
def test_a_failure_midway_leaves_the_earlier_file_and_nothing_else(inputs, tmp_path, failure):
    def survival(step):
        if step == 5 and failure is KeyboardInterrupt:
            raise failure
        return 2 if step == 5 else 1

    path = tmp_path / "result.h5"
    path.write_text("earlier")
    with pytest.raises(failure):
        project(**inputs | {"survival": ByStep(survival)}, out=path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_does_not_read_back_a_file_that_has_been_replaced(inputs, tmp_path):
    first = project(**inputs, out=tmp_path / "result.h5")
    project(**inputs | {"survival": 0.5}, out=tmp_path / "result.h5")
    with pytest.raises(InputError, match="has changed"):
        _ = first.population


def test_refuses_places_that_it_cannot_or_must_not_write(inputs, stored, tmp_path):
    dataset = stored(inputs["migration"])
    for out, message in (
        (tmp_path, "a folder"),
        (tmp_path / "no" / "x.h5", "No such"),
        (dataset.file.filename, "holds the input"),
    ):
        with pytest.raises(InputError, match=message):
            project(**inputs | {"migration": ByStep([dataset] * 7)}, out=out)


def test_refuses_a_dataset_whose_file_is_closed(inputs, tmp_path):
    with h5py.File(tmp_path / "rates.h5", "w") as file:
        dataset = file.create_dataset("migration", data=inputs["migration"])
    for migration in dataset, ByStep(dataset):
        with pytest.raises(InputError, match="closed HDF5 file"):
            project(**inputs | {"migration": migration})
