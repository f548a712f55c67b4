"""Control totals: scaling a projected population to figures from elsewhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from migcore._arrays.axes import Axes
from migcore._arrays.checks import AMOUNT, at, check_range, first_true, floats, is_labelled, number, some
from migcore._arrays.frames import keyed
from migcore.cohorts._engine.classes import count_classes, count_subgroups
from migcore.cohorts._engine.engine import Step, TakeStep
from migcore.errors import InfeasibleError, InputError
from migcore.kernels.options import Floats
from migcore.zones._boundaries import read_groups

_ROLES = ("sex", "age", "group")
_TOLERANCE = 1e-11
_ROUNDS = 5000
_PATIENCE = 25  # Rounds, in which the worst gap must fall.


class Partition:
    """Which of a control's totals each cell of the population counts toward. See `Control` for the arguments.

    Totals are (sex, band, group). If they are `by_subgroup`, their first axis has each subgroup's rows in turn.
    """

    def __init__(
        self,
        name: str,
        axes: Axes,
        width: float,
        bands: ArrayLike | None,
        groups: ArrayLike | None,
        by_subgroup: bool = False,
    ) -> None:
        self.name = name
        self.by_subgroup = by_subgroup
        self.axes = axes.copy()
        ages = np.arange(axes["age"].size)
        self.bands = None if bands is None else floats(bands).ravel()
        if self.bands is not None:
            starts = self.bands / width
            if not (len(starts) and starts[0] == 0 and np.isin(starts, ages).all() and (np.diff(starts) > 0).all()):
                raise InputError(
                    f"{name}.bands is {some(map(number, self.bands))}.",
                    f"It must rise from 0, by the population's age groups, which are {width:g} years wide and end "
                    f"with {ages[-1] * width:g}.",
                )
            ages = np.searchsorted(starts, ages, "right") - 1
        zones = np.zeros(axes["zone"].size, np.int64)
        self.groups = ["all"]
        if groups is not None:
            zones, self.groups = read_groups(self.axes, groups)
        self.band_of_age = ages
        self.group_of_zone = zones

    def read(self, argument: str, given: object, subgroup: int | None = None) -> Floats | None:
        """Totals for one `subgroup` leave the others free."""
        if given is None:
            return None
        given = keyed(argument, given)
        axes = self.axes.copy()
        axes.define("group", self.groups, is_labelled(given))
        if self.bands is not None:
            axes.define("age", self.bands, is_labelled(given))
        totals = np.array(floats(axes.match(argument, given, _ROLES, shared=_ROLES, unlisted=np.nan)))
        known = floats(np.where(np.isnan(totals), 0.0, totals))
        check_range(argument, known, AMOUNT, lambda index: axes.place(_ROLES, index, totals.shape))
        if subgroup is None:
            return totals
        every = np.full((count_subgroups(axes), *totals.shape), np.nan)
        every[subgroup] = totals
        return every.reshape(-1, *totals.shape[1:])

    def _rows_each(self, totals: Floats) -> int:
        return len(totals) // count_subgroups(self.axes) if self.by_subgroup else len(totals)

    def cells(self, totals: Floats) -> NDArray[np.intp]:
        """(class, age, zone): positions in `totals`, flattened."""
        subgroup, sex = np.divmod(np.arange(count_classes(self.axes)), self.axes["sex"].size)
        rows = (subgroup * self.by_subgroup * self._rows_each(totals) + sex % self._rows_each(totals))[:, None, None]
        return np.ravel_multi_index((rows, self.band_of_age[:, None], self.group_of_zone), totals.shape, mode="clip")

    def sums(self, people: Floats, totals: Floats) -> Floats:
        """Of `people` (class, age, zone), in the shape of `totals`."""
        return floats(np.bincount(self.cells(totals).ravel(), people.ravel(), totals.size)).reshape(totals.shape)

    def describe(self, totals: Floats, position: int) -> str:
        shape = self._rows_each(totals), *totals.shape[1:]
        subgroup, sex, band, group = np.unravel_index(position, (len(totals) // shape[0], *shape))
        age = self.axes.label("age", int(band)) if self.bands is None else number(self.bands[band])
        parts = f"sex {self.axes.label('sex', int(sex))}", f"age {age}", f"group {self.groups[group]!r}"
        named = [f"subgroup {self.axes.label('subgroup', int(subgroup))}"] if self.by_subgroup else []
        where = ", ".join(named + [part for part, size in zip(parts, shape, strict=True) if size > 1])
        return f"{self.name} is {number(totals.flat[position])}{at(where)}"


@dataclass(frozen=True, repr=False, eq=False)
class Controls:
    """Scales the population at the end of a step. Each partition has a function from the step to its totals, if any.

    `when` says in a message which step is meant.
    """

    totals_in: Mapping[Partition, Callable[[int], Floats | None]]
    when: Callable[[int], str] = "in step {}".format

    def apply(self, step: Step, take: TakeStep) -> None:
        take(step)
        every = [(partition, totals_in(step.index)) for partition, totals_in in self.totals_in.items()]
        if controls := [(partition, totals) for partition, totals in every if totals is not None]:
            uncontrolled = step.end.copy()
            meet_controls(step.end, step.special, controls, self.when(step.index))
            step.record("adjustment", step.end - uncontrolled)


class _Miss(NamedTuple):
    """How far the total at a `position` in one `control` was missed: as a factor less 1, and in people."""

    size: float = 0.0
    control: int = 0
    position: int = 0
    excess: float = 0.0


def meet_controls(
    people: Floats, fixed: Floats | float, controls: Sequence[tuple[Partition, Floats]], when: str
) -> None:
    """Iterative proportional fitting: scale `people` in place until, with the `fixed` ones, they meet every control."""
    layouts = []
    for partition, totals in controls:
        cells = partition.cells(totals).ravel()
        held = np.bincount(cells, np.broadcast_to(fixed, people.shape).ravel(), totals.size)
        wanted = totals.ravel() - held
        if short := first_true(wanted < -_TOLERANCE * held):
            raise InfeasibleError(
                f"{partition.describe(totals, short[0])} {when}, but the special population there is "
                f"{number(held[short])}.",
                "Raise the one, or lower the other.",
            )
        layouts.append((cells, np.where(wanted <= _TOLERANCE * held, 0.0, wanted)))

    flat = people.reshape(-1)
    earlier = np.inf
    for done in range(1, _ROUNDS + 1):
        worst = _Miss()
        for k, (cells, wanted) in enumerate(layouts):
            sums = np.bincount(cells, flat, len(wanted))
            if empty := first_true((sums == 0) & (wanted > 0)):
                partition, totals = controls[k]
                raise InfeasibleError(f"{partition.describe(totals, empty[0])} {when}, where there is nobody to scale.")
            factors = np.where(np.isnan(wanted) | (sums == 0), 1.0, wanted / np.where(sums > 0, sums, 1))
            flat *= factors[cells]
            position = int(np.abs(factors - 1).argmax())
            worst = max(worst, _Miss(abs(factors[position] - 1), k, position, sums[position] - wanted[position]))
        if worst.size <= _TOLERANCE or len(layouts) == 1:
            return
        if done % _PATIENCE == 0:
            if worst.size > 0.99 * earlier:
                break
            earlier = worst.size
    partition, totals = controls[worst.control]
    by_the_others = totals.flat[worst.position] + worst.excess
    raise InfeasibleError(
        f"The controls disagree {when}.",
        f"{partition.describe(totals, worst.position)}, and the others make that {by_the_others:,.10g}. "
        "Their sums must agree wherever they cover the same people.",
    )
