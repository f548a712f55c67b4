"""Tables that an office can issue: whole people, differences from the last round, derived figures and ranges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from migcore import InputError, io
from migcore.errors import collect_warnings
from migcore.report import write_report
from migcore.study import forecast, run, write_synthetic

GROUPS = {"S1": "North", "S2": "North", "S3": "South", "S4": "South", "S5": "South"}
BANDS = [0, 3, 18, 65]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A study with subgroups, a special population and households; a result of it, and an earlier one."""
    folder = tmp_path_factory.mktemp("publishing")
    study = write_synthetic(folder / "study", zones=5, age_width=5, history=6)
    with collect_warnings():
        run(study, years=15, out=folder / "old.h5", detail=True, scenario={"fertility": {"factor": 0.9}})
    people = pd.read_csv(study / "population.csv")
    parts = [
        people.assign(subgroup=name, population=people.population * part) for name, part in (("a", 0.99), ("b", 0.01))
    ]
    pd.concat(parts).to_csv(study / "population.csv", index=False)
    (study / "headship.csv").write_text("age,rate\n0,0\n18,0.2\n30,0.5\n")
    (folder / "special.csv").write_text("zone,sex,age,population\nS2,M,20,300.5\nS2,F,20,40\n")
    scenario = {"special": {"file": str(folder / "special.csv")}, "variants": {"low": {"fertility": {"factor": 0.9}}}}
    with collect_warnings():
        run(study, years=10, out=folder / "new.h5", detail=True, scenario=scenario, draws=30, groups=GROUPS)
    return folder


@pytest.fixture
def table(folder, tmp_path):
    def export(result="new.h5", **options):
        io.export(folder / result, tmp_path / "table.csv", **options)
        return pd.read_csv(tmp_path / "table.csv", dtype={"age": str})

    return export


def sums(rows, keys, column="population"):
    return rows.groupby(["variant", "year", *keys])[column].sum()


def test_whole_people_are_within_one_of_the_result(table):
    exact, whole = table(), table(whole=True)
    assert whole.population.dtype.kind == "i"
    for keys in ["zone", "sex", "age"], ["zone"], ["sex", "age"], []:
        assert (sums(whole, keys) - sums(exact, keys)).abs().max() < 1


@pytest.mark.parametrize("what", ["population", "components", "households", "derived"])
def test_every_whole_table_adds_up_to_every_other(table, folder, what):
    asked = {"what": what, "whole": True} | ({"rates": folder / "study/headship.csv"} if what == "derived" else {})
    bands = {"households": None, "derived": [0, 20, 65]}.get(what, BANDS)
    column = "deaths" if what == "components" else what
    plain = table(**asked)
    plain["group"] = plain.zone.map(GROUPS)
    for options in {"by_subgroup": True}, {"bands": bands}, {"bands": bands, "by_subgroup": True, "by_sex": False}:
        other = table(**asked, **options, groups=GROUPS)
        assert other[column].dtype.kind == "i"
        assert other[column].min() >= 0
        assert sums(other, ["group"], column).equals(sums(plain, ["group"], column))
    assert_array_equal(table(**asked, years=[2030])[column], plain[column][plain.year == 2030])


def test_subgroups_add_up_within_bands_that_cut_an_age_group(table):
    together, apart = (table(whole=True, bands=BANDS, by_subgroup=each) for each in (False, True))
    assert sums(apart, ["zone", "sex", "age"]).equals(sums(together, ["zone", "sex", "age"]))


@pytest.mark.parametrize("whole", [False, True])
def test_people_in_households_and_the_special_population_make_everybody(table, whole):
    everybody, at_home, special = (table(people=each, whole=whole) for each in ("all", "household", "special"))
    assert_allclose(at_home.population + special.population, everybody.population)
    assert_allclose(sums(special, []), 340.5, atol=1.6 if whole else 1e-9)


def test_a_workbook_of_whole_people_has_totals(folder, tmp_path):
    io.export(folder / "old.h5", tmp_path / "t.xlsx", whole=True, bands=[0, 65])
    rows = pd.read_excel(tmp_path / "t.xlsx", "Population", engine="openpyxl").set_index(["Zone", "Sex", "Age"])[2030]
    for level in rows.index.names:
        parts = rows.drop("Total", level=level).groupby([name for name in rows.index.names if name != level]).sum()
        assert rows.xs("Total", level=level).sort_index().equals(parts)
    assert rows.index[0] == ("Total",) * 3
    assert rows.iloc[0] == pytest.approx(io.open_result(folder / "old.h5").population.loc[2030].sum(), abs=1)


def test_against_an_earlier_result(table, folder):
    rows = table(against=folder / "old.h5", bands=[0, 65]).query("variant == 'principal'")
    new, old = (io.open_result(folder / name).population.sum(["sex", "age"]) for name in ("new.h5", "old.h5"))
    assert_allclose(rows.groupby(["year", "zone"]).difference.sum(), (new - old).values.ravel(), atol=1e-6)
    assert rows.year.unique().tolist() == [2020, 2025, 2030]
    for what, column in (
        ("components", "difference_births"),
        ("flows", "difference"),
        ("indicators", "difference_median_age"),
    ):
        assert table(what=what, against=folder / "old.h5")[column].abs().max() > 0
        assert not table(what=what, against=folder / "new.h5")[column].any()


def test_groups_are_compared_on_the_zones_that_both_have(table, folder, tmp_path):
    run(write_synthetic(tmp_path / "few", zones=3, age_width=10), years=10, out=tmp_path / "few.h5")
    with pytest.raises(InputError, match="different age groups"):
        table(against=tmp_path / "few.h5")
    rows = table("old.h5", against=tmp_path / "few.h5", groups=GROUPS, bands=[0], by_sex=False)
    south = rows.query("group == 'South' and year == 2030").population.item()
    assert south == pytest.approx(io.open_result(folder / "old.h5").population.loc[2030, :, :, "S3"].sum())


def test_headship_as_derived_rates_gives_the_households(table, folder):
    derived = table(what="derived", rates=folder / "study/headship.csv", people="household")
    assert_allclose(sums(derived, ["zone"], "derived"), sums(table(what="households"), ["zone"], "households"))


def test_rates_by_sex_subgroup_and_year(table, folder, tmp_path):
    rows = [
        f"{year},{subgroup},{sex},5-14,{rate * (sex == 'F') * (subgroup == 'b')}\n"
        for year, rate in ((2020, 0.2), (2030, 0.6))
        for subgroup in "ab"
        for sex in "FM"
    ]
    (tmp_path / "pupils.csv").write_text("year,subgroup,sex,age,rate\n" + "".join(rows))
    girls = io.open_result(folder / "new.h5").population_by_subgroup.sel(subgroup="b", sex="F", age=[5, 10])
    found = sums(table(what="derived", rates=tmp_path / "pupils.csv"), [], "derived")["principal"]
    assert_allclose(found, girls.sum(["age", "zone"]) * [0.2, 0.4, 0.6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"what": "derived"}, "go together"),
        ({"what": "indicators", "whole": True}, "not counts"),
        ({"what": "flows", "people": "special"}, "of everybody"),
        ({"result": "old.h5", "people": "special"}, "does not keep a special population"),
        ({"what": "quantiles", "groups": dict.fromkeys(GROUPS, "all")}, "none for these groups"),
        ({"what": "derived", "rates": "zone,age,rate\nS1,0,1\n"}, "no rate for zone S2"),
        ({"what": "derived", "rates": "zone,age,rate\nS9,0,1\n"}, "no such zone"),
        ({"what": "derived", "rates": "subgroup,age,rate\na,0,1\n"}, "no rate for the subgroup b"),
    ],
)
def test_refusals(table, tmp_path, options, message):
    if "rates" in options:
        (tmp_path / "rates.csv").write_text(options["rates"])
        options = options | {"rates": tmp_path / "rates.csv"}
    with pytest.raises(InputError, match=message):
        table(**options)


@pytest.mark.parametrize("command", [run, forecast])
def test_a_group_of_all_zones_or_of_one_has_their_quantiles(command, tmp_path):
    study = write_synthetic(tmp_path / "study", zones=5, age_width=5, history=6)

    def quantiles(groups):
        with collect_warnings():
            return command(study, years=5, out=tmp_path / "out.h5", draws=20, groups=groups).quantiles

    together = quantiles(dict.fromkeys(GROUPS, "area"))
    assert_allclose(together.group_band_quantiles.sel(group="area"), together.band_quantiles)
    apart = quantiles({zone: zone for zone in GROUPS})
    assert_allclose(apart.group_quantiles, apart.zone_quantiles)
    with pytest.raises(InputError, match="groups has no group for S2"):
        quantiles({"S1": "North"})


def test_the_report_has_the_groups_ranges_and_the_subgroups(folder, tmp_path):
    write_report(folder / "new.h5", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    result = io.open_result(folder / "new.h5").sel(year=2030)
    low, middle, high = result.group_quantiles.sel(group="South", quantile=[0.1, 0.5, 0.9]).values
    assert f"<td>South</td><td>{middle:,.0f}</td><td>{low:,.0f} to {high:,.0f}</td>" in page
    assert f"<td>{result.population_by_subgroup.sel(subgroup='b').sum():,.0f}</td>" in page


def test_the_groups_quantiles_are_exported(table, folder):
    stored = io.open_result(folder / "new.h5").group_quantiles.sel(quantile=0.9, group="South").values
    for rows in table(what="quantiles", groups=GROUPS), table(what="quantiles").query("zone == 'all'"):
        assert np.allclose(rows.query("group == 'South' and age == 'all'").q90, stored)
