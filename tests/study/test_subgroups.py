"""Studies by subgroup: against known futures, against the same study without subgroups, and against what happened."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, io, study
from migcore.errors import collect_warnings
from tests import sources
from tests.combinations import made_up
from tests.studies import divided, small_study, write
from tests.worlds import FIVE_YEAR_AGES, SINGLE_AGES, WIDE_BANDS, table, world

COMPONENTS = "births", "deaths", "internal_in", "internal_out", "immigrants", "emigrants", "net_migrants"


@pytest.fixture
def result_of(tmp_path):
    def project(tables, command=study.run, years=10, **options):
        folder = write(tmp_path / f"study{len(list(tmp_path.iterdir()))}", tables)
        with collect_warnings():
            path = command(folder, years=years, out=folder / "result.h5", **options).path
        return io.open_result(path).assign_attrs(path=path)

    return project


def together(by_subgroup):
    """The tables of several studies, as those of one."""
    names = next(iter(by_subgroup.values()))
    return {name: pd.concat(own[name].assign(subgroup=key) for key, own in by_subgroup.items()) for name in names}


def unevenly(people):
    """The share of the subgroup b differs from cell to cell, and is 0 in many."""
    share = np.random.default_rng(0).uniform(-0.2, 0.6, len(people)).clip(0)
    return divided(people, a=1 - share, b=share)


def in_two(**shares):
    tables = small_study()
    return tables | {"population": divided(tables["population"], **(shares or {"a": 0.75, "b": 0.25}))}


def totals(result):
    return result.population_by_subgroup.sum(["sex", "age"])


@pytest.mark.parametrize("seeds", [(0, 1), (2, 3), (9, 4)])
@pytest.mark.parametrize("students", [(0, 0), (0.1, 0), (0.1, 0.1)])
def test_two_worlds_each_come_to_their_own_future(result_of, seeds, students):
    worlds = dict(zip("ab", map(world, seeds, students), strict=True))
    result = result_of(together({name: each.tables(SINGLE_AGES) for name, each in worlds.items()}), years=25)
    for name, each in worlds.items():
        assert_allclose(
            totals(result).sel(subgroup=name)[-1], each.future(25, SINGLE_AGES).sum(axis=(0, 1)), rtol=0.005
        )


@pytest.mark.parametrize(
    ("form", "most"),
    [
        ({"ages": FIVE_YEAR_AGES}, 0.015),
        ({"ages": FIVE_YEAR_AGES, "margins": True}, 0.02),
        ({"ages": SINGLE_AGES, "flow_ages": WIDE_BANDS, "margins": True}, 0.02),
    ],
)
def test_and_do_so_from_coarser_tables_as_nearly_as_one_world_does(result_of, form, most):
    worlds = {"a": world(0), "b": world(1)}
    result = result_of(together({name: each.tables(**form) for name, each in worlds.items()}), years=25)
    for name, each in worlds.items():
        assert_allclose(
            totals(result).sel(subgroup=name)[-1], each.future(25, form["ages"]).sum(axis=(0, 1)), rtol=most
        )


def test_and_from_a_census(result_of):
    worlds = {"a": world(0), "b": world(1)}
    tables = {name: each.tables(FIVE_YEAR_AGES, earlier=True) for name, each in worlds.items()}
    for name, each in worlds.items():
        tables[name]["flows"] = table(FIVE_YEAR_AGES[1:], flow=each.census()).query("origin != destination")
    result = result_of(together(tables), years=25, kind="transitions", interval=5)
    for name, each in worlds.items():
        assert_allclose(totals(result).sel(subgroup=name)[-1], each.future(25, [0]).sum(axis=(0, 1)), rtol=0.02)


SCENARIO = {"fertility": {"total": {2028: 1.5}}, "mortality": {"factor": {2030: 0.9}}, "migration": {"intensity": 1.2}}


@pytest.mark.parametrize("command", [study.run, study.forecast])
@pytest.mark.parametrize(("zones", "age_width"), [(5, 1), (5, 5), (36, 5)])
def test_equal_rates_give_the_result_without_subgroups_whatever_the_transitions(result_of, command, zones, age_width):
    tables = made_up(zones, age_width)
    tables = tables | {"net": pd.DataFrame({"zone": tables["zones"].zone[:2], "year": 2020, "net_migrants": [-50, 80]})}
    changes = pd.DataFrame({"from": ["a", "b"], "to": ["b", "a"], "transitions": [900, 4000]})
    options = {"scenario": SCENARIO | {"net_migration": {"file": "net.csv"}}, "annual": True, "command": command}
    plain = result_of(tables, **options)
    result = result_of(tables | {"population": unevenly(tables["population"]), "transitions": changes}, **options)
    assert result.transitions_in_by_subgroup.sum(["step", "sex", "zone"]).min() > 5000
    assert_allclose(result.population_by_subgroup.sum("subgroup"), result.population, rtol=1e-12)
    if command is study.forecast:
        for name in ("population", *COMPONENTS):
            assert_allclose(result[name], plain[name], rtol=1e-9, atol=1e-9, err_msg=name)
        return
    # Immigrants who move on and then die or return are put down to zones by a rule that is not linear in their number.
    # That shifts a few of them within the ledger, which a year between steps feels if its rates are not the step's.
    at_ends = {"year": slice(None, None, age_width)}
    assert_allclose(result.population.isel(at_ends), plain.population.isel(at_ends), rtol=1e-9)
    assert_allclose(result.population, plain.population, rtol=1e-7)
    for name in COMPONENTS:
        assert_allclose(result[name], plain[name], rtol=1e-3, err_msg=name)


@pytest.mark.parametrize("zones", [5, 36])
def test_and_so_do_tables_that_all_have_subgroups_in_proportion(result_of, zones):
    """One subgroup is as large as the other two together, and must not be taken for their total."""
    tables = made_up(zones, 5)
    parts = {name: divided(rows, a=0.5, b=0.3, c=0.2) for name, rows in tables.items() if name != "zones"}
    plain, result = result_of(tables, draws=8), result_of(tables | parts, draws=8)
    for name in ("population", *COMPONENTS, "zone_quantiles"):
        assert_allclose(result[name], plain[name], rtol=1e-9, atol=1e-9, err_msg=name)
    assert_allclose(result.population_by_subgroup.sel(subgroup="b"), 0.3 * plain.population, rtol=1e-9)
    assert_allclose(result.zone_subgroup_quantiles.sel(subgroup="b"), 0.3 * plain.zone_quantiles, rtol=1e-9)


def test_a_small_subgroup_has_its_zones_rates_times_its_own_level(result_of, rng):
    """It dies at twice the others' rate, but a cell has only a twentieth of a death."""
    tables = small_study()
    tables["deaths"]["deaths"] *= np.where(tables["deaths"].zone == "C", 3, 1) * 5
    tables["population"] = divided(tables["population"], a=5, b=0.01)
    deaths = tables["deaths"]
    few = deaths.assign(subgroup="b", deaths=rng.poisson(deaths.deaths * 2 * 0.01 / 5))
    tables["deaths"] = pd.concat([deaths.assign(subgroup="a"), few])

    def relative(**options):
        rates = result_of(tables, detail=True, **options).death_rates_by_subgroup[0]
        return (rates.sel(subgroup="b") / rates.sel(subgroup="a")).values

    overall = few.deaths.sum() / (deaths.deaths.sum() * 0.01 / 5)
    assert_allclose(relative(), overall, rtol=0.3)
    assert relative(shrink=False).min() == 0


def test_transitions_and_children_are_as_counted(result_of):
    tables = in_two()
    del tables["flows"]
    tables["transitions"] = pd.DataFrame({"subgroup": ["b", "b"], "to_subgroup": ["a", "b"], "count": [720, 35_000]})
    births = divided(tables["births"], a=0.75, b=0.25)
    of_b = births.query("subgroup == 'b'")
    tables["births"] = pd.concat([
        births.query("subgroup == 'a'").assign(child_subgroup="a"),
        of_b.assign(child_subgroup="a", births=of_b.births * 0.4),
        of_b.assign(child_subgroup="b", births=of_b.births * 0.6),
    ])  # fmt: skip
    result = result_of(tables, detail=True)
    # 720 of 36,000 is 2% a year.
    cohort = result.population_by_subgroup.sel(year=2025, age=30, zone="C", sex="F")
    assert_allclose(cohort.sel(subgroup="b") / cohort.sum(), 0.25 * np.exp(-0.1))
    # The mothers are the mean of the step's two ends, and 5% of them die in it.
    newborn = result.births_by_subgroup[0].sum(["sex", "zone"])
    assert_allclose(
        newborn.sel(subgroup="b") / newborn.sum(), 0.6 * 0.25 * (1 + np.exp(-0.15)) / (1 + np.exp(-0.05)), rtol=1e-4
    )


def test_a_path_or_a_file_can_be_for_one_subgroup(result_of):
    tables = in_two() | {"life": pd.DataFrame({"subgroup": "a", "age": [0, 60], "rate": [0.002, 0.05]})}
    own = {"b": {"fertility": {"total": 3.0}, "mortality": {"life_expectancy": 70}, "migration": {"intensity": 0}}}
    scenario = {"fertility": {"factor": 0.5}, "mortality": {"file": "life.csv"}, "subgroups": own}
    result = result_of(tables, scenario=scenario, detail=True)
    assert not result.internal_out_by_subgroup.sel(subgroup="b").any()
    assert result.internal_out_by_subgroup.sel(subgroup="a").all()
    assert_allclose(
        result.death_rates_by_subgroup.sel(subgroup="a", age=[55, 60]).mean(["step", "sex", "zone"]), [0.002, 0.05]
    )
    io.export(result.path, result.path.with_name("rates.csv"), what="indicators", by_subgroup=True)
    found = pd.read_csv(result.path.with_name("rates.csv")).groupby("subgroup").mean(numeric_only=True)
    assert_allclose(found.total_fertility, [1.05, 3.0])
    assert_allclose(found.life_expectancy_f["b"], 70)


def test_a_total_for_everybody_is_met_whatever_the_subgroups_files(result_of):
    asfr = pd.DataFrame({"subgroup": "b", "age": range(15, 50, 5), "rate": 0.1})
    result = result_of(
        in_two() | {"asfr": asfr}, scenario={"fertility": {"file": "asfr.csv", "total": 1.4}}, detail=True, annual=True
    )
    by_subgroup = 5 * result.fertility_rates_by_subgroup[0].sum("age").mean("zone")
    assert_allclose(5 * result.fertility_rates.sum("age").mean("zone"), 1.4)
    assert_allclose(by_subgroup[1] / by_subgroup[0], 0.1 / 0.06)


def test_the_rates_that_are_written_can_be_read_back(result_of, tmp_path):
    tables = together({"a": world(0).tables(FIVE_YEAR_AGES), "b": world(1).tables(FIVE_YEAR_AGES)})
    paths = study.write_rates(write(tmp_path / "own", tables), out=tmp_path / "rates")
    scenario = {path.stem: {"file": str(path)} for path in paths}
    assert_allclose(
        result_of(tables, scenario=scenario).population_by_subgroup, result_of(tables).population_by_subgroup
    )


@pytest.mark.parametrize(
    ("change", "scenario", "message"),
    [
        ({}, {"subgroups": {"c": {"fertility": {"factor": 2}}}}, "unknown subgroup 'c'"),
        ({}, {"fertility": {"total": 2}, "subgroups": {"b": {"fertility": {"factor": 2}}}}, "also a total that covers"),
        ({}, {"subgroups": {"b": {"special": {"file": "x.csv"}}}}, "give it a column subgroup"),
        ({"deaths": divided(small_study()["deaths"], a=0.5, z=0.5)}, {}, "subgroup is 'z'.*no such subgroup"),
        ({"births": small_study()["births"].assign(child_subgroup="a")}, {}, "and not the mother's"),
        ({"population": small_study()["population"]}, {"subgroups": {"b": {}}}, "population has no subgroups"),
    ],
)
def test_refusals(result_of, change, scenario, message):
    with pytest.raises(InputError, match=message):
        result_of(in_two() | change, scenario=scenario)


def test_a_column_that_only_classifies_zones_or_is_added_up_makes_no_subgroups(result_of, tmp_path):
    tables = small_study()
    classified = tables["population"].assign(subgroup=np.where(tables["population"].zone == "C", "Coast", "City"))
    assert "subgroup" not in result_of(tables | {"population": classified}).dims
    assert "subgroup" not in result_of(in_two(), scenario={"tables": {"population": {"add_up": True}}}).dims
    one = result_of(in_two(), scenario={"tables": {"population": {"where": {"subgroup": "b"}}}})
    assert one.population[0].sum() == 36_000
    path = write(tmp_path / "file", in_two()) / "population.csv"
    assert io.read_population(path).dims == ("subgroup", "sex", "age", "zone")
    assert io.read_population(path, add_up=True).dims == ("sex", "age", "zone")
    io.convert(path, tmp_path / "population.h5")
    assert io.read_population(tmp_path / "population.h5").sel(subgroup="b").sum() == 36_000


@pytest.mark.parametrize("what", ["population", "components", "households"])
def test_exported_subgroups_add_up_even_in_bands_that_cut_the_groups(result_of, what):
    tables = made_up(5, 5) | {"headship": pd.DataFrame({"subgroup": ["a", "b"], "age": 20, "rate": [0.5, 0.3]})}
    path = result_of(tables | {"population": unevenly(tables["population"])}, detail=True).path
    options = {"what": what, "bands": [0, 5, 18, 25] if what == "population" else None}
    io.export(path, path.with_name("all.csv"), **options)
    io.export(path, path.with_name("each.csv"), by_subgroup=True, **options)
    io.export(path, path.with_name("each.xlsx"), by_subgroup=True, **options)
    everybody, each = (pd.read_csv(path.with_name(name)) for name in ("all.csv", "each.csv"))
    keys = [key for key in ("zone", "name", "year", "sex", "age") if key in everybody]
    summed = each.groupby(keys, sort=False).sum(numeric_only=True)
    assert_allclose(summed[everybody.columns.drop(keys)], everybody.set_index(keys).loc[summed.index], atol=1e-3)


def test_a_studys_stepper_gives_what_its_run_does(result_of):
    tables = together({"a": world(0).tables(FIVE_YEAR_AGES), "b": world(1).tables(FIVE_YEAR_AGES)})
    tables["transitions"] = pd.DataFrame({"from": ["a"], "to": ["b"], "transitions": [9000]})
    scenario = SCENARIO | {"subgroups": {"b": {"targets": {"Mill": {2025: 500_000}}, "immigration": {"factor": 2}}}}
    result = result_of(tables, scenario=scenario)
    stepper = study.stepper(result.path.parent, scenario=scenario)
    assert stepper.subgroups.tolist() == ["a", "b"]
    for _ in range(2):
        stepper.step()
    assert_allclose(stepper.population, result.population_by_subgroup[-1], rtol=1e-9)
    assert_allclose(stepper.components_by_subgroup["transitions_in"], result.transitions_in_by_subgroup[-1], rtol=1e-9)
    stepper.transitions = np.eye(2)
    stepper.fertility[1] = 0
    stepper.step(targets={("a", "Coast"): 300_000})
    assert not stepper.components_by_subgroup["transitions_in"].any()
    assert not stepper.components_by_subgroup["births"][1].any()
    assert_allclose(stepper.population[0, ..., stepper.zones == "Coast"].sum(), 300_000)


@pytest.fixture(scope="module")
def florida(tmp_path_factory):
    out = tmp_path_factory.mktemp("florida") / "result.h5"
    with collect_warnings():
        return io.open_result(study.forecast(sources.dataset("florida-subgroups"), years=40, out=out).path)


def test_floridas_subgroups_are_within_the_forecast_of_everybody(florida, result_of):
    rows = sources.table("florida-subgroups", "population").groupby(["zone", "year", "sex", "age"]).population.sum()
    plain = result_of({"population": rows.reset_index()}, study.forecast, years=40)
    assert_allclose(florida.population_by_subgroup.sum("subgroup"), plain.population, rtol=1e-9)
    for name in COMPONENTS:
        assert_allclose(florida[f"{name}_by_subgroup"].sum("subgroup"), plain[name], rtol=1e-9, atol=1e-6)


def test_no_small_subgroup_runs_away_to_one_sex(florida):
    """Some counties start with five men for each woman in a subgroup, because of a prison."""
    people = florida.population_by_subgroup.sum("age") + 1
    ratios = people.sel(sex="M") / people.sel(sex="F")
    assert ratios.max() <= ratios[0].max()
    assert (ratios / ratios[0]).max() < 1.6
    assert ratios.min() > 0.5


def test_florida_from_2004_to_2014():
    def mine(past):
        return past.population_by_subgroup.isel(year=-1).sum(["sex", "age"])

    result = study.backtest(
        sources.dataset("florida-subgroups"),
        windows=[(2004, 2014)],
        methods=["Forecast", "No change", "Hauer's method"],
        population_methods={"Mine": mine},
    )
    wrong = result.subgroups.subgroup_error
    assert wrong["Forecast"] <= 1.6
    assert wrong["No change"] == pytest.approx(7.14, abs=0.01) == wrong["Mine"]
    assert len(result.population) == 4
