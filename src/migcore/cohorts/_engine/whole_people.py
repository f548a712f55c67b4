"""A step in whole people, by random draws whose mean is the ordinary step.

The ordinary step is taken first, with all its adjustments. Its probabilities are then applied to whole people: deaths,
emigrants and leavers are binomial, destinations and new subgroups are multinomial, and births and immigrants are
Poisson. Each mean is linear in the people at risk, so the mean of the whole step is the ordinary one. Targets and
controls are therefore met on average, and not in each draw.
"""

from collections.abc import Sequence

import numpy as np

from migcore._arrays.checks import is_sparse, safe_divide
from migcore._arrays.products import OtherZones
from migcore._arrays.types import Numbers
from migcore.cohorts._engine.adjustments import aged
from migcore.cohorts._engine.classes import by_subgroup
from migcore.cohorts._engine.engine import Adjustment, Engine, Ledger, Step, TakeStep
from migcore.cohorts._engine.probabilities import StepProbabilities, measure_probabilities
from migcore.cohorts._engine.rates import Inputs
from migcore.cohorts._engine.sinks import take_one_step
from migcore.kernels.cohorts.draws import draw_entries
from migcore.kernels.options import Floats, Integers


def in_whole_people(people: Floats, offset: float = 0.5) -> Floats:
    """Round (class, age, zone) by rounding its running sum, zone after zone, so that no total is out by a person.

    With an `offset` that is uniform from 0 to 1 this is systematic sampling, and each cell's mean is its value.
    """
    by_zone = people.transpose(2, 0, 1)
    whole = np.floor(by_zone)
    carried = np.diff(np.floor((by_zone - whole).cumsum() + offset), prepend=0)
    return np.ascontiguousarray((whole + carried.reshape(by_zone.shape)).transpose(1, 2, 0))


def draw_step(
    engine: Engine,
    people: Floats,
    inputs: Inputs,
    adjustments: Sequence[Adjustment],
    rng: np.random.Generator,
    flows: Floats | None = None,
) -> Step:
    """As `take_one_step`, with a ledger by cohort. The migrants are added to any `flows` (origin, destination)."""
    innermost = _Innermost()
    step = take_one_step(engine, people, inputs, Ledger.BY_COHORT, [*adjustments, innermost])
    taken = innermost.step
    probabilities = measure_probabilities(engine, step.start.shape, taken.rates, taken.multipliers)

    # What the adjustments did in the ordinary step. The ledger's net migrants include the outside streams' balance.
    adjustment = step.entry("adjustment").copy()
    special_change = step.entry("special_change").copy()
    net_migrants = step.entry("net_migrants") - (step.by_stream("in") - step.by_stream("out"))[1:].sum(axis=0)
    before_adjustment = step.end - taken.special - adjustment
    before_net_migrants = before_adjustment - net_migrants

    step.ledger[...] = 0
    draws = _Draws(step, probabilities, rng, flows)
    at_risk = aged(taken.start)
    for cohorts in (slice(1, None), slice(0, 1)):  # The newborn come last, because their mothers must be known.
        if cohorts.start == 0:
            at_risk[:, 0] = draws.births(taken.start)
        draws.residents(at_risk[:, cohorts].astype(np.int64), cohorts)
        draws.transitions(cohorts)
        draws.immigrants(cohorts)
        draws.change("net_migrants", net_migrants, before_net_migrants, cohorts)
    draws.change("adjustment", adjustment, before_adjustment, slice(None))
    step.record("special_change", special_change)
    step.end[...] += taken.special
    return step


class _Innermost:
    """An adjustment that changes nothing. It keeps the step as the other adjustments finally gave it to the kernel."""

    step: Step

    def apply(self, step: Step, take: TakeStep) -> None:
        self.step = step
        take(step)


class _Draws:
    """Fills in the end and the ledger of a `step`, for some cohorts at a time."""

    def __init__(
        self, step: Step, probabilities: StepProbabilities, rng: np.random.Generator, flows: Floats | None
    ) -> None:
        self._step = step
        self._probabilities = probabilities
        self._rng = rng
        self._flows = flows

    def births(self, start: Floats) -> Integers:
        """(class, zone), to the mothers who are really there at the two ends of the step."""
        rates = self._probabilities.rates
        person_years = rates.step_years * (start + self._step.end) / 2
        by_mother = (self._probabilities.fertility * person_years).sum(axis=1)
        births = self._rng.poisson(rates.child_classes.T @ by_mother)
        self._step.entry("births")[:, 0] = births
        return np.asarray(births)

    def residents(self, people: Integers, cohorts: slice) -> None:
        probabilities = self._probabilities
        deaths = self._rng.binomial(people, probabilities.dying[:, cohorts])
        emigrants = self._rng.binomial(people - deaths, probabilities.emigrating[:, cohorts])
        leavers = self._rng.binomial(people - deaths - emigrants, probabilities.leaving[:, cohorts])
        self._step.entry("deaths")[:, cohorts] += deaths
        self._record_streams("out", emigrants, cohorts)
        self._step.end[:, cohorts] = people - deaths - emigrants
        for own_class, row in np.argwhere(leavers.any(axis=2)).tolist():
            cohort = cohorts.start + row
            links, pull = probabilities.rates.migration.links(own_class, cohort)
            moves = _draw_moves(leavers[own_class, row], links, pull * probabilities.weights[own_class], self._rng)
            self._move(own_class, cohort, *moves)

    def transitions(self, cohorts: slice) -> None:
        transitions = self._probabilities.rates.transitions
        if transitions is None:
            return
        _, ages, zones = self._step.end.shape
        subgroups = transitions.shape[2]
        people = by_subgroup(self._step.end[:, cohorts], subgroups).astype(np.int64)
        by_cohort = np.broadcast_to(transitions, (people.shape[1], ages, subgroups, subgroups, zones))[:, cohorts]
        drawn = self._rng.multinomial(people, by_cohort.transpose(2, 0, 1, 4, 3))  # (from, sex, cohort, zone, to)
        drawn[range(subgroups), ..., range(subgroups)] = 0
        leaving = drawn.sum(axis=4).reshape(-1, *people.shape[2:])
        joining = np.moveaxis(drawn.sum(axis=0), 3, 0).reshape(leaving.shape)
        self._step.entry("transitions_out")[:, cohorts] += leaving
        self._step.entry("transitions_in")[:, cohorts] += joining
        self._step.end[:, cohorts] += joining - leaving

    def immigrants(self, cohorts: slice) -> None:
        """A Poisson number that is split at random by fate is an independent Poisson number for each fate."""
        means = self._probabilities.immigrants
        stayed, died, emigrated, moved_on = (
            self._rng.poisson(fate[:, cohorts]) for fate in (means.stayed, means.died, means.emigrated, means.moved_out)
        )
        self._record_streams("in", stayed + died + emigrated + moved_on, cohorts)
        self._record_streams("out", emigrated, cohorts)
        self._step.entry("deaths")[:, cohorts] += died
        self._step.end[:, cohorts] += stayed + moved_on
        # Only the totals of those who move on are known. One who draws the zone that he came to has not moved.
        for own_class, row in np.argwhere(moved_on.any(axis=2)).tolist():
            cohort = cohorts.start + row
            arriving = means.moved_in[own_class, cohort]
            origins = np.repeat(np.arange(len(arriving)), moved_on[own_class, row])
            destinations = self._rng.choice(len(arriving), len(origins), p=arriving / arriving.sum())
            has_moved = origins != destinations
            self._move(own_class, cohort, origins[has_moved], destinations[has_moved], None)

    def change(self, entry: str, expected: Floats, expected_before: Floats, cohorts: slice) -> None:
        """Add people where a change is `expected` to be a gain. A loss takes each person with the same probability."""
        expected = expected[:, cohorts]
        if expected.any():
            end = self._step.end[:, cohorts]
            gains = in_whole_people(np.maximum(expected, 0), self._rng.random())
            risk = safe_divide(-expected, expected_before[:, cohorts]).clip(0, 1)
            change = gains - self._rng.binomial(end.astype(np.int64), risk)
            end += change
            self._step.entry(entry)[:, cohorts] += change

    def _record_streams(self, side: str, people: Integers, cohorts: slice) -> None:
        probabilities = self._probabilities
        shares = probabilities.arrival_shares if side == "in" else probabilities.departure_shares
        by_stream = self._rng.multinomial(people, np.moveaxis(shares[:, :, cohorts], 0, -1))
        self._step.entry("immigrants" if side == "in" else "emigrants")[:, cohorts] += by_stream[..., 0]
        self._step.entry("net_migrants")[:, cohorts] += (1 if side == "in" else -1) * by_stream[..., 1:].sum(axis=-1)

    def _move(
        self, own_class: int, cohort: int, origins: Integers, destinations: Integers, counts: Integers | None
    ) -> None:
        """With no `counts`, each pair is one person."""
        zones = self._step.end.shape[2]
        leavers = np.bincount(origins, counts, zones)
        arrivals = np.bincount(destinations, counts, zones)
        self._step.entry("internal_out")[own_class, cohort] += leavers
        self._step.entry("internal_in")[own_class, cohort] += arrivals
        self._step.end[own_class, cohort] += arrivals - leavers
        if self._flows is not None:
            np.add.at(self._flows, (origins, destinations), 1.0 if counts is None else counts)


def _draw_moves(
    leavers: Integers, links: Numbers | OtherZones, pull: Floats, rng: np.random.Generator
) -> tuple[Integers, Integers, Integers | None]:
    """The origins, destinations and counts of `leavers` (zone), who go in proportion to ``links[o, d] * pull[d]``.

    Where there are fewer people than pairs of zones, it is quicker to draw each person's destination alone.
    """
    zones = len(leavers)
    sending = np.flatnonzero(leavers)
    are_many = leavers.sum() > zones**2
    if isinstance(links, OtherZones):
        if not are_many:
            origins = np.repeat(sending, leavers[sending])
            return origins, _draw_from_pool(origins, pull, rng), None
        links = 1 - np.eye(zones)
    rows = links[sending]
    if is_sparse(rows) and not are_many:
        rows = rows.multiply(pull).tocsr()
        entries = _draw_entries(rows.data, rows.indptr, leavers[sending], rng)
        return np.repeat(sending, leavers[sending]), rows.indices[entries], None
    weights = (rows.toarray() if is_sparse(rows) else rows) * pull
    if not are_many:
        entries = _draw_entries(weights.ravel(), np.arange(len(sending) + 1) * zones, leavers[sending], rng)
        return np.repeat(sending, leavers[sending]), entries % zones, None
    # NumPy gives the last destination whatever rounding has left over, so each row's likeliest is put last.
    order = np.argsort(weights, axis=1)
    shares = np.take_along_axis(weights, order, axis=1) / weights.sum(axis=1, keepdims=True)
    return np.repeat(sending, zones), order.ravel(), rng.multinomial(leavers[sending], shares).ravel()


def _draw_entries(weights: Floats, starts: Integers, counts: Integers, rng: np.random.Generator) -> Integers:
    """So many `counts` of positions in each row of `weights`, whose rows begin at `starts`. It is overwritten."""
    entries = np.empty(counts.sum(), np.int64)
    draw_entries(weights, starts.astype(np.int64), counts, rng.random(len(entries)), entries)
    return entries


def _draw_from_pool(origins: Integers, pull: Floats, rng: np.random.Generator) -> Integers:
    """Each goes to a zone before its origin or to one after. The two are summed apart, so a small pull is not lost."""
    before = np.concatenate([[0.0], pull.cumsum()])
    after = np.concatenate([[0.0], pull[::-1].cumsum()])
    sum_before, sum_after = before[origins], after[len(pull) - 1 - origins]
    goes_before = rng.random(len(origins)) < sum_before / (sum_before + sum_after)
    points = rng.random(len(origins))
    earlier = np.searchsorted(before, points * sum_before, "right") - 1
    later = len(pull) - np.searchsorted(after, points * sum_after, "right")
    return np.asarray(np.where(goes_before, earlier, later))
