"""A scenario's paths over time, as factors on a study's rates in each year.

A year's events are those that lead up to the date of its population. So the factor for 2030 acts from 2029 to 2030.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from migcore._arrays.checks import first_true, safe_divide, some
from migcore.cohorts import measures
from migcore.errors import InfeasibleError, InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import RateChange, Scenario
from migcore.study._config_values import Trajectory, refuse_unknown
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._scenario._given_rates import annual_rates
from migcore.study._tables._population import Base
from migcore.study._tables._scenario_tables import ZonePaths

MOST_ZONES_IN_WORDS = 5  # So many have a sentence of their own among the assumptions.


@dataclass(frozen=True, repr=False, eq=False)
class Paths:
    """Works out the factors on some `rates` in each of the `years`.

    `by_file` has the factors that files of rates put on them. A path's come on top of those, and a path of a total
    is met whatever they are.
    """

    rates: Rates | GivenRates
    by_file: Mapping[str, Floats]
    years: Integers
    assumptions: Assumptions

    def factors(self, scenario: Scenario, by_zone: Mapping[str, ZonePaths]) -> dict[str, Floats]:
        """(year, sex, age, zone), by a scenario's name for each rate. NaN is for a zone that has no path."""
        found = {
            "fertility": self._fertility(scenario.fertility, by_zone.get("fertility")),
            "mortality": self._mortality(scenario, by_zone.get("mortality")),
            "migration": self._factor("migration", scenario.migration),
            "immigration": self._immigration(scenario.immigration),
            "emigration": self._emigration(scenario.emigration),
            "attractiveness": self._attractiveness(scenario.attractiveness),
        }
        return {name: factor for name, factor in found.items() if factor is not None}

    def _under_file(self, name: str, rates: Floats) -> Floats:
        """(year or 1, sex, age, zone)."""
        return rates[None] * self.by_file.get(name, 1.0)

    def _path(self, what: str, trajectory: Trajectory, start: float) -> Floats:
        path = trajectory.at(self.years, self.rates.base.year, start)
        self.assumptions.add("path", what=what, course=trajectory.in_words(self.rates.base.year, start))
        return path

    def _factor(self, section: str, change: RateChange) -> Floats | None:
        if change.factor is None:
            return None
        return self._path(f"The factor on {section}", change.factor, 1.0).reshape(-1, 1, 1, 1)

    def _total(self, section: str, what: str, trajectory: Trajectory, start: float, weights: Floats) -> Floats:
        """The total is `start` before any file, and is in proportion to the sum of `weights` (sex, age, zone)."""
        totals = start * safe_divide(self._under_file(section, weights).sum(axis=(1, 2, 3)), weights.sum())
        if not totals.all():
            raise InputError(f"{trajectory.key} cannot be met, because the study has no {section} to scale.")
        return (self._path(what, trajectory, start) / totals).reshape(-1, 1, 1, 1)

    def _fertility(self, change: RateChange, by_zone: ZonePaths | None) -> Floats | None:
        base = self.rates.base
        rates = self.rates.fertility.rates[None]
        if by_zone:
            totals = self._under_file("fertility", rates).sum(axis=2) * base.age_width * base.people_per_mother
            paths = self._of_zones("total fertility", by_zone, totals[0])
            if cell := first_true((totals == 0) & (paths > 0)):
                raise InputError(f"{by_zone.path} cannot be met: zone {base.zones[cell[-1]]} has no births to scale.")
            return np.where(np.isnan(paths), np.nan, safe_divide(paths, totals, 1.0))[:, :, None]
        if change.total is None:
            return self._factor("fertility", change)
        weights = rates * _shares(base.population[:1])
        what = "Total fertility" if len(base.sexes) == 2 else "Total fertility for each person of either sex"
        return self._total("fertility", what, change.total, float(weights.sum()) * base.age_width, weights)

    def _immigration(self, change: RateChange) -> Floats | None:
        if change.total is None:
            return self._factor("immigration", change)
        rates = self.rates
        by_age = annual_rates(rates).get("immigration", np.ones((1, 1, 1)))
        return self._total(
            "immigration", "The yearly number of immigrants", change.total, rates.yearly_immigrants, by_age
        )

    def _emigration(self, change: RateChange) -> Floats | None:
        if change.total is None:
            return self._factor("emigration", change)
        rates = self.rates
        people = rates.at_risk if isinstance(rates, Rates) else rates.base.population
        by_age = annual_rates(rates).get("emigration", 1.0) * people
        what = "The yearly number of emigrants, on the base population,"
        return self._total("emigration", what, change.total, rates.yearly_emigrants, by_age)

    def _mortality(self, scenario: Scenario, by_zone: ZonePaths | None) -> Floats | None:
        """One factor on the rates at every age meets each life expectancy."""
        base = self.rates.base
        given = scenario.life_expectancy
        if not (given or by_zone):
            return self._factor("mortality", scenario.mortality)
        rates = self._under_file("mortality", self.rates.death_rates)
        is_by_sex = by_zone.values.shape[1] == 2 if by_zone else isinstance(given, Mapping)
        pooled = (*(() if is_by_sex else (0,)), *(() if by_zone else (2,)))
        schedules = (rates * _shares(base.population, pooled)).sum(
            axis=tuple(axis + 1 for axis in pooled), keepdims=True
        )

        key = str(by_zone.path) if by_zone else "mortality.life_expectancy"
        try:
            table = measures.life_table(schedules[0], age_width=base.age_width, method="exponential")
        except InputError as fault:
            raise InfeasibleError(f"{key} cannot be met: {fault.cause}", fault.advice) from None
        start = np.asarray(table.expectancy)[:, 0]
        paths = self._of_zones("life expectancy", by_zone, start) if by_zone else self._of_area(given, start[:, 0])
        factors = np.full(paths.shape, np.nan if by_zone else 1.0)
        for sex, has_path in enumerate(~np.isnan(paths[0])):
            if has_path.any():
                own = np.broadcast_to(schedules[:, sex], (len(paths), *schedules.shape[2:]))[..., has_path]
                try:
                    factors[:, sex, has_path] = measures.mortality_factor(
                        own, paths[:, sex, has_path], age_width=base.age_width, method="exponential"
                    )
                except InputError as fault:
                    raise InfeasibleError(f"{key} cannot be met: {fault.cause}", fault.advice) from None
        return factors[:, :, None]

    def _of_area(self, given: Trajectory | Mapping[str, Trajectory] | None, start: Floats) -> Floats:
        """Life expectancy (year, sex or 1, 1), with NaN for a sex that has no path."""
        sexes = self.rates.base.sexes
        if isinstance(given, Trajectory):
            return self._path("Life expectancy", given, start[0]).reshape(-1, 1, 1)
        assert given
        if len(sexes) == 1:
            raise InputError(f"{next(iter(given.values())).key} is by sex, and the study has no sexes.")
        paths = np.full((len(self.years), 2, 1), np.nan)
        for index, sex in enumerate(sexes):
            if sex in given:
                paths[:, index, 0] = self._path(
                    f"Life expectancy of {('women', 'men')[index]}", given[sex], start[index]
                )
        return paths

    def _of_zones(self, what: str, given: ZonePaths, start: Floats) -> Floats:
        """(year, sex or 1, zone). Each runs from its `start`, unless the file has a year as early as the base year."""
        base = self.rates.base
        paths = np.full((len(self.years), *given.values.shape[1:]), np.nan)
        is_listed = ~np.isnan(given.values)
        for sex, zone in np.argwhere(is_listed.any(axis=0)):
            years = given.years[is_listed[:, sex, zone]]
            values = given.values[is_listed[:, sex, zone], sex, zone]
            if years[0] > base.year:
                years, values = np.r_[base.year, years], np.r_[start[sex, zone], values]
            paths[:, sex, zone] = np.interp(self.years, years, values)
        zones = int(is_listed.any(axis=(0, 1)).sum())
        self.assumptions.add("zone_paths", what=what, file=given.path.name, zones=zones, of=len(base.zones))
        return paths

    def _attractiveness(self, paths: Mapping[str, Trajectory]) -> Floats | None:
        if not paths:
            return None
        base = self.rates.base
        factors = np.ones((len(self.years), 1, 1, len(base.zones)))
        for zone, path in paths.items():
            factors[:, 0, 0, position_of(zone, path, base)] = path.at(self.years, base.year, 1.0)
        for zone, path in list(paths.items())[:MOST_ZONES_IN_WORDS]:
            self.assumptions.add("attractiveness", zone=zone, course=path.in_words(base.year, 1.0))
        if others := list(paths)[MOST_ZONES_IN_WORDS:]:
            self.assumptions.add("more_attractiveness", zones=some(others, 5))
        return factors


def position_of(zone: str, path: Trajectory, base: Base) -> int:
    """Where a zone that has a path is among the study's."""
    refuse_unknown(path.key.removesuffix(f".{zone}"), zone, base.zones.tolist(), "zone")
    return int(base.zones.get_loc(zone))


def _shares(people: Floats, axes: tuple[int, ...] = (2,)) -> Floats:
    """Weights for a mean over some `axes` of (sex, age, zone). They are equal where there is nobody."""
    totals = people.sum(axis=axes, keepdims=True)
    return safe_divide(people, totals, totals.size / people.size)
