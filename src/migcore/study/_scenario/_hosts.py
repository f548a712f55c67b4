"""A scenario, one step at a time, for a host that changes its rates and adds constraints of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._cohort_component.requests import Requests
from migcore.cohorts._engine.rates import Inputs
from migcore.cohorts._engine.shared import hazard_of
from migcore.errors import InputError, collect_warnings
from migcore.kernels.cohorts.steps import ONWARD_SHARE, STAYED
from migcore.kernels.options import Floats
from migcore.study._config import Scenario
from migcore.study._scenario._constraints import Constraints, refuse_conflicts
from migcore.study._scenario._costs import decay_for
from migcore.study._scenario._housing import Housing, newcomer_shares
from migcore.study._scenario._plan import Plan
from migcore.study._scenario._planning import make_plan
from migcore.study._scenario._rebasing import Anchors
from migcore.study._scenario._subgroups import SubgroupAnchors
from migcore.study._tables._scenario_tables import ScenarioTables


@dataclass(frozen=True, repr=False, eq=False)
class HostSchedule:
    """A scenario's own `inputs` for one step, before any change in costs, and the same as a stepper's `arrays`."""

    plan: Plan
    scenario: Scenario
    tables: ScenarioTables
    anchors: Anchors | SubgroupAnchors
    inputs: Inputs
    arrays: Mapping[str, Floats]

    @classmethod
    def first(cls, plan: Plan, scenario: Scenario, tables: ScenarioTables) -> "HostSchedule":
        anchors = _before_costs(plan)
        inputs = anchors.inputs_for(range(1))
        return cls(plan, scenario, tables, anchors, inputs, _as_arrays(inputs))

    def at(self, step: int) -> "HostSchedule":
        """A step beyond the plan has a longer plan made. No step's rates depend on how far the plan goes."""
        plan, anchors = self.plan, self.anchors
        if step >= plan.steps:
            assert plan.counted
            with collect_warnings():  # The first plan gave them.
                plan = make_plan(plan.counted, self.scenario, self.tables, 2 * step, subgroups=plan.subgroups)
            anchors = _before_costs(plan)
        inputs = anchors.inputs_for(range(step, step + 1))
        is_same = inputs.rates is self.inputs.rates and not (inputs.multipliers.given or self.inputs.multipliers.given)
        arrays = self.arrays if is_same else _as_arrays(inputs)
        return replace(self, plan=plan, anchors=anchors, inputs=inputs, arrays=arrays)

    def costs(self) -> Floats:
        if self.plan.costs:
            return self.plan.costs.in_step(self.inputs.steps.start)
        return decay_for("cost", self.plan.rates).costs.matrix

    def with_rates(self, arrays: Mapping[str, Floats]) -> Inputs:
        """The inputs, with any of a host's `arrays` that differ from the scenario's.

        Migration to and from outside changes by a multiplier, so that the streams keep their shares and the immigrants
        their fates. Where the scenario has none to multiply, the host's figure takes the place of the rate.
        """
        rates, multipliers = self.inputs.rates, self.inputs.multipliers
        changed = {name for name, own in self.arrays.items() if (arrays[name] != own).any()}
        if "survival" in changed:
            rates = replace(rates, dying=hazard_of(1 - arrays["survival"]))
            multipliers = replace(multipliers, mortality=None)
        if "fertility" in changed:
            rates = replace(rates, fertility=arrays["fertility"])
            multipliers = replace(multipliers, fertility=None)
        if "emigration" in changed:
            own, wanted = hazard_of(self.arrays["emigration"]), hazard_of(arrays["emigration"])
            rates = replace(rates, emigrating=np.where(own > 0, rates.emigrating, wanted))
            multipliers = replace(multipliers, emigration=_rescaled(multipliers.emigration, own, wanted))
        if "immigration" in changed:
            own, wanted = self.arrays["immigration"], arrays["immigration"]
            fates = rates.immigrants.copy()
            fates[:ONWARD_SHARE] *= own > 0
            fates[STAYED] += wanted * (own == 0)
            rates = replace(rates, immigrants=fates)
            multipliers = replace(multipliers, immigration=_rescaled(multipliers.immigration, own, wanted))
        return Inputs(self.inputs.steps, rates, multipliers)

    def carry_on(self, name: str, live: Floats, following: "HostSchedule") -> None:
        """Bring one of a host's arrays to the `following` step in place, at the same ratio to the scenario's.

        For a probability it is the ratio of the hazards. Where the scenario has 0 or infinity, the host's value stays.
        """
        now, then = (self.costs(), following.costs()) if name == "cost" else (self.arrays[name], following.arrays[name])
        if now is then:
            return
        now, then = (like_live(values, live) for values in (now, then))
        is_own = live != now
        own, before, after = (_as_rate(name, values[is_own]) for values in (live, now, then))
        can_scale = (before > 0) & np.isfinite(before) & (own > 0)
        own[can_scale] *= after[can_scale] / before[can_scale]
        live[...] = then
        live[is_own] = np.exp(-own) if name == "survival" else -np.expm1(-own) if name == "emigration" else own


def _before_costs(plan: Plan) -> Anchors | SubgroupAnchors:
    return replace(plan, costs=None, parts=[replace(part, costs=None) for part in plan.parts]).anchors()


def _as_rate(name: str, values: Floats) -> Floats:
    if name == "survival":
        return hazard_of(1 - values)
    return hazard_of(values) if name == "emigration" else values


def like_live(values: Floats, live: Floats) -> Floats:
    """From classes to the axes of a stepper's array. Its fertility has no sexes, and a class has that of its women."""
    return (values if values.size == live.size else values[:: values.size // live.size]).reshape(live.shape)


def _rescaled(multiplier: Floats | None, own: Floats, wanted: Floats) -> Floats:
    scaled = (1.0 if multiplier is None else multiplier) * safe_divide(wanted, own)[None]
    return np.asarray(np.where(own > 0, scaled, 1.0))


def _as_arrays(inputs: Inputs) -> dict[str, Floats]:
    """A step's rates with their multipliers, by class. The outside stream is part of the last two."""
    rates = inputs.rates.for_kernel
    multipliers = inputs.multipliers.for_kernel(rates.dying.shape[-1], np.float64)
    emigrating = rates.emigrating[0] * (rates.departure_shares * multipliers.emigration[:, 0]).sum(axis=0)
    arriving = rates.immigrants[:ONWARD_SHARE, 0].sum(axis=0)
    arrays = {
        "survival": np.exp(-rates.dying * multipliers.mortality)[0],
        "fertility": (rates.fertility * multipliers.fertility)[0],
        "emigration": -np.expm1(-emigrating),
        "immigration": arriving * (rates.arrival_shares * multipliers.immigration[:, 0]).sum(axis=0),
    }
    return {name: np.asarray(values, np.float64) for name, values in arrays.items()}


def with_requests(plan: Plan, step: int, requests: Requests) -> Constraints:
    """The constraints for one `step`, with a host's added. Its targets and dwellings replace the scenario's."""
    constraints = plan.constraints
    base = plan.base
    years = constraints.years_of(step)
    rows = slice(years[0] - base.year - 1, years[-1] - base.year)

    def by_year(totals: Floats) -> Floats:
        return np.full((plan.steps * base.age_width, *totals.shape), np.nan)

    controls = dict(constraints.controls)
    for partition, totals in requests.controls.items():
        controls[partition] = by_year(totals)
        controls[partition][rows.stop - 1] = totals
    constraints = replace(constraints, controls=controls)

    if requests.net_migrants is not None:
        stated = constraints.stated
        if stated and (both := stated.is_replaced & requests.net_migrants.any(axis=(0, 1))).any():
            raise InputError(
                f"net_migration is given for zone {base.zones[both][0]}, whose net migration the scenario fixes.",
                "Keep one.",
            )
        constraints = replace(constraints, further_migrants=[requests.net_migrants] * (step + 1))

    has_target, has_dwellings = ~np.isnan(requests.targets), ~np.isnan(requests.households)
    if not (has_target.any() or has_dwellings.any()):
        return constraints
    targets = by_year(requests.targets) if constraints.targets is None else constraints.targets.copy()
    targets[rows, has_target] = requests.targets[has_target]
    housing = constraints.housing
    if plan.households and (housing or has_dwellings.any()):
        # A plan's totals are for everybody's households, as if special people formed them too.
        targets[rows, 0, has_dwellings] = (requests.households + plan.households.of_special(years[-1]))[has_dwellings]
        is_planned = has_dwellings | (housing.is_planned & ~has_target[0] if housing else False)
        housing = Housing(plan.households, is_planned, targets[:, 0], np.ones(1), newcomer_shares(plan.rates))
    constraints = replace(constraints, targets=targets, housing=housing)
    refuse_conflicts(constraints, step)
    return constraints
