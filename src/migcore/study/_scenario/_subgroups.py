"""Joining the subgroups' rates into the engine's classes, and pooling them again as everybody's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import DTypeLike

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.by_subgroup import BySubgroup
from migcore.cohorts._engine.classes import by_subgroup, in_classes
from migcore.cohorts._engine.rates import Inputs, Multipliers, StepRates
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.study._config import Scenario
from migcore.study._config_values import refuse_unknown
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._rates._subgroups import SubgroupLinks
from migcore.study._scenario._given_rates import annual_rates
from migcore.study._scenario._rebasing import Anchors
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable
from migcore.study._tables._scenario_tables import ScenarioTables

_CLASS_AXIS = -3


@dataclass(frozen=True, repr=False, eq=False)
class SubgroupAnchors:
    """As `Anchors`, for the classes of all subgroups. `joined` makes one step's rates of theirs, and remembers them."""

    parts: Sequence[Anchors]
    joined: Callable[[tuple[StepRates, ...]], StepRates]

    @classmethod
    def of(cls, parts: Sequence[Anchors], links: SubgroupLinks, keep_all: bool) -> "SubgroupAnchors":
        most_kept = sum(len(part.rates) for part in parts) if keep_all else 1
        return cls(parts, lru_cache(most_kept)(partial(_joined_rates, links)))

    @property
    def dtype(self) -> DTypeLike:
        return self.parts[0].dtype

    def times(self, shocks: Multipliers) -> "SubgroupAnchors":
        return replace(self, parts=[part.times(shocks) for part in self.parts])

    def approximated(self, people: Floats) -> "SubgroupAnchors | None":
        """The bands of age that share a reach are everybody's, so that equal rates give equal draws."""
        everybody = by_subgroup(people, len(self.parts)).sum(axis=0)
        parts = [quick for part in self.parts if (quick := part.approximated(everybody))]
        return replace(self, parts=parts) if len(parts) == len(self.parts) else None

    def inputs_for(self, steps: range) -> Inputs:
        for part in self.parts:
            steps = part.steps_at_once(steps)
        inputs = [part.inputs_for(steps) for part in self.parts]
        rates = self.joined(tuple(each.rates for each in inputs))
        sexes = len(inputs[0].rates.child_classes)
        given = [each.multipliers.given for each in inputs]
        factors = {}
        for name in set().union(*given):
            own = [each.get(name, np.ones((1, 1, 1, 1))) for each in given]
            is_shared = own[0].shape[_CLASS_AXIS] == 1 and all(np.array_equal(own[0], other) for other in own[1:])
            factors[name] = own[0] if is_shared else in_classes(own, sexes)
        return Inputs(steps, rates, Multipliers(**factors))


def _joined_rates(links: SubgroupLinks, parts: tuple[StepRates, ...]) -> StepRates:
    sexes = len(parts[0].child_classes)
    names = ["dying", "emigrating", "fertility", "immigrants"]
    if len(parts[0].arrival_shares) > 1:
        names += ["arrival_shares", "departure_shares"]
    arrays = {name: in_classes([getattr(part, name) for part in parts], sexes) for name in names}
    of_mothers = [np.kron(shares, part.child_classes) for shares, part in zip(links.children, parts, strict=True)]
    migration = [part.migration for part in parts if not isinstance(part.migration, BySubgroup)]
    return replace(
        parts[0],
        child_classes=np.vstack(of_mothers),
        migration=BySubgroup(migration, sexes),
        transitions=links.transitions,
        **arrays,  # type: ignore[arg-type]
    )


def pooled(name: str, by_part: Sequence[Floats], people: Floats) -> Floats:
    """Everybody's annual rates (..., sex, age, zone), from each subgroup's and from its `people` (class, age, zone).

    Immigrants are numbers, so they are added.
    """
    rates = np.array(np.broadcast_arrays(*by_part))
    if name == "immigration":
        return np.asarray(rates.sum(axis=0))
    weights = by_subgroup(people, len(rates))[:, : rates.shape[_CLASS_AXIS]] + 1e-9
    return np.asarray(np.einsum("g...saz,gsaz->...saz", rates, safe_divide(weights, weights.sum(axis=0))))


def pooled_by_year(
    name: str, parts: Sequence[tuple[Rates | GivenRates, Mapping[str, Floats]]], people: Floats
) -> Floats:
    """(year, sex, age, zone), on each year's own `people`. The `parts` are as for `pooled_files`."""
    own = [(annual_rates(rates)[name], by_file.get(name, np.ones(len(people)))) for rates, by_file in parts]
    return np.array(
        [pooled(name, [rates * factors[k] for rates, factors in own], each) for k, each in enumerate(people)]
    )


def pooled_files(
    parts: Sequence[tuple[Rates | GivenRates, Mapping[str, Floats]]],
    tables: ScenarioTables,
    base: Base,
    years: Integers,
) -> dict[str, RateTable]:
    """For each rate whose file is by subgroup, a table of what that makes of everybody's rate in each of the `years`.

    The `parts` are each subgroup's rates, with the factors that files put on them.
    """
    paths = {name: table.path for own in tables.of_subgroups.values() for name, table in own.rates.items()}
    files = {}
    for name, path in paths.items():
        if all(name in annual_rates(rates) for rates, _ in parts):
            by_part = [annual_rates(rates)[name][None] * by_file.get(name, 1.0) for rates, by_file in parts]
            everybody = pooled(name, by_part, base.by_class)
            files[name] = RateTable(path, years[: len(everybody)], everybody, np.eye(len(base.ages)))
    return files


def check_subgroup_sections(scenario: Scenario, tables: ScenarioTables, base: Base) -> None:
    """A path of everybody's total could not be met if a subgroup went its own way."""
    for name in scenario.subgroups:
        if not base.subgroups:
            raise InputError(f"The scenario has a section for the subgroup {name!r}, and population has no subgroups.")
        refuse_unknown("The scenario", name, list(base.subgroups), "subgroup")
    totals = {
        "fertility": scenario.fertility.total or "fertility" in tables.zone_paths,
        "mortality": scenario.life_expectancy or "mortality" in tables.zone_paths,
        "immigration": scenario.immigration.total,
        "emigration": scenario.emigration.total,
    }
    for name, own in scenario.subgroups.items():
        for rate, total in totals.items():
            change = getattr(own, rate)
            has_path = change.total or change.factor or (rate == "mortality" and own.life_expectancy)
            if has_path and (total or rate in tables.of_subgroups[name].zone_paths):
                raise InputError(
                    f"The scenario has a path of {rate} for the subgroup {name}, and also a total that covers it.",
                    "Keep one. Each subgroup can have a total of its own, and a factor can be for all the others.",
                )
