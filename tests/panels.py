"""Real populations over many years, on which forecasts are judged."""

from dataclasses import dataclass

import numpy as np

from tests import sources


@dataclass(frozen=True)
class Panel:
    title: str
    windows: list[tuple[int, int]]


PANELS = {
    "england-wales-history": Panel("England and Wales", [(2014, 2019)]),
    "bavaria-districts": Panel("Bavaria", [(2005, 2010), (2005, 2020), (2014, 2019), (2014, 2024)]),
    "france-departements": Panel("France", [(1992, 2002), (1992, 2012), (2002, 2012), (2002, 2022), (2012, 2022)]),
    "japan-west": Panel("Western Japan", [(2002, 2012), (2002, 2022), (2012, 2022)]),
    "florida-subgroups": Panel("Florida", [(1999, 2014), (2004, 2014)]),
}

# The errors of the release e6b332b in each window: of shares, of cells, and of the median zone.
RELEASED = {
    "england-wales-history": [[0.642, 3.366, 1.081]],
    "bavaria-districts": [[0.718, 2.466, 1.637], [1.507, 5.654, 2.284], [0.608, 3.401, 2.716], [1.239, 5.937, 3.662]],
    "france-departements": [
        [0.988, 3.717, 1.42],
        [2.224, 6.4, 3.901],
        [0.921, 3.528, 1.932],
        [2.131, 6.821, 3.107],
        [1.222, 3.786, 2.481],
    ],
    "japan-west": [[1.652, 4.705, 4.846], [3.734, 9.46, 11.309], [1.528, 4.198, 4.48]],
    "florida-subgroups": [[3.564, 10.112, 9.863], [1.998, 8.224, 6.575]],
}


def against_released(name, result):
    """The forecast's three errors in a back-test of a panel's windows, as geometric mean ratios to those."""
    scores = ["share_error", "cell_error", "median_zone_error"]
    ours = np.array([window.population.loc["Forecast", scores] for window in result.windows])
    return np.exp(np.log(ours / RELEASED[name]).mean(axis=0))


def populations_alone(name, parent):
    """A study of nothing but a data set's population, summed over any subgroups."""
    rows = sources.table(name, "population")
    rows = rows.groupby(["zone", "year", "sex", "age"], as_index=False).population.sum()
    folder = parent / name
    folder.mkdir()
    rows.to_csv(folder / "population.csv", index=False)
    return folder
