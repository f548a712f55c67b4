"""The figures by which planners compare places, from a result that has its detail."""

import numpy as np
import xarray as xr

from migcore._arrays.checks import safe_divide
from migcore.cohorts import measures
from migcore.errors import collect_warnings
from migcore.kernels.options import Flags, Floats

NEEDED = "population", "births", "deaths", "fertility_rates", "death_rates"


def indicators(data: xr.Dataset, members: Flags | None = None) -> xr.Dataset:
    """(year, zone), for the step that ends in each year. With `members` (zone, group) they are of groups' sums."""

    def summed(values: Floats) -> Floats:
        return values if members is None else values @ members

    def pooled(rates: Floats, exposure: Floats) -> Floats:
        return safe_divide(summed(rates * exposure), summed(exposure))

    ages = data.age.values
    width = float(ages[1] - ages[0])
    everybody = data.population.values
    exposure = (everybody[1:] + everybody[:-1]) / 2 + 1e-9
    people = summed(everybody).sum(axis=1)  # (year, age, zone)
    totals = people.sum(axis=1)
    person_years = (totals[1:] + totals[:-1]) / 2 * np.diff(data.year.values)[:, None]
    growth = np.diff(totals, axis=0)
    natural = summed((data.births - data.deaths).values).sum(axis=1)

    figures = {"total_fertility": pooled(data.fertility_rates.values, exposure[:, 0]).sum(axis=1) * width}
    if data.sizes["sex"] == 1:  # Its rates are for each person, and half of the people are women.
        figures["total_fertility"] *= 2
    expectancy = _life_expectancy(pooled(data.death_rates.values, exposure), width)
    # The whole area's life expectancy is its own. That of a part of it is not, if any of its zones was given the
    # area's.
    is_shared = (summed(np.where(has_own_mortality(data), 0.0, 1.0)) > 0) & (
        summed(np.ones(data.sizes["zone"])) < data.sizes["zone"]
    )
    for position, sex in enumerate(data.sex.values.tolist()):
        name = f"life_expectancy_{sex.lower()}" if data.sizes["sex"] > 1 else "life_expectancy"
        figures[name] = np.where(is_shared, np.nan, expectancy[:, position])
    for by_zone in figures.values():  # The rates that an empty place was given are not its own.
        by_zone[person_years == 0] = np.nan
    under_15 = _younger_than(15, people[1:], ages, width)
    under_65 = _younger_than(65, people[1:], ages, width)
    figures["median_age"] = _median_age(people[1:], ages, width)
    with np.errstate(divide="ignore", invalid="ignore"):  # An empty place has no rates.
        figures["old_age_dependency"] = (totals[1:] - under_65) / (under_65 - under_15)
        if ages[-1] < 65:  # The open group hides it.
            figures["old_age_dependency"][...] = np.nan
        figures["growth_rate"] = growth / person_years
        joined = (
            summed((data.transitions_in - data.transitions_out).values).sum(axis=1) if "transitions_in" in data else 0
        )
        figures["net_migration_rate"] = (growth - natural - joined) / person_years
    return xr.Dataset(
        {name: (("year", "zone"), each) for name, each in figures.items()}, {"year": data.year.values[1:]}
    )


def has_own_mortality(data: xr.Dataset) -> Flags:
    """By zone. A forecast with no table of deaths gives zones one life table, but for any that its scenario lists."""
    settings = data.attrs.get("settings", {})
    if "forecast" not in settings:
        return np.ones(data.sizes["zone"], bool)
    everywhere = data.zone.values if "deaths" in settings.get("table_years", ()) else ()
    return np.isin(data.zone.values, settings.get("zones_with_own_mortality", everywhere))


def _life_expectancy(rates: Floats, width: float) -> Floats:
    """(step, sex, zone). It is NaN where nobody dies in the open group."""
    is_mortal = rates[:, :, -1] > 0
    rates[:, :, -1] += ~is_mortal
    with collect_warnings():
        expectancy = measures.life_table(rates, age_width=width, method="exponential").expectancy[:, :, 0]
    return np.where(is_mortal, expectancy, np.nan)


def _younger_than(age: float, people: Floats, ages: Floats, width: float) -> Floats:
    return np.asarray(np.clip((age - ages) / width, 0, 1) @ people)


def _median_age(people: Floats, ages: Floats, width: float) -> Floats:
    below = people.cumsum(axis=1)
    half = below[:, -1:] / 2
    group = (below >= half).argmax(axis=1)[:, None]
    within, upto = (np.take_along_axis(each, group, 1) for each in (people, below))
    return np.where(half > 0, ages[group] + width * (1 - safe_divide(upto - half, within)), np.nan)[:, 0]
