"""Square tables, in text and in workbooks. In each, 5 people move from a to b."""

import io as streams

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from migcore import InputError, MigcoreWarning

EXPECTED = [[0, 5, 6], [7, 0, 8], [9, 1, 0]]
ROWS, COLUMNS = ",a,b,c\na,-,5,6\nb,7,-,8\nc,9,1,-\n", ",a,b,c\na,,7,9\nb,5,,1\nc,6,8,\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for (row, column), value in cells.items():
            sheet.cell(row, column, value)
    book.save(saved := streams.BytesIO())
    return saved.getvalue()


def cells_of(text, down=1, across=1):
    return {
        (row, column): int(cell) if cell.isdigit() else cell or None
        for row, line in enumerate(text.splitlines(), down)
        for column, cell in enumerate(line.split(","), across)
    }


@pytest.mark.parametrize("as_workbook", [False, True])
@pytest.mark.parametrize(
    "content",
    [
        *(corner + ROWS for corner in ("origin", "From", "from/to", "Origin \\ Destination", "from_to", "from -> to")),
        *(corner + ROWS for corner in ("Destination →", "To (columns)", "Destination → Origin ↓", "OutLA")),
        *(corner + COLUMNS for corner in ("destination", "To", "to/from", "Destination \\ Origin", "ORIGIN --->")),
        ",Destination,,\n" + ROWS,
        ",,Origin,\n" + COLUMNS,
        ",address one year ago\nusual residence" + COLUMNS,
        "Table 1. Moves by origin and destination\nRows are destinations and columns origins\n\n" + COLUMNS,
        "Moves (origins in columns)\n" + COLUMNS,
        COLUMNS + "\nNote: origins run across the top",
        ",From a,From b,From c\nTo a,0,7,9\nTo b,5,0,1\nTo c,6,8,0",
        "origin,c,a,b,Total\na,6,0,5,11\nb,8,7,0,15\nc,0,9,1,10\nTotal,14,16,6,36",
        "c,b,a,origin\n6,5,0,a\n8,0,7,b\n0,1,9,c",
        "origin,a,b,c,remark\nNorth,,,,\na,0,5,6,high\nb,7,0,8,low\nSouth,,,,\nc,9,1,0,low",
        ",,ORIGIN\nDESTINATION,,Aaa,Bbb,Ccc\n,,a,b,c\nAaa,a,-,7,9\nBbb,b,5,-,1\nCcc,c,6,8,-",
        "year,origin,a,b,c\n2020,a,0,5,6\n2020,b,7,0,8\n2020,c,9,1,0",
    ],
)
def test_the_files_own_words_say_which_way_round_it_is(read, content, as_workbook):
    flows = read(workbook(data=cells_of(content, 2, 2)) if as_workbook else content)
    assert flows.origin.values.tolist() == flows.destination.values.tolist() == list("abc")
    assert_array_equal(flows, EXPECTED)


@pytest.mark.parametrize("content", [ROWS, ROWS[1:], "zone" + ROWS, "Moves by origin and destination\n" + ROWS])
def test_a_bare_matrix_is_taken_by_rows_and_that_is_said(read, content):
    with pytest.warns(MigcoreWarning, match="origins are taken as rows"):
        assert_array_equal(read(content), EXPECTED)
    assert_array_equal(read(content, origins="columns").T, EXPECTED)


def test_numeric_codes_are_not_taken_for_flows(read):
    flows = read("origin,3,1,2\n3,0,1,2\n1,3,0,1\n2,2,3,0")
    assert flows.loc["1", "3"] == 3


def test_an_option_against_the_files_words_is_followed_with_a_warning(read):
    with pytest.warns(MigcoreWarning, match="though the file says 'origin'"):
        assert_array_equal(read("origin" + COLUMNS, origins="columns"), EXPECTED)


def test_an_empty_cell_off_the_diagonal_is_unknown(read):
    with pytest.warns(MigcoreWarning, match="first on line 2"):
        assert np.isnan(read("from" + ROWS.replace("5", "")).loc["a", "b"])


def test_a_zone_on_one_side_only_is_named(read):
    with pytest.warns(MigcoreWarning, match="'c' is on one side"):
        assert read("from,a,b,c\na,0,5,6\nb,7,0,8").sum() == 26


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",Origin,,\nOrigin" + ROWS, "as if origins were rows, and 'Origin', as if they were columns"),
        ("from" + ROWS.replace("\nc", "\ncc"), "'c' along the top and 'cc' down the side.*rename"),
        ("0,5,6\n5,0,8\n6,8,0", "no zone codes"),
        ("from" + ROWS + "\nfrom" + ROWS, "several tables"),
        ("from" + ROWS + "a,0,1,2", "lines 2 and 5: both are for origin a"),
        (workbook(one=cells_of("from" + ROWS), two=cells_of("from" + ROWS)), "sheets 'one', 'two'.*option sheet"),
        (workbook(data=cells_of("from" + ROWS))[:900], "cannot be read as a workbook"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_sheet_is_found_among_notes_or_by_name(read):
    content = workbook(Notes={(1, 1): "About the data"}, Data=cells_of("from" + ROWS.replace("8", "oops"), 4))
    with pytest.raises(InputError, match="sheet 'Data', line 6: flow under 'c' is 'oops'"):
        read(content)
    assert read(content, sheet="data", marks={"oops": 8}).sum() == 36
    with pytest.raises(InputError, match=r"no sheet 'T7'\. It has 'Notes', 'Data'"):
        read(content, sheet="T7")
