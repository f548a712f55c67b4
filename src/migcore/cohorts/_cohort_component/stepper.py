"""A projection that its host advances a step at a time."""

from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, whole_number
from migcore._arrays.keywords import checked
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component import pickles
from migcore.cohorts._cohort_component.inputs import ByStep, Factored, MigrationLike, ZoneFactor
from migcore.cohorts._cohort_component.migration import as_argument, read_migration
from migcore.cohorts._cohort_component.rules import ARRAYS, FACTORS, RATES, Rules
from migcore.cohorts._engine.engine import Engine
from migcore.cohorts._engine.rates import Inputs, Multipliers
from migcore.cohorts._engine.sinks import COHORT, InMemory
from migcore.errors import InputError, collect_warnings
from migcore.kernels.cohorts.steps import COMPONENTS
from migcore.kernels.options import Floats

_COMPONENTS = COMPONENTS[:6]  # The others come from adjustments, which a stepper lacks.


@dataclass(frozen=True)
class _Live:
    """An array of a stepper, which is the same one for the stepper's whole life. Assigning to it copies into it."""

    name: str

    def __get__(self, stepper: Any, owner: type) -> Any:
        return self if stepper is None else stepper._arrays[self.name]

    def __set__(self, stepper: "Stepper", given: ZoneFactor) -> None:
        _refuse_by_step(self.name, given)
        values = stepper._rules.read(self.name, self.name, given)
        live = stepper._arrays[self.name]
        if self.name == "population" and values.shape != live.shape:
            raise InputError(
                f"population has shape {np.shape(cast(ArrayLike, given))}, and must keep the shape {live.shape}."
            )
        live[...] = values


class Stepper:
    """The state of a projection, for a model that takes turns with it. The arguments are those of `project`.

    `population`, `survival`, `emigration`, `immigration`, `fertility`, `intensity` and `attractiveness` are NumPy
    arrays with all their axes. Change them in place, or assign anything that `project` takes. `step` checks them, and
    if it fails it changes nothing. A stepper can be copied and pickled, and belongs to one thread at a time.

    Parameters
    ----------
    population : (sex, age, zone) array_like
        Sex 0 is female unless labels say otherwise, and there may be only one.
    survival : (sex, age, zone) array_like
        The probability of living through the step.
    fertility : (age, zone) array_like
        Annual births per woman, by age at the time. It is 0 at index 0.
    migration : array_like, sparse matrix, h5py.Dataset or Factored, optional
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

    # With these fixed, a misspelt rate is refused.
    __slots__ = "_arrays", "_components", "_engine", "_memory", "_migration", "_people", "_rules", "_start", "steps"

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
        self._allocate(start)
        self.survival = survival
        self.fertility = fertility
        self.migration = migration
        self.emigration = emigration
        self.immigration = immigration
        self.intensity = 1.0 if intensity is None else intensity
        self.attractiveness = 1.0 if attractiveness is None else attractiveness

    def _allocate(self, population: Floats) -> None:
        shape = population.shape
        self._engine = Engine(shape)
        # A step is taken into the second of these, and copied if it succeeds. The third is for 1 - survival.
        self._people = np.array([population] * 3)
        self._arrays = {name: np.empty(shape[-len(ARRAYS[name][0]) :]) for name in (*RATES, *FACTORS)}
        self._arrays["population"] = self._people[0]
        self._components = {name: np.zeros((shape[0], shape[2])) for name in _COMPONENTS}

    @property
    def migration(self) -> MigrationLike | None:
        """A matrix or a `Factored` is a copy that cannot be written to: assign a new one. A 4-D array is not copied."""
        return as_argument(self._migration)

    @migration.setter
    def migration(self, given: MigrationLike | None) -> None:
        _refuse_by_step("migration", given)
        self._migration = read_migration("migration", given, self._rules.axes, self._memory, live=True)

    @property
    def year(self) -> float:
        """The year that `population` has reached."""
        return self._start + self.steps * self._rules.plain_width

    @property
    def components(self) -> dict[str, Floats]:
        """The last step's births, deaths, internal_in, internal_out, immigrants and emigrants, each (sex, zone)."""
        return {name: values.copy() for name, values in self._components.items()}

    def step(self) -> None:
        """Advance `population` by one step, in place."""
        for name in ("population", *RATES, *FACTORS):
            self._rules.check(name, name, self._arrays[name])
        dying = np.subtract(1, self._arrays["survival"], out=self._people[2])
        rates = self._rules.step_rates(self._arrays, dying, self._migration)
        factors = {name: self._arrays[name].reshape(1, 1, 1, -1) for name in FACTORS if (self._arrays[name] != 1).any()}
        inputs = Inputs(range(self.steps, self.steps + 1), rates, Multipliers(**factors))
        sink = InMemory(self._people, first_step=self.steps)
        self._engine.run(self._people[0], inputs.steps, lambda _: inputs, sink)
        self._people[0] = self._people[1]
        self._components = {name: sink.component(name)[0] for name in _COMPONENTS}
        self.steps += 1

    def _state(self) -> pickles.StepperState:
        own = self._rules, self._memory, self._start, self.steps, self._arrays, self._components, self.migration
        return pickles.StepperState(*own, attributes=getattr(self, "__dict__", {}))

    def _restore(self, state: pickles.StepperState) -> None:
        self._rules = state.rules
        self._memory = state.memory
        self._start = state.base_year
        self.steps = state.steps
        self._allocate(state.arrays["population"])
        for name, values in state.arrays.items():
            self._arrays[name][...] = values
        self._components = dict(state.components)
        with collect_warnings():  # They were given when it was first read.
            self.migration = state.migration
        getattr(self, "__dict__", {}).update(state.attributes)

    def __getstate__(self) -> dict[str, Any]:
        return pickles.packed(self._state())

    def __setstate__(self, pickled: Any) -> None:
        self._restore(pickles.unpacked(pickled))

    def __copy__(self) -> "Stepper":
        """The copy has arrays of its own, but for a 4-D `migration`, which is the caller's."""
        twin = type(self).__new__(type(self))
        twin._restore(self._state())
        return twin

    def __repr__(self) -> str:
        sizes = " x ".join(map(str, self.population.shape))
        return f"Stepper({sizes} (sex, age, zone): {self.population.sum():,.0f} people in {self.year:g})"


def _refuse_by_step(name: str, given: object) -> None:
    parts = vars(given).values() if isinstance(given, Factored) else [given]
    if any(isinstance(part, ByStep) for part in parts):
        raise InputError(f"{name} is a ByStep, but a stepper has one value at a time.", "Assign each before its step.")
