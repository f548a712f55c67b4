"""Placing a wide band's migrants at the ages where the population shows that they come and go.

Rates that are smooth across a band would let a town's students grow old there. `_residual_migration` estimates the net
migration that each cohort lacks. To supply it, the cohort's arrivals A are multiplied by a factor x and its departures
D are divided by x, which is the bi-proportional adjustment of net migration models: it keeps both positive, and keeps
their geometric mean. Every band is then scaled back to its count, and the two steps are repeated. Internal and
international migration share the change in proportion to their migrants.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.kernels.options import Flags, Floats
from migcore.study._assumptions import Assumption, Assumptions
from migcore.study._rates._ages import age_scale, cohort_sums, in_halves, overlap
from migcore.study._rates._bands import Bands, with_trace
from migcore.study._rates._exposure import Residents
from migcore.study._rates._international import International
from migcore.study._rates._migration._census import Census
from migcore.study._rates._migration._internal import Internal
from migcore.study._rates._migration._moves import Moves, departures_with_net
from migcore.study._rates._migration._residual_migration import missed_net, years_of_evidence
from migcore.study._rates._mortality import Mortality
from migcore.study._tables._counts import Counts, Migrants
from migcore.study._tables._population import Base

_MOST_FACTOR = 30.0  # A guard, for cohorts that have almost no migrants to make up the net that is asked of them.
_ROUNDS = 12
_CENSUS_ROUNDS = 12
_CENSUS_TOLERANCE = 5e-4  # Of each zone's migrants.


@dataclass(frozen=True, repr=False, eq=False)
class _Exchange:
    """One table's yearly `arrivals` and `departures` (sex, half, zone), on the base population.

    The system is `closed` if the arrivals are the same people as the departures, as in internal migration. Each row of
    `held` (constraint, half) picks out a sum that the table fixes, and `free` marks the halves that may change.
    """

    arrivals: Floats
    departures: Floats
    counts: Counts
    closed: bool
    held: Floats
    free: Flags

    def sums(self, migrants: Floats, weights: Floats) -> Floats:
        """With the sexes pooled, if the table has none."""
        sums = weights @ migrants
        return sums if len(sums) == len(self.counts.values) else np.asarray(sums.sum(axis=0, keepdims=True))

    def moved_apart(self, factors: Floats) -> "_Exchange":
        """Multiply the arrivals by `factors`, and divide the departures by them.

        In a closed system, both are then scaled to their geometric mean at each age, so that as many come as leave.
        """
        arrivals = self.arrivals * factors
        departures = self.departures / factors
        if self.closed:
            balance = np.sqrt(
                safe_divide(departures.sum(axis=2, keepdims=True), arrivals.sum(axis=2, keepdims=True), 1.0)
            )
            arrivals = arrivals * balance
            departures = safe_divide(departures, balance)
        return replace(self, arrivals=arrivals, departures=departures)

    def with_sums_of(self, other: "_Exchange") -> "_Exchange":
        """Scale the migrants of each band back to the count that they have in `other`."""

        def restored(migrants: Floats, wanted: Floats) -> Floats:
            changes = safe_divide(self.sums(wanted, self.held), self.sums(migrants, self.held), 1.0) - 1
            return np.asarray(migrants * np.maximum(1 + self.held.T @ changes, 0))

        arrivals = restored(self.arrivals, other.arrivals)
        return replace(self, arrivals=arrivals, departures=restored(self.departures, other.departures))


def exit_hazards(mortality: Mortality, international: International, width: int) -> Floats:
    """(sex, half, zone): of dying or emigrating."""
    return mortality.hazards(width) + international.emigration * (width / 2)


def fitted_to_kinks(
    abroad: Migrants | None,
    international: International,
    internal: Internal | None,
    mortality: Mortality,
    residents: Residents,
    assumptions: Assumptions,
) -> tuple[International, Internal | None]:
    """Both kinds of migration, with the ages and sexes that their tables leave open fitted to the population."""
    base = residents.base
    people = in_halves(with_trace(residents.in_base_year))
    smooth = []
    if abroad:
        emigrants = international.emigration * people
        smooth.append(_exchange(international.immigrants, emigrants, abroad.departures, base, closed=False))
    if internal:
        smooth.append(_internal_exchange(internal, people, base))
    if len(base.zones) < 2 or not any(each.free.any() for each in smooth):
        return international, internal

    years = years_of_evidence(base)
    net = sum(each.arrivals - each.departures for each in smooth) - mortality.by_half * people
    arrivals, departures = _free_migrants(smooth)
    missed = missed_net(residents, years, cohort_sums(net), arrivals + departures)
    if not missed.any():
        return international, internal
    wanted = arrivals - departures + missed
    fitted = _with_net(smooth, wanted, base)

    if abroad and fitted[0].free.any():
        international = International(safe_divide(fitted[0].departures, people), fitted[0].arrivals)
    if internal and fitted[-1].free.any():
        moves = _as_moves(fitted[-1], internal.moves, people)
        if internal.census:
            exits = exit_hazards(mortality, international, base.age_width)
            moves = _held_to_census(internal.census, moves, fitted, wanted, exits, people, base)
        internal = replace(internal, moves=moves)
    for before, after in zip(smooth, fitted, strict=True):
        if before.free.any():
            assumptions.append(_describe(before, after, years, base))
    return international, internal


def _held_to_census(
    census: Census, moves: Moves, fitted: Sequence[_Exchange], wanted: Floats, exits: Floats, people: Floats, base: Base
) -> Moves:
    """Correct each band's net moves until a census of the model has the net gains that were counted.

    The internal table is the last of `fitted`. This is a secant iteration, cell by cell: the last correction shows what
    fraction of a yearly gain is still there at the census, and the next is divided by that fraction.
    """
    exchange = fitted[-1]
    if len(fitted) > 1:
        arrivals, departures = _free_migrants(fitted[:-1])
        wanted = wanted - arrivals + departures
    allowed_gap = _CENSUS_TOLERANCE * (exchange.arrivals + exchange.departures).sum(axis=(0, 1))
    last_missing = added = np.zeros(1)
    for _ in range(_CENSUS_ROUNDS):
        missing = census.missing_net(moves, exits, base.age_width)
        if (np.abs(missing).sum(axis=(0, 1)) <= allowed_gap).all():
            break
        # Where turnover is high, only a part of a year's gain is still there at the census. The last round shows it.
        lasting = safe_divide((last_missing - missing) * added, added**2, 1.0).clip(0.25, 1)
        added = missing / lasting
        last_missing = missing
        (exchange,) = _with_net([_with_more_net(exchange, added, base)], wanted, base)
        moves = _as_moves(exchange, moves, people)
    return moves


def _membership(counts: Counts, base: Base) -> tuple[Floats, Flags]:
    """(band, half), and which bands are wider than the population's groups."""
    scale = age_scale(base.ages, counts.lag)
    by_class = overlap(Bands.of(counts, scale.edges).edges, scale.edges)
    return by_class[:, scale.class_of_half], by_class.sum(axis=1) > 1 + 1e-9


def _exchange(arrivals: Floats, departures: Floats, counts: Counts, base: Base, closed: bool) -> _Exchange:
    """A band that is no wider than the population's groups is held in each of its halves, but for its sexes."""
    bands, wide = _membership(counts, base)
    in_narrow_band = bands[~wide].sum(axis=0)
    free = bands[wide].sum(axis=0) > 0
    if len(counts.values) < len(base.sexes):
        free |= in_narrow_band > 0
    held = np.vstack([bands[wide], np.diag(in_narrow_band)[in_narrow_band > 0]])
    return _Exchange(arrivals, departures, counts, closed, held, free)


def _internal_exchange(internal: Internal, people: Floats, base: Base) -> _Exchange:
    moves, table = internal.moves, internal.table
    exchange = _exchange(moves.arrivals(people), moves.leaving * people, table.leavers, base, closed=True)
    if table.kind.name == "transitions" and table.kind.interval > 1 and internal.census is None:
        return replace(exchange, free=np.zeros_like(exchange.free))  # Nothing could hold the result to the table.
    return exchange


def _as_moves(exchange: _Exchange, moves: Moves, people: Floats) -> Moves:
    return replace(moves, leaving=safe_divide(exchange.departures, people)).drawn_to(exchange.arrivals, people)


def _free_migrants(exchanges: Sequence[_Exchange]) -> tuple[Floats, Floats]:
    """(sex, cohort, zone): the arrivals and the departures whose ages are open to change."""
    arrivals = np.sum([each.arrivals * each.free[:, None] for each in exchanges], axis=0)
    departures = np.sum([each.departures * each.free[:, None] for each in exchanges], axis=0)
    return cohort_sums(arrivals), cohort_sums(departures)


def _with_net(exchanges: Sequence[_Exchange], wanted: Floats, base: Base) -> list[_Exchange]:
    """Give each cohort the net gain that is `wanted`, as nearly as the bands' counts allow.

    Where a band's counted net gain differs from the sum of its cohorts', they share the gap in proportion to their
    migrants.
    """
    cohort_of_half = age_scale(base.ages, base.age_width / 2).class_of_half
    fitted = list(exchanges)
    applied = np.ones_like(wanted)
    for _ in range(_ROUNDS):
        factors = _apart(*_free_migrants(fitted), wanted)
        factors = np.clip(applied * factors, 1 / _MOST_FACTOR, _MOST_FACTOR) / applied
        applied *= factors
        for index, original in enumerate(exchanges):
            if original.free.any():
                by_half = np.where(original.free[:, None], factors[:, cohort_of_half], 1.0)
                fitted[index] = fitted[index].moved_apart(by_half).with_sums_of(original)
    return fitted


def _with_more_net(exchange: _Exchange, more: Floats, base: Base) -> _Exchange:
    """`more` is (sex, band, zone), on the table's own sexes and bands."""
    bands, _ = _membership(exchange.counts, base)
    arrivals = exchange.sums(exchange.arrivals, bands)
    departures = exchange.sums(exchange.departures, bands)
    factors = _apart(arrivals, departures, arrivals - departures + more).clip(0.5, 2)
    return exchange.moved_apart(np.exp(bands.T @ np.log(factors)))


def _apart(arrivals: Floats, departures: Floats, net: Floats) -> Floats:
    """The factor x for which ``arrivals * x - departures / x == net``. It is 1 where either is 0."""
    factors = safe_divide(departures, departures_with_net(net, arrivals * departures), _MOST_FACTOR**2)
    return np.where((arrivals > 0) & (departures > 0), factors, 1.0)


def _describe(before: _Exchange, after: _Exchange, years: Sequence[int], base: Base) -> Assumption:
    changes = np.abs(after.arrivals - before.arrivals) + np.abs(after.departures - before.departures)
    shifted = changes.sum(axis=(0, 1)) / 2
    migrants = (before.arrivals + before.departures).sum(axis=(0, 1))
    most = base.zones[np.argsort(-shifted * safe_divide(shifted, migrants), kind="stable")[:3]]
    dates = str(base.year) if len(years) == 1 else f"{years[0]} to {base.year}"
    facts = {"share": float(safe_divide(shifted.sum(), migrants.sum())), "table": before.counts.table, "dates": dates}
    return Assumption("residual_migration", facts | {"zones": ", ".join(most)})
