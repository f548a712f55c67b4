"""Net migration that a scenario states in place of the study's own: in all, or zone by zone.

The step is taken with the study's own migration, and net migrants make up the difference. So a zone that the scenario
leaves alone keeps its own exchanges with the others, and a stated total keeps the zone's own pattern by age.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.classes import by_subgroup, of_everybody, shared_out
from migcore.cohorts._engine.engine import Step, TakeStep
from migcore.errors import InfeasibleError
from migcore.kernels.cohorts.steps import ENTRIES, SIGNS
from migcore.kernels.options import Flags, Floats
from migcore.study._rates._ages import migration_schedule
from migcore.study._tables._population import Base

_MIGRATION = "internal_in", "internal_out", "immigrants", "emigrants", "net_migrants"
_MOST_ROUNDS = 100
_TOLERANCE = 1e-12  # Of the people.


def net_of(ledger: Floats) -> Floats:
    """(..., zone) from (..., entry, zone): all migration in, less all migration out."""
    return np.asarray(sum(SIGNS[name] * ledger[..., ENTRIES.index(name), :] for name in _MIGRATION))


@dataclass(frozen=True, repr=False, eq=False)
class StatedNetMigration:
    """The area's `totals` by year, if they are stated, and the zones whose own net migration `is_replaced` by a file's.

    The file lacks the `pooled` axes of (sex, cohort). `border` (sex, cohort, zone) is a year's migrants into and out of
    the area, whose pattern a change in the total follows. Unless the file is `by_subgroup`, all subgroups are met
    together.
    """

    base: Base
    totals: Floats | None
    is_replaced: Flags
    pooled: tuple[int, ...]
    border: Floats
    by_subgroup: bool = False

    def total_in(self, years: range) -> float:
        assert self.totals is not None
        return float(self.totals[years[0] - self.base.year - 1 : years[-1] - self.base.year].sum())

    def gaps(
        self, net: Floats, of_file: Floats, years: range, people: Floats, is_free: Flags, by_zone: bool = False
    ) -> Floats:
        """(class, cohort, zone): the further migrants that bring the `net` of some calendar `years` to what is stated.

        With `by_zone`, only each zone's sum is met. A change in the area's total goes to the zones that are free of
        targets.
        """
        count = len(people) // len(self.base.sexes)
        if count > 1 and not self.by_subgroup:
            everybody = self.gaps(
                of_everybody(net, count), of_file, years, of_everybody(people, count), is_free, by_zone
            )
            return shared_out(everybody, people)
        likely = people * migration_schedule(self.base.middle_ages)[:, None] + 1e-12
        pooled = tuple(axis + 1 for axis in ((0, 1) if by_zone else self.pooled))  # The subgroup's axis is in front.
        missing, weights = by_subgroup(of_file - net, count), by_subgroup(likely, count)
        shares = weights / weights.sum(axis=pooled, keepdims=True)
        gaps = (missing.sum(axis=pooled, keepdims=True) * shares).reshape(people.shape) * self.is_replaced
        if self.totals is None:
            return np.asarray(gaps)
        gap = self.total_in(years) - net.sum() - gaps.sum()
        # A nearly closed area's net by age is mostly noise, so a gap that is larger than all of it has the usual ages
        # instead.
        takes_part = is_free & ~self.is_replaced
        border = shared_out(self.border, people) * len(years) * takes_part * (people > 0)
        pattern = border + max(abs(gap) - border.sum(), 0) * safe_divide(
            likely * takes_part, (likely * takes_part).sum()
        )
        return np.asarray(gaps + gap * safe_divide(pattern, pattern.sum()))


@dataclass(frozen=True, repr=False, eq=False)
class MeetNetMigration:
    """The adjustment. Its functions take the index of a step. `of_file` gives the file's net migrants in it."""

    stated: StatedNetMigration
    years_of: Callable[[int], range]
    of_file: Callable[[int], Floats]
    free_zones: Callable[[int], Flags]
    special_at_end: Callable[[int], Floats]

    def apply(self, step: Step, take: TakeStep) -> None:
        """Net migrants change the births, and so the newborn who move. It takes a few rounds to settle."""
        years = self.years_of(step.index)
        of_file = self.of_file(step.index)
        is_free = self.free_zones(step.index)
        net_migrants = np.zeros_like(step.start) + (0.0 if step.net_migrants is None else step.net_migrants)
        ledger = np.zeros((1, *step.start.shape[:2], *step.ledger.shape[3:]))  # The step's own may have no cohorts.
        for _ in range(_MOST_ROUNDS):
            take(replace(step, net_migrants=net_migrants, ledger=ledger))
            net = net_of(ledger[0])
            people = np.maximum(step.end - self.special_at_end(step.index), 0)
            gaps = self.stated.gaps(net, of_file, years, people, is_free)
            if np.abs(gaps).sum() <= _TOLERANCE * step.start.sum():
                step.ledger[...] = ledger if step.ledger.shape == ledger.shape else ledger.sum(axis=2, keepdims=True)
                return self._refuse_if_unmet(net, years)
            net_migrants = net_migrants + np.maximum(gaps, -people)
        zone = self.stated.base.zones[np.abs(gaps).sum(axis=(0, 1)).argmax()]
        raise InfeasibleError(
            f"net_migration cannot be met by {years[-1]}: it takes more people than there are, as in zone {zone}.",
            "It is in people a year.",
        )

    def _refuse_if_unmet(self, net: Floats, years: range) -> None:
        stated = self.stated
        if stated.totals is not None and abs(net.sum() - stated.total_in(years)) > 1e-9 * stated.base.population.sum():
            raise InfeasibleError(
                f"net_migration.total cannot be met by {years[-1]}: every zone's migration is settled already.",
                "Leave a zone with no target, plan or file of its own, or drop the total.",
            )
