"""What an agency adds to a projection's step: net migrants, special populations, controls and targets."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, check_choice, check_range, first_true, floats, number, per
from migcore.cohorts._cohort_component.controls import Partition, meet_controls
from migcore.cohorts._cohort_component.detail import Detail
from migcore.cohorts._cohort_component.inputs import COHORT, Weighted
from migcore.cohorts._cohort_component.model import Model
from migcore.cohorts._cohort_component.projection import Store
from migcore.errors import InfeasibleError, InputError, warn
from migcore.kernels.arithmetic.anderson import SEEN, accelerate, new_history
from migcore.kernels.cohorts.products import BOOST, INTENSITY
from migcore.kernels.cohorts.steps import COMPONENTS, Block
from migcore.kernels.options import Floats

_TOLERANCE = 1e-10
_ROUNDS, _STRONGEST = 200, 12.0


class Adjustments:
    """Advances a `Model` one step at a time, with whichever of these were given."""

    def __init__(self, model: Model, net: Any, special: Any, controls: Any, targets: Any, timing: str) -> None:
        check_choice("migrant_timing", timing, ("end", "split"))
        self.model = model
        self.axes = model.axes
        self.split = timing == "split"
        before = len(model.inputs)
        if net is not None:
            model.add("net_migration", net)
        if special is not None:
            model.add("special", special, steps=model.calendar.and_the_end())
        ends = replace(model.calendar, at_end=True)
        self.newcomers: Any = None
        if isinstance(targets, Weighted):
            model.add("target_weights", targets.weights, partial(model.rules.read, "special"), ends)
            self.newcomers, targets = targets.newcomers, targets.totals
        if targets is not None:
            model.add("targets", targets, self._read_targets, ends)
        self.partitions = []
        for k, control in enumerate(controls if isinstance(controls, list | tuple) else [controls]):
            self.partitions.append(Partition(f"controls[{k}]", control, self.axes, model.rules.width))
            model.add(f"controls[{k}]", control.totals, self.partitions[-1].read, ends)
        self.are_needed = self.split or len(model.inputs) > before
        self.efforts = np.zeros(self.axes["zone"].size)
        self.caps: dict[int, tuple[float, str]] = {}
        self.detail: Detail | None = None
        self.by_age: dict[str, Floats] = {}  # Those components of the latest attempt that `Detail` cannot work out.
        self.cohorts = np.empty(0)

    def _read_targets(self, argument: str, given: Any) -> Floats | None:
        if given is None:
            return None
        totals = np.array(
            floats(self.axes.match(argument, self.axes.fill_in(argument, given, "zone", np.nan), ["zone"]))
        )
        known = floats(np.where(np.isnan(totals), 0.0, totals))
        check_range(argument, known, AMOUNT, lambda index: self.axes.place(["zone"], index))
        return totals

    def _at(self, name: str, step: int, otherwise: Any = None) -> Any:
        return self.model.inputs[name].at(step) if name in self.model.inputs else otherwise

    def advance(self, store: Store, step: int) -> int:
        population, components = store.room(step, step + 1)
        start = population[0].copy()
        special = (self._at("special", step, 0.0), self._at("special", step + 1, 0.0))
        if cell := first_true(special[0] > start * (1 + 1e-12)):
            raise InputError(
                f"special is {number(np.broadcast_to(special[0], start.shape)[cell])} at "
                f"{self.axes.place(COHORT, cell)}, where population is {number(start[cell])}.",
                "It is a part of that.",
            )
        targets = self._at("targets", step)
        steering = self.model.steering(step, always=targets is not None)

        weights = self._at("target_weights", step)

        def attempt(efforts: Floats | None = None, newcomers: Floats | float = 0.0) -> Floats:
            steered = steering.copy()
            if efforts is not None:
                steered[INTENSITY] *= np.exp(-efforts)
                steered[BOOST] = np.exp(efforts)
            population[0] = np.maximum(start - special[0], 0)
            self._take_step(step, population, components, special, steered, newcomers)
            people = np.array([population[1].sum(axis=(0, 1)), *components[0, :, 2:4].sum(axis=0)])
            if weights is not None:
                people[1:] *= (weights * self.newcomers).sum(axis=(0, 1))
                people[0] = (weights * population[1]).sum(axis=(0, 1))
            return people

        if targets is None or np.isnan(targets).all():
            attempt()
        elif weights is None:
            self.efforts = _meet_targets(self.axes, attempt, targets, self.efforts, f"in step {step}")
        else:
            self._meet_weighted(attempt, targets, weights, step)
        if self.detail:
            rates = self._at("survival", step), self._at("emigration", step)
            self.detail.keep(step, self.cohorts, rates, self.model.migration.at(step), self.by_age)
        population[0] = start
        store.keep(step, step + 1, population)
        return step + 1

    def _meet_weighted(self, attempt: Callable[..., Floats], targets: Floats, weights: Floats, step: int) -> None:
        """Moves between zones can meet targets only if there are some, and if some zone is left free."""
        calendar = self.model.calendar
        when = f"in {calendar.base_year + (step + 1) * calendar.width:g}"
        is_free = np.isnan(targets)
        if is_free.any() and attempt()[1:, ~is_free].all():
            self.efforts = _meet_targets(self.axes, attempt, targets, self.efforts, when, "The housing plan's total")
            return
        each = (weights * self.newcomers).sum(axis=(0, 1))
        added = np.zeros(len(targets))
        for _ in range(_ROUNDS):
            gaps = np.nan_to_num(targets - attempt(None, added * self.newcomers)[0])
            if (np.abs(gaps) <= _TOLERANCE * np.fmax(targets, 1)).all():
                return
            added += per(gaps, each)
        worst = int(np.abs(gaps).argmax())
        raise InfeasibleError(
            f"The housing plan's total is {number(targets[worst])} {when} at {self.axes.place(['zone'], (worst,))}, "
            "and migration cannot meet it.",
            "Change it, or any control that it conflicts with.",
        )

    def _take_step(
        self, step: int, population: Floats, components: Floats, special: Any, steering: Floats, newcomers: Any
    ) -> None:
        """Fill in the end of a step and its components, from the ordinary population at its start."""
        components[...] = 0.0
        self.caps.pop(step, None)
        tally = dict(zip(COMPONENTS, components[0].swapaxes(0, 1), strict=True))
        end = population[1]
        arrivals, net = (
            np.broadcast_to(self._at(name, step, 0.0) / (2 if self.split else 1), end.shape)
            for name in ("immigration", "net_migration")
        )

        net = net + newcomers
        by_age = self.by_age = {name: np.zeros_like(end) for name in COMPONENTS} if self.detail else {}

        def join(people: Floats, first: int, last: int | None) -> None:
            present = people[:, first:last]
            ages = np.s_[:, first:last]
            present += arrivals[ages]
            taken = np.maximum(net[ages], -present)
            if cell := first_true(taken > net[ages]):
                place = self.axes.place(COHORT, (cell[0], cell[1] + first, cell[2]))
                lost, place = self.caps.get(step, (0.0, place))
                self.caps[step] = lost + (taken - net[ages]).sum(), place
            present += taken
            tally["immigrants"] += arrivals[ages].sum(axis=1)
            tally["net_migrants"] += taken.sum(axis=1)
            if by_age:
                for name, joined in (("immigrants", arrivals[ages]), ("net_migrants", taken)):
                    by_age[name][ages] += _aged(joined) if people is not end else joined

        survival, emigration, fertility = (
            self._at(name, step)[None] for name in ("survival", "emigration", "fertility")
        )
        block = Block(
            population, components, survival, emigration, np.zeros((1, 1, 1, end.shape[-1])), self.model.rules.pooled
        )
        if self.split:
            join(population[0], 0, None)
        self.model.rules.carry(
            block, step, fertility, self.model.migration.at(step), steering, lambda: join(end, 1, None)
        )
        join(end, 0, 1)

        controls = [(each, totals) for each in self.partitions if (totals := self._at(each.name, step)) is not None]
        uncontrolled = end.copy() if by_age else end
        if controls:
            tally["adjustment"] -= end.sum(axis=1)
            meet_controls(end, special[1], controls, f"in step {step}")
            tally["adjustment"] += end.sum(axis=1)
        if by_age:
            by_age["adjustment"] = end - uncontrolled
            by_age["special_change"] += special[1] - special[0]
            by_age["births"][:, 0] = tally["births"]
            self.cohorts = _aged(population[0]) + by_age["births"]
            if not self.model.rules.pooled:
                by_age["deaths"][:, -1] = population[0, :, -1]
                self.cohorts[:, -1] -= population[0, :, -1]
        end += special[1]
        tally["special_change"] += np.broadcast_to(special[1] - special[0], end.shape).sum(axis=1)

    def report(self) -> None:
        if self.caps:
            first = min(self.caps)
            warn(
                f"net_migration takes more people than there are, first in step {first} at {self.caps[first][1]}. It "
                f"is capped, so {sum(lost for lost, _ in self.caps.values()):,.6g} fewer leave than it says."
            )


def _aged(people: Floats) -> Floats:
    """From age at the start of a step to age at its end."""
    aged = np.zeros_like(people)
    aged[:, 1:] = people[:, :-1]
    aged[:, -1] += people[:, -1]
    return aged


def _meet_targets(
    axes: Axes, attempt: Callable[[Floats], Floats], targets: Floats, start: Floats, when: str, what: str = "targets"
) -> Floats:
    """Find efforts x, which multiply a zone's hazards of moving in by exp(x) and out by exp(-x).

    `attempt` returns each zone's total, arrivals and departures. Each zone is solved as if alone, and Anderson's
    method then allows for their drawing on one another.
    """
    chosen = ~np.isnan(targets)
    efforts = np.where(chosen, start, 0.0)
    wanted = targets[chosen]
    history = new_history(len(wanted))
    longest_before = np.inf
    for _ in range(_ROUNDS):
        total, into, out = attempt(efforts)[:, chosen]
        gaps = (wanted - total) / np.maximum(wanted, 1)
        if np.abs(gaps).max() <= _TOLERANCE:
            return efforts
        net = into - out + wanted - total
        into, out = into + 1e-30, out + 1e-30
        change = np.clip(np.arcsinh(net / (2 * np.sqrt(into * out))) + np.log(out / into) / 2, -1.5, 1.5)
        longest = np.abs(change).max()
        if longest >= longest_before:
            history.state[SEEN] = 0
        longest_before = longest
        trial = efforts[chosen]
        accelerate(history, trial, change, np.ones(len(trial)), 0.0)  # There is no objective to guard it.
        leap = np.clip(trial - efforts[chosen], -1.5, 1.5)
        efforts[chosen] = np.clip(efforts[chosen] + leap, -_STRONGEST, _STRONGEST)
    worst = int(np.abs(gaps).argmax())
    raise InfeasibleError(
        f"{what} is {number(wanted[worst])} {when} at {axes.place(['zone'], (int(np.flatnonzero(chosen)[worst]),))}, "
        f"and migration can bring it only to {total[worst]:,.8g}. "
        + ("With a target for every zone, nobody is left to draw on." if chosen.all() else "It needs flows to scale.")
    )
