import timeit
import tracemalloc
from functools import partial

import h5py
import numpy as np
import pandas as pd

import migcore
from benchmarks.processes import measure


def write_flows(path, ages):
    """333 x 333 pairs at each age, with fractional moves as the ONS has them. Return the rows and their sum."""
    zones, rng, total = [f"E{k:08}" for k in range(6_000_001, 6_000_334)], np.random.default_rng(0), 0
    rows = pd.MultiIndex.from_product([zones, zones], names=["OutLA", "InLA"]).to_frame(index=False)
    for age in range(ages):
        moves = rng.gamma(2, 3, len(rows)).round(4)
        rows.assign(Age=age, Sex="F", Moves=moves).to_csv(path, mode="a" if age else "w", header=not age, index=False)
        total += moves.sum()
    return len(rows) * ages, total


def test_a_long_table_converts_beside_pandas(tmp_path, remark):
    rows, total = write_flows(tmp_path / "flows.csv", 91)
    seconds, megabytes = measure("migcore.io", "migcore.io.convert('flows.csv', 'flows.h5')", tmp_path, 2)
    peer, _ = measure("import pandas", "pandas.read_csv('flows.csv')", tmp_path, 2)
    with h5py.File(tmp_path / "flows.h5") as file:
        np.testing.assert_allclose(file["flows"][...].sum(), total)
    remark(f"Convert {rows:,} rows: {seconds:.1f} s, {seconds / peer:.1f} times read_csv, in {megabytes:,.0f} MB")
    assert megabytes < 1000


def test_a_tidy_file_is_read_beside_pandas(tmp_path, remark):
    zones = [f"{code:05}" for code in range(1001, 2001)]
    keys = pd.MultiIndex.from_product([zones, zones, range(2018, 2021)], names=["origin", "destination", "year"])
    flows = pd.Series(np.random.default_rng(0).poisson(30, len(keys)), keys, name="flow")
    flows.to_csv(path := tmp_path / "flows.csv")
    assert migcore.io.read_flows(path).sum() == flows.sum()
    seconds, peer = (
        min(timeit.repeat(partial(read, path), number=1, repeat=3)) for read in (migcore.io.read_flows, pd.read_csv)
    )
    remark(f"Read {len(keys):,} tidy rows: {seconds:.2f} s, {seconds / peer:.1f} times read_csv")


def nested_zones(districts):
    """By single age: a country, then each region and its ten districts."""
    people = np.random.default_rng(0).poisson(np.geomspace(300, 3000, districts)[:, None], (districts, 182))
    regions = people.reshape(-1, 10, 182)
    rows = np.concatenate([regions.sum(axis=1, keepdims=True), regions], axis=1).reshape(-1, 182)
    rows = np.vstack([people.sum(axis=0), rows])
    names = [f"Place {k:05}x" for k in np.random.default_rng(1).permutation(len(rows))]
    index = pd.MultiIndex.from_product([names, ["F", "M"], range(91)], names=["zone", "sex", "age"])
    return pd.Series(rows.ravel(), index, name="population")


def test_totals_are_found_in_linear_time(tmp_path, remark):
    for districts in (300, 3000):
        nested_zones(districts).to_csv(path := tmp_path / "population.csv")
        costs = {}
        for level in ("all", 0):
            seconds = min(timeit.repeat(partial(migcore.io.read_population, path, level=level), number=1, repeat=5))
            tracemalloc.start()
            people = migcore.io.read_population(path, level=level)
            costs[level] = seconds, tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        assert people.sizes["zone"] == districts
        remark(
            f"Read {districts:,} districts among their totals: {costs[0][0]:.2f} s and {costs[0][1]:.0f} MB, of which "
            f"finding the totals takes {costs[0][0] - costs['all'][0]:z.2f} s"
        )
