import pandas as pd
import pytest

from migcore import InputError
from migcore.study import check, demo_folder


def setting(column, value, row=0):
    def change(rows):
        rows = rows.astype({column: object})
        rows.loc[row, column] = value
        return rows

    return change


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("deaths", None, "has no deaths.csv"),
        ("flows", lambda rows: rows[:0], "flows.csv has no rows"),
        ("population", lambda rows: rows[1:], "no row for zone 01, year 2020, sex F, age 0"),
        ("population", lambda rows: rows[rows.age > 0], "start at 0"),
        ("population", lambda rows: rows.replace({"age": {10: 12}}), "equally wide"),
        ("population", lambda rows: rows[rows.sex == "M"], "only the sex M"),
        ("population", lambda rows: rows.assign(population=0), "has nobody"),
        ("population", setting("population", ""), "line 2: population is blank"),
        ("deaths", lambda rows: rows[rows.sex == "F"], "only the sex F"),
        ("births", setting("zone", "1", 3), "line 5: zone is '1'. population has no such zone"),
        ("births", setting("age", 2), "mothers in the first age group"),
        ("flows", setting("destination", "abroad"), "destination is 'abroad'"),
        ("flows", setting("flow", "", 4), "line 6: flow is blank"),
        ("zones", lambda rows: rows[1:], "no row for 01"),
        (
            "zones",
            lambda rows: rows.assign(x=0, y=[1, 2, 2, 3]),
            "zones.csv: cost is 0 at origin 'NA', destination 'C'",
        ),
        ("zones", lambda rows: rows.assign(lat=120, lon=0), "lat is 120"),
        ("costs", lambda _: pd.DataFrame({"origin": ["01"], "destination": ["NA"], "cost": [1]}), "between 01 and C"),
    ],
)
def test_a_bad_table_is_named_and_leaves_no_file(tables, result_of, tmp_path, name, change, message):
    rows = tables.pop(name, None)
    with pytest.raises(InputError, match=message):
        result_of(tables | ({name: change(rows)} if change else {}))
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"years": 7}, "a step is 5 years.*such as 10"),
        ({"years": 0}, "years is 0"),
        ({"base_year": 1999}, "no year 1999. It has 2020"),
        ({"interval": 0}, "interval is 0"),
        ({"kind": "people"}, "Choose from"),
    ],
)
def test_bad_options(tables, result_of, options, message):
    with pytest.raises(InputError, match=message):
        result_of(tables, **options)


def test_will_not_choose_between_two_copies_of_a_table(tables, result_of, tmp_path):
    result_of(tables)
    tables["flows"].to_csv(tmp_path / "study" / "flows.csv.gz", index=False)
    with pytest.raises(InputError, match=r"both flows\.csv and flows\.csv\.gz"):
        result_of(tables)


def test_check_names_an_argument_that_it_does_not_know():
    assert "Did you mean 'interval'?" in check(demo_folder(), intervall=5).problems[0]
