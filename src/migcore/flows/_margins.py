"""Reading a table with any axes and its margins, and seeing whether those agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, Range, check_range, first_true, floats, is_a, number
from migcore._arrays.frames import count_axes, is_long, keyed
from migcore.errors import InputError
from migcore.kernels.options import Floats


@dataclass(frozen=True)
class Margin:
    """Targets that have all the seed's axes, of length 1 where they are summed over. NaN is a suppressed cell.

    `order` has the axes as they were given.
    """

    name: str
    axes: frozenset[int]
    targets: Floats
    order: tuple[int, ...]


def read_any_table(argument: str, table: Any, allowed: Range) -> tuple[Floats, Axes, list[str]]:
    """Its values, its axes, and their roles, which are its own names for them if it has any."""
    table = keyed(argument, table)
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
    return axes.read(argument, table, roles, allowed), axes, roles


def read_margin(key: Any, targets: Any, axes: Axes, roles: list[str]) -> Margin:
    name = f"margin {key!r}"
    positions = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, int | np.integer) and -len(roles) <= part < len(roles):
            positions.append(int(part) % len(roles))
        elif part in roles:
            positions.append(roles.index(part))
        else:
            raise InputError(f"{name} names the axis {part!r}, but seed has the axes 0 to {len(roles) - 1}.")
    if len(set(positions)) < len(positions):
        raise InputError(f"{name} names an axis twice.")
    own = [roles[k] for k in positions]
    values = floats(axes.match(name, targets, own))
    check_range(name, floats(np.where(np.isnan(values), 0.0, values)), AMOUNT, lambda cell: axes.place(own, cell))
    shape = [axes[role].size if k in positions else 1 for k, role in enumerate(roles)]
    return Margin(name, frozenset(positions), values.transpose(np.argsort(positions)).reshape(shape), tuple(positions))


def place_of(cell: tuple[int, ...], among: frozenset[int], axes: Axes, roles: list[str]) -> str:
    return axes.place([roles[k] for k in sorted(among)], tuple(cell[k] for k in sorted(among)))


def check_agreement(
    one: Margin, other: Margin, axes: Axes, roles: list[str], tol: float, rounded_to: float = 0.0
) -> None:
    """A sum with a suppressed cell may be anything from that of its known cells upward."""
    common = one.axes & other.axes
    rest = tuple(k for k in range(len(roles)) if k not in common)
    first, second = (np.nansum(margin.targets, axis=rest, keepdims=True) for margin in (one, other))
    first_is_whole, second_is_whole = (~np.isnan(each.targets).any(axis=rest, keepdims=True) for each in (one, other))
    excess = np.maximum((first - second) * second_is_whole, (second - first) * first_is_whole)
    cells = (one.targets.size + other.targets.size) / first.size
    if (cell := first_true(excess > tol * np.minimum(first, second) + cells * rounded_to / 2)) is None:
        return
    subject = " and ".join(roles[k] for k in sorted(common)) or "the grand total"
    where = f" at {place_of(cell, common, axes, roles)}" if common else ""
    advice = "Scale one of them to the other. If they were rounded for print, say to what, as with rounded_to=5."
    raise InputError(
        f"{one.name} and {other.name} disagree on {subject}: they sum to {number(first[cell])} and "
        f"{number(second[cell])}{where}.",
        f"Rounding to {rounded_to:g} cannot explain that." if rounded_to else advice,
    )
