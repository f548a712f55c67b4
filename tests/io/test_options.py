"""Options are obeyed or refused, advice can be pasted, and formats are read as their libraries read them."""

import json
import logging
import tomllib

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InputError, MigcoreWarning, io
from migcore.study import run, write_synthetic
from tests.io.advice import pasted
from tests.io.test_squares import cells_of, workbook

BY_MEASURE = "zone,sex,Measure,value\na,F,Residents,10\na,M,Residents,12\na,F,Visitors,1\na,M,Visitors,2\n"
FLOWS = "origin,destination,flow\na,b,1\nb,a,2\n"


@pytest.mark.parametrize(
    ("content", "total"),
    [
        (BY_MEASURE, 22),
        ("zone,born,value\na,here,7\na,abroad,3\na,Total,10\n", 10),
        ("zone,Census,value\na,2011,7\na,2021,9\n", 16),
        ("zone;value\na;1.234\nb;12\n", 1246),
        ("zone,sex,value\na,1,7\na,2,9\n", 16),
        ("zone,value\na,7\n,9\n", 16),
        ("zone,age,value\na,0-19,7\na,0-17,5\na,20+,9\n", 16),
        ("zone,0-19,0-17,20+\na,7,5,9\n", 16),
        ("Population (thousands)\nzone,value\na,7\n", 7000),
        ("zone,value\na,16\n\nzone,value\na,9\n", 16),
    ],
)
def test_a_refusal_ends_with_an_option_that_works(read, content, total):
    with pytest.raises(InputError) as refused:
        read(content, io.read_population)
    assert read(content, io.read_population, **pasted(refused.value)).sum() == total


@pytest.mark.parametrize(
    ("content", "option", "total"),
    [
        ("zone,value\na,7\na,9\n", {"add_up": True}, 16),
        ("zone,count,value\na,7,9\n", {"columns": {"population": "count"}}, 7),
        ("zone,value\na,7\n\nzone,value\na,9\n", {"lines": (1, 2)}, 7),
        (",Males,,Females,\nzone,Urban,Rural,Urban,Rural\na,1,2,4,8\n", {"drop": ["Rural"]}, 5),
    ],
)
def test_where_the_file_cannot_show_what_is_meant_the_option_is_named_but_not_offered(read, content, option, total):
    with pytest.raises(InputError, match=f"option {next(iter(option))}") as refused:
        read(content, io.read_population)
    assert pasted(refused.value) is None
    assert read(content, io.read_population, **option).sum() == total


def test_a_studys_advice_is_for_its_scenario(tmp_path):
    study = write_synthetic(tmp_path / "study", zones=3, age_width=10)
    rows = pd.read_csv(study / "births.csv")
    parts = [rows.assign(Mother="Total"), rows.assign(Mother="married", births=rows.births / 2)]
    pd.concat(parts).to_csv(study / "births.csv", index=False)
    with pytest.raises(InputError, match=r"under \[tables.births\] in scenario.toml, ") as refused:
        run(study, years=10, out=tmp_path / "out.h5")
    option = tomllib.loads(str(refused.value).partition("scenario.toml, ")[2])
    assert run(study, years=10, out=tmp_path / "out.h5", scenario={"tables": {"births": option}}).path.exists()


def test_the_row_filter(read):
    def total(content=BY_MEASURE, **where):
        return read(content, io.read_population, where=where).sum()

    assert total(measure="visitors") == 3
    assert total(Measure="!Visitors", sex="women") == 10
    assert total("zone,2019,2020,2021\na,1,2,4\n", year=[2019, 2021]) == 5
    assert total("level,zone,value\n040,a,1\n050,b,2\n", level=50) == 2
    for where, message in ({"Measur": "x"}, "no column 'Measur'"), ({"Measure": "Tourists"}, "no Measure 'Tourists'"):
        with pytest.raises(InputError, match=message):
            total(**where)


def test_a_joined_code_gets_back_the_zeros_that_a_workbook_dropped(read):
    book = workbook(data=cells_of("State,County,value\n1,1,5\n10,101,7\n"))
    for code, zones in (["State", "County"], ["01001", "10101"]), ("State:3+County:4", ["0010001", "0100101"]):
        assert list(read(book, io.read_population, columns={"zone": code}).zone) == zones
    joined = {"origin": "s1+c1", "destination": "s2+c2"}
    assert read("s1,c1,s2,c2,n\n01,001,02,003,5\n", columns=joined).loc["01001", "02003"] == 5


@pytest.mark.parametrize(
    "content",
    [
        "zone,Population (thousands)\na,1.5\nb,20",
        "zone,population\n,('000)\na,1.5\nb,20",
        "Population, in thousands\nzone,value\na,1.5\nb,20",
        "zone,UNIT_MULT,OBS_VALUE\na,3,1.5\nb,0,20000",
        "zone,unit,value\na,THS_PER,1.5\nb,THS_PER,20",
    ],
)
def test_units_in_thousands(read, content):
    assert_array_equal(read(content, io.read_population), [1500, 20_000])


@pytest.mark.parametrize("title", ["Rounded to the nearest thousand", "Incomes in thousands of dollars"])
def test_other_thousands_are_no_unit(read, title):
    assert read(f"{title}\nzone,value\na,2000", io.read_population) == 2000


def test_footnotes_and_flags(read):
    content = (
        "zone,value\nAsh¹,5 p\nBirch [note 2],6*\nCedar3,7 (e)\nDistrict 4,8\nElm,9\nFir,1\nOak,2\n\n3 Revised in May\n"
    )
    people = read(content, io.read_population)
    assert people.to_series()[:4].to_dict() == {"Ash": 5, "Birch": 6, "Cedar": 7, "District 4": 8}


def test_merged_cells_of_a_workbook(read):
    text = "Table 1\n,,2020,,2021,\nRegion,Age,Men,Women,Men,Women\n"
    text += "Ash,0-4,1,2,3,4\n,5+,5,6,7,8\nElm,0-4,9,10,11,12\n,5+,13,14,15,16"
    people = read(workbook(data=cells_of(text)), io.read_population)
    assert (people.sum(), people.loc[2021, "F", 5, "Ash"]) == (136, 8)


def test_an_option_that_cannot_be_obeyed(read, tmp_path):
    io.write_flows(read(FLOWS), tmp_path / "flows.h5")
    for options in {"lines": (1, 2)}, {"origins": "columns"}, {"columns": {"origin": "from"}}, {"where": {"sex": "F"}}:
        with pytest.raises(InputError, match=r"option|cannot be filtered"):
            io.read_flows(tmp_path / "flows.h5", **options)
    with pytest.raises(InputError, match="its headings say which is the origin"):
        read(FLOWS, origins="columns")
    for options in {"drop": ["Notes"]}, {"rename": {"A": "c"}}:
        with pytest.warns(MigcoreWarning, match=f"for the option {next(iter(options))}"):
            read(FLOWS, **options)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_netcdf_is_read_as_xarray_reads_it(tmp_path, engine):
    labels = {"time": pd.to_datetime(["2020-07-01", "2021-07-01"]), "zone": np.array([b"ab", b"c"])}
    people = xr.DataArray([[100.5, np.nan], [110, 250]], labels, name="population")
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100, "_FillValue": -99}
    people.to_netcdf(tmp_path / "people.nc", engine=engine, encoding={"population": packing})
    with pytest.warns(MigcoreWarning, match="no population for year 2020, zone c"):
        ours = io.read_population(tmp_path / "people.nc")
    assert (list(ours.year), list(ours.zone)) == ([2020, 2021], ["ab", "c"])
    assert_allclose(ours, xr.load_dataarray(tmp_path / "people.nc", engine=engine))
    assert io.read_population(tmp_path / "people.nc", where={"year": 2021}).sum() == 360


def test_omx_lookups_for_one_axis_each(tmp_path):
    with h5py.File(tmp_path / "flows.omx", "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file["data/flows"] = [[0, 1, 2], [3, 4, 0]]
        for axis, (name, codes) in enumerate({"rows": [10, 20], "columns": [10, 30, 20]}.items()):
            file[f"lookup/{name}"] = codes
            file[f"lookup/{name}"].attrs["DIM"] = axis
    flows = io.read_flows(tmp_path / "flows.omx")
    assert (flows.loc["10", "20"], flows.loc["20", "30"], flows.loc["30"].sum()) == (2, 4, 0)


def test_parquet_goes_out_and_comes_back(read, tmp_path):
    flows = read("origin,destination,sex,flow\n01,NA,F,1.5\nNA,01,M,2\n01,NA,M,x\n")
    io.write_flows(flows, tmp_path / "flows.parquet")
    assert pd.read_parquet(tmp_path / "flows.parquet").origin[0] == "01"
    with pytest.warns(MigcoreWarning, match="are not numbers"):
        xr.testing.assert_equal(io.read_flows(tmp_path / "flows.parquet"), flows)


def test_pc_axis(read):
    handlers = list(logging.root.handlers)
    content = """CHARSET="ANSI";\nUNITS="thousands";\nSTUB="region";\nHEADING="year";
        VALUES("region")="Ash","Elm";\nVALUES("year")="2020","2021";\nDATA=\n1.5 "-"\n2 3;"""
    assert_array_equal(read(content, io.read_population), [[1500, 2000], [0, 3000]])
    assert logging.root.handlers == handlers
    with pytest.raises(InputError, match="3 figures, for 4 cells"):
        read(content.replace(" 3;", ";"), io.read_population)


def test_json_stat_with_sparse_values(read):
    dimensions = {
        "Kom": {"label": "Kunta", "category": {"index": {"091": 0, "092": 1}, "label": {"091": "Ash", "092": "Elm"}}},
        "Tid": {"label": "Tid", "category": {"index": ["2020", "2021"]}},
    }
    dataset = {"version": "2.0", "class": "dataset", "id": ["Kom", "Tid"], "size": [2, 2], "dimension": dimensions}
    dataset |= {"role": {"geo": ["Kom"], "time": ["Tid"]}, "value": {"0": 5, "1": 6, "3": 8}}
    with pytest.warns(MigcoreWarning, match="not numbers"):
        births = read(json.dumps(dataset), io.read_births)
    assert births.to_series().dropna().to_dict() == {(2020, "091"): 5, (2021, "091"): 6, (2021, "092"): 8}
