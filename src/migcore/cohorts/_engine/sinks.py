"""Where the engine's results go: into memory, or into a group of an HDF5 file."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import safe_divide
from migcore._system.hdf5 import add_array, add_scale
from migcore.cohorts._engine.classes import COHORT, by_subgroup
from migcore.cohorts._engine.engine import Adjustment, Engine, Ledger, Step
from migcore.cohorts._engine.rates import Inputs
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import COMPONENTS, ENTRIES
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import h5py

TRANSITIONS = "transitions_in", "transitions_out"
_MOST_ZONES_IN_FULL = 1000  # Flows between more are kept as float32.
_WEIGHT_BESIDE_PATTERN = 1e-3  # On the step's own flows, so that a pair that a pattern lacks is not closed.


class InMemory:
    """Fills `population` (year, class, age, zone), whose first year is the start of `first_step`."""

    def __init__(self, population: Floats, ledger: Ledger = Ledger.ALL_AGES, first_step: int = 0) -> None:
        self.population = population
        self.ledger = ledger
        self._first_step = first_step
        self._totals = [np.empty((0, population.shape[1], len(ENTRIES), population.shape[3]))]

    def people(self, steps: range) -> Floats:
        return self.population[steps.start - self._first_step : steps.stop - self._first_step + 1]

    def keep(self, block: Step) -> None:
        totals = block.ledger.sum(axis=2) if block.ledger.shape[2] > 1 else block.ledger[:, :, 0]
        self._totals.append(totals)

    def component(self, name: str) -> Floats:
        """(step, class, zone)."""
        return np.concatenate([block[:, :, ENTRIES.index(name)] for block in self._totals])


class _OneStep(InMemory):
    step: Step

    def keep(self, block: Step) -> None:
        self.step = block


def take_one_step(
    engine: Engine, people: Floats, inputs: Inputs, ledger: Ledger, adjustments: Sequence[Adjustment] = ()
) -> Step:
    """Take the step from ``people[0]`` into ``people[1]``."""
    sink = _OneStep(people, ledger, inputs.steps.start)
    engine.run(people[0], inputs.steps, lambda _: inputs, sink, adjustments)
    return sink.step


class InFile(InMemory):
    """Writes the population and the components to a `group`, whose axes have these `scales`.

    Each of the outside `streams` has datasets of its own. With `detail` there are also the components by cohort and the
    flows between zones, which follow a `pattern` (origin, destination) if one is given. If the scales have a subgroup,
    those datasets are the sums, and others beside them have their names and "_by_subgroup".
    """

    def __init__(
        self,
        group: "h5py.Group",
        scales: Mapping[str, ArrayLike],
        start: Floats,
        detail: bool = False,
        streams: Sequence[str] = (),
        pattern: Floats | None = None,
    ) -> None:
        for name, labels in scales.items():
            add_scale(group, name, labels)
        self._people = _Stored(group, "population", ("year", *COHORT))
        super().__init__(self._people.whole, Ledger.BY_COHORT if detail else Ledger.ALL_AGES)
        self._people.write(0, start[None])
        self._shape = start.shape
        self._totals = [np.empty((0, len(start), len(ENTRIES), start.shape[2]))]
        self._pattern = pattern

        names = [*ENTRIES, *(f"{stream}_{side}" for stream in streams for side in ("in", "out"))]
        kept = (*COMPONENTS, *names[len(ENTRIES) :], *TRANSITIONS * ("subgroup" in group))
        self._all_ages = {names.index(name): _Stored(group, name, ("step", "sex", "zone")) for name in kept}
        if detail:
            for side in PAIR:
                add_scale(group, side, scales["zone"])
            self._by_age = {names.index(name): _Stored(group, name, ("step", *COHORT), "_by_age") for name in kept}
            dtype = np.float64 if start.shape[2] <= _MOST_ZONES_IN_FULL else np.float32
            self._flows = add_array(group, "flows_by_step", ("step", *PAIR), dtype=dtype)

    def people(self, steps: range) -> Floats:
        return np.empty((len(steps) + 1, *self._shape))

    def keep(self, block: Step) -> None:
        self._people.write(block.index + 1, block.ends)
        super().keep(block)
        for entry, stored in self._all_ages.items():
            stored.write(block.index, self._totals[-1][:, :, entry])
        if self.ledger is Ledger.BY_COHORT:
            for entry, stored in self._by_age.items():
                stored.write(block.index, block.ledger[:, :, :, entry])
            # HDF5 gives a dataset no space until it is written to, and reads it as zeros.
            if block.entry("internal_out").any():
                self._flows[block.index] = flows_between_zones(block, self._pattern)


class _Stored:
    """One figure's dataset for the `whole` population, and that for its `parts` if the group has subgroups."""

    def __init__(self, group: "h5py.Group", name: str, axes: Sequence[str], ending: str = "") -> None:
        self.whole = add_array(group, f"{name}{ending}", axes)
        self.parts = None
        if "subgroup" in group:
            self.parts = add_array(group, f"{name}_by_subgroup{ending}", (axes[0], "subgroup", *axes[1:]))

    def write(self, first: int, values: Floats) -> None:
        """`values` are (year or step, class, ...)."""
        if self.parts is not None:
            self.parts[first : first + len(values)] = values = by_subgroup(values, self.parts.shape[1], axis=1)
            values = values.sum(axis=1)
        self.whole[first : first + len(values)] = values


def flows_between_zones(step: Step, pattern: Floats | None = None) -> Floats:
    """(origin, destination): a step's migrants of all ages, from its ledger by cohort.

    Where those who go through the matrix went is known. Of onward movers only the two ends' totals are, so the table
    is then balanced to the ledger's leavers and arrivals. So is that of a year within a step.
    """
    if step.whole:
        return _balanced_to(step, flows_between_zones(step.whole, pattern))
    leavers = step.entry("internal_out")
    onward = step.entry("onward_out")
    weights = step.multipliers.on_destinations(leavers.shape[-1])
    through_matrix = np.maximum(leavers - onward, 0)
    flows = step.rates.migration.flows(np.where(through_matrix.any(axis=(0, 1)), through_matrix, onward), weights)
    if pattern is not None:
        return _balanced_to(step, pattern + _WEIGHT_BESIDE_PATTERN * flows)
    return _balanced_to(step, flows) if onward.any() else flows


def _balanced_to(step: Step, flows: Floats) -> Floats:
    from migcore.flows import balance

    row_totals = step.entry("internal_out").sum(axis=(0, 1))
    column_totals = step.entry("internal_in").sum(axis=(0, 1))
    flows *= safe_divide(row_totals, flows.sum(axis=1))[:, None]
    with suppress(InputError):  # Where the pattern cannot carry the arrivals, the leavers are still right.
        return np.asarray(balance(flows, row_totals, column_totals, rescale="cols", strict=False, max_iter=200).flows)
    return flows
