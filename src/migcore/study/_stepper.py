"""A `Stepper` whose rates come from a study, and follow its scenario."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import floats, is_dataset, whole_number
from migcore._arrays.keywords import checked
from migcore._system.files import file_digest
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component import pickles
from migcore.cohorts._cohort_component.inputs import MigrationLike
from migcore.cohorts._cohort_component.migration import as_argument
from migcore.cohorts._cohort_component.requests import Requests
from migcore.cohorts._cohort_component.rules import FACTORS, RATES, Rules
from migcore.cohorts._cohort_component.stepper import Stepper, factors_of, read_seed
from migcore.cohorts._engine.classes import by_subgroup
from migcore.cohorts._engine.engine import Adjustment
from migcore.cohorts._engine.rates import Inputs
from migcore.cohorts._engine.sinks import TRANSITIONS
from migcore.cohorts._engine.whole_people import in_whole_people
from migcore.errors import InputError, collect_warnings, warn
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats
from migcore.study._assumptions import doubts, sentences
from migcore.study._config import ScenarioLike, read_scenario, report_nothing
from migcore.study._config_values import refuse_unknown
from migcore.study._scenario._costs import check_costs, decay_for, under_costs
from migcore.study._scenario._hosts import HostSchedule, like_live, with_requests
from migcore.study._stages import Prepared, prepare
from migcore.study._tables._scenario_tables import read_scenario_tables
from migcore.study._tables._study import open_study

_FIRST_PLAN_YEARS = 25  # The scenario is worked out so far ahead at first, and further when a host gets there.


@checked
def stepper(
    folder: str | os.PathLike[str],
    *,
    scenario: ScenarioLike = None,
    variant: str | None = None,
    base_year: int | None = None,
    seed: int | None = None,
    kind: Literal["moves", "transitions"] | None = None,
    interval: int | None = None,
    shares: Literal["blend", "observed"] | None = None,
    mobility: float | None = None,
    average_years: int | None = None,
    shrink: bool | None = None,
    memory: int = MEMORY,
) -> "StudyStepper":
    """Make a `migcore.Stepper` of the study in `folder`. Left alone, it gives what `run` gives.

    Its `survival`, `fertility`, `emigration` and `immigration` are those of the coming step, with the scenario in them.
    What a host writes there is used as it stands, and in later steps keeps its ratio to the scenario's path. Its
    `intensity` and `attractiveness` start at 1, and multiply the scenario's. It also has `cost` and `assumptions`.

    Parameters
    ----------
    folder : path
        The study: a folder of tables.
    scenario : path or dict, optional
        A TOML file, or a mapping of the same shape. By default it is the study's `scenario.toml`, if any.
    variant : str, optional
        The name of one of the scenario's variants, to follow in place of the principal.
    base_year : int, optional
        The year of `population` to start from. By default it is the last.
    seed : int, optional
        With a seed the stepper keeps whole people, by random draws whose mean is the ordinary step. The base population
        and any special population are rounded.
    kind, interval, shares, mobility, average_years, shrink : optional
        How counts become rates, as for `run`.
    memory : int, optional
        The most bytes for matrices by age. Beyond it they go to a temporary file, and are streamed.

    Returns
    -------
    Stepper
        At the base year. A step is as long as an age group is wide.

    Raises
    ------
    InputError
        If a table or the scenario cannot be used, as for `run`, or the scenario has no such variant.

    Examples
    --------
    >>> from migcore.study import demo_folder, stepper
    >>> britain = stepper(demo_folder())
    >>> britain.step(targets={"EA": 2_000_000})
    >>> britain.year, round(britain.population[..., britain.zones == "EA"].sum())
    (1975, 2000000)
    """
    settings = {
        "kind": kind,
        "interval": interval,
        "shares": shares,
        "mobility": mobility,
        "average_years": average_years,
        "shrink": shrink,
    }
    origin = _Origin(
        folder=Path(folder).resolve(),
        scenario=Path(scenario).resolve() if isinstance(scenario, str | os.PathLike) else copy.deepcopy(scenario),
        variant=variant,
        base_year=None if base_year is None else whole_number("base_year", base_year, least=0),
        settings=settings,
        memory=budget(memory),
    )
    return StudyStepper(origin, seed)


@dataclass(frozen=True)
class _Origin:
    """What a stepper was made from. A pickle has this, and makes the rates again from the tables."""

    folder: Path
    scenario: ScenarioLike
    variant: str | None
    base_year: int | None
    settings: Mapping[str, object]
    memory: int

    def prepare(self) -> Prepared:
        principal = read_scenario(self.scenario, self.folder, self.settings)
        if self.variant is not None:
            refuse_unknown("The scenario", self.variant, list(principal.variants), "variant")
        opened = open_study(self.folder, self.base_year, principal)
        base = opened.base
        prepared: list[Prepared] = []
        for each in (principal, *([] if self.variant is None else [principal.variants[self.variant]])):
            # A control that has no year in the plan is refused, so the first plan reaches the last of them.
            controls = read_scenario_tables(opened, each).controls if each.controls else ()
            years = max([_FIRST_PLAN_YEARS, *(max(control.by_year) - base.year for control in controls)])
            prepared.append(prepare(opened, each, -(-years // base.age_width), self.memory, report_nothing, prepared))
        digests = {name: digest for each in prepared for name, digest in each.digests.items()}
        if principal.path:
            digests[principal.path.name] = file_digest(principal.path)
        return replace(prepared[-1], digests=digests)


class StudyStepper(Stepper):
    """See `stepper`. The `_schedule` has the scenario's rates for the coming step, and the arrays the host's."""

    __slots__ = "_cost", "_has_own_migration", "_origin", "_prepared", "_schedule"

    def __init__(self, origin: _Origin, seed: int | None) -> None:
        prepared = origin.prepare()
        rates = prepared.rates
        base = rates.base
        self._origin = origin
        self._prepared = prepared
        self._rules = Rules(base.class_axes.copy(), base.age_width, rates.fertility.sex_ratio, rates.settings.open_age)
        self._memory = origin.memory
        self._start = base.year
        self._headship = None
        self._seed = read_seed(seed, self._rules)
        self._of_subgroups = {}
        self.steps = 0
        self._schedule = HostSchedule.first(prepared.plan, prepared.scenario, prepared.tables)

        people = base.by_class
        if seed is not None:
            special = prepared.plan.constraints.special_in(base.year)
            people = in_whole_people(np.maximum(people - special, 0)) + in_whole_people(special)
        self._allocate(by_subgroup(people, len(base.subgroups)) if base.subgroups else people)
        for name in RATES:
            self._arrays[name][...] = like_live(self._schedule.arrays[name], self._arrays[name])
        for name in FACTORS:
            self._arrays[name][...] = 1.0
        self._cost: Floats | None = None  # Until a host asks for it.
        self._has_own_migration = False
        for doubt in doubts(prepared.assumptions):
            warn(doubt)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What was assumed in making the rates, as a run lists it."""
        return sentences(self._prepared.assumptions)

    @property
    def cost(self) -> Floats:
        """(origin, destination): the coming step's costs, in the study's units. Assign to it, or change it in place.

        A pair's share of its origin's leavers changes by the calibrated decay. How many leave does not change.
        """
        if self._cost is None:
            decay_for("cost", self._prepared.rates)
            self._cost = self._schedule.costs().copy()
        return self._cost

    @cost.setter
    def cost(self, given: ArrayLike) -> None:
        rates = self._prepared.rates
        decay = decay_for("cost", rates)
        costs = floats(self._rules.axes.match("cost", given, PAIR, unlisted=np.nan))
        check_costs("cost", costs, decay, rates.base)
        self.cost[...] = costs

    @property
    def migration(self) -> MigrationLike | None:
        """The study's, before this step's factors and costs. One that is assigned replaces it, and the scenario's."""
        if self._has_own_migration:
            return as_argument(self._migration, self._rules.axes["sex"].size)
        migration = as_argument(self._schedule.inputs.rates.migration)
        if isinstance(migration, np.ndarray):
            migration = migration.view()
            migration.flags.writeable = False
        return migration

    @migration.setter
    def migration(self, given: MigrationLike | None) -> None:
        Stepper.migration.fset(self, given)  # type: ignore[attr-defined]
        self._has_own_migration = True

    def _inputs(self, copies: Mapping[str, Floats]) -> Inputs:
        inputs = self._schedule.with_rates(copies)
        migration = inputs.rates.migration
        multipliers = inputs.multipliers
        if self._has_own_migration:
            migration = self._migration
            multipliers = replace(multipliers, intensity=None, attractiveness=None)
        if self._cost is not None or self._schedule.plan.costs:
            rates = self._prepared.rates
            decay = decay_for("cost", rates)
            check_costs("cost", self.cost, decay, rates.base)
            migration = under_costs(migration, decay, self.cost)
        changes: dict[str, Any] = {} if migration is inputs.rates.migration else {"migration": migration}
        if "transitions" in self._of_subgroups:
            changes["transitions"] = self._of_subgroups["transitions"]
        if "child_subgroup" in self._of_subgroups:
            changes["child_classes"] = self._rules.child_classes(self._of_subgroups["child_subgroup"])
        if changes:
            inputs = replace(inputs, rates=replace(inputs.rates, **changes))
        return replace(inputs, multipliers=multipliers.times(factors_of(copies)))

    def _adjustments(self, requests: Requests | None, people: Floats) -> Callable[[], list[Adjustment]]:
        plan = self._schedule.plan
        constraints = plan.constraints if requests is None else with_requests(plan, self.steps, requests)
        return partial(replace(constraints, whole_people=self._seed is not None).adjustments, self.steps + 1)

    def _prepare_next_step(self) -> None:
        following = self._schedule.at(self.steps + 1)
        for name in RATES:
            self._schedule.carry_on(name, self._arrays[name], following)
        if self._cost is not None:
            self._schedule.carry_on("cost", self._cost, following)
        self._schedule = following

    def _component_names(self, requests: Requests | None) -> Sequence[str]:
        return (*COMPONENTS, *TRANSITIONS) if "subgroup" in self._rules.axes else COMPONENTS

    def _own_of_subgroups(self, name: str) -> Floats | None:
        """The study's, until a host assigns its own."""
        subgroups = self._schedule.plan.subgroups
        if name in self._of_subgroups or subgroups is None:
            return self._of_subgroups.get(name)
        return subgroups.links.transitions if name == "transitions" else subgroups.links.children

    def _count_households(self) -> Floats:
        households = self._schedule.plan.households
        if households is None:
            raise InputError("Households and dwellings need headship rates.", "Add the table headship to the study.")
        return households.count(self._by_class("population"), self.year)

    def _usual_occupancy(self) -> Floats:
        housing = self._schedule.plan.constraints.housing
        last_year = (self.steps + 1) * int(self._rules.width) - 1
        return np.ones(1) if housing is None else np.asarray(housing.occupancy[last_year])

    def _net_migrants_for_library(self) -> Floats | None:
        constraints = self._schedule.plan.constraints
        years = constraints.years_of(self.steps)
        net_migrants = constraints.net_migrants_in(self.steps).sum(axis=0) if constraints.net_migrants else None
        is_used = {
            "net migrants of no stated subgroup": net_migrants is not None
            and len(net_migrants) < len(constraints.base.by_class),
            "targets or dwellings": not constraints.free_zones(self.steps).all(),
            "controls": any(constraints.controls_in(year) for year in years),
            "a special population": bool(constraints.special),
            "stated net migration": bool(constraints.stated),
        }
        if used := [name for name, is_so in is_used.items() if is_so]:
            raise InputError(
                f"The scenario has {used[0]} in the step to {years[-1]}, and the C library takes only rates and net "
                "migrants.",
                "Leave that out of the scenario, or take these steps in Python.",
            )
        return net_migrants

    def _state(self) -> pickles.StepperState:
        state = super()._state()
        return state if self._has_own_migration else replace(state, migration=None)

    def _restore_from(self, state: pickles.StepperState, cost: Floats | None, has_own_migration: bool) -> None:
        self._restore(state)
        self._cost = None if cost is None else cost.copy()
        self._has_own_migration = has_own_migration

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin._origin, twin._prepared, twin._schedule = self._origin, self._prepared, self._schedule
        twin._restore_from(self._state(), self._cost, self._has_own_migration)
        return twin

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """The study's rates never change, so copies can share them."""
        twin = copy.copy(self)
        if self._has_own_migration and not is_dataset(self.migration):
            twin.migration = copy.deepcopy(self.migration, memo)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        own = {"cost": self._cost, "has_own_migration": self._has_own_migration}
        return {
            "stepper": super().__getstate__(),
            "origin": vars(self._origin),
            "digests": self._prepared.digests,
        } | own

    def __setstate__(self, pickled: Any) -> None:
        state = pickles.unpacked(pickled["stepper"])
        self._origin = _Origin(**pickled["origin"])
        with collect_warnings():  # They were given when the stepper was made.
            self._prepared = prepared = self._origin.prepare()
        if changed := sorted({name for name, _ in prepared.digests.items() ^ pickled["digests"].items()}):
            raise InputError(
                f"This stepper was made from {self._origin.folder}, and {changed[0]} has changed since.",
                "Put back the file as it was.",
            )
        self._schedule = HostSchedule.first(prepared.plan, prepared.scenario, prepared.tables).at(state.steps)
        self._restore_from(state, pickled["cost"], pickled["has_own_migration"])
