"""The checked rates of one projection, applied a block of steps at a time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from migcore.cohorts._cohort_component.by_age import MatrixByAge
from migcore.cohorts._cohort_component.inputs import Digest, Series
from migcore.cohorts._cohort_component.migration import Migration, read_migration
from migcore.cohorts._cohort_component.projection import Store
from migcore.cohorts._cohort_component.rules import STEERING, Rules
from migcore.cohorts._cohort_component.shared import UNSTEERED
from migcore.cohorts._cohort_component.steps import Steps
from migcore.kernels.cohorts.steps import Block
from migcore.kernels.options import Floats

_BLOCK_STEPS = 32  # The most, unless more fit in the bytes below.
_BLOCK_BYTES = 64_000_000  # Of population, in a block of several generations.


class Model:
    """`inputs` has each argument by name, as a `Series` of arrays."""

    def __init__(self, rules: Rules, steps: Steps, rates: Mapping[str, object], memory: int) -> None:
        self.rules = rules
        self.axes = rules.axes
        self.calendar = steps
        self.steps = steps.count
        self.inputs: dict[str, Series[Any]] = {}
        for name in ("survival", "emigration", "immigration", "fertility", *STEERING):
            if rates[name] is not None or name not in STEERING:
                self.add(name, rates[name])
        self.migration: Series[Migration] = Series(
            "migration", rates["migration"], steps, partial(read_migration, axes=self.axes, memory=memory)
        )

    def add(
        self, name: str, given: Any, read: Callable[[str, Any], Any] | None = None, steps: Steps | None = None
    ) -> None:
        self.inputs[name] = Series(name, given, steps or self.calendar, read or partial(self.rules.read, name))

    def start_digests(self, start: Floats) -> dict[str, Digest]:
        digests = {name: Digest() for name in ("population", *self.inputs, "migration")}
        digests["population"].add(start)
        for name, series in self.inputs.items():
            series.watch = digests[name].add
        self.migration.watch = lambda migration: migration.add_to(digests["migration"])
        return digests

    def steering(self, step: int, always: bool = False) -> Floats:
        """As the kernels take it."""
        if not (always or self.inputs.keys() & STEERING):
            return UNSTEERED
        steering = np.ones((3, self.axes["zone"].size))
        for row, name in enumerate(STEERING):
            if name in self.inputs:
                steering[row] = self.inputs[name].at(step)
        return steering

    def _plan(self, first: int, step_bytes: int) -> tuple[list[Floats], list[int]]:
        """The fertility in each step of the block from `first`, and the steps of it in which a generation starts.

        A later generation needs only the younger ages' matrices, so several in a block save reading the others again.
        """
        varies = self.migration.varies or any(self.inputs[name].varies for name in self.inputs.keys() & STEERING)
        room = _BLOCK_BYTES // step_bytes if isinstance(self.migration.at(first), MatrixByAge) else 0
        longest = min(max(_BLOCK_STEPS, room), self.axes["age"].size - 1, self.steps - first)
        if varies:
            longest = 1
        fertility = []
        generations = [0]
        for step in range(longest):
            rate = self.inputs["fertility"].at(first + step)
            eldest_are_parents = rate[: step - generations[-1] + 1].any()
            if eldest_are_parents:
                if longest > room:
                    break
                generations.append(step)
            fertility.append(rate)
        return fertility, generations

    def advance(self, store: Store, first: int) -> int:
        """Take a block of steps from `first`. Return the next step."""
        fertility, generations = self._plan(first, store.latest.nbytes)
        last = first + len(fertility)

        def over_block(name: str) -> Floats:
            series = self.inputs[name]
            values = fertility if name == "fertility" else [series.at(step) for step in range(first, last)]
            if series.varies and len(values) > 1:
                return np.stack(np.broadcast_arrays(*values))
            return np.asarray(values[0][None])

        survival, emigration, immigration = map(over_block, ("survival", "emigration", "immigration"))
        block = Block(*store.room(first, last), survival, emigration, immigration, self.rules.pooled)
        self.rules.carry(
            block,
            first,
            over_block("fertility"),
            self.migration.at(first),
            self.steering(first),
            generations=generations,
        )
        store.keep(first, last, block.population)
        return last
