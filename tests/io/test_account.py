"""Every number is accounted for, what a format declares is heard, and advice that is pasted ends at the truth."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from migcore import InputError, MigcoreWarning
from migcore.io import read_deaths, read_flows, read_population
from migcore.report._boundaries import read_outlines
from tests.io.advice import pasted

CASES = Path(__file__).parent / "cases"


def by_advice(reader, path, **options):
    """The table that pasting each option in turn leads to, or None if a refusal offers nothing."""
    for _ in range(10):
        try:
            return reader(path, **options)
        except InputError as refused:
            if not (option := pasted(refused)):
                return None
            options |= option
    raise AssertionError("The advice goes round in circles.")


@pytest.mark.parametrize(
    ("name", "reader", "total", "zones"),
    [
        ("js_unit_multiplier.json", read_population, 72_000, ["01", "02"]),
        ("px_units_1.px", read_population, 72_000, ["North", "South"]),
        ("px_contvariable_units.px", read_population, 70_000, ["North", "South"]),
        ("sdmx1_both.csv", read_population, 35_000, ["N", "S"]),
        ("sdmx2_name.csv", read_population, 35_000, ["N", "S"]),
        ("px_codepage_1257.px", read_population, 70, ["Rīga", "Cēsis"]),
        ("same_name.px", read_population, 80, ["0101", "0907", "1102"]),
        ("st_same_label.dta", read_population, 69, ["1515", "1818", "301"]),
        ("px_title_first.px", read_population, 70, ["North", "South"]),
        ("note_in_parts.px", read_population, 73, ["Vale", "Coast"]),
        ("two_languages.px", read_population, 73, ["Vale", "Coast"]),
        ("js_flows_one_geo.json", read_flows, 12, ["01", "02"]),
        ("nc4_auxcoord.nc", read_flows, 12, ["205", "101"]),
        ("xl_theme.xls", read_population, 23, ["Z0x", "Z1x"]),
        ("sex_in_long_heading.csv", read_population, 290, ["Koski", "Niemi"]),
        ("year_twice_in_heading.csv", read_flows, 94, ["Ash", "Elm"]),
        ("first_year.csv", read_population, 160, ["Ash", "Elm"]),
        ("title_as_value.csv", read_population, 55_350, ["01 Ask", "02 Alm"]),
        ("single_and_grouped_ages.csv", read_population, 580, ["Ash"]),
        ("country_or_area.csv", read_population, 1020, ["Ashland"]),
        ("quarters.csv", read_flows, 200, ["Ash", "Elm"]),
        ("code_and_label.csv", read_population, 1969, ["AAA"]),
        ("spaced_columns.txt", read_deaths, 847, ["area"]),
    ],
)
def test_files_that_are_read_at_once_and_in_silence(name, reader, total, zones, capfd):
    table = reader(CASES / name)
    assert (table.sum(), table[table.dims[-1]].values.tolist()) == (total, zones)
    assert capfd.readouterr() == ("", "")


def test_cells_are_where_their_formats_put_them():
    assert read_population(CASES / "px_keys_sparse.px").T.values.tolist() == [[110, 120], [0, 0], [230, 240]]
    assert read_flows(CASES / "omx_dim_rowcol.omx").loc["101", "205"] == 5
    assert read_population(CASES / "pq_range_year.parquet").year.values.tolist() == [2020, 2021, 2022]
    assert read_population(CASES / "levels4.csv").sel(year=2023).sum() == 676_547
    assert read_flows(CASES / "quarters.csv").year == 2020
    for name in "nc4_default_fill.nc", "nc4_valid_range.nc":
        flows = read_flows(CASES / name)
        assert (flows.sum(), flows.isnull().sum()) == (5, 1)


def test_a_total_that_the_rest_do_not_add_up_to_is_quoted_with_their_sum():
    with pytest.warns(MigcoreWarning, match="5,612,609.*6,066,011"):
        read_population(CASES / "some_towns.csv")
    with pytest.warns(MigcoreWarning, match="'Riket'.*1,742,303.*1,183,168"):
        assert read_population(CASES / "px_elim_subset.px").sizes["zone"] == 8


def test_a_grand_total_with_no_subtotals_is_checked(read):
    with pytest.warns(MigcoreWarning, match="grand total is 900, but what is kept adds up to 100"):
        read("zone,Total,Females 0-4,Females 5+,Males 0-4,Males 5+\na,900,10,20,30,40", read_population)


def test_what_is_hidden_or_in_error_is_not_zero():
    with pytest.warns(MigcoreWarning, match="Show Suppressed: False"):
        assert read_deaths(CASES / "hidden_rows.txt").loc[2019, "90003"].isnull()
    with pytest.raises(InputError, match="line 4: population is '#REF!'"):
        read_population(CASES / "xl_error_row.xlsx")


def test_files_that_are_read_by_their_advice():
    with pytest.raises(InputError, match="several dates in 2023"):
        read_population(CASES / "months.csv")
    assert by_advice(read_population, CASES / "months.csv").values.tolist() == [1006, 2506]
    assert by_advice(read_population, CASES / "two_tables.csv").sum("age").values.tolist() == [620, 840]
    assert by_advice(read_population, CASES / "unit_row.csv", columns={"zone": "LGA code"}).sum() == 8855


def test_sex_in_the_headings_of_counts(read):
    people = read("FIPS,YEAR,TOT_POP,TOT_MALE,TOT_FEMALE\n01,2020,30,14,16\n02,2020,9,5,4", read_population)
    assert people.values.tolist() == [[16, 4], [14, 5]]


def made_up_table(rng):
    """People by zone, year, sex and age, in a layout drawn at random; and how many they are."""
    labels = {
        "zone": [f"Place {letter}" for letter in "ABCDE"[: rng.integers(2, 6)]],
        "year": [2019, 2020],
        "sex": [["F", "M"], ["Women", "Men"], ["Naiset", "Miehet"]][rng.integers(3)],
        "age": [["0-4", "5-9", "10+"], ["Under 5", "5 to 9", "10 and over"], ["infants", "5-9", "10+"]][
            rng.integers(3)
        ],
        "Status": ["single", "married"],
    }
    keys = ["zone", *(key for key in list(labels)[1:] if rng.random() < 0.6)]
    rows = pd.MultiIndex.from_product([labels[key] for key in keys], names=keys).to_frame(index=False)
    rows["count"] = rng.integers(100, 9000, len(rows))
    truth = rows["count"].sum()
    for key in keys:
        if key != "year" and rng.random() < 0.5:
            others = [other for other in keys if other != key]
            sums = rows.groupby(others, as_index=False)["count"].sum() if others else rows[["count"]].sum().to_frame().T
            rows = pd.concat([rows, sums.assign(**{key: "Total"})])
    across = [key for key in keys[1:] if rng.random() < 0.3]
    if across:
        rows = rows.pivot(index=[key for key in keys if key not in across], columns=across, values="count")
        rows.columns = [" ".join(map(str, np.atleast_1d(each))) for each in rows.columns]
        rows = rows.reset_index()
    else:
        rows = rows.rename(columns={"count": rng.choice(["value", "Residents", "Folk", "population"])})
    if rng.random() < 0.3:
        rows.insert(0, "State code", 4)
    if rng.random() < 0.3:
        rows = rows.rename(columns={"zone": rng.choice(["Area name", "Ward of town"])})
    title = "People by place\n\n" * int(rng.random() < 0.3)
    return title + rows.to_csv(index=False, sep=rng.choice([",", ";", "\t"])), truth


def test_advice_ends_at_the_true_total_or_offers_nothing(tmp_path):
    answered = 0
    for seed in range(300):
        content, truth = made_up_table(np.random.default_rng(seed))
        (tmp_path / "table.csv").write_text(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MigcoreWarning)
            table = by_advice(read_population, tmp_path / "table.csv")
        assert table is None or table.sum() == truth, f"{seed}\n{content[:600]}"
        answered += table is not None
    assert answered > 100


def left_edges(outlines):
    return [int(path[1:].split()[0]) for path in outlines.paths]


def test_a_maps_key_is_the_codes_and_not_the_row_numbers():
    outlines = read_outlines(CASES / "row_numbers.geojson", ["01", "02", "03"], [])
    assert (outlines.key, np.argsort(left_edges(outlines)).tolist()) == ("REG_CODE", [2, 0, 1])


def test_a_tie_of_keys_warns_and_an_option_settles_it(tmp_path):
    (tmp_path / "map.json").write_text((CASES / "row_numbers.geojson").read_text().replace('"0', '"'))
    with pytest.warns(MigcoreWarning, match="'REG_CODE' is used, but 'OBJECTID' fits"):
        read_outlines(tmp_path / "map.json", ["1", "2", "3"], [])
    outlines = read_outlines(tmp_path / "map.json", ["1", "2", "3"], [], key="OBJECTID")
    assert np.argsort(left_edges(outlines)).tolist() == [0, 1, 2]
    with pytest.raises(InputError, match="No property 'NAME'"):
        read_outlines(tmp_path / "map.json", ["1", "2", "3"], [], key="NAME")


def test_one_layer_is_drawn():
    path = CASES / "topo_two_layers.json"
    assert [each.count("M") for each in read_outlines(path, ["1", "2"], []).paths] == [1, 1]
    assert [each.count("M") for each in read_outlines(path, ["1", "2"], [], layer="regions").paths] == [1, 0]
    with pytest.raises(InputError, match="Its layers are districts, regions"):
        read_outlines(path, ["1", "2"], [], layer="towns")


@pytest.mark.parametrize(
    ("name", "zones"), [("float_codes.geojson", ["01001", "01003"]), ("null_member.topojson", ["A", "B"])]
)
def test_odd_maps_are_drawn(name, zones):
    assert all(read_outlines(CASES / name, zones, []).paths)


@pytest.mark.parametrize("path", sorted([*CASES.glob("*.px"), *CASES.glob("js_*.json")]), ids=lambda path: path.name)
def test_a_damaged_file_is_read_or_refused_in_our_own_words(path, tmp_path, rng):
    whole = path.read_bytes()
    scraps = [b"", b'"', b";", b",", b"=", b"(", b"[", b"]", b"{", b"-1", b"null", b"1e999", b"\xff", b"\n"]
    refusals = []
    for _ in range(60):
        if path.suffix == ".json" and rng.random() < 0.7:
            damaged = json.dumps(with_a_part_changed(json.loads(whole), rng)).encode()
        else:
            at = rng.integers(len(whole))
            damaged = whole[:at] + scraps[rng.integers(len(scraps))] + whole[at + rng.integers(12) :]
        (tmp_path / path.name).write_bytes(damaged)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MigcoreWarning)
            try:
                (read_flows if "flows" in path.name else read_population)(tmp_path / path.name)
            except InputError as refused:
                refusals.append(str(refused))
    assert refusals
    assert not [each for each in refusals if "Error" in each]


def with_a_part_changed(content, rng):
    if not isinstance(content, dict | list) or not content or rng.random() < 0.2:
        return [None, -1, 1e300, "x", [], {}, [[1]], True][rng.integers(8)]
    key = list(content)[rng.integers(len(content))] if isinstance(content, dict) else rng.integers(len(content))
    content[key] = with_a_part_changed(content[key], rng)
    return content
