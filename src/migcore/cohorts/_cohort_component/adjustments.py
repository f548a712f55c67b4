"""What an agency adds to a projection's step: net migrants, special populations, controls and targets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from migcore._arrays.checks import AMOUNT, check_choice, check_range, first_true, floats, number, per
from migcore.cohorts._cohort_component.controls import Control, Partition, meet_controls
from migcore.cohorts._cohort_component.detail import Detail
from migcore.cohorts._cohort_component.inputs import COHORT, Rate, Weighted, ZoneFactor
from migcore.cohorts._cohort_component.model import Model
from migcore.cohorts._cohort_component.projection import Store
from migcore.cohorts._cohort_component.targets import ROUNDS, TOLERANCE, Outcome, meet_targets
from migcore.errors import InfeasibleError, InputError, warn
from migcore.kernels.cohorts.products import BOOST, INTENSITY
from migcore.kernels.cohorts.steps import COMPONENTS, Block
from migcore.kernels.options import Floats


class _Special(NamedTuple):
    """The special population, which is 0 if there is none."""

    at_start: Floats | float
    at_end: Floats | float


class _Cap(NamedTuple):
    """How many `fewer` left in a step than net_migration says, and the first `place` at which there were too few."""

    fewer: float
    place: str


class Adjustments:
    """Advances a `Model` one step at a time, with whichever of these were given."""

    def __init__(
        self,
        model: Model,
        net: Rate | None,
        special: Rate | None,
        controls: Control | Sequence[Control],
        targets: ZoneFactor | Weighted | None,
        timing: str,
    ) -> None:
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
        self.newcomers: Floats | float = 0.0
        if isinstance(targets, Weighted):
            model.add("target_weights", targets.weights, partial(model.rules.read, "special"), ends)
            self.newcomers = targets.newcomers
            targets = targets.totals
        if targets is not None:
            model.add("targets", targets, self._read_targets, ends)
        self.partitions = []
        for k, control in enumerate(controls if isinstance(controls, Sequence) else [controls]):
            self.partitions.append(Partition(f"controls[{k}]", control, self.axes, model.rules.width))
            model.add(f"controls[{k}]", control.totals, self.partitions[-1].read, ends)
        self.are_needed = self.split or len(model.inputs) > before
        self.efforts = np.zeros(self.axes["zone"].size)
        self.caps: dict[int, _Cap] = {}  # By step.
        self.detail: Detail | None = None
        self.by_age: dict[str, Floats] = {}  # Those components of the latest attempt that `Detail` cannot work out.
        self.cohorts = np.empty(0)

    def _read_targets(self, argument: str, given: object) -> Floats | None:
        if given is None:
            return None
        by_zone = self.axes.fill_in(argument, given, "zone", np.nan)
        totals = np.array(floats(self.axes.match(argument, by_zone, ["zone"])))
        known = floats(np.where(np.isnan(totals), 0.0, totals))
        check_range(argument, known, AMOUNT, lambda index: self.axes.place(["zone"], index))
        return totals

    def _at(self, name: str, step: int, otherwise: float | None = None) -> Any:
        return self.model.inputs[name].at(step) if name in self.model.inputs else otherwise

    def advance(self, store: Store, step: int) -> int:
        """Take one step. Return the next."""
        population, components = store.room(step, step + 1)
        start = population[0].copy()
        special = _Special(self._at("special", step, 0.0), self._at("special", step + 1, 0.0))
        if cell := first_true(special.at_start > start * (1 + 1e-12)):
            raise InputError(
                f"special is {number(np.broadcast_to(special.at_start, start.shape)[cell])} at "
                f"{self.axes.place(COHORT, cell)}, where population is {number(start[cell])}.",
                "It is a part of that.",
            )
        targets = self._at("targets", step)
        steering = self.model.steering(step, always=targets is not None)
        weights = self._at("target_weights", step)

        def attempt(efforts: Floats | None = None, newcomers: Floats | float = 0.0) -> Outcome:
            steered = steering.copy()
            if efforts is not None:
                steered[INTENSITY] *= np.exp(-efforts)
                steered[BOOST] = np.exp(efforts)
            population[0] = np.maximum(start - special.at_start, 0)
            self._take_step(step, population, components, special, steered, newcomers)
            arrivals = components[0, :, COMPONENTS.index("internal_in")].sum(axis=0)
            departures = components[0, :, COMPONENTS.index("internal_out")].sum(axis=0)
            if weights is None:
                return Outcome(population[1].sum(axis=(0, 1)), arrivals, departures)
            per_migrant = (weights * self.newcomers).sum(axis=(0, 1))
            return Outcome((weights * population[1]).sum(axis=(0, 1)), arrivals * per_migrant, departures * per_migrant)

        if targets is None or np.isnan(targets).all():
            attempt()
        elif weights is None:
            self.efforts = meet_targets(self.axes, attempt, targets, self.efforts, f"in step {step}")
        else:
            self._meet_weighted(attempt, targets, weights, step)
        if self.detail:
            survival = self._at("survival", step)
            emigration = self._at("emigration", step)
            self.detail.keep(step, self.cohorts, survival, emigration, self.model.migration.at(step), self.by_age)
        population[0] = start
        store.keep(step, step + 1, population)
        return step + 1

    def _meet_weighted(self, attempt: Callable[..., Outcome], targets: Floats, weights: Floats, step: int) -> None:
        """Moves between zones can meet targets only if there are some, and if some zone is left free."""
        calendar = self.model.calendar
        when = f"in {calendar.base_year + (step + 1) * calendar.width:g}"
        is_free = np.isnan(targets)
        if is_free.any():
            plain = attempt()
            if plain.arrivals[~is_free].all() and plain.departures[~is_free].all():
                self.efforts = meet_targets(self.axes, attempt, targets, self.efforts, when, "The housing plan's total")
                return

        per_migrant = (weights * self.newcomers).sum(axis=(0, 1))
        added = np.zeros(len(targets))
        for _ in range(ROUNDS):
            gaps = np.nan_to_num(targets - attempt(None, added * self.newcomers).total)
            if (np.abs(gaps) <= TOLERANCE * np.fmax(targets, 1)).all():
                return
            added += per(gaps, per_migrant)
        worst = int(np.abs(gaps).argmax())
        raise InfeasibleError(
            f"The housing plan's total is {number(targets[worst])} {when} at {self.axes.place(['zone'], (worst,))}, "
            "and migration cannot meet it.",
            "Change it, or any control that it conflicts with.",
        )

    def _take_step(
        self,
        step: int,
        population: Floats,
        components: Floats,
        special: _Special,
        steering: Floats,
        newcomers: Floats | float,
    ) -> None:
        """Fill in the end of a step and its components, from the ordinary population at its start."""
        start, end = population
        components[...] = 0.0
        self.caps.pop(step, None)
        tally = dict(zip(COMPONENTS, components[0].swapaxes(0, 1), strict=True))
        self.by_age = {name: np.zeros_like(end) for name in COMPONENTS} if self.detail else {}
        instalments = 2 if self.split else 1
        immigrants = np.broadcast_to(self._at("immigration", step, 0.0) / instalments, end.shape)
        net = np.broadcast_to(self._at("net_migration", step, 0.0) / instalments, end.shape) + newcomers

        def add_migrants(people: Floats, ages: slice) -> None:
            present = people[:, ages]
            present += immigrants[:, ages]
            taken = np.maximum(net[:, ages], -present)
            self._note_cap(step, taken - net[:, ages], ages.start)
            present += taken
            for name, joined in (("immigrants", immigrants[:, ages]), ("net_migrants", taken)):
                tally[name] += joined.sum(axis=1)
                if self.detail:
                    self.by_age[name][:, ages] += _aged(joined) if people is start else joined

        if self.split:
            add_migrants(start, slice(0, None))
        survival = self._at("survival", step)[None]
        emigration = self._at("emigration", step)[None]
        nobody = np.zeros((1, 1, 1, end.shape[-1]))
        self.model.rules.carry(
            Block(population, components, survival, emigration, nobody, self.model.rules.pooled),
            step,
            self._at("fertility", step)[None],
            self.model.migration.at(step),
            steering,
            before_births=lambda: add_migrants(end, slice(1, None)),
        )
        add_migrants(end, slice(0, 1))

        uncontrolled = end.copy() if self.detail else end
        if controls := self._controls(step):
            tally["adjustment"] -= end.sum(axis=1)
            meet_controls(end, special.at_end, controls, f"in step {step}")
            tally["adjustment"] += end.sum(axis=1)
        special_change = np.broadcast_to(special.at_end - special.at_start, end.shape)
        if self.detail:
            self.by_age["adjustment"] = end - uncontrolled
            self.by_age["special_change"] += special_change
            self._note_cohorts(start, tally["births"])
        end += special.at_end
        tally["special_change"] += special_change.sum(axis=1)

    def _controls(self, step: int) -> list[tuple[Partition, Floats]]:
        """Those that have totals for this step."""
        every = [(partition, self._at(partition.name, step)) for partition in self.partitions]
        return [(partition, totals) for partition, totals in every if totals is not None]

    def _note_cap(self, step: int, fewer: Floats, first_age: int) -> None:
        if cell := first_true(fewer > 0):
            sex, age, zone = cell
            earlier = self.caps.get(step, _Cap(0.0, self.axes.place(COHORT, (sex, first_age + age, zone))))
            self.caps[step] = _Cap(earlier.fewer + fewer.sum(), earlier.place)

    def _note_cohorts(self, start: Floats, births: Floats) -> None:
        """Each cohort's size as it starts the step, by its age at the end."""
        self.by_age["births"][:, 0] = births
        self.cohorts = _aged(start) + self.by_age["births"]
        if not self.model.rules.pooled:  # The open group is replaced, so all of it dies.
            self.by_age["deaths"][:, -1] = start[:, -1]
            self.cohorts[:, -1] -= start[:, -1]

    def report(self) -> None:
        if self.caps:
            first = min(self.caps)
            warn(
                f"net_migration takes more people than there are, first in step {first} at {self.caps[first].place}. "
                f"It is capped, so {sum(cap.fewer for cap in self.caps.values()):,.6g} fewer leave than it says."
            )


def _aged(people: Floats) -> Floats:
    """From age at the start of a step to age at its end."""
    aged = np.zeros_like(people)
    aged[:, 1:] = people[:, :-1]
    aged[:, -1] += people[:, -1]
    return aged
