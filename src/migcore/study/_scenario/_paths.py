"""A scenario's paths over time, as factors on a study's rates and then as the arguments of `project`."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from migcore.cohorts import ByStep, measures
from migcore.errors import InfeasibleError, InputError
from migcore.kernels.options import Floats
from migcore.study._config import Scenario, Trajectory
from migcore.study._rates._ages import chance_of, ratio
from migcore.study._rates._inputs import Inputs


@dataclass(frozen=True, repr=False, eq=False)
class Factors:
    """Each is (step, sex, 1, zone), with length 1 where it is shared, or None if the rate stays as it is."""

    fertility: Floats | None = None
    mortality: Floats | None = None
    intensity: Floats | None = None
    immigration: Floats | None = None
    emigration: Floats | None = None


def scenario_factors(inputs: Inputs, scenario: Scenario, steps: int) -> Factors:
    """A step takes the values that the paths have at its middle."""
    study = inputs.study
    middles = study.base_year + (np.arange(steps) + 0.5) * study.width
    national = _national(inputs.fertility[None], study.population[:1])[0]

    def factors(section: str, what: str, base: float, key: str = "factor") -> Floats | None:
        given = scenario[section]
        if not given:
            return None
        if "total" in given and not base:
            raise InputError(f"{given['total'].key} cannot be met, because the study has no {section} to scale.")
        unit = base if "total" in given else 1.0
        path = given.get("total", given.get(key)).at(middles, study.base_year, unit)
        _note(inputs, what if "total" in given else f"The factor on {section}", unit, path)
        return np.asarray(path / unit).reshape(-1, 1, 1, 1)

    expectancy = scenario["mortality"].get("life_expectancy")
    result = Factors(
        factors("fertility", "Total fertility", float(national.sum() * study.width)),
        _mortality(inputs, expectancy, middles) if expectancy else factors("mortality", "", 1.0),
        factors("migration", "", 1.0, "intensity"),
        factors("immigration", "The yearly number of immigrants", float(inputs.immigration.sum() / study.width)),
        factors("emigration", "The yearly number of emigrants, on the base population,", inputs.yearly_emigrants),
    )
    others = " other" if any(factor is not None for factor in vars(result).values()) else ""
    study.assume(
        f"Every{others} rate{'' if scenario['immigration'] else ', and the number of immigrants,'} stays as it is."
    )
    return result


def _national(rates: Floats, people: Floats) -> Floats:
    """(sex, age)."""
    return ratio((rates * people).sum(axis=-1), people.sum(axis=-1), rates.mean(axis=-1))


def _note(inputs: Inputs, what: str, base: float, path: Floats) -> None:
    style = ",.0f" if base > 1000 else ".4g"
    inputs.study.assume(
        f"{what} goes from {base:{style}} to {path[-1]:{style}} in the last step, as the scenario says."
    )


def _mortality(inputs: Inputs, given: Trajectory | dict[str, Trajectory], middles: Floats) -> Floats:
    """One factor on every zone's and age's rate, which gives the nation the life expectancy of each step."""
    study = inputs.study
    rates, people = inputs.death_rates, study.population
    if isinstance(given, Trajectory):
        schedules = [
            (
                slice(None),
                "",
                given,
                _national(*(x.transpose(1, 0, 2).reshape(len(study.ages), -1) for x in (rates, people))),
            )
        ]
    elif len(study.sexes) == 1:
        raise InputError(f"{next(iter(given.values())).key} is by sex, and the study has no sexes.")
    else:
        by_sex = _national(rates, people)
        schedules = [
            (slice(k, k + 1), f" of sex {sex}", given[sex], by_sex[k]) for k, sex in enumerate("FM") if sex in given
        ]
    factors = np.ones((len(middles), len(study.sexes), 1, 1))
    for sexes, whose, trajectory, schedule in schedules:
        try:
            base = measures.life_table(schedule, age_width=study.width, method="exponential").expectancy[0]
            path = trajectory.at(middles, study.base_year, base)
            found = measures.mortality_factor(schedule, path, age_width=study.width, method="exponential")
        except InputError as fault:
            raise InfeasibleError(f"{trajectory.key} cannot be met: {fault}") from None
        factors[:, sexes] = found.reshape(-1, 1, 1, 1)
        _note(inputs, f"Life expectancy{whose}", base, path)
    return factors


def rate_arguments(inputs: Inputs, factors: Factors) -> dict[str, Any]:
    """What `project` needs, apart from the population, the steps and a scenario's constraints."""

    def varying(factor: Floats | None, rate: Any) -> Any:
        return rate(np.ones((1, 1, 1))) if factor is None else ByStep(lambda step: rate(factor[step]))

    survival, migration = inputs.survival_and_migration()
    if (mortality := factors.mortality) is not None:
        both = lru_cache(1)(lambda step: inputs.survival_and_migration(mortality[step]))
        survival = ByStep(lambda step: both(step)[0])
        migration = ByStep(lambda step: both(step)[1]) if inputs.options.get("method") == "life-table" else migration
    zones = np.ones(len(inputs.study.zones))
    return {
        "survival": survival,
        "migration": migration,
        "fertility": varying(factors.fertility, lambda factor: inputs.fertility * factor[0]),
        "immigration": varying(factors.immigration, lambda factor: inputs.immigration * factor),
        "emigration": varying(factors.emigration, lambda factor: chance_of(inputs.emigration * factor)),
        "intensity": None if factors.intensity is None else ByStep(factors.intensity[:, 0, 0] * zones),
        "sex_ratio": inputs.sex_ratio,
        "age_width": inputs.study.width,
        "open_age": inputs.options.get("open_age", "pooled"),
    }
