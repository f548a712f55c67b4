import sys

import openpyxl
import pandas as pd
import pytest

from migcore.study import backtest, league, write_synthetic

METHODS = """
def steady(past):
    return past.population[-1] * 1.01

def totals(known):
    return known.outflow.iloc[-1], known.inflow.iloc[-1]

def pairs(base, out, into, cost):
    return base
"""


@pytest.fixture(autouse=True)
def studies(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    (tmp_path / "mine.py").write_text(METHODS)
    yield [write_synthetic(tmp_path / name, zones=zones, history=5) for name, zones in (("a", 4), ("b", 5))]
    sys.modules.pop("mine", None)


def test_a_functions_parameters_say_which_table_it_enters(command):
    own = "--method mine:steady --method mine:totals --method Mine=mine.py:pairs"
    status, printed, _ = command(f"backtest a --base-year 2018 --target-year 2020 --methods Gravity,Tanner,Blend {own}")
    assert status == 0
    order = [printed.index(text) for text in ("Totals", "totals ", "Distribution", "Mine", "Gravity, Tanner", "steady")]
    assert order == sorted(order)
    assert "Radiation" not in printed
    assert "any margin may be chance" in printed


def test_several_studies_make_one_league(command, studies):
    line = "backtest a b --horizons 1,2 --methods Forecast --method mine:steady --baseline steady --score crps"
    status, printed, _ = command(f"{line} --exclude S5 --out league.csv --chart errors.svg")
    assert status == 0
    own = {"steady": lambda past: past.population[-1] * 1.01}
    results = [
        backtest(study, horizons=[1, 2], methods=["Forecast"], population_methods=own, exclude=exclude)
        for study, exclude in zip(studies, ([], ["S5"]), strict=True)
    ]
    expected = league(results, baseline="steady", score="crps")
    written = pd.read_csv("league.csv", index_col="method")
    pd.testing.assert_frame_equal(written[expected.columns], pd.DataFrame(expected), check_dtype=False)
    assert expected.attrs["verdict"] in printed
    assert "Years ahead" in (studies[0].parent / "errors.svg").read_text("utf-8")


def test_a_name_stays_text_in_a_workbook_and_in_latex(command, tmp_path):
    line = "backtest a --horizons 2 --methods Forecast --method =1&_β%=mine:steady --out"
    assert command(f"{line} out.xlsx")[0] == command(f"{line} out.tex")[0] == 0
    book = openpyxl.load_workbook("out.xlsx")
    assert {"Notes", "Population", "Population by window", "Predictions"} <= set(book.sheetnames)
    assert {(cell.value, cell.data_type) for cell in book["Population"]["A"][1:]} == {
        ("Forecast", "s"),
        ("=1&_β%", "s"),
    }
    assert book["Predictions"].max_row == 1 + 2 * 2 * 4
    assert r"=1\&\_$\beta$\% & $" in (tmp_path / "out.tex").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--method steady", "Write module:function"),
        ("--method nowhere:steady", "No module named 'nowhere'"),
        ("--method mine:absent", "cannot be loaded"),
        ("--method mine:steady --method mine.py:steady", "Two methods"),
        ("--out a/population.csv", "one of the study's tables"),
        ("--out out.txt", ".csv, .xlsx or .tex"),
        ("--chart out.txt", ".png, .svg or .pdf"),
        ("--score best", "Choose from"),
        ("--baseline Best", "--baseline"),
        ("--exclude S5", "no zone S5"),
    ],
)
def test_refusals_come_before_the_work(command, options, message):
    status, printed, errors = command(f"backtest a --horizons 1 {options}")
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
