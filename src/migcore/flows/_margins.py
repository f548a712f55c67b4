"""Reading a table with any axes and its margins, and seeing whether those agree."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, Index, Range, at, check_range, first_true, floats, is_a, number
from migcore._arrays.frames import count_axes, is_long, keyed
from migcore._arrays.types import Array
from migcore.errors import InputError
from migcore.kernels.options import Floats


@dataclass(frozen=True)
class LabelledTable:
    """An argument with any number of axes. Their `roles` are its own names for them, if it has any."""

    values: Floats
    axes: Axes
    roles: list[str]

    def labelled(self, values: NDArray[Any]) -> Array:
        return self.axes.wrap(values, *self.roles)

    def place(self, cell: Index, among: frozenset[int]) -> str:
        """Where a cell is, on some of the axes."""
        return self.axes.place([self.roles[k] for k in sorted(among)], tuple(cell[k] for k in sorted(among)))


@dataclass(frozen=True)
class Margin:
    """Targets that have all the seed's axes, of length 1 where they are summed over. NaN is a suppressed cell.

    `order` has the axes as they were given.
    """

    name: str
    axes: frozenset[int]
    targets: Floats
    order: tuple[int, ...]


def read_any_table(argument: str, given: ArrayLike, allowed: Range, may_be_unknown: bool = False) -> LabelledTable:
    table = keyed(argument, given)
    if is_a(table, "xarray", "DataArray"):
        roles = [str(dim) for dim in table.dims]
    elif is_long(table) and None not in table.index.names:
        roles = [str(name) for name in table.index.names]
    elif is_a(table, "pandas", "DataFrame"):
        roles = ["axis 0", "axis 1"]
    else:
        roles = [f"axis {k}" for k in range(table.index.nlevels if is_long(table) else count_axes(argument, table))]
    if not roles:
        raise InputError(f"{argument} is a single number, and must be a table.")
    words = ["row", "column"] if len(roles) == 2 else [f"{role} position" for role in roles]
    axes = Axes(nouns={role: word for role, word in zip(roles, words, strict=True) if role.startswith("axis ")})
    values = floats(axes.match(argument, table, roles, unlisted=allowed.unlisted))
    known = floats(np.where(np.isnan(values), 0.0, values)) if may_be_unknown else values
    check_range(argument, known, allowed, lambda cell: axes.place(roles, cell, values.shape))
    return LabelledTable(values, axes, roles)


def axes_named(key: Hashable, table: LabelledTable, what: str) -> list[int]:
    """The positions of the axes that a key names, by position or by name."""
    roles = table.roles
    positions = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, int | np.integer) and -len(roles) <= part < len(roles):
            positions.append(int(part) % len(roles))
        elif isinstance(part, str) and part in roles:
            positions.append(roles.index(part))
        else:
            names = "" if roles[0].startswith("axis ") else f", which are {', '.join(roles)}"
            raise InputError(
                f"{what} names the axis {part!r}, but the table has the axes 0 to {len(roles) - 1}{names}."
            )
    if len(set(positions)) < len(positions):
        raise InputError(f"{what} names an axis twice.")
    return positions


def read_margin(key: Hashable, targets: ArrayLike, seed: LabelledTable) -> Margin:
    axes, roles = seed.axes, seed.roles
    name = f"margin {key!r}"
    positions = axes_named(key, seed, name)
    own = [roles[k] for k in positions]
    values = floats(axes.match(name, targets, own))
    check_range(name, floats(np.where(np.isnan(values), 0.0, values)), AMOUNT, lambda cell: axes.place(own, cell))
    shape = [axes[role].size if k in positions else 1 for k, role in enumerate(roles)]
    return Margin(name, frozenset(positions), values.transpose(np.argsort(positions)).reshape(shape), tuple(positions))


def check_agreement(one: Margin, other: Margin, seed: LabelledTable, tol: float, rounded_to: float = 0.0) -> None:
    """A sum with a suppressed cell may be anything from that of its known cells upward."""
    common = one.axes & other.axes
    rest = tuple(k for k in range(len(seed.roles)) if k not in common)
    first = np.nansum(one.targets, axis=rest, keepdims=True)
    second = np.nansum(other.targets, axis=rest, keepdims=True)
    first_is_whole = ~np.isnan(one.targets).any(axis=rest, keepdims=True)
    second_is_whole = ~np.isnan(other.targets).any(axis=rest, keepdims=True)
    excess = np.maximum((first - second) * second_is_whole, (second - first) * first_is_whole)
    cells_added = (one.targets.size + other.targets.size) / first.size
    cell = first_true(excess > tol * np.minimum(first, second) + cells_added * rounded_to / 2)
    if cell is None:
        return
    subject = " and ".join(seed.roles[k] for k in sorted(common)) or "the grand total"
    advice = "Scale one of them to the other. If they were rounded for print, say to what, as with rounded_to=5."
    if rounded_to:
        advice = f"Rounding to {rounded_to:g} cannot explain that."
    raise InputError(
        f"{one.name} and {other.name} disagree on {subject}: they sum to {number(first[cell])} and "
        f"{number(second[cell])}{at(seed.place(cell, common))}.",
        advice,
    )
