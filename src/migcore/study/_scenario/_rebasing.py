"""The rates of each step under a scenario's factors, as the engine takes them.

A scenario's factors are on the annual rates. A step's probabilities are not in proportion to those, because people can
move more than once, and working them out again is slow. So they are rebased only at *anchors*: the first step, and each
in which a factor has drifted too far from its value at the last anchor. Between anchors, the ratio of a factor to that
value multiplies the anchor's hazard, which is right to the first order.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import DTypeLike

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.by_age import MatrixByAge
from migcore.cohorts._engine.rates import Inputs, Migration, Multipliers, StepRates, children_by_sex
from migcore.cohorts._engine.shared import SharedMatrix
from migcore.kernels.options import Floats, Integers
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._rates._steps import _forms
from migcore.study._rates._steps._life_table import life_table_step, moves_by_age
from migcore.study._rates._steps._step import StepProbabilities, make_step
from migcore.study._scenario._costs import CostPath

# How much a factor's logarithm counts as drift. Deaths are nearly in proportion to theirs, and immigrants wholly.
_WEIGHTS = {"mortality": 0.1, "emigration": 1.0, "intensity": 1.0, "attractiveness": 1.0}
_DRIFT_FEW_ZONES = 0.01
_DRIFT_A_YEAR = 0.1  # For many zones, over the years in a step.
_IN_LIFE_TABLE = "mortality", "intensity", "attractiveness"


@dataclass(frozen=True, repr=False, eq=False)
class Anchors:
    """The rates at each anchor, the `index` of each step's anchor, and the `multipliers` that are left to apply.

    With the life table's method, `life_table` has the annual rates, and the multipliers that it takes are whole.
    If there are `costs` that change, `under_costs` gives a form of migration under those of a step.
    """

    rates: Sequence[StepRates]
    index: Integers
    multipliers: Multipliers
    life_table: Rates | None = None
    costs: CostPath | None = None
    under_costs: Callable[[Migration, int], Migration] | None = None

    def with_costs(self, costs: CostPath, memory: int) -> "Anchors":
        """As many steps' migration as fit in `memory` are kept, because each draw of an ensemble needs them again."""
        migration = self.rates[0].migration
        cells = math.prod(migration.shape) if isinstance(migration, MatrixByAge) else costs.decay.costs.matrix.size
        return replace(self, costs=costs, under_costs=lru_cache(max(memory // (8 * cells), 1))(costs.applied))

    @property
    def dtype(self) -> DTypeLike:
        return self.rates[0].dtype

    def times(self, shocks: Multipliers) -> "Anchors":
        return replace(self, multipliers=self.multipliers.times(shocks))

    def approximated(self, people: Floats) -> "Anchors | None":
        """In float32 and with approximate reaches, or None where that would save no time or would not be safe."""
        if self.life_table or self.costs:
            return None
        quick = []
        for rates in self.rates:
            migration = rates.migration.approximated(people) if isinstance(rates.migration, SharedMatrix) else None
            if migration is None:
                return None
            quick.append(replace(rates, migration=migration, dtype=np.float32))
        return replace(self, rates=quick)

    def steps_at_once(self, steps: range) -> range:
        """As many of the `steps` as have the anchor and the costs of the first."""
        has_own_life_table = self.life_table and self.multipliers.given.keys() & _IN_LIFE_TABLE
        if has_own_life_table or (self.costs and steps.start < self.costs.steady_from):
            return steps[:1]
        return steps[: int((self.index[steps.start : steps.stop] == self.index[steps.start]).sum())]

    def inputs_for(self, steps: range) -> Inputs:
        """The engine's source."""
        steps = self.steps_at_once(steps)
        rates = self.rates[self.index[steps.start]]
        multipliers = self.multipliers.over(steps)
        if self.life_table:
            rates = _by_life_table(rates, self.life_table, multipliers)
            multipliers = replace(multipliers, mortality=None, intensity=None, attractiveness=None)
        if self.costs and self.under_costs:
            rates = replace(
                rates, migration=self.under_costs(rates.migration, min(steps.start, self.costs.steady_from))
            )
        return Inputs(steps, rates, multipliers)


class _OneAtATime(Sequence[StepRates]):
    """Rates that are worked out when they are asked for. Only the latest are kept."""

    def __init__(self, count: int, make: Callable[[int], StepRates]) -> None:
        self._count = count
        self._make = lru_cache(1)(make)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, anchor: int) -> StepRates:  # type: ignore[override]
        return self._make(int(anchor))


def find_anchors(rates: Rates | GivenRates, factors: Multipliers, steps: int, keep_all: bool = False) -> Anchors:
    """One projection needs an anchor at a time. The draws of an ensemble `keep_all` of them."""
    if isinstance(rates, GivenRates):
        return _of_forecast(rates, factors, steps)
    paths = {name: path for name, path in factors.given.items() if name in _WEIGHTS}
    limit = _DRIFT_A_YEAR / rates.base.age_width
    if rates.internal and rates.internal.moves.are_few:
        limit = _DRIFT_FEW_ZONES
    if any(path.shape[2] > 1 for path in paths.values()):  # What is left of a factor cannot be by age.
        limit = 0.0
    firsts = [0]
    index = np.zeros(steps, np.int64)
    for step in range(1, steps):
        drifts = [_WEIGHTS[name] * _drift(path[step], path[firsts[-1]]) for name, path in paths.items()]
        if max(drifts, default=0) > limit:
            firsts.append(step)
        index[step] = len(firsts) - 1

    # Even one at a time, the next anchor is made before the last is let go.
    at_once = len(firsts) if keep_all else 2
    memory = max(rates.memory - _forms.bytes_in_memory(rates.step.migration), 0) // at_once

    def make(anchor: int) -> StepRates:
        return _rates_under(rates, {name: path[firsts[anchor]] for name, path in paths.items()}, memory)

    anchors = [make(anchor) for anchor in range(len(firsts))] if keep_all else _OneAtATime(len(firsts), make)
    by_life_table = rates.settings.method == "life-table"
    left: dict[str, Floats | None] = {}
    for name, path in paths.items():
        if not (by_life_table and name in _IN_LIFE_TABLE):
            residual = safe_divide(path, path[firsts][index], 1.0)
            left[name] = None if (residual == 1).all() else residual
    multipliers = replace(factors, **left)
    if rates.outside:  # A scenario's paths are for the international stream alone.
        abroad = {name: each for name, each in multipliers.given.items() if name in ("immigration", "emigration")}
        multipliers = replace(multipliers, **{name: np.stack([f, np.ones_like(f)]) for name, f in abroad.items()})
    return Anchors(anchors, index, multipliers, rates if by_life_table else None)


def _of_forecast(rates: GivenRates, factors: Multipliers, steps: int) -> Anchors:
    """Its factors are on the step's own hazards. Only those on migration by age take an anchor for each step."""
    anchor = _for_engine(rates.step, rates)
    if rates.outside_shares:
        anchor = _with_outside(anchor, *rates.outside_shares)
    intensity = factors.intensity
    if intensity is None or intensity.shape[1:3] == (1, 1):
        return Anchors([anchor], np.zeros(steps, np.int64), factors)
    pool = anchor.migration
    assert isinstance(pool, SharedMatrix)
    anchors = [replace(anchor, migration=replace(pool, leave=1 - (1 - pool.leave) ** each)) for each in intensity]
    return Anchors(anchors, np.arange(steps), replace(factors, intensity=None))


def _drift(factor: Floats, anchor: Floats) -> float:
    return float(np.abs(np.log(factor + 1e-100) - np.log(anchor + 1e-100)).max())


def _rates_under(rates: Rates, factors: Mapping[str, Floats], memory: int) -> StepRates:
    """Each of `factors` is (sex, 1 or age, zone)."""
    by_half = {name: np.repeat(each, 2, axis=1) if each.shape[1] > 1 else each for name, each in factors.items()}
    factor = dict.fromkeys(_WEIGHTS, np.ones((1, 1, 1))) | by_half
    all_streams = rates.beyond_zones(factor["emigration"])
    step = rates.step
    if any((each != 1).any() for each in factors.values()):
        moves = rates.internal.moves if rates.internal else None
        if moves:
            leaving = moves.leaving * factor["intensity"]
            moves = replace(moves, leaving=leaving, pull=moves.pull * factor["attractiveness"])
        mortality = rates.mortality.times(factor["mortality"])
        step = make_step(rates.weights, rates.base.age_width, mortality, all_streams, moves, memory)
    if rates.outside is None:
        return _for_engine(step, rates)

    return _with_outside(_for_engine(step, rates), *rates.outside_shares(factor["emigration"]))


def _with_outside(rates: StepRates, arriving: Floats, departing: Floats) -> StepRates:
    return replace(
        rates, arrival_shares=np.stack([1 - arriving, arriving]), departure_shares=np.stack([1 - departing, departing])
    )


def _for_engine(step: StepProbabilities, rates: Rates | GivenRates) -> StepRates:
    base = rates.base
    return StepRates(
        dying=step.death_hazard,
        emigrating=step.emigration_hazard,
        are_hazards=True,
        fertility=rates.fertility.rates,
        child_classes=children_by_sex(len(base.sexes), rates.fertility.sex_ratio),
        step_years=base.age_width,
        immigrants=step.immigrants.by_fate(),
        immigrants_follow_emigration=isinstance(rates, Rates),  # A forecast sets the factor on immigration to suit.
        migration=_migration(step.migration, rates),
        pools_open_group=rates.settings.open_age == "pooled",
    )


def _migration(migration: _forms.Migration, rates: Rates | GivenRates) -> Migration:
    if migration is None:
        return SharedMatrix.of_nobody(len(rates.base.zones))
    if isinstance(migration, SharedMatrix):
        return migration
    return MatrixByAge("migration", migration, (), rates.base.axes, rates.memory)


def _by_life_table(anchor: StepRates, rates: Rates, multipliers: Multipliers) -> StepRates:
    """With survival and migration from a life table that is made for one step's `multipliers`."""
    factor = dict.fromkeys(_IN_LIFE_TABLE, np.ones((1, 1, 1, 1))) | multipliers.given
    death_rates = rates.mortality.by_age
    moves = moves_by_age(rates.internal.moves if rates.internal else None, death_rates.shape)
    drawn = moves * factor["attractiveness"][0, :, :, None]
    leaving = moves.sum(axis=-1) * factor["intensity"][0]
    moving = drawn * safe_divide(leaving, drawn.sum(axis=-1))[..., None]
    table = life_table_step(death_rates * factor["mortality"][0], moving, rates.base.age_width, rates.settings.open_age)
    # Where the open group is replaced, its survival is a ratio that may be above 1, and its hazard is then negative.
    hazards = -np.log(np.maximum(table["survival"], 1e-300))
    return replace(anchor, dying=hazards, migration=_migration(table["migration"], rates))
