"""Which of an argument's named dimensions has which role."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from migcore._arrays.labels import is_default_name, look_like_age_groups, role_named, sexes_named
from migcore.errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd

PAIR = ("origin", "destination")
_PLACES = ("zone", *PAIR)


@dataclass(frozen=True)
class Wanted:
    """The `roles` of an argument's last axes, of which the `shared` may be left out, and whether a `batch` may lead.

    `plain` roles are only rows, columns and so on, whatever they are called.
    """

    argument: str
    roles: Sequence[str]
    batch: bool
    shared: Sequence[str]
    plain: bool


def arrange(
    wanted: Wanted,
    dimensions: Mapping[Hashable, "pd.Index | None"],
    earlier_names: Mapping[str, Hashable],
    batch_names: Sequence[Hashable],
    has_labels_of: Callable[[str, "pd.Index"], bool],
) -> list[Hashable]:
    """The `dimensions` in the order batch, roles, with None for an axis that the argument lacks.

    A role goes to the dimension of that name; else to the one that had it in an earlier argument; else to one whose
    name or labels mean it. What is left goes by position.
    """
    roles = wanted.roles
    rest = list(dimensions)
    chosen: dict[str, Hashable] = {}

    def claim(fits: Callable[[str, Hashable], bool]) -> None:
        """Give each open role the one dimension that fits it, unless that fits another open role too."""
        for role in roles:
            found = [name for name in rest if role not in chosen and fits(role, name)]
            if len(found) == 1 and sum(fits(other, found[0]) for other in roles if other not in chosen) == 1:
                chosen[role] = found[0]
                rest.remove(found[0])

    claim(lambda role, name: name == role)
    claim(lambda role, name: name == earlier_names.get(role) and not is_default_name(name))
    leading = [rest.pop(rest.index(name)) if name in rest else None for name in batch_names] if wanted.batch else []
    claim(lambda role, name: role_named(name) == role)
    if not wanted.plain:
        claim(lambda role, name: role in _PLACES and role_named(name) in _PLACES and not _are_opposite(role, name))
        claim(lambda role, name: role_named(name) is None and _role_of_labels(dimensions[name]) == role)
    claim(lambda role, name: (labels := dimensions[name]) is not None and has_labels_of(role, labels))

    open_roles = [role for role in roles if role not in chosen]
    if len(rest) < len(open_roles):
        open_roles = [role for role in open_roles if role not in wanted.shared]
    if len(rest) < len(open_roles) or (len(rest) > len(open_roles) and not wanted.batch):
        raise InputError(
            f"{wanted.argument} has the dimensions {tuple(dimensions)}, but needs {tuple(roles)}.", "Rename them."
        )
    chosen |= _by_position(wanted, open_roles, rest)
    rest = [name for name in rest if name not in chosen.values()]
    for position in reversed(range(len(leading))):
        if rest and leading[position] is None and is_default_name(batch_names[position]):
            leading[position] = rest.pop()
    return [*rest, *leading, *(chosen.get(role) for role in roles)]


def _by_position(wanted: Wanted, roles: Sequence[str], names: Sequence[Hashable]) -> dict[str, Hashable]:
    """The last of the `names` take the `roles`, with a warning if that is a guess."""
    candidates = list(names)
    if len(names) > len(roles):  # Years, sexes and ages that have no role are the batch.
        candidates.sort(key=lambda name: role_named(name) not in ("year", "sex", "age"))
    chosen = {}
    for role in reversed(roles):
        chosen[role] = candidates.pop()
        refuse_crossed(wanted, chosen[role], role)
    unclear = [name for name in names if not is_default_name(name)]
    if len(roles) > 1 and len(unclear) > 1 and not wanted.plain:
        taken = ", ".join(f"{chosen[role]!r} as {role}" for role in roles)
        warn(f"The names of {wanted.argument}'s dimensions do not say which is which. In order, it takes {taken}.")
    return chosen


def _are_opposite(role: str, name: Hashable) -> bool:
    return {role, role_named(name)} == set(PAIR)


def _role_of_labels(labels: "pd.Index | None") -> str | None:
    if sexes_named(labels):
        return "sex"
    return "age" if look_like_age_groups(labels) else None


def refuse_crossed(wanted: Wanted, name: Hashable, role: str, labels: "pd.Index | None" = None) -> None:
    """An axis that calls itself a destination is never used as an origin, and so on."""
    named = str(name).lower() if str(name).lower() in wanted.roles else role_named(name)
    what = f"an axis named {name!r}"
    if named is None and "age" in wanted.roles and look_like_age_groups(labels):
        named = "age"
        what = "age groups"
    if named is None or named == role.removeprefix("new "):
        return
    is_another_role = named in wanted.roles or (named in PAIR and role in PAIR)
    if is_another_role or (role in ("age", "sex") and named != "year"):
        fix = "Transpose it" if len(wanted.roles) > 1 else "Check the order of the arguments"
        raise InputError(f"{wanted.argument} has {what} where the {role}s belong.", f"{fix}, or rename the axis.")
