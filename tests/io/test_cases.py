"""The smallest file of each kind that agencies publish. All are made up."""

import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from migcore import InputError, MigcoreWarning
from migcore.cli import main
from migcore.io import read_births, read_flows, read_population
from migcore.study import run
from tests.io.advice import pasted

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def command(monkeypatch, capsys):
    def call(line):
        monkeypatch.setattr(sys, "argv", ["migcore", *shlex.split(line)])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        return ended.value.code, (printed.out + printed.err).strip()

    return call


@pytest.mark.parametrize(
    ("name", "reader", "total", "cell", "value"),
    [
        ("nested_totals.csv", read_population, 210, (2, "D04"), 43),
        ("thousands.csv", read_population, 1_520_750, (0, "ASH"), 620_500),
        ("packed.nc", read_flows, 325.5, None, None),
        ("marked_missing.omx", read_flows, 325.5, None, None),
        ("unused_column_separates_rows.csv", read_population, 630, (2021, "Ash"), 110),
        ("sdmx.csv", read_population, 270, ("F", 5, "XA2"), 24),
        ("unknown_age.csv", read_population, 60, (2, "Ashland"), 30),
        ("estimate_and_moe.csv", read_flows, 2532, ("Birch", "Ash"), 12),
        ("suffixed_sides.csv", read_flows, 132, ("Ash", "Birch"), 12),
        ("two_header_rows.csv", read_population, 270, ("F", 0, "Ashland"), 11),
        ("years_side_by_side.csv", read_flows, 220, (2021, 5, "Ash", "Birch"), 24),
        ("year_in_heading.csv", read_population, 630, (2021, "D02"), 220),
        ("year_in_heading.csv", read_births, 8, ("D02",), 5),
        ("whole_line_quoted.csv", read_flows, 33, ("Birch", "Ash"), 21),
        ("one_odd_sheet.xlsx", read_population, 70, (2, "D02"), 23),
        ("flows.parquet", read_flows, 33, ("Birch", "Ash"), 21),
        ("flows.dta", read_flows, 33, ("Birch", "Ash"), 21),
    ],
)
def test_files_that_need_no_option(name, reader, total, cell, value):
    table = reader(CASES / name)
    assert table.sum() == pytest.approx(total)
    assert table.loc[cell] == value if cell else table.isnull().sum() == 1


def test_what_was_changed_is_noted():
    assert "3 zone(s) are sums of others" in read_population(CASES / "nested_totals.csv").notes
    assert "multiplied by 1,000" in read_population(CASES / "thousands.csv").notes


def test_packed_keys():
    with pytest.warns(MigcoreWarning, match="unknown|NaN"):
        people = read_population(CASES / "packed_keys.tsv").sel(year=2022)
    assert_array_equal(people, [[11, np.nan], [13, np.nan], [9, np.nan]])


def test_a_study_with_a_total_among_its_zones(tmp_path):
    people = run(CASES / "nested_totals_study", years=5, out=tmp_path / "out.h5").totals.population[0]
    assert (people.size, people.sum()) == (3, 108_000)


def test_titles_that_disagree_are_both_quoted():
    with pytest.raises(InputError, match=r"'ASHLAND OUTFLOW'.*Migration Inflow"):
        read_flows(CASES / "titles_disagree.xlsx")


def test_a_hidden_sheet_is_read_only_by_name():
    assert read_flows(CASES / "hidden_sheet.xlsx").values.tolist() == [[0, 10], [20, 0]]
    assert read_flows(CASES / "hidden_sheet.xlsx", sheet="old draft").sum() == 1998


@pytest.mark.parametrize(
    ("name", "reader", "expected"),
    [
        ("titles_disagree.xlsx", read_flows, {("22001", "48001"): 25, ("22001", "48003"): 45}),
        ("two_part_code.csv", read_population, {"70001": 100, "70003": 200, "71001": 400}),
    ],
)
def test_a_refusal_ends_with_an_option_that_gives_the_right_answer(name, reader, expected, command):
    with pytest.raises(InputError) as refused:
        reader(CASES / name)
    assert "add_up" not in str(refused.value)
    figures = reader(CASES / name, **pasted(refused.value)).to_series()
    assert figures[figures > 0].to_dict() == expected

    status, said = command(f"check {CASES / name}")
    assert status == 2
    status, said = command(f"check {CASES / name} {said[said.index(': --') + 2 :]}")
    assert status == 0
    assert said.split("Total\n")[1].splitlines()[0].endswith(f": {sum(expected.values())}")


def test_coded_ages_need_a_key():
    with pytest.raises(InputError, match="0 is the sum of the rest, so they are codes"):
        read_population(CASES / "coded_ages.csv")
    key = {"age:0": "Total", "age:1": "0-4", "age:2": "5-9", "age:3": "10+"}
    with pytest.warns(MigcoreWarning, match="Its years are 12, which may be codes"):
        assert read_population(CASES / "coded_ages.csv", rename=key).sum() == 150
    people = read_population(CASES / "coded_ages.csv", rename=key | {"year:12": "2019"})
    assert (people.year, list(people.age), people.sum()) == (2019, [0, 5, 10], 150)


def test_calibrate_can_choose_a_skim(command):
    line = f"calibrate {CASES / 'skim_flows.csv'} --costs {CASES / 'two_skims.omx'}"
    status, said = command(line)
    assert status == 2
    assert said.endswith("Choose one, with the option sheet.")
    for skim in "km", "minutes":  # The costs are read, though three zones are too few for a β.
        assert "usually four zones" in command(f"{line} --read costs.sheet={skim}")[1]


def test_check_shows_how_a_file_was_understood(command):
    status, said = command(f"check {CASES / 'nested_totals.csv'}")
    assert status == 0
    for line in ("read as population", "Header: line 1", "zone: 'Code'", "by age: '0', '1', '2+'", "population: 210"):
        assert line in said
    assert "left out: X00, R01, R02" in said
    assert "zone: 2: R01, R02" in command(f"check {CASES / 'nested_totals.csv'} --level 1")[1]
    assert "zone: 1: D02" in command(f"check {CASES / 'nested_totals.csv'} --where Name=Birch")[1]


def test_check_shows_what_became_of_the_other_numbers(command, tmp_path):
    (tmp_path / "population.csv").write_text("zone,population,MOE\nAsh,120,4\nElm,75,3\nTotal,195,5\n")
    account = command(f"check {tmp_path / 'population.csv'}")[1].partition("The other numbers")[2]
    assert "'Total' of population by zone is 195, and what is kept adds up to it" in account
    assert "'MOE' are not used: they are margins of error" in account
