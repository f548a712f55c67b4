"""Meeting each zone's target through migration, by raising its moves in and lowering its moves out, or the reverse."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import number, per
from migcore.cohorts._engine.engine import Step, TakeStep
from migcore.cohorts._engine.rates import Multipliers
from migcore.errors import InfeasibleError
from migcore.kernels.arithmetic.anderson import SEEN, accelerate, new_history
from migcore.kernels.options import Floats

_TOLERANCE = 1e-10
_ROUNDS = 200
_STRONGEST = 12.0  # The largest effort. It multiplies hazards by 160,000.
_LONGEST_STEP = 1.5  # The most by which an effort changes in one round.


class _Outcome(NamedTuple):
    """By zone, after one attempt at a step: the total that has a target, and what moves added to it and took away."""

    total: Floats
    arrivals: Floats
    departures: Floats


class Targets:
    """`totals_in` gives a step's targets by zone, with NaN for a free zone, or None if all are free.

    A zone's *effort* x multiplies the hazards of moving into it by exp(x), and out of it by exp(-x). Each step starts
    from the last one's efforts, so an instance serves one projection.
    """

    def __init__(self, axes: Axes, totals_in: Callable[[int], Floats | None]) -> None:
        self._axes = axes
        self._totals_in = totals_in
        self._efforts = np.zeros(axes["zone"].size)

    def apply(self, step: Step, take: TakeStep) -> None:
        targets = self._totals_in(step.index)
        if targets is None or np.isnan(targets).all():
            take(step)
        else:
            self._meet(step, take, targets)

    def _meet(self, step: Step, take: TakeStep, targets: Floats) -> None:
        self._find_efforts(step, take, targets, "targets", f"in step {step.index}")

    def _outcome(self, step: Step) -> _Outcome:
        """Onward moves are left out, because no effort changes them."""
        arrivals = step.entry("internal_in") - step.entry("onward_in")
        departures = step.entry("internal_out") - step.entry("onward_out")
        by_zone = (np.maximum(each.sum(axis=(0, 1)), 0) for each in (step.end + step.special, arrivals, departures))
        return _Outcome(*by_zone)

    def _find_efforts(self, step: Step, take: TakeStep, targets: Floats, what: str, when: str) -> None:
        """Each zone is solved as if it were alone, and Anderson's method allows for their drawing on one another."""
        chosen = ~np.isnan(targets)
        efforts = self._efforts = np.where(chosen, self._efforts, 0.0)
        wanted = targets[chosen]
        history = new_history(len(wanted))
        longest_before = np.inf
        for _ in range(_ROUNDS):
            by_zone = efforts.reshape(1, 1, 1, -1)
            factors = Multipliers(intensity=np.exp(-by_zone), inflow=np.exp(by_zone))
            take(replace(step, multipliers=step.multipliers.times(factors)))
            outcome = self._outcome(step)
            total = outcome.total[chosen]
            gaps = (wanted - total) / np.maximum(wanted, 1)
            if np.abs(gaps).max() <= _TOLERANCE:
                return
            change = _change_if_alone(wanted, total, outcome.arrivals[chosen], outcome.departures[chosen])
            longest = np.abs(change).max()
            if longest >= longest_before:
                history.state[SEEN] = 0
            longest_before = longest
            trial = efforts[chosen]
            accelerate(history, trial, change, np.ones(len(trial)), 0.0)  # There is no objective to guard it.
            leap = np.clip(trial - efforts[chosen], -_LONGEST_STEP, _LONGEST_STEP)
            efforts[chosen] = np.clip(efforts[chosen] + leap, -_STRONGEST, _STRONGEST)

        worst = int(np.abs(gaps).argmax())
        zone = self._axes.place(["zone"], (int(np.flatnonzero(chosen)[worst]),))
        reason = "It needs flows to scale."
        if chosen.all():
            reason = "With a target for every zone, nobody is left to draw on."
        raise InfeasibleError(
            f"{what} is {number(wanted[worst])} {when} at {zone}, and migration can bring it only to "
            f"{total[worst]:,.8g}. {reason}"
        )


class HousingPlan(Targets):
    """Targets for weighted sums of people, such as households. Each step has its `weights`, and ends in one of `years`.

    The weights are (class, age, zone), and so are `newcomers`: the share of a zone's migrants in each class and age.
    """

    def __init__(
        self,
        axes: Axes,
        totals_in: Callable[[int], Floats | None],
        weights: Sequence[Floats],
        newcomers: Floats,
        years: Sequence[int],
    ) -> None:
        super().__init__(axes, totals_in)
        self._weights = weights
        self._newcomers = newcomers
        self._years = years

    def _per_migrant(self, step: Step) -> Floats:
        return np.asarray((self._weights[step.index] * self._newcomers).sum(axis=(0, 1)))

    def _outcome(self, step: Step) -> _Outcome:
        people = super()._outcome(step)
        total = (self._weights[step.index] * (step.end + step.special)).sum(axis=(0, 1))
        return _Outcome(total, people.arrivals * self._per_migrant(step), people.departures * self._per_migrant(step))

    def _meet(self, step: Step, take: TakeStep, targets: Floats) -> None:
        """Moves between zones meet the plan if there are some, and some zone is free. Otherwise net migrants do."""
        when = f"in {self._years[step.index]}"
        is_free = np.isnan(targets)
        if is_free.any():
            take(step)
            plain = self._outcome(step)
            if plain.arrivals[~is_free].all() and plain.departures[~is_free].all():
                self._find_efforts(step, take, targets, "The housing plan's total", when)
                return

        added = np.zeros(len(targets))
        for _ in range(_ROUNDS):
            newcomers = added * self._newcomers
            take(replace(step, net_migrants=newcomers if step.net_migrants is None else step.net_migrants + newcomers))
            gaps = np.nan_to_num(targets - self._outcome(step).total)
            if (np.abs(gaps) <= _TOLERANCE * np.fmax(targets, 1)).all():
                return
            added += per(gaps, self._per_migrant(step))
        worst = int(np.abs(gaps).argmax())
        zone = self._axes.place(["zone"], (worst,))
        raise InfeasibleError(
            f"The housing plan's total is {number(targets[worst])} {when} at {zone}, and migration cannot meet it.",
            "Change it, or any control that it conflicts with.",
        )


def _change_if_alone(wanted: Floats, total: Floats, arrivals: Floats, departures: Floats) -> Floats:
    """The x for which ``arrivals * exp(x) - departures * exp(-x)`` is the net migration that is needed."""
    net = arrivals - departures + wanted - total
    arrivals = arrivals + 1e-30
    departures = departures + 1e-30
    change = np.arcsinh(net / (2 * np.sqrt(arrivals * departures))) + np.log(departures / arrivals) / 2
    return np.asarray(np.clip(change, -_LONGEST_STEP, _LONGEST_STEP))
