"""Totals are found by arithmetic, and chance sums are not taken for them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from migcore import InputError, MigcoreWarning, io
from migcore.errors import collect_warnings
from migcore.study import run, write_synthetic


def nested(rng, regions=5, ages=6):
    """A country, its regions and their districts, each total before its parts. Names say nothing."""
    names = iter(f"{''.join(rng.choice(list('abcdefghij'), 7))}x" for _ in range(10_000))
    rows = []
    for _ in range(regions):
        districts = rng.poisson(rng.lognormal(8, 0.8, (rng.integers(2, 9), 1)) * rng.uniform(0.8, 1.2, ages))
        rows += [(1, districts.sum(axis=0)), *((0, each) for each in districts)]
    rows.insert(0, (2, sum(counts for level, counts in rows if level == 0)))
    index = pd.MultiIndex.from_tuples([(next(names), level) for level, _ in rows], names=["zone", "height"])
    return pd.DataFrame([counts for _, counts in rows], index, pd.Index(range(0, 5 * ages, 5), name="age"))


def as_text(table):
    return table.droplevel("height").stack().rename("population").to_csv()


ORDERS = {
    "totals first": lambda table: table,
    "totals last": lambda table: table[::-1],
    "country last": lambda table: table.iloc[[*range(1, len(table)), 0]],
    "no country": lambda table: table[1:],
    "level by level": lambda table: table.sort_index(level="height"),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("ages", [1, 18])
def test_the_lowest_level_is_kept(read, order, ages):
    for seed in range(5):
        table = nested(np.random.default_rng(seed), ages=ages)
        if (order, ages) == ("shuffled", 1):
            table = table.drop(1, level="height")  # With one figure each, nothing shows which districts a region has.
        people = read(as_text(ORDERS[order](table)), io.read_population)
        assert set(people.zone.values) == set(table.xs(0, level="height").index)


def test_an_option_picks_another_level(read, rng):
    table = nested(rng)
    for level in 1, 2:
        assert list(read(as_text(table), io.read_population, level=level).zone) == list(table.xs(level, level=1).index)
    assert read(as_text(table), io.read_population, level="all").sizes["zone"] == len(table)
    with pytest.raises(InputError, match="has no level 3"):
        read(as_text(table), io.read_population, level=3)


def test_figures_that_were_rounded_apart(read, rng):
    table = nested(rng).round(-1)
    assert read(as_text(table), io.read_population).sum() == table.xs(0, level="height").values.sum()


@pytest.mark.parametrize("ages", [1, 3, 18])
@pytest.mark.parametrize("size", [2, 6, 10])
def test_no_zone_of_a_flat_table_is_dropped(read, size, ages):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(rng.lognormal(size, 1, (rng.choice([4, 12, 90, 400]), 1)) * np.ones(ages))
        rows = pd.DataFrame(counts).rename_axis(index="zone", columns="age").stack().rename("births")
        with collect_warnings():
            assert read(rows.to_csv(), io.read_births).sum() == counts.sum()


def test_round_numbers_add_up_by_chance(read):
    assert read("zone,0,5\na,100,100\nb,200,200\nc,300,300", io.read_population).sizes["zone"] == 3
    with pytest.warns(MigcoreWarning, match="'c' may be a sum of other zones"):
        assert read("zone,population\na,120\nb,230\nc,350", io.read_population).sizes["zone"] == 3


def test_a_total_whose_parts_are_suppressed_is_in_doubt(read):
    with pytest.warns(MigcoreWarning, match="'z' may be a sum|not numbers"):
        said = read("zone,births\nz,4030\na,1001\nb,1207\nc,803\nd,989\ne,x", io.read_births).notes
    assert "'z' may be a sum" in said


@pytest.mark.parametrize("corner", ["sum", "dash"])
def test_a_total_among_origins_and_destinations(read, rng, corner):
    flows = pd.DataFrame(rng.poisson(200, (5, 5)) * (1 - np.eye(5, dtype=int)), list("abcde"), list("abcde"))
    whole = flows.assign(Realm=flows.sum(axis=1))
    whole.loc["Realm"] = whole.sum()
    whole = whole.astype(object).rename_axis("origin")
    whole.loc["Realm", "Realm"] = "-" if corner == "dash" else whole.loc["Realm", "Realm"]
    assert_allclose(read(whole.to_csv()), flows)
    assert_allclose(read(whole.stack().rename_axis(["from", "to"]).rename("flow").to_csv()), flows)


def test_totals_among_ages_and_sexes(read):
    ages = {"0-4": 1131, "5-9": 1147, "10-14": 1169, "15+": 9811, "0-14": 3447, "Kinder": 2278, "999": 13258}
    rows = [f"a,{sex},{age},{count * k}" for age, count in ages.items() for sex, k in (("F", 1), ("M", 2), ("9", 3))]
    people = read("zone,sex,age,population\n" + "\n".join(rows), io.read_population)
    assert (list(people.age), people.sum()) == ([0, 5, 10, 15], 3 * 13258)


def test_people_of_unknown_age_are_shared_out(read):
    deaths = read("zone,age,deaths\na,0,10\na,5,30\na,not stated,4\nb,unknown,8\nc,0,0\nc,UNK,4", io.read_deaths)
    assert_allclose(deaths.T, [[11, 33], [2, 6], [1, 3]])
    assert "16 of unknown age are shared out" in deaths.notes


def test_a_studys_other_tables_follow_its_population(tmp_path):
    study = write_synthetic(tmp_path / "study", zones=6, age_width=10)
    expected = run(study, years=10, out=tmp_path / "out.h5").totals.population
    for name in "population", "births", "deaths", "international":
        rows = pd.read_csv(study / f"{name}.csv")
        keys = [key for key in ("year", "sex", "age") if key in rows]
        total = rows.drop(columns="zone").groupby(keys, as_index=False).sum().assign(zone="Realm")
        total.iloc[:, len(keys)] += 7 * (name == "deaths")  # Deaths of people with no address.
        pd.concat([rows, total]).to_csv(study / f"{name}.csv", index=False)
    assert_allclose(run(study, years=10, out=tmp_path / "out.h5").totals.population, expected)
