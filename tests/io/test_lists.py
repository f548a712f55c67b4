"""Long and wide tables, as people save and type them."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from migcore import InputError, MigcoreWarning, io
from migcore._arrays import vocabulary
from migcore.io._formats import _text

PLAIN = "origin,destination,flow\n01,NA,1234.5\nNA,01,7\nMôn,01,12000\n"
EXPECTED = [[0, 1234.5, 0], [7, 0, 0], [12000, 0, 0]]
SEMICOLONS = PLAIN.replace(",", ";")
DEATHS = "zone,sex,age,deaths\n"

FORMS = {
    "plain": PLAIN,
    "gzip": gzip.compress(PLAIN.encode()),
    "marked UTF-8": PLAIN.encode("utf-8-sig"),
    "UTF-16 with tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "unmarked UTF-16": PLAIN.encode("utf-16-be"),
    "separate accents": PLAIN.replace("ô", "o\u0302"),
    "old Mac lines": PLAIN.replace("\n", "\r"),
    "spaces and gaps": PLAIN.replace(",", " , ").replace("\n", "\r\n,,\n \n"),
    "title and footer": f'Moves, by district\n\n{PLAIN}\nSource: census, 2021, table 3, of 9\n"Figures are rounded"\n',
    "groups and units": PLAIN.replace("origin", "Zones,,Counts\norigin").replace(
        "flow\n", "flow\ncode,code,(people)\n"
    ),
    "totals": PLAIN + "Total,,13241.5\n01,All destinations,1234.5\n",
    "synonyms": PLAIN.replace("origin,destination,flow", "FromZone,Dest_ID,Moves (persons)"),
    "any other heading": PLAIN.replace("flow", "Anzahl"),
    "codes beside names": "from name,from code,to,n\nA,01,NA,1234.5\nB,NA,01,7\nC,Môn,01,12000",
    "reversed columns": "\n".join(",".join(line.split(",")[::-1]) for line in PLAIN.splitlines()),
    "thousands commas": PLAIN.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
    "decimal commas": SEMICOLONS.replace("1234.5", "1.234,5").replace("12000", "12.000"),
    "thousands spaces": "sep=;\n" + SEMICOLONS.replace("1234.5", "1\u00a0234,5").replace("12000", "12 000"),
    "a row of units with no keys": PLAIN.replace("flow\n", "flow\n,,per 1 year\n"),
    "exponents": PLAIN.replace("12000", "1.2E+04"),
}


@pytest.mark.parametrize("block", [4_000_000, 23], ids=["whole", "in blocks"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_one_list_reads_alike(read, monkeypatch, form, block):
    monkeypatch.setattr(_text, "_BLOCK_BYTES", block)
    flows = read(FORMS[form])
    assert flows.dims == ("origin", "destination")
    assert flows.origin.values.tolist() == flows.destination.values.tolist() == ["01", "NA", "Môn"]
    assert_array_equal(flows, EXPECTED)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Ynys Môn", "cp1252"), ("Нижегородская область " * 11 + "Я", "cp1251")]
)
def test_a_code_page_is_guessed_aloud_or_given(read, name, encoding):
    content = PLAIN.replace("Môn", name).encode(encoding)
    with pytest.warns(MigcoreWarning, match=f"taken as {encoding}, so that line 4 has '{name[:8]}"):
        assert read(content).origin[2] == name
    assert read(content, encoding=encoding).origin[2] == name


@pytest.mark.parametrize(
    ("first", "spellings"),
    [
        (0, ["0", "0-4", "0\u20134", "under 1", "<1", "Y_LT5", "Under 1 year", "age_0", "00-04"]),
        (5, ["5.0", "5 to 9", "Aged 5-9 years", "Y5-9", "5_9", "X5"]),
        (85, ["85+", "85 and over", "85 plus", "Y_GE85", "85 years or older"]),
        (None, ["05-Sep", "9-5", "0.5", "old", "999", "-5"]),
    ],
)
def test_spellings_of_age(first, spellings):
    assert {text: vocabulary.first_age(text) for text in spellings} == dict.fromkeys(spellings, first)


@pytest.mark.parametrize(
    "content",
    [
        "Area code,Gender,Age "
        "group,Value\na,Females,0-4,1\na,women,5+,2\na,MALE,0\u20134,3\na,m,5+,4\na,Persons,5+,6\na,F,All ages,3",
        "Name,Code,Sex,All ages,0-4,5 and over\nAa,a,F,3,1,2\nAa,a,M,7,3,4\n",
        "zone,Total,Females,Females 0-4,Females 5+,M0_4,M5\na,10,3,1,2,3,4",
        "zone,age,Males,Females\na,0,3,1\na,5,4,2",
    ],
)
def test_long_and_wide_populations_read_alike(read, content):
    people = read(content, io.read_population)
    assert people.to_series().to_dict() == {("F", 0, "a"): 1, ("F", 5, "a"): 2, ("M", 0, "a"): 3, ("M", 5, "a"): 4}


def test_years_and_destinations_can_be_across_the_top(read):
    assert read("zone,2017-18,mid-2019\na,1,2", io.read_births).to_series().to_dict() == {
        (2018, "a"): 1,
        (2019, "a"): 2,
    }
    flows = read("Region migrated from,0 To a,0 To B,1 To a,1 To B\nFrom a,0,1,0,2\nFrom b,3,0,4,0")
    assert_array_equal(flows.transpose("age", "origin", "destination"), [[[0, 1], [3, 0]], [[0, 2], [4, 0]]])


def test_suppressed_cells_are_unknown_and_other_marks_are_said_to_be(read):
    assert np.isnan(read(PLAIN.replace(",7", ",..C")).loc["NA", "01"])
    with pytest.warns(MigcoreWarning, match="first on line 3, are dashes"):
        assert np.isnan(read(PLAIN.replace(",7", ",-")).loc["NA", "01"])
    assert read(PLAIN.replace(",7", ",-"), marks={"-": 0}).loc["NA", "01"] == 0


def test_a_missing_population_is_named_and_a_cost_goes_both_ways(read):
    with pytest.warns(MigcoreWarning, match="no population for age 5, zone b"):
        read("zone,age,pop\na,0,1\na,5,1\nb,0,1", io.read_population)
    assert_array_equal(read("from,to,km\na,b,3", io.read_costs), [[0, 3], [3, 0]])


def test_options_settle_what_the_file_cannot(read):
    content = "u;v;count;moves\n;b;1.200;0\na;b;2;0\na;b;3;0\nother table;x\n"
    options = {"columns": {"origin": "v", "destination": "u", "flow": "count"}, "decimal": ",", "lines": (1, 4)}
    flows = read(content, rename={"": "unknown"}, add_up=True, year=2020, **options)
    assert flows.sel(origin="b").to_series().to_dict() == {"b": 0, "unknown": 1200, "a": 5}
    assert flows.year == 2020


def test_whole_numbers_beside_them_show_that_points_mark_thousands(read):
    assert read("zone;pop\na;1.234\nb;15.000\n*c;12", io.read_population).values.tolist() == [1234, 15000, 12]


def test_a_zone_without_coordinates_is_not_a_footer(read):
    zones = read("code,name,latitude,longitude\n1,Aa,50,3\n2,,,\nBron: CBS", io.read_zones)
    assert zones.zone.values.tolist() == ["1", "2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (DEATHS, "no rows below its header"),
        ("place,age,weight,height\na,0,1,2", "lacks the column deaths. Line 1 has 'place'.*option columns"),
        ("zone,age,age,deaths\na,0,5,1\n", "two columns called 'age'"),
        ("zone,count,value\na,0,1\n", "'count' and 'value' could each be deaths"),
        (DEATHS + "a,F,0,1,234\n", "line 2: there are more cells than headings"),
        ("zone;deaths\na;12\nb;1.234", "line 3: '1.234' could be 1234 or 1.234.*option decimal"),
        ("zone;deaths\na;1,5\nb;2.25", "line 3: deaths is '2.25'"),
        (DEATHS + "a,F,0,1\n\nb,F,0,-3\n", "line 4: deaths is -3. It cannot be below 0"),
        (DEATHS + "a,F,0,inf\n", "cannot be above"),
        (DEATHS + "a,F,0,#DIV/0!\nb,F,0,1", "line 2: deaths is '#DIV/0!'"),
        (DEATHS + "a,F,0,12\u00b9\n", "It must be a number"),
        (DEATHS + "a,F,0,1\nb,F,0,about 3", "line 3: deaths is 'about 3'"),
        (DEATHS + "a,F,0,1\na,F", "line 3: age is blank"),
        (DEATHS + "a,F,0,12\x0034\n", "line 2: there is a NUL"),
        (DEATHS + 'a,F,0,1\n"b,F,0,1\n', "line 3: a quotation mark"),
        (DEATHS + "a,F,05-Sep,1\n", "made a date of it"),
        (DEATHS + "a,1,0,1\n", "sex is '1'.*option rename"),
        (DEATHS + ",F,0,1\n", "zone is blank"),
        (DEATHS + "a,F,0,1\nb,F,0,1\na,f,0-4,2\n", "lines 2 and 4: both are for zone a, sex F, age 0"),
        (DEATHS + "a,F,0-9,1\na,F,5-9,2\n", "line 3: the ages '0-9' and '5-9' overlap"),
        ("zone,0-4,5-Sep,10-14\na,1,2,3", "the heading '5-Sep' is not understood"),
        (DEATHS + "a,F,0,1\n\n" + DEATHS + "a,F,0,2", "line 4: the header comes again.*lines. The first is 1-2"),
        ((DEATHS + "Môn,F,0,1\n").encode() + "Zoë,F,0,1".encode("cp1252"), "line 3: this is not UTF-8, though"),
        ((DEATHS + "Тверь,F,0,1").encode("cp1251"), "code page cannot be told"),
        ((DEATHS + "Môn Môn ").encode() + "Zoë,F,0,1".encode("cp1252"), "line 2: this is not UTF-8, though"),
        (gzip.compress(DEATHS.encode() * 50, mtime=0)[:-12], "cannot be read"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read(content, io.read_deaths)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shet": 1}, "shet is not an option"),
        ({"sheet": "a"}, "has no sheets"),
        ({"encoding": "klingon"}, "not a known one"),
        ({"lines": (5, 2)}, "The last of lines is 2"),
        ({"columns": {"flow": "x"}}, "this table's columns are zone, deaths"),
        ({"marks": {"-": "0"}}, "must map text to numbers"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(DEATHS + "a,F,0,1", io.read_deaths, **options)
