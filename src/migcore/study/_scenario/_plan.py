"""A study and a scenario, made ready to project."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from migcore._streams import MEMORY
from migcore.cohorts import Projection, project
from migcore.errors import InputError
from migcore.study._config import Scenario
from migcore.study._rates._inputs import Inputs, make_inputs
from migcore.study._scenario._constraints import constraint_arguments, set_aside
from migcore.study._scenario._paths import Factors, rate_arguments, scenario_factors
from migcore.study._tables._study import Study

Report = Callable[[str, int, int], object]


def open_study(folder: Path, base_year: int | None, scenario: Scenario, memory: int = MEMORY) -> Study:
    study = Study(folder, base_year, not scenario["net_migration"], scenario["tables"])
    study.memory = memory
    return study


def count_steps(study: Study, years: int) -> int:
    steps, spare = divmod(years, study.width)
    if spare:
        raise InputError(
            f"years is {years}, but a step is {study.width} years, the width of the age groups. "
            f"Use a multiple of it, such as {(steps + 1) * study.width}."
        )
    return steps


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """`inputs.study` is the plan's own copy of the study, and holds its assumptions."""

    scenario: Scenario
    inputs: Inputs
    factors: Factors
    constraints: dict[str, Any]
    steps: int

    @classmethod
    def make(cls, study: Study, scenario: Scenario, steps: int, report: Report, made: dict[str, Inputs]) -> "Plan":
        """`made` keeps the rates of earlier plans, which most variants share."""
        key = repr((sorted(scenario["rates"].items()), scenario["special"]))
        if key not in made:
            own = study.copy()
            set_aside(own, scenario)
            made[key] = make_inputs(own, scenario["rates"], report)
        inputs = replace(made[key], study=made[key].study.copy())
        factors = scenario_factors(inputs, scenario, steps)
        return cls(scenario, inputs, factors, constraint_arguments(inputs.study, scenario, steps), steps)

    def project(self, labelled: bool = True, **changes: Any) -> Projection:
        study = self.inputs.study
        start: Any = study.population
        if labelled:
            start = xr.DataArray(start, {"sex": study.sexes, "age": study.ages, "zone": study.zones.to_numpy()})
        arguments = rate_arguments(self.inputs, self.factors) | self.constraints | changes
        return project(start, steps=self.steps, base_year=study.base_year, memory=study.memory, **arguments)
