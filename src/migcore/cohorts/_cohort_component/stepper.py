"""A projection that its host advances a step at a time."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, whole_number
from migcore._arrays.keywords import checked
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component.inputs import COHORT, ByStep, Factored
from migcore.cohorts._cohort_component.migration import read_migration
from migcore.cohorts._cohort_component.rules import ARRAYS, STEERING, Rules
from migcore.cohorts._cohort_component.shared import UNSTEERED
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import COMPONENTS, Block
from migcore.kernels.options import Floats

_RATES = "survival", "emigration", "immigration", "fertility"


@dataclass(frozen=True)
class _Live:
    """An array of a stepper, which is the same one for the stepper's whole life. Assigning to it copies into it."""

    name: str

    def __get__(self, stepper: Any, owner: type) -> Any:
        return self if stepper is None else stepper._array(self.name)

    def __set__(self, stepper: Any, given: Any) -> None:
        _refuse_by_step(self.name, given)
        values, live = stepper._rules.read(self.name, self.name, given), stepper._array(self.name)
        if self.name == "population" and values.shape != live.shape:
            raise InputError(f"population has shape {np.shape(given)}, and must keep the shape {live.shape}.")
        live[...] = values


class Stepper:
    """The state of a projection, for a model that takes turns with it. The arguments are those of `project`.

    `population`, `survival`, `emigration`, `immigration`, `fertility`, `intensity` and `attractiveness` are NumPy
    arrays with all their axes. Change them in place, or assign anything that `project` takes. `step` checks them, and
    if it fails it changes nothing. A stepper pickles, and belongs to one thread at a time.

    Attributes:
        steps: How many have been taken.
    """

    __slots__ = "_components", "_memory", "_migration", "_people", "_rates", "_rules", "_start", "_steering", "steps"

    population, survival, fertility = _Live("population"), _Live("survival"), _Live("fertility")
    emigration, immigration = _Live("emigration"), _Live("immigration")
    intensity, attractiveness = _Live("intensity"), _Live("attractiveness")

    @checked
    def __init__(
        self,
        population: Any,
        *,
        survival: Any,
        fertility: Any,
        migration: Any = None,
        age_width: float = 1,
        emigration: Any = 0.0,
        immigration: Any = 0.0,
        sex_ratio: float = 1.05,
        intensity: Any = 1.0,
        attractiveness: Any = 1.0,
        open_age: Literal["pooled", "replaced"] = "pooled",
        memory: int = MEMORY,
        base_year: int = 0,
    ) -> None:
        axes = Axes(ONE_SET_OF_ZONES)
        start = axes.read("population", population, COHORT, AMOUNT)
        self._rules, self._memory = Rules(axes, age_width, sex_ratio, open_age), budget(memory)
        self._start, self.steps = whole_number("base_year", base_year, least=0), 0
        self._people, self._steering = np.array([start, start]), np.ones((3, start.shape[2]))
        self._components = np.zeros((2, len(start), len(COMPONENTS), start.shape[2]))  # The last step's and the next.
        self._rates = {name: np.empty(start.shape[-len(ARRAYS[name][0]) :]) for name in _RATES}
        self.survival, self.fertility, self.migration = survival, fertility, migration
        self.emigration, self.immigration = emigration, immigration
        self.intensity, self.attractiveness = (1.0 if each is None else each for each in (intensity, attractiveness))

    def _array(self, name: str) -> Any:
        if name in STEERING:
            return self._steering[STEERING.index(name)]
        return self._people[0] if name == "population" else self._rates[name]

    @property
    def migration(self) -> Any:
        """A matrix or a `Factored` is a copy that cannot be written to: assign a new one. A 4-D array is not copied."""
        return self._migration.described()

    @migration.setter
    def migration(self, given: Any) -> None:
        _refuse_by_step("migration", given)
        self._migration = read_migration("migration", given, self._rules.axes, self._memory)

    @property
    def year(self) -> float:
        width = self._rules.width
        return self._start + self.steps * (int(width) if width.is_integer() else width)

    @property
    def components(self) -> dict[str, Floats]:
        """The last step's births, deaths, internal_in, internal_out, immigrants and emigrants, each (sex, zone)."""
        return dict(zip(COMPONENTS[:6], self._components[0, :, :6].swapaxes(0, 1).copy(), strict=True))

    def step(self) -> None:
        """Advance `population` by one step, in place."""
        rules, people = self._rules, self._people
        for name in ("population", *_RATES, *STEERING):
            rules.check(name, name, self._array(name))
        survival, emigration, immigration, fertility = (self._rates[name][None] for name in _RATES)
        self._components[1] = 0.0
        block = Block(people, self._components[1:], survival, emigration, immigration, rules.pooled)
        steering = self._steering if (self._steering != 1).any() else UNSTEERED
        rules.carry(block, self.steps, fertility, self._migration, steering)
        people[0], self._components[0] = people[1], self._components[1]
        self.steps += 1

    def __repr__(self) -> str:
        sizes = " x ".join(map(str, self.population.shape))
        return f"Stepper({sizes} (sex, age, zone): {self.population.sum():,.0f} people in {self.year:g})"


def _refuse_by_step(name: str, given: Any) -> None:
    parts = vars(given).values() if isinstance(given, Factored) else [given]
    if any(isinstance(part, ByStep) for part in parts):
        raise InputError(f"{name} is a ByStep, but a stepper has one value at a time.", "Assign each before its step.")
