"""A sink that turns each of the engine's steps into its single years, where the age groups are wider than one.

1. A year has its part of each component: an equal part, unless the scenario's rates or net migrants differ by year.
2. The people follow from those, at the ages that `_interpolation` gives them.
3. A year that has targets or controls is adjusted to meet them.

The ends of the step never move. So whatever is added to a year is taken back by the end of the step, and both stand in
the ledger. Every year's accounts close, and a step's years add up to the step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.classes import of_everybody, shared_out, target_rows
from migcore.cohorts._engine.controls import meet_controls
from migcore.cohorts._engine.engine import Ledger, Sink, Step
from migcore.cohorts._engine.rates import return_moves
from migcore.cohorts._engine.targets import Outcome, has_moves, search, target_totals
from migcore.kernels.cohorts.steps import ENTRIES, INTERNAL_IN, INTERNAL_OUT, NET_MIGRANTS, SIGNS
from migcore.kernels.options import Floats
from migcore.study._rates._ages import migration_schedule
from migcore.study._scenario._constraints import Constraints
from migcore.study._scenario._interpolation import by_age_in_year, straight_line, with_cohort_waves
from migcore.study._scenario._net_migration import net_of

_SPECIAL_CHANGE = ENTRIES.index("special_change")
_ADJUSTMENT = ENTRIES.index("adjustment")
_SIGNS = np.array(list(SIGNS.values()), np.float64)


@dataclass(repr=False, eq=False)
class EveryYear:
    """Hands the first so many `years` to the `inner` sink, each as a step of its own.

    `timing` has, for some of the ledger's entries, each year's level over its step's mean: (year, sex, zone). If it
    `has_unseen_moves`, people move between zones although the ledger shows only their balance, as in some forecasts.
    """

    inner: Sink
    years: int
    constraints: Constraints
    timing: Mapping[str, Floats]
    has_unseen_moves: bool
    ledger: Ledger = Ledger.BY_COHORT

    def people(self, steps: range) -> Floats:
        return np.empty((len(steps) + 1, *self.constraints.base.by_class.shape), self.inner.people(range(0)).dtype)

    def keep(self, block: Step) -> None:
        people, ledger = self._by_year(block)
        first = block.index * len(ledger)
        years = range(first, min(first + len(ledger), self.years))
        stored = self.inner.people(years)
        stored[...] = people[: len(stored)]
        for k, year in enumerate(years):
            starts, ends = stored[k : k + 2, None]
            own = replace(block, steps=range(year, year + 1), starts=starts, ends=ends, ledger=ledger[k : k + 1])
            self.inner.keep(replace(own, whole=block))

    def _by_year(self, step: Step) -> tuple[Floats, Floats]:
        """The people at the start and at the end of each year, and each year's ledger."""
        years = self.constraints.years_of(step.index)
        special = np.array([self.constraints.special_in(year) for year in (years[0] - 1, *years)])
        start = np.maximum(step.start - special[0], 0)
        end = np.maximum(step.end - special[-1], 0)

        # Every subgroup's events are put at everybody's ages, so that they add up to those without subgroups.
        subgroups = self.constraints.base.subgroup_count
        everybody = np.tile(of_everybody(start, subgroups), (subgroups, 1, 1))
        equal_part = by_age_in_year(step.ledger[0], everybody, len(years))
        ledger = self._timed(equal_part, step)
        line = straight_line(start, end, len(years))
        if self.timing or self.constraints.net_migrants or self.constraints.stated:
            line += np.cumsum(_SIGNS @ (ledger - equal_part)[:-1, :, :, : len(SIGNS)], axis=0)
            # A loss that comes before the people are there to leave is put off.
            ledger[:, :, 0, NET_MIGRANTS] += _yearly_changes(np.maximum(-line.sum(axis=2), 0))
        ledger[:, :, :, _SPECIAL_CHANGE] = np.diff(special, axis=0)
        between = with_cohort_waves(line, start, end, subgroups)
        if self.constraints.fixes_totals:
            between = self._with_totals_met(between, step, ledger)
        return np.concatenate([step.starts, between + special[1:-1], step.ends]), ledger

    def _timed(self, equal_part: Floats, step: Step) -> Floats:
        """Each year's ledger (year, class, age, entry, zone), from an `equal_part` of the step's.

        An entry is multiplied by its year's level, and net migrants get their year's departure from the step's mean.
        Neither changes the sum over the step.
        """
        width = self.constraints.base.age_width
        ledger = np.repeat(equal_part[None], width, axis=0)
        for name, levels in self.timing.items():
            ledger[:, :, :, ENTRIES.index(name)] *= levels[step.index * width : (step.index + 1) * width, :, None]
        constraints = self.constraints
        of_file = constraints.net_migrants_in(step.index) if constraints.net_migrants else np.zeros((width, 1, 1, 1))
        departures = of_file - of_file.mean(axis=0)
        if constraints.net_migrants and of_file.shape[1] < len(step.end):
            departures = np.array([shared_out(each, step.end) for each in departures])
        ledger[:, :, :, NET_MIGRANTS] += departures
        if constraints.stated:
            is_free = constraints.free_zones(step.index)
            gaps = [
                constraints.stated.gaps(
                    net_of(ledger[k]), of_file[k], range(year, year + 1), step.end, is_free, by_zone=True
                )
                for k, year in enumerate(constraints.years_of(step.index))
            ]
            ledger[:, :, :, NET_MIGRANTS] += gaps - np.mean(gaps, axis=0)
        return ledger

    def _with_totals_met(self, plain: Floats, step: Step, ledger: Floats) -> Floats:
        """Adjust the interpolated people of the years within a step, so that they meet any targets and controls.

        Whatever is added in one year is taken back in equal parts by the end of the step. Both are written in the
        `ledger`.
        """
        years = self.constraints.years_of(step.index)
        is_free = self.constraints.free_zones(step.index)
        by_moves = bool(is_free.any() and has_moves(step)[~is_free].all())
        from_other_zones = by_moves or bool(is_free.any() and self.has_unseen_moves)

        migrated = plain.copy()
        controlled = plain.copy()
        migrants = np.zeros_like(plain[0])
        factors = np.ones_like(plain[0])
        for k, year in enumerate(years[:-1]):
            # Each year goes an equal part of the way to what is next fixed, which is the step's end at the latest.
            migrants *= 1 - 1 / (len(years) - k)
            due = next((j for j in range(k, len(plain)) if self.constraints.controls_in(years[j])), len(plain))
            aim = safe_divide(self._controlled(plain[due], years[due]), plain[due], 1.0) if due < len(plain) else 1.0
            factors += (aim - factors) / (due - k + 1)
            migrated[k], controlled[k] = self._meet(year, plain[k], migrants, factors, from_other_zones)
            migrants = migrated[k] - plain[k]
            factors = safe_divide(controlled[k], migrated[k], 1.0)

        ledger[:, :, :, _ADJUSTMENT] += _yearly_changes(controlled - migrated)
        if not is_free.all():
            net_migrants = _yearly_changes(migrated - plain)
            if by_moves:
                _add_net_moves(net_migrants, ledger[:, :, :, INTERNAL_IN], ledger[:, :, :, INTERNAL_OUT])
            else:
                ledger[:, :, :, NET_MIGRANTS] += net_migrants
        return controlled

    def _controlled(self, people: Floats, year: int) -> Floats:
        people = people.copy()
        if controls := self.constraints.controls_in(year):
            meet_controls(people, self.constraints.special_in(year), controls, f"in {year}")
        return people

    def _meet(
        self, year: int, plain: Floats, migrants: Floats, factors: Floats, from_other_zones: bool
    ) -> tuple[Floats, Floats]:
        """One year's people once they meet its targets, and once they meet its controls too.

        A zone's effort x multiplies its people by exp(x * mobility), so those who come or go have the ages of migrants.
        """
        base = self.constraints.base
        targets = self.constraints.targets_in(year)
        weights = self.constraints.housing.weights(year) if self.constraints.housing else 1.0
        mobility = migration_schedule(base.middle_ages)[:, None]
        mobility /= mobility.mean()
        rows = target_rows(base.class_axes)
        found: list[Floats] = []

        def attempt(efforts: Floats) -> Outcome:
            migrated = np.maximum(plain + migrants, 0) * np.exp((rows.T @ efforts)[:, None] * mobility)
            if from_other_zones:
                migrated *= safe_divide(plain.sum(axis=2, keepdims=True), migrated.sum(axis=2, keepdims=True))
            controlled = self._controlled(migrated * factors, year)
            found[:] = migrated, controlled
            total = target_totals(rows, controlled + self.constraints.special_in(year), weights)
            return Outcome(total, safe_divide(targets - total, target_totals(rows, controlled * mobility, weights)))

        what = f"The target or the housing plan is {{}} in {year}"
        search(
            attempt,
            targets,
            np.zeros_like(targets),
            base.class_axes,
            what,
            "Change it, or any control that it conflicts with.",
        )
        return found[0], found[1]


def _yearly_changes(between: Floats) -> Floats:
    """In each year of a step, of something that is 0 at both its ends."""
    return np.diff(between, axis=0, prepend=0, append=0)


def _add_net_moves(net: Floats, arrivals: Floats, leavers: Floats) -> None:
    """Half of a zone's gain is more arrivals, and half is fewer leavers, as when the engine meets a target."""
    arrivals += net / 2
    leavers -= net / 2
    deficit = np.maximum(-np.minimum(arrivals, leavers), 0)
    arrivals += deficit
    leavers += deficit
    # A zone cannot exchange more people with the others than they do with it, so they make up any excess.
    excess = return_moves(leavers, arrivals)
    of_others = (arrivals + leavers) * (excess < excess.max(axis=-1, keepdims=True))
    more = excess.max(axis=-1, keepdims=True) * safe_divide(of_others, of_others.sum(axis=-1, keepdims=True))
    arrivals += more
    leavers += more
