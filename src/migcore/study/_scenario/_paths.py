"""A scenario's paths over time, as factors on a study's rates."""

from collections.abc import Mapping

import numpy as np

from migcore._arrays.checks import some
from migcore.cohorts import measures
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import InfeasibleError, InputError
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._config import Change, Scenario
from migcore.study._config_values import Trajectory, refuse_unknown
from migcore.study._rates._ages import ratio
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._tables._population import Base


def scenario_factors(
    rates: Rates | GivenRates, scenario: Scenario, steps: int, assumptions: Assumptions
) -> Multipliers:
    """A step takes the values that the paths have at its middle."""
    base = rates.base
    middles = base.year + (np.arange(steps) + 0.5) * base.age_width

    def factors(section: str, change: Change, total: float = 0.0, what: str = "") -> Floats | None:
        """`total` is the base year's national figure, and `what` names it."""
        if change.total:
            if not total:
                raise InputError(f"{change.total.key} cannot be met, because the study has no {section} to scale.")
            path = change.total.at(middles, base.year, total)
            assumptions.append(_describe(what, total, path))
            return (path / total).reshape(-1, 1, 1, 1)
        if change.factor:
            path = change.factor.at(middles, base.year, 1.0)
            assumptions.append(_describe(f"The factor on {section}", 1.0, path))
            return path.reshape(-1, 1, 1, 1)
        return None

    total_fertility = float(_national(rates.fertility.rates, base.population[0]).sum() * base.age_width)
    fertility = factors("fertility", scenario.fertility, total_fertility, "Total fertility")
    if scenario.life_expectancy:
        mortality: Floats | None = _mortality_factors(rates, scenario.life_expectancy, middles, assumptions)
    else:
        mortality = factors("mortality", scenario.mortality)
    intensity = factors("migration", scenario.migration)
    immigrants = rates.yearly_immigrants
    immigration = factors("immigration", scenario.immigration, immigrants, "The yearly number of immigrants")
    emigrants = rates.yearly_emigrants
    emigration = factors(
        "emigration", scenario.emigration, emigrants, "The yearly number of emigrants, on the base population,"
    )

    attractiveness = _attractiveness(base, scenario.attractiveness, middles, assumptions)

    result = Multipliers(fertility, mortality, intensity, immigration, emigration, attractiveness)
    if isinstance(rates, GivenRates):
        return result  # A forecast has trends of its own.
    changes_any = scenario.rate_files or result.given
    which = "Every other rate" if changes_any else "Every rate"
    if immigration is None:
        which += ", and the number of immigrants,"
    assumptions.add("constant_rates", which=which)
    return result


def _attractiveness(
    base: Base, paths: Mapping[str, Trajectory], middles: Floats, assumptions: Assumptions
) -> Floats | None:
    if not paths:
        return None
    factors = np.ones((len(middles), 1, 1, len(base.zones)))
    for zone, path in paths.items():
        factors[:, 0, 0, position_of(zone, path, base)] = path.at(middles, base.year, 1.0)
    assumptions.add("attractiveness", zones=some(paths, 5))
    return factors


def position_of(zone: str, path: Trajectory, base: Base) -> int:
    """Where a zone that has a path is among the study's."""
    refuse_unknown(path.key.removesuffix(f".{zone}"), zone, base.zones.tolist(), "zone")
    return int(base.zones.get_loc(zone))


def _national(rates: Floats, people: Floats) -> Floats:
    """The mean over the last axis."""
    return ratio((rates * people).sum(axis=-1), people.sum(axis=-1), rates.mean(axis=-1))


def _describe(what: str, start: float, path: Floats) -> Assumption:
    style = ",.0f" if start > 1000 else ".4g"
    return Assumption("path", {"what": what, "start": start, "end": path[-1], "style": style})


def _mortality_factors(
    rates: Rates | GivenRates, given: Trajectory | Mapping[str, Trajectory], middles: Floats, assumptions: Assumptions
) -> Floats:
    """One factor on every zone's and age's rate, which gives the nation the life expectancy of each step."""
    base = rates.base

    def factor(what: str, trajectory: Trajectory, schedule: Floats) -> Floats:
        try:
            start = float(measures.life_table(schedule, age_width=base.age_width, method="exponential").expectancy[0])
            path = trajectory.at(middles, base.year, start)
            found = measures.mortality_factor(schedule, path, age_width=base.age_width, method="exponential")
        except InputError as fault:
            raise InfeasibleError(f"{trajectory.key} cannot be met: {fault.cause}", fault.advice) from None
        assumptions.append(_describe(what, start, path))
        return np.asarray(found)

    factors = np.ones((len(middles), len(base.sexes)))
    if isinstance(given, Trajectory):
        both_sexes = _national(np.concatenate(rates.death_rates, axis=1), np.concatenate(base.population, axis=1))
        factors[:] = factor("Life expectancy", given, both_sexes)[:, None]
    elif len(base.sexes) == 1:
        raise InputError(f"{next(iter(given.values())).key} is by sex, and the study has no sexes.")
    else:
        by_sex = _national(rates.death_rates, base.population)
        for index, sex in enumerate(base.sexes):
            if sex in given:
                factors[:, index] = factor(f"Life expectancy of sex {sex}", given[sex], by_sex[index])
    return factors[:, :, None, None]
