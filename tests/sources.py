"""Answers and inputs that are not ours: the papers' tables, and official statistics that are read in place."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

_CODES = {"zone": str, "origin": str, "destination": str}


def published(name, sure=False):
    """A table from `tests/published`, as a Series indexed by its keys. `sure` drops figures that fail a check."""
    table = pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv", keep_default_na=False)
    keys = list(table.columns[: table.columns.get_loc("value")])
    table = table[table.status != "doubtful"] if sure else table
    return pd.to_numeric(table.set_index(keys)["value"], errors="coerce").sort_index()


def assert_printed(ours, printed, tolerance):
    """Compare two Series wherever the second has a figure."""
    printed = printed.dropna()
    assert len(printed)
    np.testing.assert_allclose(ours.loc[printed.index], printed, atol=tolerance, rtol=0)


def has_dataset(name):
    folder = os.environ.get("MIGCORE_DATASETS")
    return bool(folder) and (Path(folder) / name).exists()


def dataset(name):
    if not has_dataset(name):
        pytest.skip(f"needs the data set {name}: set MIGCORE_DATASETS to the folder that holds it")
    return Path(os.environ["MIGCORE_DATASETS"]) / name


def table(name, stem):
    return pd.read_csv(next(dataset(name).glob(f"{stem}.csv*")), dtype=_CODES)


def square(rows, column):
    return rows.pivot(index="origin", columns="destination", values=column).fillna(0.0)


def flows_and_km(name, year):
    """A data set's flow matrix, and great-circle distances by the spherical law of cosines."""
    zones, flows = table(name, "zones"), table(name, "flows")
    zones = zones[zones.year == year] if "year" in zones else zones
    matrix = square(flows[flows.year == year], "flow").reindex(index=zones.zone, columns=zones.zone, fill_value=0)
    lat, lon = np.radians(zones.lat.to_numpy()), np.radians(zones.lon.to_numpy())
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
    km = 6371.0088 * np.arccos(np.minimum(cosine, 1))
    np.fill_diagonal(km, 0)
    return np.array(matrix, dtype=float, order="C"), km


def danish_moves():
    """(sex, age, origin, destination)."""
    flows = table("denmark-municipalities", "flows")
    zones = pd.Index(table("denmark-municipalities", "zones").zone)
    moves = np.zeros((2, 100, len(zones), len(zones)))
    cells = (
        flows.sex.factorize(sort=True)[0],
        flows.age,
        zones.get_indexer(flows.origin),
        zones.get_indexer(flows.destination),
    )
    np.add.at(moves, cells, flows.flow)
    return moves


def district_covariates(km):
    """Four for England and Wales."""
    zones = table("england-wales-districts", "zones")
    region, density = zones.region.to_numpy(), np.log(zones.population / zones.area_km2).to_numpy()
    return {
        "same_region": region[:, None] == region,
        "near": km < 25,
        "density_gap": np.abs(density[:, None] - density),
        "hundreds": km / 100,
    }
