"""Reading what a projection by subgroup has beyond its rates: who changes subgroup, and whose child is in which."""

from collections.abc import Sequence

import numpy as np

from migcore._arrays.axes import ONE_SET_OF_ZONES, Axes
from migcore._arrays.checks import AMOUNT, PROBABILITY, first_true, is_a, is_labelled, number
from migcore._arrays.frames import count_axes, keyed
from migcore._arrays.labels import role_named
from migcore.cohorts._engine.classes import COHORT
from migcore.errors import InputError
from migcore.kernels.options import ROW_TOLERANCE, Floats

_SIDES = "from", "to"


def read_population(given: object) -> tuple[Axes, Floats]:
    """The axes of a projection, and its people (sex, age, zone), with the subgroup in front if they have one."""
    axes = Axes(ONE_SET_OF_ZONES | dict.fromkeys(_SIDES, "subgroup"))
    if count_axes("population", given) != len(COHORT) + 1:
        return axes, axes.read("population", given, COHORT, AMOUNT)
    people = axes.read("population", given, ("subgroup", *COHORT), AMOUNT)
    if role_named(axes.name_of("subgroup")) == "year":
        raise InputError(f"population has an axis named {axes.name_of('subgroup')!r}.", "Choose the base year.")
    return axes, people


def has_subgroup_axis(axes: Axes, argument: str, given: object, usual_axes: int) -> bool:
    """Whether an argument has more than its `usual_axes`, or one that is named as the population's subgroups are."""
    if "subgroup" not in axes:
        return False
    given = keyed(argument, given)
    names: Sequence[object] = ()
    if is_labelled(given):
        is_array = is_a(given, "xarray", "DataArray")
        names = given.dims if is_array else [name for index in given.axes for name in index.names]
    return count_axes(argument, given) > usual_axes or bool({"subgroup", axes.name_of("subgroup") or ""} & set(names))


def read_transitions(axes: Axes, argument: str, given: object) -> Floats | None:
    """(sex, cohort, from, to, zone), as the engine takes them, from (sex, age, zone, from, to) or fewer axes."""
    if given is None:
        return None
    _require_subgroups(axes, argument)
    given = keyed(argument, given)
    count = count_axes(argument, given)
    leading: Sequence[str] = COHORT[: max(count - 2, 0)]
    if is_labelled(given):
        names = given.dims if is_a(given, "xarray", "DataArray") else [n for each in given.axes for n in each.names]
        named = [role for role in COHORT if role in map(role_named, names)]
        leading = named if len(named) == len(leading) else leading
    elif count == 3 and (len(given) != axes["sex"].size or len(given) == axes["age"].size):
        leading = ("age",)
    values = _read_shares(axes, argument, given, leading)
    shape = [values.shape[leading.index(role)] if role in leading else 1 for role in COHORT]
    return np.ascontiguousarray(np.moveaxis(values.reshape(*shape, *values.shape[-2:]), 2, -1))


def as_given(transitions: Floats) -> Floats:
    """The reverse of `read_transitions`: (sex, age, from, to), with the zone after the age if they differ by zone."""
    values = np.moveaxis(transitions, -1, 2)
    return values if values.shape[2] > 1 else values[:, :, 0]


def read_child_subgroup(axes: Axes, argument: str, given: object) -> Floats | None:
    """(mother's subgroup, child's)."""
    if given is None:
        return None
    _require_subgroups(axes, argument)
    return _read_shares(axes, argument, given, ())


def _require_subgroups(axes: Axes, argument: str) -> None:
    if "subgroup" not in axes:
        raise InputError(f"{argument} is for subgroups.", "Give population the axes (subgroup, sex, age, zone).")


def _read_shares(axes: Axes, argument: str, given: object, leading: Sequence[str]) -> Floats:
    """Each row is scaled to a sum of exactly 1, so that rounding creates and loses nobody."""
    roles = *leading, *_SIDES
    values = axes.copy().read(argument, given, roles, PROBABILITY, shared=leading)
    sums = values.sum(axis=-1)
    if row := first_true(np.abs(sums - 1) > ROW_TOLERANCE):
        advice = "Put those who keep their subgroup on the diagonal."
        if np.abs(values.sum(axis=-2) - 1).max() <= ROW_TOLERANCE:
            advice = "Its columns do, so transpose it."
        place = axes.place((*leading, "subgroup"), row, sums.shape)
        raise InputError(f"{argument} sums to {number(sums[row])} at {place}, and each row must sum to 1.", advice)
    return np.asarray(values / sums[..., None])
