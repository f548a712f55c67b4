"""Four subgroups beside one."""

from functools import partial

import numpy as np
import pandas as pd

import migcore
from benchmarks.matrices import flows_and_km
from benchmarks.timing import medians
from migcore.errors import collect_warnings
from tests.studies import divided, write

SHARES = {"a": 0.6, "b": 0.2, "c": 0.15, "d": 0.05}


def verdict(ratio):
    return f"{ratio:.1f} times as long as one" + " (MISSED)" * bool(ratio > 4.5)


def test_arrays(remark):
    flows, _, name = flows_and_km("districts")
    rng, ages = np.random.default_rng(0), np.arange(91)[:, None]
    people = rng.uniform(100, 400, (4, 2, 91, len(flows)))
    survival, pull = rng.uniform(0.98, 1, people.shape), rng.lognormal(0, 0.3, people.shape)
    project = partial(migcore.project, fertility=0.055 * ((ages >= 15) & (ages < 50)), steps=25)
    one = partial(project, people[0], survival=survival[0], migration=migcore.Factored(0.05, flows, pull[0]))
    four = partial(project, people, survival=survival, migration=migcore.Factored(0.05, flows, pull))
    np.testing.assert_allclose(four().population_by_subgroup[:, 0], one().population)
    alone, apart, joined = medians(one, four, partial(four, transitions=0.01 + 0.96 * np.eye(4)), rounds=11)
    remark(
        f"Four subgroups, factored, {name}, 25 years: {verdict(apart / alone)}, and with transitions between them all, "
        f"{verdict(joined / alone)}"
    )


def test_a_study(remark, tmp_path):
    plain = migcore.study.write_synthetic(tmp_path / "plain", zones=335)
    tables = {path.stem: pd.read_csv(path) for path in plain.glob("*.csv")}
    rng = np.random.default_rng(0)
    for name in tables.keys() - {"zones"}:
        tables[name] = divided(tables[name], **{key: share * rng.uniform(0.9, 1.1) for key, share in SHARES.items()})
    tables["transitions"] = pd.DataFrame({"from": ["b", "c"], "to": "a", "transitions": 5000})
    runs = (
        partial(migcore.study.run, each, years=25, out=tmp_path / "out.h5")
        for each in (plain, write(tmp_path / "four", tables))
    )
    with collect_warnings():
        one, four = medians(*runs, rounds=3)
    remark(f"A run of 335 synthetic zones with four subgroups in every table: {verdict(four / one)}")
