"""The axes of one call: matching its arguments by label, naming places in messages, labelling results.

pandas and xarray are recognised without being imported.
"""

import importlib
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.checks import Index, Range, at, check_range, first_true, floats, is_dataset, real_array, some
from migcore._arrays.dimensions import PAIR as PAIR
from migcore._arrays.dimensions import Wanted, arrange, refuse_crossed
from migcore._arrays.frames import count_axes, is_stack, is_stack_of_tables, joined
from migcore._arrays.given import UNLABELLED, Given, GivenAxis, unwrap
from migcore._arrays.labels import are_surely_ages, check_age_labels, first_ages, is_default_name, meanings, near_match
from migcore._system.hdf5 import labels_of
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats, Integers

if TYPE_CHECKING:
    import h5py
    import pandas as pd
    import xarray as xr

ONE_SET_OF_ZONES = {"origin": "zone", "destination": "zone"}


@dataclass
class Axis:
    """A length, and the labels (a pandas Index) of the first argument that had any.

    `provisional` labels, such as pandas's default ones, give way to any others. The order of labels from a long table
    is `in_doubt` if sorting them changed it.
    """

    size: int
    source: str
    labels: Any = None
    name: Hashable = None
    provisional: bool = False
    in_doubt: bool = False

    @property
    def ages(self) -> Floats | None:
        """The first age of each group, if the labels say."""
        return None if self.provisional else first_ages(self.labels)


class Axes:
    """The axes that a call's arguments share.

    An argument's last axes each have a *role*, such as "origin", and any before them are a batch. The first
    argument to have an axis sets its length, and the first to label it sets its order. `same` maps roles to
    the axis that they share, and `nouns` to what messages call them.
    """

    _absent: Mapping[str, frozenset[Hashable]] = {}  # By role: zones that a long table has only on its other side.
    _labelled: frozenset[str] = frozenset()  # The arguments that came with labels, and may come again without.

    def __init__(self, same: Mapping[str, str] | None = None, nouns: Mapping[str, str] | None = None) -> None:
        self._same = same or {}
        self._nouns = nouns or {}
        self._by_role: dict[str, Axis] = {}
        self._names: dict[str, Hashable] = {}
        self._library: str | None = None
        self.batch: list[Axis] = []

    def __getitem__(self, role: str) -> Axis:
        return self._by_role[self._same.get(role, role)]

    def __contains__(self, role: str) -> bool:
        return self._same.get(role, role) in self._by_role

    def name_of(self, role: str) -> Hashable:
        """What the first argument that had this axis called it."""
        return self._names.get(role)

    def define(self, role: str, labels: Sized, labelled: bool = False) -> None:
        """Add an axis that no argument sets, such as time. It has labels if results do, or if `labelled`."""
        index = importlib.import_module("pandas").Index(labels) if labelled or self._library != "numpy" else None
        self._by_role[self._same.get(role, role)] = Axis(len(labels), role, index)

    def add_batch(self, name: str) -> None:
        """Add a leading axis of length 1."""
        self.batch.insert(0, Axis(1, name, name=name))

    def take_batch(self) -> Axis:
        """Remove the first leading axis, which the call has used up."""
        return self.batch.pop(0)

    def forget(self, role: str) -> None:
        """Let the next argument set this axis afresh."""
        del self._by_role[role]

    def exchange(self, role: str, other: str) -> None:
        """From now on, label `role` as `other` is labelled."""
        self._by_role[self._same.get(role, role)] = self[other]

    def quotient(self, what: str, top: ArrayLike, bottom: ArrayLike, *roles: str) -> Any:
        """A labelled ratio, which is NaN with a warning where there is nothing to divide by."""
        top, bottom = np.broadcast_arrays(top, bottom)
        if (index := first_true(np.asarray(bottom == 0))) is not None:
            where = self.place(roles, index)
            warn(f"{what} is NaN{at(where)}, and wherever else there is nothing to divide by.")
        return self.wrap(np.asarray(top / np.where(bottom == 0, np.nan, bottom)), *roles)

    def copy(self) -> "Axes":
        """Axes that can take in more arguments without changing these."""
        twin = Axes(self._same, self._nouns)
        twin._by_role = {role: replace(axis) for role, axis in self._by_role.items()}
        twin._names = dict(self._names)
        twin._library = self._library
        twin._absent = self._absent
        twin.batch = [replace(axis) for axis in self.batch]
        return twin

    def as_plain(self) -> dict[str, Any]:
        """What a pickle needs of axes that have no batch, with none of migcore's classes in it."""
        return vars(self) | {"_by_role": {role: vars(axis) for role, axis in self._by_role.items()}}

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Axes":
        axes = cls()
        vars(axes).update(plain, _by_role={role: Axis(**fields) for role, fields in plain["_by_role"].items()})
        return axes

    def extended(self, roles: Sequence[str], label: Hashable) -> "Axes":
        """A copy in which each of `roles` has an axis of its own, with one more entry at its end."""
        twin = self.copy()
        twin._same = {role: shared for role, shared in self._same.items() if role not in roles}
        for role in roles:
            axis = self[role]
            labels = None if axis.labels is None else axis.labels.astype(object).insert(axis.size, label)
            twin._by_role[role] = replace(axis, size=axis.size + 1, labels=labels)
        return twin

    def fill_in(self, argument: str, value: Any, role: str, default: float) -> Any:
        """If `value` maps some labels of an axis, or else indices, to numbers: a number for the whole axis."""
        if not isinstance(value, Mapping):
            return value
        axis = self[role]
        whole = dict.fromkeys(range(axis.size) if axis.labels is None else axis.labels, default)
        if strangers := [label for label in value if label not in whole]:
            raise InputError(
                f"{argument} names {some(map(repr, strangers))}, but {axis.source} has no such {role}.",
                f"It has {some(map(repr, whole), 4)}.",
            )
        return list((whole | dict(value)).values())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.batch)

    def read(
        self,
        argument: str,
        value: object,
        roles: Sequence[str],
        allowed: Range,
        *,
        batch: bool = False,
        shared: Sequence[str] = (),
    ) -> Floats:
        """`match` an argument, load it as float64 and check its values."""
        values = floats(self.match(argument, value, roles, batch=batch, shared=shared, unlisted=allowed.unlisted))
        check_range(argument, values, allowed, lambda index: self.place(roles, index, values.shape))
        return values

    def match(
        self,
        argument: str,
        value: object,
        roles: Sequence[str],
        *,
        batch: bool = False,
        shared: Sequence[str] = (),
        unlisted: float = 0.0,
    ) -> Any:
        """Return an argument's numbers in the order of these axes, unloaded if they are on disk.

        Axes whose roles are `shared` may have length 1, and if all are, a scalar will do. `unlisted` is the value of a
        cell that a long table leaves out.
        """
        if type(value) is np.ndarray:
            values = real_array(argument, value)
            given = [UNLABELLED] * value.ndim
            library = "numpy"
        else:
            wanted = Wanted(argument, roles, batch, shared, plain=bool(self._nouns))
            unwrapped = self._unwrap(wanted, value, unlisted)
            values = unwrapped.values
            given = unwrapped.axes
            library = unwrapped.library
        self._library = self._library or library
        if library != "numpy":
            self._labelled = self._labelled | {argument}
        if values.ndim == 0 and len(shared) == len(roles):
            return np.reshape(values, (1,) * len(roles))

        leading = _count_batch_axes(argument, values.shape, roles, batch, shared)
        while len(self.batch) < leading:
            self.batch.insert(0, Axis(1, argument))
        for position, size in enumerate(values.shape):
            own = given[position]
            if position < leading:
                axis = self._batch_axis(position - leading, argument, own, size)
                role = str(axis.name or "batch")
                may_share = True
            else:
                role = roles[position - leading]
                axis = self._by_role.setdefault(self._same.get(role, role), Axis(size, argument))
                self._names.setdefault(role, own.name)
                self._warn_if_crossed(argument, role, own.name)
                may_share = role in shared
            if own.labels is not None and self._goes_by_label(role, own, axis):
                order = self._order(argument, role, own, axis)
                if order is not None:
                    values = _taken(values, order, position, self._fill(own, unlisted))
            elif size != axis.size and not (may_share and size == 1):
                raise InputError(
                    f"{argument} has shape {values.shape}: its {self._nouns.get(role, role)} axis has length {size}, "
                    f"where {axis.source} calls for {axis.size}{' (or 1, if shared)' if may_share else ''}."
                )
            elif axis.in_doubt and size > 1 and library != "stack" and argument not in self._labelled:
                self._warn_of_order(argument, role)
        return values

    def _warn_if_crossed(self, argument: str, role: str, name: Hashable) -> None:
        """Totals for one side of a matrix may bear the name that the matrix gave to its other side."""
        if role in PAIR and name != self._names[role] and not is_default_name(name):
            other = PAIR[1 - PAIR.index(role)]
            if name == self._names.get(other):
                warn(
                    f"{argument} is on the dimension {name!r} and is used for the {role}s, but {self[other].source} "
                    f"has {name!r} as its {other}s. Transpose that, or name its dimensions origin and destination."
                )

    def _batch_axis(self, position: int, argument: str, own: GivenAxis, size: int) -> Axis:
        """A leading axis. If it has had length 1 and no labels so far, this argument sets it."""
        axis = self.batch[position]
        axis.name = axis.name or own.name
        if axis.size == 1 and (axis.labels is None or axis.provisional):
            axis.size = size
            axis.source = argument
            axis.labels = None
        return axis

    def _unwrap(self, wanted: Wanted, value: Any, unlisted: float) -> Given:
        if is_stack(value):
            # Its results can be indexed by position, as a list can.
            self._library = self._library or ("xarray" if is_stack_of_tables(wanted.argument, value) else "numpy")
            whole = joined(wanted.argument, value, tuple(wanted.roles[-2:]) == PAIR)
            if whole is None:
                return self._stack(wanted, value, unlisted)
            value = whole

        def in_order(dimensions: Mapping[Hashable, "pd.Index | None"]) -> list[Hashable]:
            return arrange(wanted, dimensions, self._names, [axis.name for axis in self.batch], self._has_labels)

        given = unwrap(wanted, value, in_order, unlisted, self._takes_keys_for_zones(wanted.roles))
        if is_dataset(given.values):
            self._check_scales(wanted, given.values)
        return given

    def _stack(self, wanted: Wanted, members: Sequence[Any], unlisted: float) -> Given:
        """Each member is matched as it would be alone."""
        roles = wanted.roles[max(len(wanted.roles) - count_axes(wanted.argument, members[0]), 0) :]
        shared = [role for role in wanted.shared if role in roles]
        matched = []
        for k, member in enumerate(members):
            name = f"{wanted.argument}[{k}]"
            matched.append(
                floats(self.match(name, member, roles, batch=wanted.batch, shared=shared, unlisted=unlisted))
            )
        if len({each.shape for each in matched}) > 1:
            raise InputError(f"{wanted.argument} has members of the shapes {some({each.shape for each in matched})}.")
        values = np.stack(matched)
        return Given(values, [UNLABELLED] * values.ndim, "stack")

    def _known(self, role: str) -> Axis | None:
        """The axis, if an argument has labelled it."""
        axis = self._by_role.get(self._same.get(role, role))
        return axis if axis and axis.labels is not None and not axis.provisional else None

    def _has_labels(self, role: str, labels: "pd.Index") -> bool:
        axis = self._known(role)
        return axis is not None and set(meanings(role, labels)) == set(meanings(role, axis.labels))

    def _takes_keys_for_zones(self, roles: Sequence[str]) -> bool:
        """A Series with several keys is a plain vector where one is wanted, unless other labels say otherwise."""
        if len(roles) != 1:
            return not roles
        axis = self._known(roles[0])
        return roles[0] != "age" and (axis is None or axis.labels.nlevels > 1)

    def _goes_by_label(self, role: str, own: GivenAxis, axis: Axis) -> bool:
        """Provisional labels count only where they are the very ones that the other side has."""
        assert own.labels is not None
        if axis.labels is None:
            return len(own.labels) == axis.size
        if not (own.provisional or axis.provisional) or own.labels.equals(axis.labels):
            return True
        if len(own.labels) != axis.size:
            return own.key is not None
        if set(meanings(role, own.labels)) == set(meanings(role, axis.labels)):
            return True
        if not own.provisional:
            axis.labels = None
        return not own.provisional

    def _order(self, argument: str, role: str, own: GivenAxis, axis: Axis) -> Integers | None:
        """Where each of the axis's labels is among the argument's, or None if they are in its order already."""
        labels = own.labels
        noun = self._nouns.get(role, role)
        assert labels is not None
        if not labels.is_unique:
            repeated = labels[labels.duplicated()].unique().tolist()
            raise InputError(
                f"{argument} repeats the {noun} labels {some(map(repr, repeated))}.", "Each must occur once."
            )
        if own.key and own.key.absent:
            self._absent = {**self._absent, role: own.key.absent}
        if axis.labels is None:
            axis.labels = _in_order_of_age(argument, labels) if role == "age" and not self._nouns else labels
            axis.source = argument
            axis.provisional = own.provisional
            axis.in_doubt = bool(own.key and own.key.in_doubt) and role != "age"
        if labels.equals(axis.labels):
            return None
        order = _positions(role, labels, axis.labels)
        missing = [] if own.key else axis.labels[order < 0].tolist()
        missing = [label for label in missing if label not in self._absent.get(role, ())]
        extra = labels.delete(order[order >= 0]).tolist()
        if missing or extra:
            faults = []
            if missing:
                faults.append(f"lacks {some(map(repr, missing))}")
            if extra:
                faults.append(f"adds {some(map(repr, extra))}")
            raise InputError(
                f"The {noun} labels of {argument} do not match those of {axis.source}: it {' and '.join(faults)}.",
                near_match(extra, axis.labels[order < 0].tolist()),
            )
        return order

    @staticmethod
    def _fill(own: GivenAxis, unlisted: float) -> float:
        """A zone that is on one side of a long table alone has no total on the other, and no cost of getting there."""
        return np.inf if np.isnan(unlisted) and not own.key else unlisted

    def _warn_of_order(self, argument: str, role: str) -> None:
        axis = self[role] if self._same.get(role, role) in self._by_role else None
        if axis is not None:
            warn(
                f"{argument} has no labels, so its {self._nouns.get(role, role)}s are taken in the sorted order of "
                f"{axis.source}'s: {some(map(repr, axis.labels.tolist()), 4)}. Label it to be sure."
            )
            for each in self._by_role.values():
                each.in_doubt = False

    def _check_scales(self, wanted: Wanted, dataset: "h5py.Dataset") -> None:
        """A dataset is too large to put in order, so its own labels, if it has any, must be in order already."""
        argument = wanted.argument
        for dimension, role in zip(reversed(list(dataset.dims)), reversed(wanted.roles), strict=False):
            if not len(dimension):
                continue
            refuse_crossed(wanted, dimension[0].name.rpartition("/")[2], role)
            axis = self._known(role)
            if axis is None or axis.size != len(dimension[0]):
                continue
            labels = labels_of(dimension[0])
            if labels.dtype.kind in "iu" and (labels == np.arange(axis.size)).all():
                continue  # Positions, not codes.
            own = [str(label) for label in labels]
            theirs = meanings(role, importlib.import_module("pandas").Index(own))
            ours = meanings(role, axis.labels)
            cell = first_true(np.array([str(one) != str(other) for one, other in zip(theirs, ours, strict=True)]))
            if cell and (role in (*PAIR, "zone") or set(theirs) == set(ours)):
                raise InputError(
                    f"{argument} has the {role} {own[cell[0]]!r} where {axis.source} has {_label(axis, cell[0])}.",
                    f"Put {axis.source} in the dataset's order.",
                )

    def label(self, role: str, position: int) -> str:
        return _label(self[role], position)

    def listing(self, role: str, positions: Iterable[int]) -> str:
        """For example ``rows 'N', 'YH'``."""
        labels = [self.label(role, position) for position in positions]
        return f"{self._nouns.get(role, role)}{'s' if len(labels) > 1 else ''} {some(labels)}"

    def place(self, roles: Sequence[str], index: Index, shape: Sequence[int] | None = None) -> str:
        """For example ``year 2018, origin 'N'``. Axes that an array of `shape` shares are left out."""
        leading = len(index) - len(roles)
        axes = [(axis.name or "batch item", axis) for axis in self.batch[len(self.batch) - leading :]]
        axes += [(self._nouns.get(role, role), self[role]) for role in roles]
        return ", ".join(
            f"{noun} {_label(axis, index[k])}"
            for k, (noun, axis) in enumerate(axes)
            if shape is None or shape[k] == axis.size
        )

    def within(self, item: Index) -> str:
        """A phrase that says which member of the batch a message is about."""
        return f" ({self.place((), item)})" if item else ""

    def _result_name(self, role: str) -> Hashable:
        """A figure for each zone is no longer an origin's or a destination's, whatever it was worked out from."""
        name = self._names.get(role)
        inherited = name or getattr(self[role].labels, "name", None)
        return role if role == "zone" and str(inherited).lower() in PAIR else name

    def wrap(self, values: Any, *roles: str) -> Any:
        """Label a result as the first argument was labelled. A single number comes back as a Python one."""
        leading = values.ndim - len(roles)
        if values.shape[:leading] != self.batch_shape and leading:  # It came from arguments that share batch axes.
            values = np.broadcast_to(values, self.batch_shape + values.shape[leading:]).copy()
        if values.ndim == 0:
            return values.item()
        if self._library == "numpy":
            return values
        batch = self.batch if values.ndim > len(roles) else []
        axes = [*batch, *(self[role] for role in roles)]
        names = [axis.name for axis in batch] + [self._result_name(role) for role in roles]
        defaults = [f"batch_{k}" for k in range(len(batch))] + list(roles)
        if self._library == "pandas" and values.ndim <= 2:
            return _to_pandas(values, axes, names)
        return _to_xarray(values, axes, names, defaults)


def _to_pandas(values: NDArray[Any], axes: Sequence[Axis], names: Sequence[Hashable]) -> "pd.Series | pd.DataFrame":
    pandas = importlib.import_module("pandas")
    indexes = []
    for axis, name in zip(axes, names, strict=True):
        if axis.labels is None:
            indexes.append(pandas.RangeIndex(axis.size))
        else:
            indexes.append(axis.labels.set_names(name or axis.labels.names))
    if values.ndim == 2:
        return pandas.DataFrame(values, *indexes, copy=False)
    return pandas.Series(values, *indexes, copy=False)


def _to_xarray(
    values: NDArray[Any], axes: Sequence[Axis], names: Sequence[Hashable], defaults: list[str]
) -> "xr.DataArray":
    xarray = importlib.import_module("xarray")
    dims = [name or default for name, default in zip(names, defaults, strict=True)]
    if len(set(dims)) < len(dims):
        dims = list(defaults)
    coords = {dim: axis.labels.to_numpy() for dim, axis in zip(dims, axes, strict=True) if axis.labels is not None}
    labelled: xr.DataArray = xarray.DataArray(values, dims=dims, coords=coords)
    return labelled


def _count_batch_axes(argument: str, shape: Index, roles: Sequence[str], batch: bool, shared: Sequence[str]) -> int:
    leading = len(shape) - len(roles)
    if leading < 0 or (leading and not batch):
        needed = ["...", *roles] if batch else roles
        raise InputError(
            f"{argument} has shape {shape}, but needs the axes ({', '.join(needed)}).",
            "Give a shared axis length 1." if shared else "",
        )
    if 0 in shape:
        raise InputError(f"{argument} is empty: its shape is {shape}.")
    return leading


def _label(axis: Axis, position: int) -> str:
    if axis.labels is None:
        return str(position)
    (label,) = axis.labels[position : position + 1].tolist()  # As a list, it is no NumPy scalar.
    return repr(label)


def _in_order_of_age(argument: str, labels: "pd.Index") -> "pd.Index":
    check_age_labels(argument, labels)
    ages = first_ages(labels)
    return labels[np.argsort(ages, kind="stable")] if ages is not None and are_surely_ages(labels) else labels


def _positions(role: str, labels: "pd.Index", wanted: "pd.Index") -> Integers:
    """Of each of the `wanted` among `labels`, or -1. Labels that are not the same may mean the same."""
    if labels.dtype == wanted.dtype and labels.nlevels == wanted.nlevels:
        exact = np.asarray(labels.get_indexer(wanted))
        if (exact >= 0).all():
            return exact
    ours, theirs = meanings(role, labels), meanings(role, wanted)
    if len(set(ours)) < len(ours) or len(set(theirs)) < len(theirs):
        ours, theirs = labels.tolist(), wanted.tolist()
    position_of = {meaning: position for position, meaning in enumerate(ours)}
    return np.array([position_of.get(meaning, -1) for meaning in theirs])


def _taken(values: NDArray[Any], order: Integers, position: int, fill: float) -> NDArray[Any]:
    taken = values.take(order, axis=position)
    if (order < 0).any():
        taken = taken.astype(np.float64)
        np.moveaxis(taken, position, 0)[order < 0] = fill
    return taken
