"""The axes of one call: matching its arguments by label, naming places in messages, labelling results.

pandas and xarray are recognised without being imported.
"""

import importlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from migcore._checks import (
    Index,
    Range,
    check_range,
    first_true,
    floats,
    is_a,
    is_dataset,
    is_labelled,
    real_array,
    some,
)
from migcore._hdf5 import labels_of
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats

PAIR = ("origin", "destination")
ONE_SET_OF_ZONES = {"origin": "zone", "destination": "zone"}


@dataclass
class Axis:
    """A length, and the labels (a pandas Index) of the first argument that had any."""

    size: int
    source: str
    labels: Any = None
    name: Any = None


class Axes:
    """The axes that a call's arguments share.

    An argument's last axes each have a *role*, such as "origin", and any before them are a batch. The first
    argument to have an axis sets its length, and the first to label it sets its order. `same` maps roles to
    the axis that they share, and `nouns` to what messages call them.
    """

    def __init__(self, same: Mapping[str, str] | None = None, nouns: Mapping[str, str] | None = None) -> None:
        self._same = same or {}
        self._nouns = nouns or {}
        self._by_role: dict[str, Axis] = {}
        self._names: dict[str, Any] = {}
        self._library: str | None = None
        self.batch: list[Axis] = []

    def __getitem__(self, role: str) -> Axis:
        return self._by_role[self._same.get(role, role)]

    def define(self, role: str, labels: Any, labelled: bool = False) -> None:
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

    def quotient(self, what: str, top: Any, bottom: Any, *roles: str) -> Any:
        """A labelled ratio, which is NaN with a warning where there is nothing to divide by."""
        top, bottom = np.broadcast_arrays(top, bottom)
        if (index := first_true(np.asarray(bottom == 0))) is not None:
            where = self.place(roles, index)
            warn(f"{what} is NaN{where and ' at '}{where}, and wherever else there is nothing to divide by.")
        return self.wrap(np.asarray(top / np.where(bottom == 0, np.nan, bottom)), *roles)

    def copy(self) -> "Axes":
        """Axes that can take in more arguments without changing these."""
        twin = Axes(self._same, self._nouns)
        twin._by_role = {role: replace(axis) for role, axis in self._by_role.items()}
        twin._names, twin._library = dict(self._names), self._library
        twin.batch = [replace(axis) for axis in self.batch]
        return twin

    def extended(self, roles: Sequence[str], label: Any) -> "Axes":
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
                f"{argument} names {some(map(repr, strangers))}, but {axis.source} has no such {role}. "
                f"It has {some(map(repr, whole), 4)}."
            )
        return list((whole | dict(value)).values())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.batch)

    def read(
        self,
        argument: str,
        value: Any,
        roles: Sequence[str],
        allowed: Range,
        *,
        batch: bool = False,
        shared: Sequence[str] = (),
    ) -> Floats:
        """`match` an argument, load it as float64 and check its values."""
        values = floats(self.match(argument, value, roles, batch=batch, shared=shared))
        check_range(argument, values, allowed, lambda index: self.place(roles, index, values.shape))
        return values

    def match(
        self, argument: str, value: Any, roles: Sequence[str], *, batch: bool = False, shared: Sequence[str] = ()
    ) -> Any:
        """Return an argument's numbers in the order of these axes, unloaded if they are on disk.

        Axes whose roles are `shared` may have length 1, and if all are, a scalar will do.
        """
        values, names, labels, library = self._unwrap(argument, value, roles, batch, shared)
        self._library = self._library or library
        if values.ndim == 0 and len(shared) == len(roles):
            return np.reshape(values, (1,) * len(roles))
        leading = values.ndim - len(roles)
        if leading < 0 or (leading and not batch):
            hint = " Give a shared axis length 1." if shared else ""
            raise InputError(
                f"{argument} has shape {values.shape}, but needs the axes "
                f"({'..., ' if batch else ''}{', '.join(roles)}).{hint}"
            )
        if 0 in values.shape:
            raise InputError(f"{argument} is empty: its shape is {values.shape}.")

        while len(self.batch) < leading:
            self.batch.insert(0, Axis(1, argument))
        for position, size in enumerate(values.shape):
            if position < leading:
                axis = self.batch[position - leading]
                axis.name = axis.name or names[position]
                noun, may_share = str(axis.name or "batch"), True
                if axis.size == 1 and axis.labels is None:
                    axis.size, axis.source = size, argument
            else:
                role = roles[position - leading]
                axis = self._by_role.setdefault(self._same.get(role, role), Axis(size, argument))
                self._names.setdefault(role, names[position])
                noun, may_share = self._nouns.get(role, role), role in shared
            if labels[position] is not None and (axis.labels is not None or size == axis.size):
                order = _order(argument, noun, labels[position], axis)
                values = values if order is None else values.take(order, axis=position)
            elif size != axis.size and not (may_share and size == 1):
                raise InputError(
                    f"{argument} has shape {values.shape}: its {noun} axis has length {size}, "
                    f"where {axis.source} calls for {axis.size}{' (or 1, if shared)' if may_share else ''}."
                )
        return values

    def _unwrap(
        self, argument: str, value: Any, roles: Sequence[str], batch: bool, shared: Sequence[str]
    ) -> tuple[Any, list[Any], list[Any], str]:
        """An argument's numbers, the name and the labels of each axis, and the library that it came from."""
        if type(value) is np.ndarray:
            return real_array(argument, value), [None] * value.ndim, [None] * value.ndim, "numpy"
        if is_a(value, "xarray", "DataArray") and value.ndim:
            names = self._arrange(argument, list(value.dims), roles, batch, shared)
            values = value.transpose(*(name for name in names if name is not None)).to_numpy()
            values = np.expand_dims(values, tuple(k for k, name in enumerate(names) if name is None))
            return real_array(argument, values), names, [value.indexes.get(name) for name in names], "xarray"
        if is_labelled(value) and value.ndim:
            names = [labels.name for labels in value.axes]
            for name, role in zip(reversed(names), reversed(roles), strict=False):
                _refuse_crossed(argument, name, role, roles)
            values = value.to_numpy()
            if values.dtype == object:  # Nullable columns, whose missing value is no float.
                values = value.to_numpy(dtype=object, na_value=np.nan)
            return real_array(argument, values), names, list(value.axes), "pandas"
        values = real_array(argument, value)
        if is_dataset(values):
            self._check_scales(argument, values, roles)
        return values, [None] * values.ndim, [None] * values.ndim, "numpy"

    def _check_scales(self, argument: str, dataset: Any, roles: Sequence[str]) -> None:
        """A dataset is too large to put in order, so its own labels, if it has any, must be in order already."""
        for dimension, role in zip(reversed(list(dataset.dims)), reversed(roles), strict=False):
            if not len(dimension):
                continue
            _refuse_crossed(argument, dimension[0].name.rpartition("/")[2], role, roles)
            axis = self._by_role.get(self._same.get(role, role))
            if role in (*PAIR, "zone") and axis and axis.labels is not None and axis.size == len(dimension[0]):
                labels = labels_of(dimension[0])
                if labels.dtype.kind in "iu" and (labels == np.arange(axis.size)).all():
                    continue  # Positions, not codes.
                own = [str(label) for label in labels]
                if cell := first_true(np.array(own) != np.array([str(label) for label in axis.labels])):
                    raise InputError(
                        f"{argument} has the {role} {own[cell[0]]!r} where {axis.source} has {_label(axis, cell[0])}. "
                        f"Put {axis.source} in the dataset's order."
                    )

    def _arrange(
        self, argument: str, dims: list[Any], roles: Sequence[str], batch: bool, shared: Sequence[str]
    ) -> list[Any]:
        """xarray dimensions in the order batch, roles, with None for an axis that the array lacks."""
        rest = list(dims)

        def claim(name: Any) -> Any:
            return rest.pop(rest.index(name)) if name in rest else None

        core = [claim(role) for role in roles]
        core = [name or claim(self._names.get(role)) for name, role in zip(core, roles, strict=True)]
        leading = [claim(axis.name) for axis in self.batch] if batch else []

        # What no name settles goes by position, provided that there is only one way to do it.
        open_roles = [k for k, name in enumerate(core) if name is None]
        if len(rest) < len(open_roles):
            open_roles = [k for k in open_roles if roles[k] not in shared]
        if len(rest) < len(open_roles) or (len(rest) > len(open_roles) and not batch):
            raise InputError(f"{argument} has the dimensions {tuple(dims)}, but needs {tuple(roles)}. Rename them.")
        for k in reversed(open_roles):
            core[k] = rest.pop()
            _refuse_crossed(argument, core[k], roles[k], roles)
        for k in reversed(range(len(leading))):
            if rest and self.batch[k].name is None:
                leading[k] = rest.pop()
        return rest + leading + core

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

    def _result_name(self, role: str) -> Any:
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
            pandas = importlib.import_module("pandas")
            labels = [
                pandas.RangeIndex(axis.size)
                if axis.labels is None
                else axis.labels.set_names(name or axis.labels.names)
                for axis, name in zip(axes, names, strict=True)
            ]
            return (pandas.DataFrame if values.ndim == 2 else pandas.Series)(values, *labels, copy=False)
        dims = [name or default for name, default in zip(names, defaults, strict=True)]
        dims = dims if len(set(dims)) == len(dims) else defaults
        coords = {dim: axis.labels.to_numpy() for dim, axis in zip(dims, axes, strict=True) if axis.labels is not None}
        return importlib.import_module("xarray").DataArray(values, dims=dims, coords=coords)


def _label(axis: Axis, position: int) -> str:
    return str(position) if axis.labels is None else repr(axis.labels[position : position + 1].tolist()[0])


def _refuse_crossed(argument: str, name: Any, role: str, roles: Sequence[str]) -> None:
    """An axis that calls itself a destination is never used as an origin, and so on."""
    word = str(name).lower()
    if word != role and (word in roles or (word in PAIR and role in PAIR)):
        fix = "Transpose it" if len(roles) > 1 else "Check the order of the arguments"
        raise InputError(f"{argument} has an axis named {name!r} where the {role}s belong. {fix}, or rename the axis.")


def _order(argument: str, noun: str, labels: Any, axis: Axis) -> Any:
    """Where each of the axis's labels is among `labels`, or None if they are in its order already."""
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique().tolist()
        raise InputError(f"{argument} repeats the {noun} labels {some(map(repr, repeated))}. Each must occur once.")
    if axis.labels is None:
        axis.labels, axis.source = labels, argument
    if labels.equals(axis.labels):
        return None
    order = labels.get_indexer(axis.labels)
    missing = axis.labels[order < 0].tolist()
    extra = labels[axis.labels.get_indexer(labels) < 0].tolist()
    if missing or extra:
        faults = [f"{verb} {some(map(repr, odd))}" for verb, odd in (("lacks", missing), ("adds", extra)) if odd]
        raise InputError(
            f"The {noun} labels of {argument} do not match those of {axis.source}: it {' and '.join(faults)}."
        )
    return order
