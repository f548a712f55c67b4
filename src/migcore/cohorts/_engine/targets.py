"""Meeting each zone's target through migration, by raising its moves in and lowering its moves out, or the reverse."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import number, per
from migcore.cohorts._engine.engine import Step, TakeStep
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import InfeasibleError
from migcore.kernels.arithmetic.anderson import SEEN, accelerate, new_history
from migcore.kernels.options import Flags, Floats

_TOLERANCE = 1e-10
_ROUNDS = 200
_STRONGEST = 12.0  # The largest effort. It multiplies hazards by 160,000.
_LONGEST_STEP = 1.5  # The most by which an effort changes in one round.
_MOST_GROWTH = 2.0  # In a step. A zone that starts nearly empty would otherwise seem to multiply by itself.


class Outcome(NamedTuple):
    """By zone, after one attempt at a step: the `total` that has a target, and the `change` in effort that it needs."""

    total: Floats
    change: Floats


class Targets:
    """`totals_in` gives a step's targets by zone, with NaN for a free zone, or None if all are free.

    A zone's *effort* x multiplies the hazards of moving into it by exp(x), and out of it by exp(-x). Each step starts
    from the last one's efforts, so an instance serves one projection.

    A target may be for a date within a step. `free_parts` (step, zone) is then the fraction of the step after
    that date, in which the zone grows as it would with no target. `when` says in a message which step is meant.
    """

    def __init__(
        self,
        axes: Axes,
        totals_in: Callable[[int], Floats | None],
        free_parts: Floats | None = None,
        when: Callable[[int], str] = "in step {}".format,
    ) -> None:
        self._axes = axes
        self._totals_in = totals_in
        self._free_parts = free_parts
        self._when = when
        self._efforts = np.zeros(axes["zone"].size)

    def apply(self, step: Step, take: TakeStep) -> None:
        targets = self._totals_in(step.index)
        if targets is None or np.isnan(targets).all():
            take(step)
            return
        if self._free_parts is not None and self._free_parts[step.index].any():
            take(step)
            before = (self._weights_at(step.index) * (step.start + step.special)).sum(axis=(0, 1))
            growth = np.where(before > 0, per(self._totals_of(step), before), 1)
            targets = targets * np.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH) ** self._free_parts[step.index]
        self._meet(step, take, targets)

    def _weights_at(self, steps_taken: int) -> Floats | float:
        """What each person counts for in a target."""
        return 1.0

    def _totals_of(self, step: Step) -> Floats:
        return np.asarray((self._weights_at(step.index + 1) * (step.end + step.special)).sum(axis=(0, 1)))

    def _meet(self, step: Step, take: TakeStep, targets: Floats) -> None:
        self._meet_by_moves(step, take, targets, 1.0, f"targets is {{}} {self._when(step.index)}")

    def _meet_by_moves(
        self, step: Step, take: TakeStep, targets: Floats, per_migrant: Floats | float, what: str
    ) -> None:
        """A migrant adds `per_migrant` to a zone's total."""

        def attempt(efforts: Floats) -> Outcome:
            by_zone = efforts.reshape(1, 1, 1, -1)
            factors = Multipliers(intensity=np.exp(-by_zone), inflow=np.exp(by_zone))
            take(replace(step, multipliers=step.multipliers.times(factors)))
            total = self._totals_of(step)
            arrivals, departures = (_moves(step, side) * per_migrant + 1e-30 for side in ("in", "out"))
            # Were the zone alone, its effort would have to change by the x for which
            # arrivals * exp(x) - departures * exp(-x) is the net migration that it needs.
            net = arrivals - departures + targets - total
            change = np.arcsinh(net / (2 * np.sqrt(arrivals * departures))) + np.log(departures / arrivals) / 2
            return Outcome(total, change)

        advice = "It needs flows to scale, and people in other zones to draw on."
        if not np.isnan(targets).any():
            advice = "With a target for every zone, nobody is left to draw on."
        self._efforts = search(attempt, targets, self._efforts, self._axes, what, advice)


class HousingPlan(Targets):
    """Targets for weighted sums of people, such as households. `weights_after` gives the weights after so many steps.

    They are (class, age, zone), and so are `newcomers`: the share of a zone's migrants in each class and age.
    """

    def __init__(
        self,
        axes: Axes,
        totals_in: Callable[[int], Floats],
        free_parts: Floats | None,
        when: Callable[[int], str],
        weights_after: Callable[[int], Floats],
        newcomers: Floats,
    ) -> None:
        super().__init__(axes, totals_in, free_parts, when)
        self._weights_after = weights_after
        self._newcomers = newcomers

    def _weights_at(self, steps_taken: int) -> Floats:
        return self._weights_after(steps_taken)

    def _meet(self, step: Step, take: TakeStep, targets: Floats) -> None:
        """Moves between zones meet the plan if there are some, and some zone is free. Otherwise net migrants do."""
        what = f"The housing plan's total is {{}} {self._when(step.index)}"
        per_migrant = (self._weights_at(step.index + 1) * self._newcomers).sum(axis=(0, 1))
        is_free = np.isnan(targets)
        if is_free.any():
            take(step)
            if has_moves(step)[~is_free].all():
                self._meet_by_moves(step, take, targets, per_migrant, what)
                return

        scale = np.fmax(targets, 1)  # An effort of 1 now brings as many newcomers as would meet the target alone.

        def attempt(efforts: Floats) -> Outcome:
            newcomers = per(efforts * scale, per_migrant) * self._newcomers
            take(replace(step, net_migrants=newcomers if step.net_migrants is None else step.net_migrants + newcomers))
            total = self._totals_of(step)
            return Outcome(total, (targets - total) / scale)

        advice = "Change it, or any control that it conflicts with."
        search(attempt, targets, np.zeros(len(targets)), self._axes, what, advice)


def search(
    attempt: Callable[[Floats], Outcome], targets: Floats, start: Floats, axes: Axes, what: str, advice: str
) -> Floats:
    """The efforts that meet the targets, which are those of the last attempt. `what` has braces for a target's value.

    Each zone is solved as if it were alone, and Anderson's method allows for their drawing on one another.
    """
    chosen = ~np.isnan(targets)
    efforts = np.where(chosen, start, 0.0)
    wanted = targets[chosen]
    history = new_history(len(wanted))
    longest_before = np.inf
    for _ in range(_ROUNDS):
        outcome = attempt(efforts)
        gaps = np.abs(wanted - outcome.total[chosen]) / np.maximum(wanted, 1)
        if gaps.max(initial=0) <= _TOLERANCE:
            return efforts
        change = np.clip(outcome.change[chosen], -_LONGEST_STEP, _LONGEST_STEP)
        longest = np.abs(change).max()
        if longest >= longest_before:
            history.state[SEEN] = 0
        longest_before = longest
        trial = efforts[chosen]
        accelerate(history, trial, change, np.ones(len(trial)), 0.0)  # There is no objective to guard it.
        leap = np.clip(trial - efforts[chosen], -_LONGEST_STEP, _LONGEST_STEP)
        efforts[chosen] = np.clip(efforts[chosen] + leap, -_STRONGEST, _STRONGEST)

    zone = int(np.flatnonzero(chosen)[gaps.argmax()])
    raise InfeasibleError(
        f"{what.format(number(targets[zone]))} at {axes.place(['zone'], (zone,))}, and migration can bring it only to "
        f"{outcome.total[zone]:,.8g}.",
        advice,
    )


def has_moves(step: Step) -> Flags:
    """By zone: whether people move both in and out."""
    return (_moves(step, "in") > 0) & (_moves(step, "out") > 0)


def _moves(step: Step, side: str) -> Floats:
    """By zone, those "in" or "out" that an effort changes, which are all but the onward ones."""
    return np.asarray(np.maximum((step.entry(f"internal_{side}") - step.entry(f"onward_{side}")).sum(axis=(0, 1)), 0))
