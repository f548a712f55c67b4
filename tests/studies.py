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


def write(folder, tables):
    folder.mkdir(exist_ok=True)
    for name, rows in tables.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    return folder
