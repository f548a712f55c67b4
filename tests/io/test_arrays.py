"""HDF5 and OMX, conversion between formats, and the limits on size."""

import gzip
import itertools
import zipfile

import h5py
import numpy as np
import openmatrix
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from migcore import InputError, MigcoreWarning, io
from migcore.io import _limits
from tests.io.test_squares import workbook

SUFFIXES = ".csv", ".csv.gz", ".h5", ".omx"
MATRIX = np.arange(9.0).reshape(3, 3)


@pytest.fixture
def flows(rng):
    zones = ["01", "NA", "=Môn", "idle"]
    values = np.pad(rng.integers(0, 3, (2, 3, 3, 3)) * rng.random((2, 3, 3, 3)), [(0, 0), (0, 0), (0, 1), (0, 1)])
    values[0, 0, 0, 1] = np.nan
    coords = {"sex": ["F", "M"], "age": [0, 5, 10], "origin": zones, "destination": zones}
    return xr.DataArray(values, coords).assign_coords(year=2020)


@pytest.mark.filterwarnings("ignore:.*so unknown")
@pytest.mark.parametrize(("first", "second"), list(itertools.product(SUFFIXES, repeat=2)))
def test_every_conversion_keeps_every_cell(flows, tmp_path, first, second):
    io.write_flows(flows, tmp_path / f"a{first}")
    io.convert(tmp_path / f"a{first}", tmp_path / f"b{second}")
    back = io.read_flows(tmp_path / f"b{second}")
    xr.testing.assert_equal(back.sel(origin=flows.origin, destination=flows.destination), flows)


def test_xarray_opens_what_is_converted(flows, tmp_path):
    io.write_flows(flows, tmp_path / "a.h5")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.h5", engine="h5netcdf").flows.squeeze(), flows)


@pytest.mark.parametrize("zones", [["30", "10", "20"], ["03", "x", "Môn"]])
def test_openmatrix_reads_ours(tmp_path, zones):
    io.write_flows(xr.DataArray(MATRIX, {"origin": zones, "destination": zones}), tmp_path / "a.omx")
    with openmatrix.open_file(tmp_path / "a.omx") as file:
        assert (file.version(), tuple(file.shape()), file.list_matrices()) == (b"0.2", (3, 3), ["flow"])
        assert_array_equal(file["flow"], MATRIX)
        assert [code.decode() if isinstance(code, bytes) else str(code) for code in file.mapping("zone")] == zones


def test_we_read_openmatrixs_and_keep_its_lookup(tmp_path):
    with openmatrix.open_file(tmp_path / "a.omx", "w") as file:
        file["car"], file["bus"] = MATRIX, 2 * MATRIX
        file.create_mapping("taz", [30, 10, 20])
    assert io.read_flows(tmp_path / "a.omx").loc["bus", "30", "20"] == 4
    assert io.read_flows(tmp_path / "a.omx", sheet="car", origins="columns").loc["30", "20"] == 6


def test_omx_without_chunks_and_with_several_lookups(tmp_path):
    with h5py.File(tmp_path / "a.omx", "w") as file:
        file["data/m"], file["lookup/a"], file["lookup/b"], file["lookup/region"] = (
            MATRIX,
            [3, 1, 2],
            [7, 8, 9],
            [1, 1, 2],
        )
    with pytest.raises(InputError, match="lookups a, b, region"):
        io.read_flows(tmp_path / "a.omx")
    assert io.read_flows(tmp_path / "a.omx", columns={"origin": "b"}).loc["8", "7"] == 3


def test_hdf5_goes_by_the_names_and_labels_of_its_axes(flows, tmp_path):
    turned = flows.isel(origin=[2, 0, 1, 3]).transpose("destination", "age", "origin", "sex").drop_vars("year")
    turned.rename("moves").to_netcdf(tmp_path / "a.h5", engine="h5netcdf")
    xr.testing.assert_equal(
        io.read_flows(tmp_path / "a.h5").reindex_like(flows),
        flows.drop_vars("year"),
    )
    with h5py.File(tmp_path / "b.h5", "w") as file:
        file["m"], file["bad"] = MATRIX, -MATRIX
    with pytest.warns(MigcoreWarning, match="origins are taken as rows"):
        assert_array_equal(io.read_flows(tmp_path / "b.h5", sheet="m"), MATRIX)
    with pytest.raises(InputError, match="flow is -1 at origin 1, destination 2"):
        io.read_flows(tmp_path / "b.h5", sheet="bad")
    with pytest.raises(InputError, match="arrays bad, m"):
        io.read_flows(tmp_path / "b.h5")


@pytest.mark.parametrize(
    ("target", "message"), [("a.csv", "being read"), ("b.xlsx", "which format"), ("population.omx", "OMX holds")]
)
def test_a_bad_target_is_refused_and_nothing_is_written(tmp_path, target, message):
    (tmp_path / "a.csv").write_text("zone,population\na,1")
    with pytest.raises(InputError, match=message):
        io.convert(tmp_path / "a.csv", tmp_path / target)
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_too_many_zones_or_cells_are_refused(read):
    with pytest.raises(InputError, match="zones, and the limit is 30,000"):
        read("origin,destination,flow\n" + "".join(f"{k},a,1\n" for k in range(30_001)))
    with pytest.raises(InputError, match="cells, and the limit is"):
        read("origin,destination,age,flow\n" + "".join(f"{k},a,{k % 100},1\n" for k in range(20_000)))
    with pytest.raises(InputError, match="half of this machine's memory"):
        _limits.check_memory("a", (100_000, 100_000))


def test_small_files_that_would_unpack_to_huge_ones_are_refused(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="cells in the span of a sheet"):
        read(workbook(data={(1, 1): "a", (1_000_000, 16_000): "b"}))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("flows", (10**6, 10**6), float, chunks=(9, 9))
    with pytest.raises(InputError, match="zones, and the limit"):
        io.read_flows(tmp_path / "a.h5")
    monkeypatch.setattr(_limits, "PACKING_FROM", 100_000)
    with pytest.raises(InputError, match="over 200 times"):
        read(gzip.compress(b"\n" * 10**6))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 10**6)
    with pytest.raises(InputError, match="over 200 times"):
        io.read_flows(tmp_path / "a.xlsx")
