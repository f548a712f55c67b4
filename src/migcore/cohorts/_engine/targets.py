"""Meeting each zone's target through migration, by raising its moves in and lowering its moves out, or the reverse.

Each target has an unknown x, its *effort*, which multiplies the zone's arrivals A by exp(x) and its departures D by
exp(-x). Alone, the zone would get a net migration N from the x that solves ``A exp(x) - D exp(-x) = N``, which is

    x = arcsinh(N / (2 sqrt(A D))) + log(D / A) / 2

But zones draw on one another. So the step is taken again with each new set of efforts, until every target is met.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import number, safe_divide
from migcore.cohorts._engine.classes import target_rows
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
    """The result of one attempt at a step: each `total` that may have a target, and the `change` in effort that it
    needs.
    """

    total: Floats
    change: Floats


class Targets:
    """`totals_in` gives a step's targets (row, zone), with NaN where a total is free, or None if all are.

    The first row is for everybody, and with subgroups there is one more for each. A target's *effort* x multiplies its
    people's hazards of moving into the zone by exp(x), and out of it by exp(-x). Each step starts from the last one's
    efforts, so an instance serves one projection.

    A target may be for a date within a step. `free_parts` (step, row, zone) is then the fraction of the step after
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
        self._rows = target_rows(axes)
        self._efforts = np.zeros((len(self._rows), axes["zone"].size))

    def apply(self, step: Step, take: TakeStep) -> None:
        targets = self._totals_in(step.index)
        if targets is None or np.isnan(targets).all():
            take(step)
            return
        if self._free_parts is not None and self._free_parts[step.index].any():
            take(step)
            before = self._totals(step.start + step.special, step.index)
            growth = np.where(before > 0, safe_divide(self._totals_of(step), before), 1)
            targets = targets * np.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH) ** self._free_parts[step.index]
        self._meet(step, take, targets)

    def _weights_at(self, steps_taken: int) -> Floats | float:
        """What each person counts for in a target for everybody."""
        return 1.0

    def _totals(self, people: Floats, steps_taken: int) -> Floats:
        return target_totals(self._rows, people, self._weights_at(steps_taken))

    def _totals_of(self, step: Step) -> Floats:
        return self._totals(step.end + step.special, step.index + 1)

    def _meet(self, step: Step, take: TakeStep, targets: Floats) -> None:
        self._meet_by_moves(step, take, targets, 1.0, f"targets is {{}} {self._when(step.index)}")

    def _meet_by_moves(
        self, step: Step, take: TakeStep, targets: Floats, per_migrant: Floats | float, what: str
    ) -> None:
        """Find the efforts that meet the `targets`. Each migrant adds `per_migrant` to a total, such as 0.4 of a
        household.
        """

        def attempt(efforts: Floats) -> Outcome:
            by_class = (self._rows.T @ efforts if len(efforts) > 1 else efforts)[None, :, None]
            factors = Multipliers(intensity=np.exp(-by_class), inflow=np.exp(by_class))
            take(replace(step, multipliers=step.multipliers.times(factors)))
            total = self._totals_of(step)
            arrivals, departures = (self._rows @ _moves(step, side) * per_migrant + 1e-30 for side in ("in", "out"))
            # Were the zone alone, its effort would have to change by the x for which
            # arrivals * exp(x) - departures * exp(-x) is the net migration that it needs.
            net = arrivals - departures + targets - total
            change = np.arcsinh(net / (2 * np.sqrt(arrivals * departures))) + np.log(departures / arrivals) / 2
            return Outcome(total, change)

        advice = "It needs flows to scale, and people in other zones to draw on."
        if not np.isnan(targets).any(axis=1).all():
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
        per_newcomer = self._totals(np.broadcast_to(self._newcomers, step.start.shape), step.index + 1)
        is_free = np.isnan(targets).all(axis=0)
        if is_free.any():
            take(step)
            if has_moves(step)[~is_free].all():
                per_migrant = np.ones_like(per_newcomer)
                per_migrant[0] = per_newcomer[0]
                self._meet_by_moves(step, take, targets, per_migrant, what)
                return

        scale = np.fmax(targets, 1)  # An effort of 1 now brings as many newcomers as would meet the target alone.

        def attempt(efforts: Floats) -> Outcome:
            newcomers = (self._rows.T @ safe_divide(efforts * scale, per_newcomer))[:, None] * self._newcomers
            take(replace(step, net_migrants=newcomers if step.net_migrants is None else step.net_migrants + newcomers))
            total = self._totals_of(step)
            return Outcome(total, (targets - total) / scale)

        advice = "Change it, or any control that it conflicts with."
        search(attempt, targets, np.zeros_like(targets), self._axes, what, advice)


def target_totals(rows: Floats, people: Floats, weights: Floats | float) -> Floats:
    """(row, zone), of `people` (class, age, zone). The `weights` are for the first row alone."""
    return np.vstack([(weights * people).sum(axis=(0, 1)), rows[1:] @ people.sum(axis=1)])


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

    row, zone = np.argwhere(chosen)[gaps.argmax()].tolist()
    place = axes.place(["subgroup", "zone"], (row - 1, zone)) if row else axes.place(["zone"], (zone,))
    raise InfeasibleError(
        f"{what.format(number(targets[row, zone]))} at {place}, and migration can bring it only to "
        f"{outcome.total[row, zone]:,.8g}.",
        advice,
    )


def has_moves(step: Step) -> Flags:
    """By zone: whether people move both in and out."""
    return np.asarray(_moves(step, "in").any(axis=0) & _moves(step, "out").any(axis=0))


def _moves(step: Step, side: str) -> Floats:
    """(class, zone): those "in" or "out" that an effort changes, which are all but the onward ones."""
    return np.asarray(np.maximum((step.entry(f"internal_{side}") - step.entry(f"onward_{side}")).sum(axis=1), 0))
