"""A projection that its host advances a step at a time."""

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Literal, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.axes import Axes
from migcore._arrays.checks import first_true, floats, number, whole_number
from migcore._arrays.keywords import checked
from migcore._system.streams import MEMORY, budget
from migcore.cohorts._cohort_component import pickles
from migcore.cohorts._cohort_component.array_file import PlainStep, write_array_file
from migcore.cohorts._cohort_component.inputs import ByStep, Control, Factored, MigrationLike, ZoneFactor
from migcore.cohorts._cohort_component.migration import as_argument, read_migration
from migcore.cohorts._cohort_component.requests import Requests, read_requests
from migcore.cohorts._cohort_component.rules import FACTORS, RATES, Rules
from migcore.cohorts._cohort_component.subgroups import as_given, read_child_subgroup, read_population, read_transitions
from migcore.cohorts._engine.classes import by_subgroup, count_subgroups
from migcore.cohorts._engine.engine import Adjustment, Engine, Ledger, Step
from migcore.cohorts._engine.probabilities import measure_probabilities
from migcore.cohorts._engine.rates import Inputs, Multipliers
from migcore.cohorts._engine.sinks import TRANSITIONS, flows_between_zones, take_one_step
from migcore.cohorts._engine.whole_people import draw_step
from migcore.errors import InputError, collect_warnings
from migcore.kernels.cohorts.steps import COMPONENTS, ENTRIES
from migcore.kernels.options import Floats

Value = TypeVar("Value")

_UNADJUSTED_COMPONENTS = COMPONENTS[:6]
_LIVE = "population", *RATES, *FACTORS


class _Derived(Generic[Value]):
    """A property that cannot be set. Unlike Python's own, it lets a host's subclass keep an attribute of that name."""

    def __init__(self, getter: Callable[[Any], Value]) -> None:
        self._getter = getter
        self.__doc__ = getter.__doc__

    def __get__(self, stepper: Any, owner: type) -> Value:
        return cast(Value, self) if stepper is None else self._getter(stepper)


@dataclass(frozen=True, repr=False, eq=False)
class _StepToTake:
    """All that a step depends on, so that it can be taken again for its flows. `people` are its start and its end."""

    people: Floats
    inputs: Inputs
    adjustments: Callable[[], list[Adjustment]]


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


@dataclass(frozen=True)
class _OfSubgroups:
    """An argument for subgroups, which reads as a copy. Without them, a host's subclass may use the name for itself."""

    name: str
    read: Callable[[Axes, str, object], Floats | None]

    def __get__(self, stepper: Any, owner: type) -> Any:
        if stepper is None:
            return self
        values = stepper._own_of_subgroups(self.name)
        if values is None:
            return getattr(stepper, "__dict__", {}).get(self.name)
        return floats((as_given(values) if self.name == "transitions" else values).copy())

    def __set__(self, stepper: Any, given: object) -> None:
        has_subgroups = hasattr(stepper, "_rules") and "subgroup" in stepper._rules.axes
        if not has_subgroups and hasattr(stepper, "__dict__"):
            vars(stepper)[self.name] = given
            return
        _refuse_by_step(self.name, given)
        stepper._of_subgroups = {**stepper._of_subgroups, self.name: self.read(stepper._rules.axes, self.name, given)}


class Stepper:
    """The state of a projection, for a model that takes turns with it. The arguments are those of `project`.

    `population`, `survival`, `emigration`, `immigration`, `fertility`, `intensity` and `attractiveness` are NumPy
    arrays with all their axes. Change them in place, or assign anything that `project` takes. `step` checks them, and
    if it fails it changes nothing. A stepper can be copied and pickled, and belongs to one thread at a time.

    Parameters
    ----------
    population : (sex, age, zone) or (subgroup, sex, age, zone) array_like
        Sex 0 is female unless labels say otherwise, and there may be only one. With subgroups, each of the stepper's
        arrays has that axis in front.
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
    headship : (sex, age, zone) array_like, optional
        The fraction of people who head a household. It gives `households`, and lets a step be led by dwellings.
    seed : int, optional
        With a seed the stepper keeps whole people, by random draws whose mean is the ordinary step. `population` must
        then be whole numbers. The same seed gives the same future, also after a copy or a pickle.
    transitions, child_subgroup : array_like, optional
        Changes of subgroup, and the subgroups of each one's children. Assign them anew to change them.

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
    __slots__ = (
        "_arrays",
        "_components",
        "_copies",
        "_engine",
        "_flows",
        "_headship",
        "_last_step",
        "_memory",
        "_migration",
        "_of_subgroups",
        "_rules",
        "_seed",
        "_start",
        "steps",
    )

    population = _Live("population")
    survival = _Live("survival")
    fertility = _Live("fertility")
    emigration = _Live("emigration")
    immigration = _Live("immigration")
    intensity = _Live("intensity")
    attractiveness = _Live("attractiveness")
    transitions = _OfSubgroups("transitions", read_transitions)
    child_subgroup = _OfSubgroups("child_subgroup", read_child_subgroup)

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
        headship: ArrayLike | None = None,
        seed: int | None = None,
        transitions: ArrayLike | None = None,
        child_subgroup: ArrayLike | None = None,
    ) -> None:
        axes, start = read_population(population)
        self._rules = Rules(axes, age_width, sex_ratio, open_age)
        self._memory = budget(memory)
        self._start = whole_number("base_year", base_year, least=0)
        self._headship = None if headship is None else self._rules.read_by_class("headship", "headship", headship)
        self._seed = read_seed(seed, self._rules)
        self.steps = 0
        self._allocate(start)
        self._check_whole_people()
        _refuse_by_step("transitions", transitions)
        _refuse_by_step("child_subgroup", child_subgroup)
        self._of_subgroups: Mapping[str, Floats | None] = {
            "transitions": read_transitions(axes, "transitions", transitions),
            "child_subgroup": read_child_subgroup(axes, "child_subgroup", child_subgroup),
        }
        self.survival = survival
        self.fertility = fertility
        self.migration = migration
        self.emigration = emigration
        self.immigration = immigration
        self.intensity = 1.0 if intensity is None else intensity
        self.attractiveness = 1.0 if attractiveness is None else attractiveness

    def _allocate(self, population: Floats) -> None:
        axes = self._rules.axes
        shape = self._rules.by_class("population", population).shape
        self._engine = Engine(shape)
        self._arrays = {name: np.empty([axes[role].size for role in self._rules.roles_of(name)]) for name in _LIVE}
        self._arrays["population"][...] = population
        # A step works on copies of the arrays, so that it can fail without harm, and be taken again for its flows
        # whatever the host has changed since. Steps use the two sets by turns. The people are at the start and the end.
        self._copies = [
            {name: np.empty(self._by_class(name).shape) for name in (*RATES, *FACTORS)}
            | {"people": np.empty((2, *shape))}
            for _ in range(2)
        ]
        self._components = {name: np.zeros((shape[0], shape[2])) for name in self._component_names(None)}
        self._last_step: _StepToTake | None = None
        self._flows: Floats | None = None

    def _by_class(self, name: str) -> Floats:
        return self._rules.by_class(name, self._arrays[name])

    @property
    def migration(self) -> MigrationLike | None:
        """A matrix or a `Factored` is a copy that cannot be written to: assign a new one. A 4-D array is not copied."""
        return as_argument(self._migration, self._rules.axes["sex"].size)

    @migration.setter
    def migration(self, given: MigrationLike | None) -> None:
        _refuse_by_step("migration", given)
        self._migration = read_migration("migration", given, self._rules.axes, self._memory, live=True)

    @property
    def year(self) -> float:
        """The year that `population` has reached."""
        return self._start + self.steps * self._rules.plain_width

    @_Derived
    def zones(self) -> NDArray[Any]:
        """The zones' labels, in the order of every array. If `population` had none, they are 0, 1, 2 and so on."""
        axis = self._rules.axes["zone"]
        return np.arange(axis.size) if axis.labels is None else np.array(axis.labels)

    @_Derived
    def subgroups(self) -> NDArray[Any]:
        """The subgroups' labels, or their positions. It is empty if there are none."""
        if "subgroup" not in self._rules.axes:
            return np.arange(0)
        axis = self._rules.axes["subgroup"]
        return np.arange(axis.size) if axis.labels is None else np.array(axis.labels)

    @_Derived
    def ages(self) -> NDArray[Any]:
        """The first age of each group."""
        return np.arange(self._rules.axes["age"].size) * self._rules.plain_width

    @property
    def components(self) -> dict[str, Floats]:
        """The last step's births, deaths, internal_in, internal_out, immigrants and emigrants, each (sex, zone).

        A step that was given anything, or that is a study's, has net_migrants, special_change and adjustment too.
        """
        subgroups = count_subgroups(self._rules.axes)
        return {name: by_subgroup(values, subgroups).sum(axis=0) for name, values in self._components.items()}

    @_Derived
    def components_by_subgroup(self) -> dict[str, Floats]:
        """The same as (subgroup, sex, zone). With subgroups, both have transitions_in and transitions_out too."""
        subgroups = count_subgroups(self._rules.axes)
        return {name: by_subgroup(values, subgroups).copy() for name, values in self._components.items()}

    @_Derived
    def flows(self) -> Floats:
        """(origin, destination): the last step's migrants. The step is taken again to find them, when they are read."""
        if self._flows is None:
            if self._last_step is None:
                raise InputError("There are no flows until a step has been taken.", "A copy or a pickle starts anew.")
            flows = np.zeros((self._rules.axes["zone"].size,) * 2)
            with collect_warnings():  # The step itself gave them.
                step = self._take(self._last_step, Ledger.BY_COHORT, flows)
            self._flows = flows_between_zones(step) if self._seed is None else flows
        return self._flows.copy()

    @_Derived
    def households(self) -> Floats:
        """(zone): those that `population` forms now."""
        return self._count_households()

    def step(
        self,
        *,
        targets: ZoneFactor | None = None,
        controls: Control | Sequence[Control] | None = None,
        net_migration: ZoneFactor | None = None,
        dwellings: ZoneFactor | None = None,
        households_per_dwelling: ZoneFactor | None = None,
    ) -> None:
        """Advance `population` by one step, in place. Each argument is for this step alone.

        Parameters
        ----------
        targets : array_like or dict, optional
            (zone) with NaN for a free zone, or a mapping of some zones: totals to be met at the end of the step, by
            raising the moves in and lowering the moves out, or the reverse. The other zones lose whom these gain.
            Those for one subgroup are (subgroup, zone), or have such pairs as their keys. So may `net_migration`.
        controls : Control or sequence of Control, optional
            Totals to which the population is scaled at the end of the step.
        net_migration : array_like or dict, optional
            People, of either sign, who join over the whole step: (sex, age at the end, zone), or else (zone) or a
            mapping of some zones, and then they have the usual ages of migrants.
        dwellings : array_like or dict, optional
            As `targets`, but all the dwellings that stand in a zone at the end of the step, which migration fills.
        households_per_dwelling : float, array_like or dict, optional
            By default it is that of a scenario's housing plan, in a zone that has one, and otherwise 1.

        Raises
        ------
        InputError
            If an array is out of range, a zone is unknown, or there are dwellings and no headship rates.
        InfeasibleError
            If a target, a control or the dwellings cannot be met.

        Examples
        --------
        >>> import numpy as np
        >>> from migcore.cohorts import Stepper
        >>> stepper = Stepper(np.full((1, 3, 2), 100), survival=1, fertility=0, migration=[[0.9, 0.1], [0.1, 0.9]])
        >>> stepper.step(targets={0: 330})
        >>> stepper.population.sum(axis=(0, 1)).round(6)
        array([330., 270.])
        """
        copies = self._checked_copies()
        requests = None
        if any(each is not None for each in (targets, controls, net_migration, dwellings, households_per_dwelling)):
            if dwellings is not None:
                self._count_households()  # It refuses if there are no headship rates.
            given = targets, controls, net_migration, dwellings, households_per_dwelling
            requests = read_requests(self._rules, copies["people"][0], *given, self._usual_occupancy())
        to_take = _StepToTake(copies["people"], self._inputs(copies), self._adjustments(requests, copies["people"][0]))
        step = self._take(to_take, Ledger.ALL_AGES)
        self._prepare_next_step()

        self._arrays["population"].reshape(step.end.shape)[...] = step.end
        totals = step.ledger[0].sum(axis=1)
        self._components = {name: totals[:, ENTRIES.index(name)] for name in self._component_names(requests)}
        self._last_step = to_take
        self._flows = None
        self.steps += 1

    def write_arrays(self, path: str | os.PathLike[str], steps: int = 1) -> None:
        """Write `population` and the rates of the coming steps for a host of the C library. The stepper stays as it is.

        Parameters
        ----------
        path : path
            The file to write, which `migcore_read_step` reads. `migcore.h` has its layout.
        steps : int, default 1
            How many steps' rates to write. Those of a study follow its scenario.

        Raises
        ------
        InputError
            If a scenario has targets, controls, dwellings, a special population or stated net migration in those steps.
            They are met by taking a step again and again, which the library leaves to its host.
        """
        steps = whole_number("steps", steps, least=1)

        def plain_steps() -> Iterator[PlainStep]:
            ahead = copy.copy(self)
            for _ in range(steps):
                inputs = ahead._inputs(ahead._checked_copies())
                net_migrants = ahead._net_migrants_for_library()
                shape = self._by_class("population").shape
                yield PlainStep(
                    measure_probabilities(ahead._engine, shape, inputs.rates, inputs.multipliers), net_migrants
                )
                ahead._prepare_next_step()
                ahead.steps += 1

        write_array_file(path, self._by_class("population"), steps, plain_steps())

    def _checked_copies(self) -> dict[str, Floats]:
        for name in _LIVE:
            self._rules.check(name, name, self._arrays[name])
        self._check_whole_people()
        is_first_in_use = self._last_step is not None and self._last_step.people is self._copies[0]["people"]
        copies = self._copies[is_first_in_use]
        copies["people"][0] = self._by_class("population")
        for name in (*RATES, *FACTORS):
            copies[name][...] = self._by_class(name)
        return copies

    def _check_whole_people(self) -> None:
        people = self._arrays["population"]
        if self._seed is not None and (cell := first_true(people != np.floor(people))):
            place = self._rules.axes.place(self._rules.roles_of("population"), cell)
            raise InputError(
                f"population is {number(people[cell])} at {place}.",
                "A stepper with a seed keeps whole people, so round it.",
            )

    def _take(self, step: _StepToTake, ledger: Ledger, flows: Floats | None = None) -> Step:
        """Whole people are counted in any `flows`. Each step has a stream of random numbers of its own."""
        if self._seed is None:
            return take_one_step(self._engine, step.people, step.inputs, ledger, step.adjustments())
        rng = np.random.default_rng([self._seed, step.inputs.steps.start])
        return draw_step(self._engine, step.people, step.inputs, step.adjustments(), rng, flows)

    # A study's stepper overrides the methods from here to `_state`.

    def _inputs(self, copies: Mapping[str, Floats]) -> Inputs:
        dying = np.subtract(1, copies["survival"], out=copies["survival"])
        rates = self._rules.step_rates(copies, dying, self._migration, **self._of_subgroups)
        return Inputs(range(self.steps, self.steps + 1), rates, factors_of(copies))

    def _adjustments(self, requests: Requests | None, people: Floats) -> Callable[[], list[Adjustment]]:
        """A function that makes them. They remember what they have done, so each taking of a step needs new ones."""
        if requests is None:
            return list
        headship = np.ones((1, 1, 1)) if self._headship is None else self._headship
        return partial(requests.adjustments, self._rules, self.steps, self.year + self._rules.width, people, headship)

    def _prepare_next_step(self) -> None:
        """Bring the arrays to the step after the one that is being taken. If this fails, it must change nothing."""

    def _component_names(self, requests: Requests | None) -> Sequence[str]:
        if "subgroup" in self._rules.axes:
            return *COMPONENTS, *TRANSITIONS
        return _UNADJUSTED_COMPONENTS if requests is None else COMPONENTS

    def _own_of_subgroups(self, name: str) -> Floats | None:
        return self._of_subgroups.get(name)

    def _count_households(self) -> Floats:
        if self._headship is None:
            raise InputError("Households and dwellings need headship rates.", "Give the stepper headship.")
        return np.asarray((self._by_class("population") * self._headship).sum(axis=(0, 1)))

    def _usual_occupancy(self) -> Floats:
        return np.ones(1)

    def _net_migrants_for_library(self) -> Floats | None:
        return None

    def _state(self) -> pickles.StepperState:
        own = self._rules, self._memory, self._start, self.steps, self._arrays, self._components, self.migration
        return pickles.StepperState(*own, getattr(self, "__dict__", {}), self._seed, self._headship, self._of_subgroups)

    def _restore(self, state: pickles.StepperState) -> None:
        self._rules = state.rules
        self._memory = state.memory
        self._start = state.base_year
        self._seed = state.seed
        self._headship = state.headship
        self._of_subgroups = state.of_subgroups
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

    def __copy__(self) -> Self:
        """The copy has arrays of its own, but for a 4-D `migration`, which is the caller's."""
        twin = type(self).__new__(type(self))
        twin._restore(self._state())
        return twin

    def __repr__(self) -> str:
        sizes = " x ".join(map(str, self.population.shape))
        roles = ", ".join(self._rules.roles_of("population"))
        return f"Stepper({sizes} ({roles}): {self.population.sum():,.0f} people in {self.year:g})"


def read_seed(seed: object, rules: Rules) -> int | None:
    if seed is not None and not rules.pooled:
        raise InputError('Whole people cannot be kept with open_age = "replaced", whose survival is no probability.')
    return None if seed is None else whole_number("seed", seed, least=0)


def factors_of(arrays: Mapping[str, Floats]) -> Multipliers:
    """A stepper's intensity and attractiveness. One that is 1 everywhere is left out, which saves the step work."""
    return Multipliers(**{name: arrays[name][None] for name in FACTORS if (arrays[name] != 1).any()})


def _refuse_by_step(name: str, given: object) -> None:
    parts = vars(given).values() if isinstance(given, Factored) else [given]
    if any(isinstance(part, ByStep) for part in parts):
        raise InputError(f"{name} is a ByStep, but a stepper has one value at a time.", "Assign each before its step.")
