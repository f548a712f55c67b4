"""An argument in any of its forms, as numbers with a name and labels on each axis."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from migcore._arrays import frames as _frames
from migcore._arrays.checks import is_a, is_labelled, real_array
from migcore._arrays.dimensions import PAIR, Wanted, refuse_crossed
from migcore._arrays.labels import is_default, role_named

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Arrange = Callable[[Mapping[Hashable, "pd.Index | None"]], list[Hashable]]


@dataclass(frozen=True, repr=False, eq=False)
class GivenAxis:
    """Labels are `provisional` if they may name nothing. A long table has a `key`, and may list only some labels."""

    name: Hashable = None
    labels: "pd.Index | None" = None
    provisional: bool = False
    key: _frames.Key | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Given:
    """A "stack" is a list whose members have been matched already."""

    values: Any
    axes: list[GivenAxis]
    library: Literal["numpy", "pandas", "xarray", "stack"]


UNLABELLED = GivenAxis()


def unwrap(wanted: Wanted, value: Any, arrange: Arrange, unlisted: float, keys_are_zones: bool) -> Given:
    """`arrange` puts named dimensions in order. With `keys_are_zones`, a Series' several keys name one zone."""
    argument = wanted.argument
    value = _frames.keyed(argument, value)
    if is_a(value, "xarray", "DataArray") and value.ndim:
        return _from_xarray(wanted, value, arrange)
    if is_a(value, "pandas", "DataFrame"):
        levels = [*value.index.names, *value.columns.names]
        levels_are_axes = len(wanted.roles) > 2 or (_names_an_axis(levels, wanted) and not wanted.plain)
        if len(levels) > 2 and levels_are_axes:
            value = _frames.as_long(value)
        elif len(wanted.roles) == 1 and value.shape[1] == 1 and len(value) > 1:
            value = value.iloc[:, 0]
    if _frames.is_long(value) and not keys_are_zones:
        return _from_long(wanted, value, arrange, unlisted)
    if is_labelled(value) and value.ndim:
        return _from_pandas(wanted, value)
    values = real_array(argument, value)
    return Given(values, [UNLABELLED] * values.ndim, "numpy")


def _names_an_axis(levels: list[Hashable], wanted: Wanted) -> bool:
    roles = [role_named(name) for name in levels]
    return any(role in ("year", "sex", "age") for role in roles) and any(role in wanted.roles for role in roles)


def _axis(name: Hashable, labels: "pd.Index | None") -> GivenAxis:
    return GivenAxis(name, labels, labels is not None and is_default(labels))


def _from_xarray(wanted: Wanted, array: "xr.DataArray", arrange: Arrange) -> Given:
    names = arrange({name: array.indexes.get(name) for name in array.dims})
    values = array.transpose(*(name for name in names if name is not None)).to_numpy()
    values = np.expand_dims(values, tuple(position for position, name in enumerate(names) if name is None))
    axes = [_axis(name, array.indexes.get(name)) for name in names]
    return Given(real_array(wanted.argument, values), axes, "xarray")


def _from_pandas(wanted: Wanted, table: "pd.Series | pd.DataFrame") -> Given:
    for labels, role in zip(reversed(table.axes), reversed(wanted.roles), strict=False):
        refuse_crossed(wanted, labels.name, role, labels)
    axes = [_axis(labels.name, labels) for labels in table.axes]
    if table.ndim == 2 and tuple(wanted.roles[-2:]) == PAIR and not wanted.plain and _frames.has_default_rows(table):
        axes[0] = GivenAxis(None, table.columns.rename(None), provisional=True)
    return Given(_frames.numbers_of(wanted.argument, table), axes, "pandas")


def _from_long(wanted: Wanted, table: "pd.Series", arrange: Arrange, unlisted: float) -> Given:
    levels = table.index.names
    distinct = [f"level_{k}" if name is None or levels.count(name) > 1 else name for k, name in enumerate(levels)]
    keys = dict(zip(distinct, _frames.read_keys(wanted.argument, table), strict=True))
    names = arrange({name: key.labels for name, key in keys.items()})
    if tuple(wanted.roles[-2:]) == PAIR and None not in names[-2:]:
        keys[names[-2]], keys[names[-1]] = _frames.on_the_same_zones(keys[names[-2]], keys[names[-1]])
    values = _frames.pivot(wanted.argument, table, [keys[name] for name in names if name is not None], unlisted)
    values = np.expand_dims(values, tuple(position for position, name in enumerate(names) if name is None))
    axes = [
        UNLABELLED if name is None else replace(_axis(keys[name].labels.name, keys[name].labels), key=keys[name])
        for name in names
    ]
    return Given(values, axes, "pandas")
