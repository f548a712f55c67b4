"""The arguments of `project`, read and checked step by step as the engine asks for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from migcore._arrays.checks import check_choice
from migcore._arrays.digests import Digest
from migcore.cohorts._cohort_component.inputs import Control, Rate, Series, ZoneFactor
from migcore.cohorts._cohort_component.migration import add_to_digest, read_migration
from migcore.cohorts._cohort_component.rules import FACTORS, RATES, Rules
from migcore.cohorts._cohort_component.steps import Steps
from migcore.cohorts._cohort_component.subgroups import read_child_subgroup, read_transitions
from migcore.cohorts._engine.adjustments import NetMigrants, SpecialPopulation, SplitTiming
from migcore.cohorts._engine.controls import Controls
from migcore.cohorts._engine.engine import Adjustment
from migcore.cohorts._engine.rates import Inputs, Multipliers
from migcore.cohorts._engine.targets import Targets
from migcore.kernels.options import Floats


class Arguments:
    """`given` has the rates, the factors, `migration`, `transitions` and `child_subgroup` by name."""

    def __init__(self, rules: Rules, steps: Steps, given: Mapping[str, object], memory: int) -> None:
        self._rules = rules
        self._steps = steps
        self._series: dict[str, Series[Any]] = {}
        for name in (*RATES, *(name for name in FACTORS if given[name] is not None)):
            self._add(name, given[name], partial(rules.read_by_class, name), steps)
        for name, read in (("transitions", read_transitions), ("child_subgroup", read_child_subgroup)):
            if given[name] is not None:
                self._add(name, given[name], partial(read, rules.axes), steps)
        self._migration = Series(
            "migration", given["migration"], steps, partial(read_migration, axes=rules.axes, memory=memory)
        )
        self._latest: Inputs | None = None

    def _add(self, name: str, given: object, read: Callable[[str, Any], Any], steps: Steps) -> Callable[[int], Any]:
        self._series[name] = Series(name, given, steps, read)
        return self._series[name].at

    def adjustments(
        self,
        net_migration: Rate | None,
        special: Rate | None,
        controls: Control | Sequence[Control],
        targets: ZoneFactor | None,
        migrant_timing: str,
    ) -> list[Adjustment]:
        """Those that were asked for, outermost first."""
        check_choice("migrant_timing", migrant_timing, ("end", "split"))
        rules = self._rules
        steps = self._steps
        at_ends = replace(steps, at_end=True)
        adjustments: list[Adjustment] = []
        if net_migration is not None:
            in_step = self._add("net_migration", net_migration, partial(rules.read_by_class, "net_migration"), steps)
            adjustments.append(NetMigrants(rules.axes, in_step, steps.count))
        if special is not None:
            at_start_of = self._add("special", special, partial(rules.read_by_class, "special"), steps.and_the_end())
            adjustments.append(SpecialPopulation(rules.axes, at_start_of))
        if targets is not None:
            adjustments.append(Targets(rules.axes, self._add("targets", targets, rules.read_targets, at_ends)))
        totals_in = {}
        for k, control in enumerate(controls if isinstance(controls, Sequence) else [controls]):
            partition, read = rules.read_control(f"controls[{k}]", control)
            totals_in[partition] = self._add(partition.name, control.totals, read, at_ends)
        if totals_in:
            adjustments.append(Controls(totals_in))
        if migrant_timing == "split":
            adjustments.append(SplitTiming())
        return adjustments

    def start_digests(self, start: Floats) -> dict[str, Digest]:
        """Each argument's, which takes in its values as they are read."""
        digests = {name: Digest() for name in ("population", *self._series, "migration")}
        digests["population"].add(start)
        for name, series in self._series.items():
            series.watch = digests[name].add
        self._migration.watch = partial(add_to_digest, digests["migration"])
        return digests

    def inputs_for(self, steps: range) -> Inputs:
        """The engine's source. Migration that varies goes step by step, since a function may reuse its array."""
        names = [name for name in (*RATES, *FACTORS) if name in self._series]
        of_subgroups = [self._series.get(name) for name in ("transitions", "child_subgroup")]
        if any(series and series.varies for series in (self._migration, *of_subgroups)):
            steps = steps[:1]
        elif self._latest and not any(self._series[name].varies for name in names):
            return replace(self._latest, steps=steps)

        def over_steps(series: Series[Floats]) -> Floats:
            if not (series.varies and len(steps) > 1):
                return series.at(steps.start)[None]
            return np.stack(np.broadcast_arrays(*(series.at(step) for step in steps)))

        arrays = {name: over_steps(self._series[name]) for name in names}
        transitions, child_subgroup = (series.at(steps.start) if series else None for series in of_subgroups)
        migration = self._migration.at(steps.start)
        rates = self._rules.step_rates(arrays, 1 - arrays["survival"], migration, transitions, child_subgroup)
        factors = {name: arrays[name] for name in FACTORS if name in arrays}
        self._latest = Inputs(steps, rates, Multipliers(**factors))
        return self._latest
