"""The three ways to wrap an argument of `project`, and reading an argument at each step."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from migcore._arrays.checks import is_a, is_dataset, is_labelled, is_sparse, real_array
from migcore._arrays.frames import keyed
from migcore._arrays.labels import role_named
from migcore._arrays.types import MatrixLike
from migcore.cohorts._cohort_component.steps import Steps
from migcore.errors import InputError

if TYPE_CHECKING:
    import h5py
    import pandas as pd

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False, repr=False)
class ByStep:
    """An argument of `project` that changes over time.

    Parameters
    ----------
    values : callable, array_like or h5py.Dataset
        A function of the step (0, 1, ...), called once for each and in order; or a list, array or `h5py.Dataset` whose
        first axis has an entry for each step. A named axis may be anywhere if it is called "step", "year" or "time".
        Labels that are years are picked by `base_year`: a rate has the year in which its step starts, and a control or
        a target the year in which it ends.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.cohorts import ByStep, project
    >>> path = project(np.full((1, 3, 1), 100), survival=ByStep([1.0, 0.5]), fertility=0, steps=2)
    >>> path.population.sum(axis=(1, 2, 3))
    array([300., 300., 150.])
    """

    values: ArrayLike | Callable[[int], object]


Rate: TypeAlias = ArrayLike | ByStep
ZoneFactor: TypeAlias = ArrayLike | Mapping[Hashable, float] | ByStep


@dataclass(frozen=True, eq=False, repr=False)
class Factored:
    """Migration as an origin-destination, an origin-age and a destination-age effect, with no 4-D array.

    Parameters
    ----------
    leave : (sex, age, origin) array_like or ByStep
        The probability of leaving, among those who neither die nor emigrate.
    share : array_like, sparse matrix or None
        (origin, destination), dense or sparse, with a zero diagonal. Rows need not sum to 1. None is a national pool:
        every other zone has the same share, and no matrix is held.
    pull : (sex, age, destination) array_like or ByStep
        Leavers go to d in proportion to ``share[o, d] * pull[s, a, d]``. With subgroups, any of the three may have that
        axis in front.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.cohorts import Factored, project
    >>> moves = Factored(leave=0.1, share=[[0, 3, 1], [1, 0, 1], [1, 1, 0]])
    >>> project(np.full((1, 2, 3), 100), survival=1, fertility=0, migration=moves, steps=1).internal_in
    array([[[20., 25., 15.]]])
    """

    leave: Rate
    share: MatrixLike | ByStep | None
    pull: Rate | None = None


MigrationLike: TypeAlias = MatrixLike | Factored | ByStep


@dataclass(frozen=True, eq=False, repr=False)
class Control:
    """Totals that `project` meets at the end of a step. What that takes is the component `adjustment`.

    Parameters
    ----------
    totals : array_like or ByStep
        A number or (sex, age, group), usually in `ByStep`. **An axis of length 1 is summed over.** NaN leaves a total
        free, and None a whole step.
    bands : sequence of float
        The first age of each band, in years. By default the bands are the population's age groups.
    groups : array_like
        Each zone's group, as for `migcore.zones.aggregate_stocks`. Unlabelled totals have the groups in sorted order.
        By default there is one, the nation.
    subgroup : label or int, optional
        The one subgroup that the totals are for. By default they are for all together.

    Examples
    --------
    >>> import numpy as np
    >>> from migcore.cohorts import Control, project
    >>> path = project(np.full((1, 3, 2), 100), survival=0.9, fertility=0, steps=1, controls=Control(600))
    >>> path.adjustment.round(6)
    array([[[30., 30.]]])
    """

    totals: ArrayLike | ByStep
    bands: Sequence[float] | None = None
    groups: ArrayLike | None = None
    subgroup: Hashable = None


class OnDisk(NamedTuple):
    """One step of a 5-D dataset, which stays unread."""

    dataset: "h5py.Dataset"
    step: int


class Series(Generic[Value]):
    """An argument's value at each step, checked by `read`, which is given the name to use in its messages."""

    def __init__(self, argument: str, given: Any, steps: Steps, read: Callable[[str, Any], Value]) -> None:
        self._argument = argument
        self._read = read
        self._entry = _entries(argument, given, steps)
        self.varies = self._entry is not None
        self._step = -1
        self.watch: Callable[[Value], None] = lambda value: None
        if not self.varies:
            self._value = read(argument, given)

    def at(self, step: int) -> Value:
        """Steps are asked for in order, and the latest may be asked for again."""
        if step > self._step and (self.varies or self._step < 0):
            if self._entry is not None:
                self._value = self._read(f"{self._argument} in step {step}", self._entry(step))
            self.watch(self._value)
        self._step = step
        return self._value


def _entries(argument: str, given: Any, steps: Steps) -> Callable[[int], Any] | None:
    """The function from a step to the argument's value then, or None if it never changes."""
    if isinstance(given, Factored):
        parts = [(_entries(f"{argument}.{name}", part, steps), part) for name, part in vars(given).items()]
        if any(entry for entry, _ in parts):
            return lambda step: Factored(*(entry(step) if entry else part for entry, part in parts))
    if not isinstance(given, ByStep):
        return None
    values = real_array(argument, given.values) if is_dataset(given.values) else keyed(argument, given.values)
    if callable(values):
        return values  # type: ignore[no-any-return]
    values, labels = _along_time(values)
    entries = steps.entries(argument, labels)
    shape: tuple[int, ...] = (len(values),) if isinstance(values, Sequence) else getattr(values, "shape", ())
    has_steps = bool(shape) and not is_sparse(values)
    if not has_steps or shape[0] < steps.count:
        raise InputError(
            f"{argument} has values for {shape[0] if has_steps else 'no'} steps, and {steps.count} are needed.",
            "ByStep takes a function of the step, or values whose first axis is the step.",
        )
    if is_dataset(values) and values.ndim == 5:
        return lambda step: OnDisk(values, step)
    by_position = getattr(values, "iloc", values)
    return lambda step: by_position[step if entries is None else entries[step]]


def _along_time(values: Any) -> tuple[Any, "pd.Index | None"]:
    """The values with time as their first axis, and its labels."""
    if is_a(values, "xarray", "DataArray") and values.ndim:
        time = "step" if "step" in values.dims else _time_among(values.dims)
        return values.transpose(time, ...), values.indexes.get(time)
    if not (is_labelled(values) and values.ndim):
        return values, None
    if values.index.nlevels > 1:
        level = values.index.names.index(_time_among(values.index.names))
        labels = values.index.unique(level)
        return [values.xs(label, level=level) for label in labels], labels
    if values.ndim == 2 and role_named(values.columns.name) == "year":
        values = values.T
    return values, values.index


def _time_among(names: Sequence[Hashable]) -> Hashable:
    return next((name for name in names if role_named(name) == "year"), names[0])
