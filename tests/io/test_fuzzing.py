"""Damaged scenarios and tables give a result or a clear error. Set MIGCORE_FUZZ to the number of each to try."""

import os
import random
import re
from contextlib import suppress

import openpyxl
import pytest

from migcore import InputError, io
from migcore.errors import collect_warnings
from migcore.study import check, run, write_synthetic

TRIES = int(os.environ.get("MIGCORE_FUZZ", "150"))
SCENARIO = """
[rates]
average_years = 1
shrink = true
[fertility]
total = { 2025 = 1.6, 2030 = 1.5 }
[mortality]
life_expectancy = { F = { 2030 = 85 }, M = 80 }
[immigration]
total = 500
[migration]
intensity = { 2030 = 1.2 }
[attractiveness]
S1 = { 2025 = 1.2 }
[targets]
S2 = { 2030 = 60_000 }
[special]
file = "special.csv"
[uncertainty.fertility]
national = 0.03
[tables.flows]
marks = { x = 0 }
drop = ["note"]
lines = [1, 999]
rename = { a = "b" }
[variants.low.emigration]
factor = 0.5
"""
ODD_VALUES = [
    *("0", "-1", "1e308", "1e-320", "nan", "inf", "true", "[]", "{}", "[[]]", "''", "1979-05-27", "07:32:00"),
    *("[1,'a']", "{a={b=1}}", "0x7fffffffffffffff", "'²'", "'.'"),
    "9" * 400,
    "9" * 5000,
    '"\\u0000"',
    f"'{'x' * 300}'",
]
ODD_CELLS = [
    *ODD_VALUES,
    "",
    '"',
    ",",
    ";",
    "\t",
    "\n",
    "\r",
    "\0",
    "Total",
    "85+",
    "<0",
    "..",
    "1,5",
    "origin",
    "age",
    "\ufeff",
    "٣",
]
TABLES = {
    "read_flows": [
        "origin,destination,year,sex,age,flow\nA,B,2020,F,0-4,5\nB,A,2020,M,5+,7\nA,C,2021,F,0-4,1\n",
        "Moves\nfrom/to,A,B,C,Total\nA,-,1,2,3\nB,3,-,4,7\nC,5,6,-,11\nTotal,8,7,6,21\nSource: us\n",
    ],
    "read_population": [
        "code;name;sex;0-4;5-9;10+;All ages\nA;Ay;F;1,5;2;3;6,5\nA;Ay;M;1;2;3;6\nB;Be;F;1;2;3;6\nB;Be;M;4;5;6;15\n",
        ",Males,,Females,\nzone,0,1+,0,1+\nA,1,2,3,4\nB,5,6,7,8\nAll,6,8,10,12\n",
    ],
    "read_costs": ["origin,destination,km\nA,B,1.5\nA,C,2\nB,C,inf\n"],
    "read_zones": ["zone,name,lat,lon\nA,Ay,50.5,-1\nB,Be,51,0\n"],
}


def mutated(text, odd, rng):
    parts = re.split(r"([\w.+]+)", text)
    for _ in range(rng.randint(1, 3)):
        position = rng.randrange(len(parts))
        parts[position] = rng.choice([rng.choice(odd), rng.choice(odd), rng.choice(parts), ""])
    return "".join(parts)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = write_synthetic(tmp_path_factory.mktemp("study"), zones=3, age_width=10)
    (folder / "special.csv").write_text("zone,age,population\nS1,20,10\n")
    return folder


@pytest.mark.parametrize("seed", range(TRIES))
def test_scenarios(study, tmp_path, seed):
    (study / "scenario.toml").write_text(mutated(SCENARIO, ODD_VALUES, random.Random(seed)), "utf-8")
    with suppress(InputError), collect_warnings():
        assert run(study, years=10, out=tmp_path / "out.h5").totals.population.notnull().all()


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000,
        "a = " + "{a=" * 5000,
        "a" + ".a" * 50_000 + " = 1",
        "fertility.total = " + "[" * 30 + "]" * 30,
    ],
    ids=["brackets", "braces", "dots", "closed brackets"],
)
def test_nesting_has_a_limit(study, text):
    (study / "scenario.toml").write_text(text)
    assert "nested more than 20 deep" in check(study).problems[0]


@pytest.mark.parametrize("seed", range(TRIES))
def test_tables(tmp_path, seed):
    rng = random.Random(seed)
    for reader, texts in TABLES.items():
        (tmp_path / "table.csv").write_text(mutated(rng.choice(texts), ODD_CELLS, rng), "utf-8")
        with suppress(InputError), collect_warnings():
            assert getattr(io, reader)(tmp_path / "table.csv").sizes


@pytest.mark.parametrize("seed", range(TRIES // 3))
def test_workbooks_and_arrays(tmp_path, seed):
    rng = random.Random(seed)
    path = tmp_path / rng.choice(["table.xlsx", "table.h5", "table.omx", "table.csv.gz"])
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for line in TABLES["read_flows"][1].splitlines():
            book.active.append(line.split(","))
        book.save(path)
    else:
        (tmp_path / "plain.csv").write_text("origin,destination,flow\nA,B,1\nB,A,2\n")
        io.convert(tmp_path / "plain.csv", path)
    contents = bytearray(path.read_bytes())
    for _ in range(rng.randint(1, 4)):
        contents[rng.randrange(len(contents))] = rng.randrange(256)
    path.write_bytes(contents[: rng.choice([None, None, rng.randrange(len(contents))])])
    with suppress(InputError), collect_warnings():
        assert io.read_flows(path).sizes
