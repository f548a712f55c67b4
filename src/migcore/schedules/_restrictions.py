"""Parameters of a curve that are held at given values, or tied to one another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, FINITE, POSITIVE, some
from migcore.errors import InputError
from migcore.kernels.options import Floats, Integers
from migcore.kernels.schedules import HELD

Ties = Sequence[Sequence[str]] | Sequence[str] | Mapping[str, str]

_RANGES = {"level": AMOUNT, "age": FINITE, "rate of change": POSITIVE}


def kind_of(name: str) -> str:
    return "age" if name.startswith("mu") else "rate of change" if name.startswith(("alpha", "lambda")) else "level"


@dataclass(frozen=True, repr=False, eq=False)
class Restrictions:
    """The `fixed` values, by the parameters' usual names, and the groups of parameters that are `tied` to be equal."""

    fixed: Mapping[str, Floats]
    tied: Sequence[frozenset[str]]

    @classmethod
    def read(
        cls, axes: Axes, fixed: Mapping[str, ArrayLike] | None, tied: Ties | None, names: Sequence[str]
    ) -> "Restrictions":
        """`names` are the parameters of the forms that are to be fitted."""
        groups = _groups(tied)
        for argument, given in (
            ("fixed", list((fixed or {}).keys())),
            ("tied", [name for each in groups for name in each]),
        ):
            if unknown := [name for name in given if name not in names]:
                raise InputError(f"{argument} has {some(map(repr, unknown))}.", f"The curve has {some(names, 17)}.")
        values = {
            name: axes.read(f"fixed {name}", value, [], _RANGES[kind_of(name)], batch=True)
            for name, value in (fixed or {}).items()
        }
        for group in groups:
            if len(kinds := sorted(set(map(kind_of, group)))) > 1:
                raise InputError(f"tied joins {some(sorted(group))}, which are of different kinds: {some(kinds)}.")
            if len(held := sorted(group & values.keys())) > 1:
                raise InputError(f"{some(held)} are tied, and each is fixed.", "Fix only one of them.")
            if held:
                values |= dict.fromkeys(group, values[held[0]])
        return cls(values, [group for group in groups if not group & values.keys()])

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self.fixed).union(*self.tied)

    def leaders(self, names: Sequence[str]) -> Integers:
        """For each of a form's parameters, the position of the one that sets it, which may be its own, or else HELD."""
        leaders = np.arange(len(names))
        for group in self.tied:
            positions = [position for position, name in enumerate(names) if name in group]
            leaders[positions] = positions[:1]
        leaders[[name in self.fixed for name in names]] = HELD
        return leaders

    def count_free(self, names: Sequence[str]) -> int:
        return int((self.leaders(names) == np.arange(len(names))).sum())


def _groups(tied: Ties | None) -> list[frozenset[str]]:
    """Pairs that share a name become one group."""
    pairs = list(tied.items() if isinstance(tied, Mapping) else () if tied is None else tied)
    if pairs and all(isinstance(name, str) for name in pairs):
        pairs = [pairs]  # type: ignore[list-item]
    groups: list[frozenset[str]] = []
    for pair in pairs:
        if isinstance(tied, str) or not isinstance(pair, tuple | list) or len(set(pair)) < 2:
            raise InputError(f"tied is {tied!r}.", 'It must be pairs of names, as in [("alpha1", "alpha2")].')
        joined = [group for group in groups if group & set(pair)]
        groups = [*(group for group in groups if group not in joined), frozenset(pair).union(*joined)]
    return groups
