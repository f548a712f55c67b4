"""A step's probabilities under a scenario's factors.

The factors are on the annual rates, and the probabilities are worked out afresh from those. That is done only at
*anchors*: the first step, and each in which the factors have drifted too far from the last anchor's. What is left of
a factor is applied to the hazard behind the anchor's probability.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore.kernels.options import Floats, Integers
from migcore.study._rates._ages import ratio
from migcore.study._rates._given import GivenRates
from migcore.study._rates._rates import Rates
from migcore.study._rates._steps._forms import bytes_in_memory
from migcore.study._rates._steps._step import Step, make_step
from migcore.study._scenario._paths import Factors

# How much a factor's logarithm counts as drift. Deaths are nearly in proportion to theirs, and immigrants wholly.
_WEIGHTS = {"mortality": 0.1, "emigration": 1.0, "intensity": 1.0, "attractiveness": 1.0}
_DRIFT_FEW_ZONES = 0.01
_DRIFT_A_YEAR = 0.1  # For many zones, over the years in a step.


@dataclass(frozen=True, repr=False, eq=False)
class Anchors:
    """The probabilities at each anchor, the `index` of each step's, and the factors that are left to apply."""

    steps: Sequence[Step]
    index: Integers
    residual: Factors

    def at(self, step: int) -> Step:
        return self.steps[int(self.index[step])]


def find_anchors(rates: Rates | GivenRates, factors: Factors, steps: int) -> Anchors:
    if isinstance(rates, GivenRates):
        return Anchors([rates.step], np.zeros(steps, np.int64), factors)
    paths = {name: path for name, path in vars(factors).items() if name in _WEIGHTS and path is not None}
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

    memory = max(rates.memory - bytes_in_memory(rates.step.migration), 0) // len(firsts)
    anchors = [_step_under(rates, {name: path[first] for name, path in paths.items()}, memory) for first in firsts]
    left: dict[str, Floats | None] = {}
    for name, path in paths.items():
        residual = ratio(path, path[firsts][index], 1.0)
        left[name] = None if (residual == 1).all() else residual
    return Anchors(anchors, index, replace(factors, **left))


def _drift(factor: Floats, anchor: Floats) -> float:
    return float(np.abs(np.log(factor + 1e-100) - np.log(anchor + 1e-100)).max())


def _step_under(rates: Rates, factors: dict[str, Floats], memory: int) -> Step:
    """Each of `factors` is (sex, 1 or age, zone)."""
    if all((factor == 1).all() for factor in factors.values()):
        return rates.step
    by_half = {name: np.repeat(each, 2, axis=1) if each.shape[1] > 1 else each for name, each in factors.items()}
    factor = dict.fromkeys(_WEIGHTS, np.ones((1, 1, 1))) | by_half
    mortality = rates.mortality.times(factor["mortality"])
    international = rates.beyond_zones(factor["emigration"])
    moves = None
    if rates.internal:
        moves = rates.internal.moves
        moves = replace(moves, leaving=moves.leaving * factor["intensity"], pull=moves.pull * factor["attractiveness"])
    return make_step(rates.at_risk, rates.base.age_width, mortality, international, moves, memory)
