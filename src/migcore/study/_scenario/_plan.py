"""A study and a scenario, made ready for the engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.classes import in_classes
from migcore.cohorts._engine.engine import Adjustment, Engine, Sink
from migcore.cohorts._engine.rates import Multipliers
from migcore.cohorts._engine.sinks import InMemory
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumption
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._rates._subgroups import SubgroupLinks
from migcore.study._scenario._constraints import Constraints
from migcore.study._scenario._costs import CostPath
from migcore.study._scenario._every_year import EveryYear
from migcore.study._scenario._given_rates import annual_rates
from migcore.study._scenario._housing import Households
from migcore.study._scenario._rebasing import Anchors, find_anchors
from migcore.study._scenario._subgroups import SubgroupAnchors
from migcore.study._tables._population import Base
from migcore.study._tables._rate_tables import RateTable

_ENTRIES_OF_RATES = {
    "fertility": ("births",),
    "mortality": ("deaths",),
    "migration": ("internal_in", "internal_out", "onward_in", "onward_out"),
    "immigration": ("immigrants",),
    "emigration": ("emigrants",),
}


class Subgroups(Protocol):
    """The subgroups of a run or of a forecast. `_rates._subgroups.SubgroupRates` says what each part is."""

    @property
    def links(self) -> SubgroupLinks: ...
    @property
    def composition(self) -> Adjustment | None: ...
    @property
    def assumptions(self) -> tuple[Assumption, ...]: ...
    def within(self, everybody: Any) -> Sequence[Rates | GivenRates]: ...
    def for_engine(self, position: int) -> Multipliers: ...
    def files_for_each(self, files: Mapping[str, RateTable]) -> dict[str, RateTable]: ...


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A study's rates, the `factors` on them in each of so many steps, and the scenario's constraints.

    `by_year` has the factors of each year, by a scenario's name for the rate and by age at the event. `stated` names
    those that the scenario gave. If the result has `every_year`, that is how many. `counted` are the rates as the
    study's tables gave them, before any of the scenario's files took their place.

    With `subgroups`, the engine takes the rates and the factors of the `parts`, which are a plan for each.
    """

    rates: Rates | GivenRates
    factors: Multipliers
    constraints: Constraints
    steps: int
    assumptions: tuple[Assumption, ...] = ()
    by_year: Mapping[str, Floats] = field(default_factory=dict)
    stated: frozenset[str] = frozenset()
    every_year: int | None = None
    counted: Rates | GivenRates | None = None
    households: Households | None = None
    costs: CostPath | None = None
    subgroups: Subgroups | None = None
    parts: Sequence["Plan"] = ()

    @property
    def base(self) -> Base:
        return self.constraints.base

    @property
    def years(self) -> Integers:
        """Those of the result, from the base year."""
        if self.every_year:
            return self.base.year + np.arange(self.every_year + 1)
        return self.base.year + np.arange(self.steps + 1) * self.base.age_width

    def yearly(self) -> "Plan":
        """The same, with every year in its result."""
        width = self.base.age_width
        return self if self.every_year or width == 1 else replace(self, every_year=self.steps * width)

    def rates_by_period(self, name: str, years: Integers) -> Iterator[tuple[int, Floats]]:
        """Each of `years` but the first, with the annual rates (sex, age, zone) that lead up to it from the one before.

        Rates that have not changed are the very same array.
        """
        own = rates = annual_rates(self.rates)[name]
        latest: Floats | float = 1.0
        for before, year in pairwise(years.tolist()):
            if name in self.by_year:
                factor = self.by_year[name][before - self.base.year : year - self.base.year].mean(axis=0)
                rates = rates if (factor == latest).all() else own * factor
                latest = factor
            yield year, rates

    def anchors(self, keep_all: bool = False) -> Anchors | SubgroupAnchors:
        """They take time to work out, and may be large, so they are kept only for as long as the caller needs them."""
        if self.subgroups:
            return SubgroupAnchors.of(
                [part._own_anchors(keep_all) for part in self.parts], self.subgroups.links, keep_all
            )
        return self._own_anchors(keep_all)

    def _own_anchors(self, keep_all: bool) -> Anchors:
        anchors = find_anchors(self.rates, self.factors, self.steps, keep_all)
        return anchors.with_costs(self.costs, self.rates.memory if keep_all else 0) if self.costs else anchors

    def adjustments(self) -> list[Adjustment]:
        reported: list[Adjustment] = [self.rates.reported] if isinstance(self.rates, GivenRates) else []
        return reported + self.constraints.adjustments(self.steps)

    def by_step(self, sink: Sink) -> Sink:
        """What the engine must be given for a `sink` to get the result's years."""
        if self.every_year is None:
            return sink
        has_unseen_moves = isinstance(self.rates, GivenRates) and len(self.base.zones) > 1
        return EveryYear(sink, self.every_year, self.constraints, self._timing(), has_unseen_moves)

    def project(self, sink: Sink, progress: Callable[[int, int], object] | None = None) -> None:
        start = self.base.by_class
        source = self.anchors().inputs_for
        Engine(start.shape).run(start, range(self.steps), source, self.by_step(sink), self.adjustments(), progress)

    def in_memory(self) -> InMemory:
        """The whole projection."""
        sink = InMemory(np.empty((len(self.years), *self.base.by_class.shape)))
        self.project(sink)
        return sink

    def _timing(self) -> dict[str, Floats]:
        """(year, class, zone). A subgroup has everybody's timing, but in a rate that is stated for it alone."""
        timing = self._own_timing()
        if not self.parts:
            return timing
        of_parts = [timing | part._own_timing() for part in self.parts]
        level = np.ones((1, 1, 1))
        return {
            entry: in_classes([each.get(entry, level)[:, :, None] for each in of_parts], len(self.base.sexes))[:, :, 0]
            for entry in set().union(*of_parts)
        }

    def _own_timing(self) -> dict[str, Floats]:
        """(year, sex, zone) for each entry of the ledger whose rate is stated: its level over that of the year's step.

        Moves between zones have one level in all zones, so that as many still come as leave.
        """
        base = self.base
        rates = annual_rates(self.rates)
        timing: dict[str, Floats] = {}
        for name in self.stated & _ENTRIES_OF_RATES.keys():
            events = rates.get(name, np.ones((1, 1, 1)))
            if name != "immigration":
                events = events * (base.population[: len(events)] + 1e-9)
            levels = np.array([(events * factor).sum(axis=1) for factor in self.by_year[name]])
            if name == "migration":
                levels = levels.sum(axis=2, keepdims=True)
            levels = safe_divide(levels, np.repeat(step_means(levels, base.age_width), base.age_width, axis=0), 1.0)
            timing |= dict.fromkeys(_ENTRIES_OF_RATES[name], levels)
        return timing


def step_means(by_year: Floats, width: int) -> Floats:
    return np.asarray(by_year.reshape(-1, width, *by_year.shape[1:]).mean(axis=1))
