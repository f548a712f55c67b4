"""A small study whose rates are known, for tests to change and write out."""

import itertools

import numpy as np
import pandas as pd

ZONES = ["01", "NA", "C", "D"]
AGES = range(0, 90, 5)


def long(value, function, **keys):
    """A table with a row for each combination of `keys`."""
    rows = pd.DataFrame(itertools.product(*keys.values()), columns=list(keys))
    return rows.assign(**{value: function(rows)})


def small_study():
    """1,000 people in each cell, of whom 1% die each year. Each fertile woman has 0.06 children a year."""
    cells = {"zone": ZONES, "year": [2020], "sex": ["F", "M"], "age": AGES}
    flows = long("flow", lambda rows: np.arange(16) % 7 * 30 + 40, origin=ZONES, destination=ZONES, year=[2020])
    return {
        "population": long("population", lambda rows: 1000.0, **cells),
        "deaths": long("deaths", lambda rows: 10.0, **cells),
        "births": long("births", lambda rows: 60.0, zone=ZONES, year=[2020], age=range(15, 50, 5)),
        "flows": flows[flows.origin != flows.destination].reset_index(drop=True),
        "zones": pd.DataFrame(
            {"zone": ZONES, "name": ["[b]Aa", "Ynys Môn", "Cc", ""], "x": [0, 3, 9, 4], "y": [0, 4, 1, 8]}
        ),
    }


def flow_study(rng, years=(2000, 2001, 2002, 2005), zones=8):
    """Flows that follow a power decay, between zones whose populations grow by 1% a year."""
    codes, points = [f"{k:02}" for k in range(zones)], rng.uniform(0, 100, (2, zones))
    sizes, apart = rng.uniform(1e4, 5e4, zones), np.hypot(*(points[:, :, None] - points[:, None])) + np.eye(zones)
    mean = np.outer(sizes, sizes) * apart**-1.3 * rng.gamma(9, 1 / 9, apart.shape) * 2e-5
    flows = long(
        "flow",
        lambda rows: rng.poisson(mean, (len(years), zones, zones)).ravel(),
        year=years,
        origin=codes,
        destination=codes,
    )
    people = long(
        "population",
        lambda rows: sizes[rows.zone.astype(int)] * 1.01 ** (rows.year - 2000),
        year=range(1999, 2006),
        zone=codes,
    )
    return {
        "flows": flows[flows.origin != flows.destination].reset_index(drop=True),
        "zones": pd.DataFrame({"zone": codes, "x": points[0], "y": points[1]}),
        "population": people,
    }


def divided(rows, **shares):
    """A table of counts, with a share of each for every subgroup."""
    counts = [
        column for column in ("population", "births", "deaths", "flow", "immigrants", "emigrants") if column in rows
    ]
    parts = ({"subgroup": name} | {column: rows[column] * share for column in counts} for name, share in shares.items())
    return pd.concat([rows.assign(**part) for part in parts], ignore_index=True)


def write(folder, tables):
    folder.mkdir(exist_ok=True)
    for name, rows in tables.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return folder
