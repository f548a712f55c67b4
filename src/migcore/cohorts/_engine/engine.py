"""The loop over steps. `project`, a `Stepper`, a run, a draw and a forecast are all this loop, given different parts.

- A *source* gives the rates and the multipliers for the next few steps.
- The kernel `advance` takes those steps, and fills in the people and the ledger.
- *Adjustments* wrap each step. One may change what goes in, take the step again, or add people and record them.
- A *sink* supplies the memory for the people, and keeps what it wants of each block of steps.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from migcore._arrays.products import kernel_array
from migcore._system.threads import parallel_map, thread_count
from migcore.cohorts._engine.by_age import MatrixByAge
from migcore.cohorts._engine.by_subgroup import BySubgroup
from migcore.cohorts._engine.rates import Inputs, Migration, Multipliers, StepRates
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.errors import InputError
from migcore.kernels.cohorts import steps as arrays
from migcore.kernels.cohorts.advance import FIRST_BIRTH, STOP_BIRTH, advance, plan_generations
from migcore.kernels.cohorts.steps import ENTRIES, FIRST_OUTSIDE
from migcore.kernels.cohorts.subgroups import change_subgroups
from migcore.kernels.options import OK, Floats, Integers, Reals

_BLOCK_BYTES = 64_000_000  # Of population in a block of steps, unless one generation takes more.
_GENERATION_YEARS = 15
_MOST_STEPS = 64  # In a block, so that progress is reported.


class Ledger(Enum):
    """How much of the components of change is kept."""

    NONE = 0
    ALL_AGES = 1
    BY_COHORT = 2


@dataclass(frozen=True, repr=False, eq=False)
class Step:
    """A step on its way through the adjustments. Where there are none, it may be a block of several `steps`.

    `starts`, `ends` and `ledger` are as in `kernels.cohorts.steps.Block`. `net_migrants` (class, cohort, zone) join at
    the end, and `shortfall` gets how many of a net loss were not there. The `special` population will be added last.
    A sink may be given one year of a longer step, and that step is then its `whole`.
    """

    steps: range
    rates: StepRates
    multipliers: Multipliers
    starts: Floats
    ends: Floats
    ledger: Floats
    net_migrants: Floats | None = None
    shortfall: Floats | None = None
    special: Floats | float = 0.0
    whole: "Step | None" = None

    @property
    def index(self) -> int:
        return self.steps.start

    @property
    def start(self) -> Floats:
        return np.asarray(self.starts[0])

    @property
    def end(self) -> Floats:
        return np.asarray(self.ends[0])

    def entry(self, name: str) -> Floats:
        """(class, cohort or 1, zone): a view of one entry of the ledger."""
        return self.ledger[0, :, :, ENTRIES.index(name)]

    def by_stream(self, side: str) -> Floats:
        """(stream, class, cohort or 1, zone): those who come "in" or go "out", by the international stream first."""
        abroad = self.entry("immigrants" if side == "in" else "emigrants")
        outside = self.ledger[0, :, :, FIRST_OUTSIDE + (side == "out") :: 2]
        return np.concatenate([abroad[None], np.moveaxis(outside, 2, 0)])

    def record(self, name: str, people: Floats) -> None:
        """Add `people` (class, cohort, zone) to an entry."""
        entry = self.entry(name)
        entry += people if entry.shape[1] > 1 else people.sum(axis=1, keepdims=True)


TakeStep = Callable[[Step], None]


class Adjustment(Protocol):
    def apply(self, step: Step, take: TakeStep) -> None:
        """Call `take`, once or more. Each call fills in the step's end and its ledger afresh."""


class Sink(Protocol):
    """It must keep a `ledger` if there are adjustments, since they record what they do."""

    ledger: Ledger

    def people(self, steps: range) -> Floats:
        """Memory for the population at the start of these steps, and at the end of each."""

    def keep(self, block: Step) -> None: ...


class Engine:
    """The workspace for populations of one `shape` (class, age, zone). It belongs to one thread at a time.

    Unless it is `threaded` it uses no other, as suits a caller that runs many engines side by side.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike = np.float64, threaded: bool = True) -> None:
        self._shape = shape
        self._dtype = dtype
        self._threaded = threaded
        self._workspace = arrays.new_workspace(shape[0], shape[1], shape[2], dtype)
        self._buffers: dict[int, Reals] = {}  # For each class's matrices, as they come from disk.
        self._migration: Migration | None = None
        self._multipliers = Multipliers()  # Those that the latest step was taken with in the end.

    def run(
        self,
        start: Floats,
        steps: range,
        source: Callable[[range], Inputs],
        sink: Sink,
        adjustments: Sequence[Adjustment] = (),
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        """Take the `steps` from the population at their `start`. The first adjustment is the outermost.

        The `source` is offered some steps, and gives the inputs for the first one or more of them.
        """
        take: TakeStep = self._advance
        for adjustment in reversed(adjustments):
            take = partial(adjustment.apply, take=take)
        classes, ages, zones = self._shape
        one_by_one = bool(adjustments) or sink.ledger is Ledger.BY_COHORT
        longest = min(max(_BLOCK_BYTES // start.nbytes, _GENERATION_YEARS), _MOST_STEPS)

        done = steps.start
        while done < steps.stop:
            inputs = source(range(done, min(done + (1 if one_by_one else longest), steps.stop)))
            people = sink.people(inputs.steps)
            people[0] = start
            entries = len(ENTRIES) + 2 * (len(inputs.rates.arrival_shares) - 1)
            cohorts = ages if sink.ledger is Ledger.BY_COHORT else 1
            shape = len(inputs.steps), classes, cohorts, 0 if sink.ledger is Ledger.NONE else entries, zones
            ledger = np.zeros(shape, self._dtype)
            block = Step(inputs.steps, inputs.rates, inputs.multipliers, people[:-1], people[1:], ledger)
            take(block)
            sink.keep(replace(block, multipliers=self._multipliers))
            done = inputs.steps.stop
            start = people[-1].copy() if len(inputs.steps) > 1 else people[-1]
            del people, block  # So that two long blocks are never in memory at once.
            if progress:
                progress(done, steps.stop)

    def _advance(self, step: Step) -> None:
        """Call the kernel: once if it can do everything, and otherwise for each generation, class and piece."""
        classes, ages, zones = self._shape
        migration = step.rates.migration
        if migration is not self._migration:
            self._migration = migration
            self._workspace.reach_found_for[...] = np.nan
        self._multipliers = step.multipliers
        rates = step.rates.for_kernel
        multipliers = step.multipliers.for_kernel(zones, self._dtype)
        block = self._block_of(step)
        # Cohorts in different steps can share a product only if the factors on migration stay the same.
        youngest_mother = rates.fertile_ages[0] or ages
        has_transitions = step.rates.transitions is not None
        one_by_one = has_transitions or len(multipliers.migration) > 1
        generations = plan_generations(len(step.steps), ages, youngest_mother, one_by_one)

        def carry(own_classes: range, own_generations: Integers) -> None:
            for piece in migration.pieces(own_classes, own_generations, multipliers.migration.size > 0, self._buffers):
                status = advance(block, rates, multipliers, *piece, self._workspace)
                if status != OK:
                    own_class, age, origin = map(int, np.unravel_index(status, self._shape))
                    at_fault = migration.part_for(own_class) if isinstance(migration, BySubgroup) else migration
                    assert isinstance(at_fault, MatrixByAge)
                    at_fault.refuse(own_class, age, origin)

        def end_transitions(sex: int, generation: Integers) -> None:
            change_subgroups(block, rates, generation, sex, sex + 1, self._workspace)

        is_shared = isinstance(migration, SharedMatrix)
        threads = None if is_shared and not self._threaded else migration.threads_for(self._shape)
        if threads is None and not has_transitions:
            carry(range(classes), generations)
        else:
            with threads or nullcontext(False) as are_free:
                for generation in generations:
                    # The newborn of one step are too few to be worth waking a thread for, but for many subgroups'.
                    is_large = generation[STOP_BIRTH] - generation[FIRST_BIRTH] > 1
                    threaded = are_free and self._threaded and (is_large or classes > 2)
                    # Classes that share a matrix go through it in as few products as there are threads.
                    size = -(-classes // (thread_count() if threaded else 1)) if is_shared or threads is None else 1
                    portions = [range(first, min(first + size, classes)) for first in range(0, classes, size)]
                    parallel_map(partial(carry, own_generations=generation[None]), portions, threaded)
                    if has_transitions:
                        sexes = range(classes // rates.transitions.shape[2])
                        parallel_map(partial(end_transitions, generation=generation), sexes, threaded and is_large)
        if not (step.ends[-1].max() < np.inf and step.ledger.max(initial=0) < np.inf):
            raise InputError(
                f"The population has overflowed by step {step.steps.stop}.", "fertility must be births per woman."
            )

    def _block_of(self, step: Step) -> arrays.Block:
        if len(step.steps) == 1:  # An adjustment may have taken it before.
            step.ledger[...] = 0
        net_migrants = shortfall = np.empty((0, 0, 0, 0), self._dtype)
        if step.net_migrants is not None:
            net_migrants = kernel_array(step.net_migrants, 4, self._dtype)
            shortfall = np.empty_like(step.ends) if step.shortfall is None else step.shortfall[None]
        immigrants = np.zeros((0, 0, 0) if step.rates.transitions is None else self._shape, self._dtype)
        starts = kernel_array(step.starts, 4, self._dtype)
        return arrays.Block(starts, step.ends, step.ledger, net_migrants, shortfall, immigrants)
