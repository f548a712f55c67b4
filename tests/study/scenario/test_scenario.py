import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from migcore import InfeasibleError, InputError, life_table, project
from migcore.kernels.cohorts.steps import SIGNS
from migcore.study import run
from tests.studies import AGES, ZONES, long, write


def assert_closes(result):
    change = sum(sign * result[name] for name, sign in SIGNS.items())
    assert_allclose(result.population.sum("age").diff("year"), change, atol=1e-7)


def test_a_path_runs_straight_from_the_base_and_a_step_has_the_mean_of_its_years(tables, result_of):
    tables["international"] = pd.DataFrame({"zone": ZONES, "year": 2020, "immigrants": 25, "emigrants": 0})
    result = result_of(tables, years=20, scenario={"immigration": {"total": {2030: 300}}})
    assert_allclose(result.immigrants.sum(["sex", "zone"]) / 5, [160, 260, 300, 300])
    assert "rises from 100 in 2020 to 300 by 2030" in result.assumptions


@pytest.mark.parametrize(
    ("scenario", "table", "column", "factor"),
    [
        ({"fertility": {"total": 1.05}}, "births", "births", 0.5),
        ({"fertility": {"factor": 1.5}}, "births", "births", 1.5),
        ({"mortality": {"life_expectancy": 80}}, "deaths", "deaths", 1.25),
        ({"mortality": {"life_expectancy": {"F": 50, "M": {"2020": 50}}}}, "deaths", "deaths", 2),
        ({"mortality": {"factor": 0.5}}, "deaths", "deaths", 0.5),
        ({"migration": {"intensity": 3}}, "flows", "flow", 3),
        ({"emigration": {"total": 100}}, "international", "emigrants", 0.5),
        ({"immigration": {"factor": 0}}, "international", "immigrants", 0),
    ],
)
def test_a_level_path_is_the_same_as_changing_the_table(tables, result_of, scenario, table, column, factor):
    tables["international"] = pd.DataFrame({"zone": ZONES, "year": 2020, "immigrants": 25, "emigrants": 50})
    options = {"years": 10, "shares": "observed"}
    steered = result_of(tables, scenario=scenario, **options).population
    tables[table][column] *= factor
    assert_allclose(steered, result_of(tables, **options).population)


def test_life_expectancy_can_change_for_one_sex(tables, result_of):
    deaths = result_of(tables, scenario={"mortality": {"life_expectancy": {"M": 50}}}).deaths.sum(["step", "zone"])
    assert deaths.sel(sex="F") == pytest.approx(result_of(tables).deaths.sel(sex="F").sum().item())
    assert deaths.sel(sex="M") > 1.9 * deaths.sel(sex="F")


def test_attractiveness_draws_from_the_year_that_it_changes(tables, result_of):
    plain = result_of(tables, years=10).sum("sex")
    result = result_of(tables, years=10, scenario={"attractiveness": {"NA": {2025: 1, 2026: 2}}}).sum("sex")
    assert_allclose(result.internal_in[0], plain.internal_in[0])
    assert (result.internal_in[1] > plain.internal_in[1]).values.tolist() == [False, True, False, False]
    # As many leave, but more of those who left NA are drawn back before the step ends.
    assert_allclose(result.internal_out, plain.internal_out, rtol=0.01)
    assert result.internal_out[1].sel(zone="NA") < plain.internal_out[1].sel(zone="NA")


def test_controls_targets_special_people_and_net_migrants_together(tables, result_of):
    tables["zones"]["region"] = ["n", "n", "s", "s"]
    tables["national"] = long(
        "population", lambda rows: 19_000 + 400 * rows.age, year=[2025, 2030], sex=["F", "M"], age=[0, 30, 45]
    )
    tables["regional"] = pd.DataFrame({"year": [2025], "region": ["s"], "population": [88_000]})
    tables["students"] = pd.DataFrame(
        {"zone": "C", "age": [18, 19, 18], "year": [2020, 2020, 2030], "population": [200, 200, 800]}
    )
    tables["net"] = pd.DataFrame({"zone": ["01", "D"], "year": 2020, "net_migrants": [-20, 30]})
    scenario = {
        "controls": [{"file": "national.csv"}, {"file": "regional.csv", "group_by": "region"}],
        "targets": {"01": {2030: 42_000}},
        "special": {"file": "students.csv"},
        "net_migration": {"file": "net.csv"},
    }
    result = result_of(tables, years=15, scenario=scenario)
    people = result.population
    assert_allclose(people.sel(year=[2025, 2030], age=slice(30, 40)).sum(["age", "zone"]), 31_000, rtol=1e-8)
    assert people.sel(year=2025, zone=["C", "D"]).sum() == pytest.approx(88_000, rel=1e-8)
    assert_allclose(people.sel(year=[2025, 2030], zone="01").sum(["sex", "age"]), [39_000, 42_000], rtol=1e-8)
    assert_allclose(result.special_change.sum(["sex", "zone"]), [200, 200, 0])
    assert_allclose(result.net_migrants.sum("sex"), [[-100, 0, 0, 150]] * 3)
    assert not result.adjustment[2].any()
    assert_closes(result)


def test_net_migration_can_stand_in_for_flows_and_its_cap_is_recorded(tables, result_of):
    del tables["flows"]
    tables["net"] = pd.DataFrame({"zone": ["01", "D"], "year": 2020, "net_migrants": [-9000, 30]})
    result = result_of(tables, scenario={"net_migration": {"file": "net.csv"}})
    assert not result.internal_in.any()
    assert result.population.min() == 0
    assert "takes more people than there are" in result.assumptions


@pytest.mark.filterwarnings("ignore:.*Life expectancy")
def test_variants_run_together_from_the_studys_own_file(tables, tmp_path):
    folder = write(tmp_path / "study", tables)
    (folder / "scenario.toml").write_text(
        "[fertility]\nfactor = 0.9\n[variants.old.mortality]\nfactor = 0.5\n[variants.high.fertility]\ntotal = 3\n"
    )
    outcome = run(folder, years=10, out=tmp_path / "all.h5")
    alone = {"old": {"fertility": {"factor": 0.9}, "mortality": {"factor": 0.5}}, "high": {"fertility": {"total": 3}}}
    for name, scenario in alone.items():
        expected = xr.load_dataset(
            run(folder, years=10, out=tmp_path / "one.h5", scenario=scenario).path, engine="h5netcdf"
        )
        stored = xr.load_dataset(outcome.path, engine="h5netcdf", group=f"variants/{name}")
        xr.testing.assert_equal(stored.population, expected.population)
        assert_allclose(outcome.variants[name].totals.population, expected.population.sum(["sex", "age"]))
    with h5py.File(outcome.path) as file:
        assert list(file["variants"]) == ["old", "high"]
        assert "scenario.toml" in file.attrs["digests"]


@pytest.mark.parametrize("mortality", [{}, {"factor": 2}])
def test_the_life_table_method_is_the_life_table(tables, result_of, mortality):
    rows = long(
        "flow", lambda rows: rows.origin.map(ZONES.index) * 20, origin=ZONES, destination=ZONES, year=[2020], age=AGES
    )
    moves = np.broadcast_to(np.arange(4)[:, None] / 100, (2, 18, 4, 4))
    table = life_table(np.full((2, 18, 4), 0.01 * mortality.get("factor", 1)), moves, age_width=5)
    fertility = 0.06 * np.isin(AGES, range(15, 50))[:, None]
    expected = project(np.full((2, 18, 4), 1000), fertility=fertility, steps=2, **table.projection_rates())
    scenario = {"rates": {"method": "life-table"}, "mortality": mortality}
    result = result_of(tables | {"flows": rows[rows.origin != rows.destination]}, years=10, scenario=scenario)
    assert_allclose(result.population, expected.population)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"fertilty": {}}, "unknown key 'fertilty'. Did you mean 'fertility'?"),
        (
            {"variants": {"high": {"mortality": {"life_expectency": 90}}}},
            "variants.high.mortality has.*'life_expectancy'",
        ),
        ({"rates": {"zzz": 1}}, "It can have kind, interval"),
        ({"rates": {"shrink": "no"}}, "Choose from true, false"),
        ({"rates": {"open_age": "replaced"}}, "needs method"),
        ({"fertility": 1.8}, "must be a table"),
        ({"fertility": {"total": "1.8"}}, "fertility.total is '1.8'"),
        ({"fertility": {"total": {"soon": 1}}}, "'soon' where years belong"),
        ({"fertility": {"total": {2000: 1}}}, "before the base year"),
        ({"fertility": {"total": 1, "factor": 1}}, "has both"),
        ({"immigration": {"total": 100}}, "no immigration to scale"),
        ({"mortality": {"life_expectancy": 0.01}}, "life_expectancy cannot be met"),
        ({"targets": {"1": 5}}, "unknown zone '1'. Did you mean '01'"),
        ({"variants": {"a/b": {}}}, "has the name 'a/b'"),
        ({"variants": {"big": {"targets": {"C": 1e7}}}}, "In the variant big: targets is 10,000,000"),
        ({"controls": [{}]}, "lacks the key file"),
        ({"controls": [{"file": "population.csv"}]}, "none of the years that are projected"),
        ({"special": {"file": "absent.csv"}}, "absent.csv cannot be read"),
        ("absent.toml", "absent.toml cannot be read"),
    ],
)
def test_a_bad_scenario_is_named_and_leaves_no_file(tables, result_of, tmp_path, scenario, message):
    with pytest.raises(InputError, match=message):
        result_of(tables, scenario=scenario)
    assert [path.name for path in tmp_path.iterdir()] == ["study"]


def test_controls_that_disagree_are_refused(tables, result_of):
    tables["a"] = pd.DataFrame({"year": [2025], "population": [150_000]})
    tables["b"] = pd.DataFrame({"year": 2025, "zone": ZONES, "population": 30_000})
    with pytest.raises(InfeasibleError, match="controls disagree"):
        result_of(tables, scenario={"controls": [{"file": "a.csv"}, {"file": "b.csv"}]})
