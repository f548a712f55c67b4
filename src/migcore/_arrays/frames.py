"""Data as people hold it: long tables, frames with a column of labels, polars, and lists of labelled things."""

import importlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from migcore._arrays.checks import is_a, is_labelled, is_sparse, real_array, some
from migcore._arrays.dimensions import PAIR
from migcore._arrays.labels import code, is_default, is_default_name, role_named
from migcore._system.memory import check_memory
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers

if TYPE_CHECKING:
    import pandas as pd

_OTHER_NAMES = {
    "cost": ("distance", "dist", "km", "miles", "minutes"),
    "flows": ("migrants", "moves", "count", "n", "value"),
}
"""What a long table may call the column that an argument is after."""
_MOST_LONG_COLUMNS = 12
_ARE_FLOWS = "flow", "seed", "base", "history", "observed"


@dataclass(frozen=True, repr=False, eq=False)
class Key:
    """A long table's `labels` on one axis, in order, and the `positions` of its rows among them.

    Their order is `in_doubt` if the table first lists them in another. `absent` labels are only on its other side.
    """

    labels: "pd.Index"
    positions: Integers
    in_doubt: bool
    absent: frozenset[Hashable] = frozenset()


def as_pandas(value: Any) -> Any:
    """polars as pandas or NumPy, which needs no Arrow. Anything else is left as it is."""
    if is_a(value, "polars", "LazyFrame"):
        value = value.collect()
    if is_a(value, "polars", "Series"):
        return value.to_numpy()
    if not is_a(value, "polars", "DataFrame"):
        return value
    frame = _pandas().DataFrame({name: value[name].to_numpy() for name in value.columns})
    if all(is_default_name(name) for name in frame):
        frame.columns = _pandas().RangeIndex(frame.shape[1])
    return frame


def keyed(argument: str, value: Any) -> Any:
    """A frame's columns of labels become its index. If one column of numbers is left, it is a Series."""
    value = as_pandas(value)
    if not is_a(value, "pandas", "DataFrame"):
        return value
    keys = _key_columns(value)
    if keys:
        value = value.set_index(keys, append=role_named(value.index.name) is not None)
    if value.index.nlevels > 1 and (keys or value.shape[1] == 1):
        return _without_idle_keys(_chosen_column(argument, value))
    return _chosen_column(argument, value) if keys else value


def _key_columns(frame: "pd.DataFrame") -> list[Hashable]:
    if frame.columns.dtype.kind in "iuf" or frame.columns.nlevels > 1 or not frame.columns.is_unique:
        return []
    has_labels = frame.index.dtype.kind not in "iu" or frame.index.name is not None
    if has_labels and (frame.index.name is None or not set(PAIR) & set(map(role_named, frame))):
        return []
    texts = [name for name, column in frame.items() if _holds_text(column)]
    coded = [name for name, column in frame.items() if _holds_codes(name, column)]
    # A zone's own column may have a name such as "d" or "State".
    has_both_sides = set(PAIR) <= set(map(role_named, [*texts, *coded])) and frame.shape[1] <= _MOST_LONG_COLUMNS
    if not has_both_sides:
        is_square = len(frame) > 2 and len(frame) == frame.shape[1] - len(texts)
        zones = {label for name in texts for label in frame[name]}
        coded = [name for name in coded if len(str(name)) > 1 and name not in zones and not is_square]
    keys = [name for name in frame if name in texts or name in coded]
    return keys if len(keys) < frame.shape[1] else []


def _holds_text(column: "pd.Series") -> bool:
    if column.dtype != object:
        return column.dtype.kind not in "biufc"
    return all(isinstance(label, str) or is_a(label, "pandas", "Interval") for label in column.dropna())


def _holds_codes(name: Hashable, column: "pd.Series") -> bool:
    """Whole numbers under the name of an axis, or under the one that pandas gives to an index that it has read."""
    is_named = name == "Unnamed: 0" or (role_named(name) is not None and " " not in str(name))
    return is_named and column.dtype.kind in "iuf" and bool((column % 1 == 0).all())


def _chosen_column(argument: str, frame: "pd.DataFrame") -> "pd.Series | pd.DataFrame":
    """A table of pairs may have both flows and costs. Other columns are the last axis of a wide table."""
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    name = argument.split("[")[0].split()[0]
    wanted = [name, name.removesuffix("s"), *_OTHER_NAMES.get(name, ())]
    if name.startswith(_ARE_FLOWS):
        wanted += ["flow", "flows", *_OTHER_NAMES["flows"]]
    columns = {str(column).lower(): column for column in frame}
    if found := [columns[word] for word in wanted if word in columns]:
        return frame[found[0]]
    if set(PAIR) <= set(map(role_named, frame.index.names)):
        raise InputError(f"{argument} has several columns of numbers: {some(frame)}.", "Keep the one that is meant.")
    return frame


def _without_idle_keys(table: "pd.Series | pd.DataFrame") -> "pd.Series | pd.DataFrame":
    """A name beside a code is no axis, and nor is a year that is the same in every row."""
    for level in reversed(range(table.index.nlevels)):
        role = role_named(table.index.names[level])
        others = table.index.droplevel(level) if table.index.nlevels > 1 else None
        if others is None or not others.is_unique:
            continue
        other_roles = [role_named(name) for name in others.names]
        is_one_year = role == "year" and table.index.get_level_values(level).nunique() == 1
        is_second_name = role in other_roles if role else all(other_roles)
        if is_one_year or is_second_name:
            table = table.droplevel(level)
    return table


def is_long(value: object) -> bool:
    """Whether this is a Series with several keys."""
    return is_a(value, "pandas", "Series") and value.index.nlevels > 1  # type: ignore[attr-defined]


def is_stack(value: object) -> bool:
    """Whether this is a list of things whose labels or masks NumPy would lose."""
    if not isinstance(value, list | tuple) or not value or isinstance(value[0], int | float | np.generic):
        return False
    return any(type(each) is not np.ndarray and (_has_labels_or_mask(each) or is_stack(each)) for each in value)


def is_stack_of_tables(argument: str, members: Sequence[Any]) -> bool:
    """Whether they are labelled, and have several axes each."""
    return is_labelled(as_pandas(members[0])) and count_axes(argument, members[0]) > 1


def _has_labels_or_mask(value: object) -> bool:
    is_polars = type(value).__module__.startswith("polars")
    return is_labelled(value) or is_polars or is_sparse(value) or is_a(value, "numpy.ma", "MaskedArray")


def count_axes(argument: str, value: Any) -> int:
    """Of an argument in any form. Keys that are all parts of a zone's name, such as state and county, are one axis."""
    if is_stack(value):
        return 1 + count_axes(argument, value[0])
    value = keyed(argument, value)
    if is_labelled(value) and not is_a(value, "xarray", "DataArray"):
        only_zones = all(role_named(name) == "zone" for name in value.index.names)
        down_the_side = 1 if only_zones else value.index.nlevels
        return int(down_the_side + value.ndim - 1)
    if not is_labelled(value):
        value = real_array(argument, value)
    return int(value.ndim)


def as_long(frame: "pd.DataFrame") -> "pd.Series":
    return frame.stack(list(range(frame.columns.nlevels)), future_stack=True)


def joined(argument: str, members: Sequence[Any], by_pairs: bool) -> "pd.Series | pd.DataFrame | None":
    """Long tables as one, so that each has all the zones, and the rows of a matrix as a frame. Otherwise None."""
    members = [keyed(argument, member) for member in members]
    if all(is_long(member) for member in members) and len({tuple(each.index.names) for each in members}) == 1:
        return _pandas().concat(members, keys=range(len(members)), names=["batch_0"])
    are_rows = all(is_a(member, "pandas", "Series") and not is_long(member) for member in members)
    if by_pairs and are_rows and len({frozenset(member.index) for member in members}) == 1:
        return _pandas().DataFrame(members)
    return None


def read_keys(argument: str, table: "pd.Series") -> list[Key]:
    if not len(table):
        raise InputError(f"{argument} is empty.")
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()][0]
        raise InputError(
            f"{argument} lists {some(map(str, repeated))} more than once.",
            "Add a column that tells the rows apart, such as year, or add them up with groupby.",
        )
    keys = []
    for level, name in enumerate(table.index.names):
        column = table.index.get_level_values(level)
        positions, labels = column.factorize(sort=True)
        if (positions < 0).any():
            raise InputError(f"{argument} has a row with no {name or 'label'}.", "Fill it in, or drop the row.")
        in_doubt = not is_a(column, "pandas", "CategoricalIndex") and not labels.equals(column.unique())
        keys.append(Key(_pandas().Index(labels.tolist(), name=name), positions, in_doubt))
    return keys


def on_the_same_zones(origins: Key, destinations: Key) -> tuple[Key, Key]:
    """A zone that nobody left is still an origin. Sides with no label in common are left as they are."""
    origin_codes = [code(label) for label in origins.labels]
    destination_codes = [code(label) for label in destinations.labels]
    has_repeats = any(len(set(codes)) < len(codes) for codes in (origin_codes, destination_codes))
    if has_repeats or set(origin_codes).isdisjoint(destination_codes):
        return origins, destinations
    label_of = dict(zip(destination_codes, destinations.labels, strict=True))
    label_of |= dict(zip(origin_codes, origins.labels, strict=True))
    labels = origins.labels
    if not set(destination_codes) <= set(origin_codes):
        _, labels = _pandas().Index(list(label_of.values())).factorize(sort=True)
    position_of = {code(label): position for position, label in enumerate(labels)}

    def widened(side: Key, codes: list[Hashable]) -> Key:
        positions = np.array([position_of[each] for each in codes])[side.positions]
        absent = frozenset(label_of[each] for each in label_of.keys() - set(codes))
        return Key(labels.rename(side.labels.name), positions, origins.in_doubt, absent)

    return widened(origins, origin_codes), widened(destinations, destination_codes)


def pivot(argument: str, table: "pd.Series", keys: Sequence[Key], unlisted: float) -> Floats:
    shape = tuple(len(key.labels) for key in keys)
    if math.prod(shape) > len(table):
        check_memory(argument, shape)
    values = np.full(shape, unlisted)
    values[tuple(key.positions for key in keys)] = numbers_of(argument, table)
    return values


def numbers_of(argument: str, table: "pd.Series | pd.DataFrame") -> Any:
    values = table.to_numpy()
    if values.dtype == object:  # Nullable columns, whose missing value is no float.
        values = table.to_numpy(dtype=object, na_value=np.nan)
    return real_array(argument, values)


def has_default_rows(frame: "pd.DataFrame") -> bool:
    """Whether this is a square table whose zones are named along the top alone."""
    return frame.shape[0] == frame.shape[1] and is_default(frame.index) and not is_default(frame.columns)


def _pandas() -> ModuleType:
    return importlib.import_module("pandas")
