"""A projection that its host advances a step at a time."""

from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, whole_number
from migcore._arrays.keywords import checked
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component.inputs import COHORT, ByStep, Factored, MigrationLike, ZoneFactor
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

    def __set__(self, stepper: "Stepper", given: ZoneFactor) -> None:
        _refuse_by_step(self.name, given)
        values = stepper._rules.read(self.name, self.name, given)
        live = stepper._array(self.name)
        if self.name == "population" and values.shape != live.shape:
            raise InputError(
                f"population has shape {np.shape(cast(ArrayLike, given))}, and must keep the shape {live.shape}."
            )
        live[...] = values


class Stepper:
    """The state of a projection, for a model that takes turns with it. The arguments are those of `project`.

    `population`, `survival`, `emigration`, `immigration`, `fertility`, `intensity` and `attractiveness` are NumPy
    arrays with all their axes. Change them in place, or assign anything that `project` takes. `step` checks them, and
    if it fails it changes nothing. A stepper pickles, and belongs to one thread at a time.

    Parameters
    ----------
    population : (sex, age, zone) array_like
        Sex 0 is female unless labels say otherwise, and there may be only one.
    survival : (sex, age, zone) array_like
        The probability of living through the step.
    fertility : (age, zone) array_like
        Annual births per woman, by age at the time. It is 0 at index 0.
    migration : x, optional
        Probabilities of moving, in any form that `project` takes, but `ByStep`.
    age_width : float, default 1
        The years in an age group, and so in a step.
    emigration : (sex, age, zone) array_like, default 0.0
        The probability that a survivor has left the system.
    immigration : (sex, age, zone) array_like, default 0.0
        People who have joined it by the end of the step.
    sex_ratio : float, default 1.05
        Boys born per girl.
    intensity : array_like or dict, default 1.0
        A number, (zone), or a mapping of some zones: a factor on the hazard of leaving for another zone.
    attractiveness : array_like or dict, default 1.0
        The same: a factor on a zone's share of those who leave the others.
    open_age : {"pooled", "replaced"}, default "pooled"
        "replaced" feeds the open group from the one below alone, as Willekens and Rogers do. Its `survival` is then a
        ratio of person-years, and may exceed 1.
    memory : int, optional
        The bytes of buffers in which to stream a dataset of `migration`.
    base_year : int, default 0
        The year of `population`.

    Attributes
    ----------
    steps : int
        How many have been taken.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.cohorts import Stepper
    >>> stepper = Stepper(np.full((1, 3, 2), 100), survival=0.9, fertility=0)
    >>> stepper.step()
    >>> stepper.survival[:] = 0.5
    >>> stepper.step()
    >>> stepper.population.sum(axis=(0, 1))
    array([135., 135.])
    """

    __slots__ = "_components", "_memory", "_migration", "_people", "_rates", "_rules", "_start", "_steering", "steps"

    population = _Live("population")
    survival = _Live("survival")
    fertility = _Live("fertility")
    emigration = _Live("emigration")
    immigration = _Live("immigration")
    intensity = _Live("intensity")
    attractiveness = _Live("attractiveness")

    @checked
    def __init__(
        self,
        population: ArrayLike,
        *,
        survival: ArrayLike,
        fertility: ArrayLike,
        migration: MigrationLike | None = None,
        age_width: float = 1,
        emigration: ArrayLike = 0.0,
        immigration: ArrayLike = 0.0,
        sex_ratio: float = 1.05,
        intensity: ZoneFactor = 1.0,
        attractiveness: ZoneFactor = 1.0,
        open_age: Literal["pooled", "replaced"] = "pooled",
        memory: int = MEMORY,
        base_year: int = 0,
    ) -> None:
        axes = Axes(ONE_SET_OF_ZONES)
        start = axes.read("population", population, COHORT, AMOUNT)
        self._rules = Rules(axes, age_width, sex_ratio, open_age)
        self._memory = budget(memory)
        self._start = whole_number("base_year", base_year, least=0)
        self.steps = 0
        self._people = np.array([start, start])
        self._steering = np.ones((3, start.shape[2]))
        self._components = np.zeros((2, len(start), len(COMPONENTS), start.shape[2]))  # The last step's and the next.
        self._rates = {name: np.empty(start.shape[-len(ARRAYS[name][0]) :]) for name in _RATES}
        self.survival = survival
        self.fertility = fertility
        self.migration = migration
        self.emigration = emigration
        self.immigration = immigration
        self.intensity = 1.0 if intensity is None else intensity
        self.attractiveness = 1.0 if attractiveness is None else attractiveness

    def _array(self, name: str) -> Floats:
        if name in STEERING:
            return np.asarray(self._steering[STEERING.index(name)])
        return self._people[0] if name == "population" else self._rates[name]

    @property
    def migration(self) -> MigrationLike | None:
        """A matrix or a `Factored` is a copy that cannot be written to: assign a new one. A 4-D array is not copied."""
        return self._migration.described()

    @migration.setter
    def migration(self, given: MigrationLike | None) -> None:
        _refuse_by_step("migration", given)
        self._migration = read_migration("migration", given, self._rules.axes, self._memory)

    @property
    def year(self) -> float:
        """The year that `population` has reached."""
        return self._start + self.steps * self._rules.plain_width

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
        people[0] = people[1]
        self._components[0] = self._components[1]
        self.steps += 1

    def __repr__(self) -> str:
        sizes = " x ".join(map(str, self.population.shape))
        return f"Stepper({sizes} (sex, age, zone): {self.population.sum():,.0f} people in {self.year:g})"


def _refuse_by_step(name: str, given: object) -> None:
    parts = vars(given).values() if isinstance(given, Factored) else [given]
    if any(isinstance(part, ByStep) for part in parts):
        raise InputError(f"{name} is a ByStep, but a stepper has one value at a time.", "Assign each before its step.")
