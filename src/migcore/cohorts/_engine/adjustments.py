"""People whom an agency adds to a step or holds out of it: net migrants and special populations.

Each takes a function from the step to an array (class, age, zone), in which the class and the age may be shared.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import first_true, number
from migcore.cohorts._engine.classes import place_of, shared_out
from migcore.cohorts._engine.engine import Step, TakeStep
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import InputError, warn
from migcore.kernels.cohorts.steps import STAYED
from migcore.kernels.options import Floats


def aged(people: Floats) -> Floats:
    """From (class, age at the start of a step, ...) to (class, cohort, ...). The newborn are not there yet."""
    cohorts = np.zeros_like(people)
    cohorts[:, 1:] = people[:, :-1]
    cohorts[:, -1] += people[:, -1]
    return cohorts


class NetMigrants:
    """Net migrants, who join or leave at the end of each step. A loss that is larger than its cohort is capped.

    After the last of so many `steps`, it warns if any was.
    """

    def __init__(self, axes: Axes, in_step: Callable[[int], Floats], steps: int) -> None:
        self._axes = axes
        self._in_step = in_step
        self._steps = steps
        self._shortfall = 0.0
        self._first_capped = ""

    def apply(self, step: Step, take: TakeStep) -> None:
        shortfall = np.empty_like(step.end)
        take(replace(step, net_migrants=self._in_step(step.index), shortfall=shortfall))
        if cell := first_true(shortfall > 0):
            self._shortfall += shortfall.sum()
            self._first_capped = self._first_capped or f"step {step.index} at {place_of(self._axes, cell)}"
        if self._first_capped and step.index == self._steps - 1:
            warn(
                f"net_migration takes more people than there are, first in {self._first_capped}. "
                f"It is capped, so {self._shortfall:,.6g} fewer leave than it says."
            )


@dataclass(frozen=True, repr=False, eq=False)
class NetMigrantsOfAllSubgroups:
    """Net migrants (sex, cohort, zone) who are of no stated subgroup. They are divided as the cohort is without them.

    So a loss is capped only if it would be without subgroups. This goes inside every other adjustment.
    """

    in_step: Callable[[int], Floats]

    def apply(self, step: Step, take: TakeStep) -> None:
        take(step)
        of_subgroups = 0.0 if step.net_migrants is None else step.net_migrants
        take(replace(step, net_migrants=of_subgroups + shared_out(self.in_step(step.index), step.end)))


@dataclass(frozen=True, repr=False, eq=False)
class SpecialPopulation:
    """People who do not age, move, die or give birth, such as those in barracks. They stand aside from each step."""

    axes: Axes
    at_start_of: Callable[[int], Floats]

    def apply(self, step: Step, take: TakeStep) -> None:
        at_start = np.broadcast_to(self.at_start_of(step.index), step.start.shape)
        at_end = np.broadcast_to(self.at_start_of(step.index + 1), step.start.shape)
        if cell := first_true(at_start > step.start * (1 + 1e-12)):
            raise InputError(
                f"special is {number(at_start[cell])} at {place_of(self.axes, cell)}, where population is "
                f"{number(step.start[cell])}.",
                "It is a part of that.",
            )
        take(replace(step, starts=np.maximum(step.starts - at_start, 0), special=at_end))
        step.ends[...] += at_end
        # The ledger follows cohorts, and each of those loses one age's special people and gains the next's.
        step.record("special_change", at_end - aged(at_start))


class SplitTiming:
    """Half of each age group's immigrants and net migrants join it at the start of the step, and half at the end.

    That is the convention of Preston, Heuveline and Guillot (2001).
    """

    def apply(self, step: Step, take: TakeStep) -> None:
        immigrants = np.broadcast_to(step.rates.for_kernel.immigrants[STAYED, 0] / 2, step.start.shape)
        net_migrants = np.zeros_like(step.start) if step.net_migrants is None else step.net_migrants / 2
        present = step.start + immigrants
        joined = np.maximum(net_migrants, -present)
        halved = step.multipliers.times(Multipliers(immigration=np.full((1, 1, 1, 1), 0.5)))
        take(replace(step, starts=(present + joined)[None], multipliers=halved, net_migrants=net_migrants))
        step.record("immigrants", aged(immigrants))
        step.record("net_migrants", aged(joined))
        if step.shortfall is not None:
            step.shortfall[...] += joined - net_migrants
