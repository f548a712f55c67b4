"""The standard regions of Rees (1976, 1979), as labelled pandas objects."""

import pandas as pd

from migcore import accounts
from migcore.study import demo_folder
from tests.sources import published

REGIONS = ["N", "YH", "NW", "EM", "WM", "EA", "SE", "SW", "W", "S"]


def with_world(cells):
    """A square matrix of the regions and the rest of the world."""
    return cells.unstack().reindex(index=[*REGIONS, "RW"], columns=[*REGIONS, "RW"]).fillna(0.0)


def by_region(cells):
    return cells.unstack().reindex(REGIONS)


def four_regions(period):
    """The transition rates of Fig. 17, whose rows lose those who died or emigrated."""
    table = published("rees1976_fig17_four_region_accounts")[period].unstack()
    population = table.pop("start_population")
    return table.div(population, axis=0)


def table8(start=None, **options):
    """The accounts for 1970-71, from the observed cells of Table 8."""
    totals = by_region(published("rees1979_components_1970_71"))
    migrants = with_world(published("rees1976_flows_1970_71"))
    infants = with_world(published("rees1979_infant_migrants_1970_71"))
    return accounts.build(
        totals.start_population if start is None else start,
        migrants.loc[REGIONS, REGIONS],
        totals.births,
        totals.deaths,
        emigrants=totals.emigrants,
        immigrants=migrants.loc["RW", REGIONS],
        infant_migrants=infants.loc[REGIONS, REGIONS],
        infant_emigrants=infants.loc[REGIONS, "RW"],
        infant_immigrants=infants.loc["RW", REGIONS],
        outside="RW",
        **options,
    )


def new_regions(period):
    """The accounts behind Table 38, whose infant migrants are not printed."""
    totals = by_region(published("rees1979_new_regions_components")[period]) * 1000
    flows = with_world(published("rees1979_new_regions_flows")[period])
    return accounts.build(
        totals.start_population_thousands,
        flows.loc[REGIONS, REGIONS],
        totals.births_thousands,
        totals.deaths_thousands,
        emigrants=flows.loc[REGIONS, "RW"],
        immigrants=flows.loc["RW", REGIONS],
        outside="RW",
    )


def by_age():
    """The population of 1970 and its annual rates of death, birth and migration, from the demo's study."""

    def counts(name, column, *keys):
        rows = pd.read_csv(demo_folder() / f"{name}.csv").set_index(["age", *keys])[column].to_xarray()
        return rows.reindex(age=range(0, 90, 5), **dict.fromkeys(keys, REGIONS)).fillna(0)

    people, deaths, births = (counts(name, name, "zone") for name in ("population", "deaths", "births"))
    moves = counts("flows", "flow", "origin", "destination")
    return people, deaths / people, births / people, moves / people.rename(zone="origin")
