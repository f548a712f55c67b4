"""Real populations over many years, on which forecasts are judged."""

from dataclasses import dataclass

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


def populations_alone(name, parent):
    """A study of nothing but a data set's population, summed over any subgroups."""
    rows = sources.table(name, "population")
    rows = rows.groupby(["zone", "year", "sex", "age"], as_index=False).population.sum()
    folder = parent / name
    folder.mkdir()
    rows.to_csv(folder / "population.csv", index=False)
    return folder
