"""A study's table of flows: what kind of count it is, and its rows between zones."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from migcore._arrays.axes import PAIR
from migcore.errors import InputError, option
from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._assumptions import Assumptions
from migcore.study._config import RateSettings
from migcore.study._tables._cells import RowPositions, read_only
from migcore.study._tables._counts import Counts
from migcore.study._tables._gaps import fill_suppressed, share_unstated
from migcore.study._tables._pooling import pooled_years
from migcore.study._tables._population import Base


class KindInDoubtError(InputError):
    """Flows look like transitions, and nobody has said whether they are, or over how long."""


@dataclass(frozen=True)
class FlowKind:
    """Whether flows count moves or people, and the years that they span."""

    name: Literal["moves", "transitions"]
    interval: int


@dataclass(frozen=True, repr=False, eq=False)
class ObservedFlows:
    """The flows between different zones.

    `people` has a count for each row of the table, whose places by (sex, age group, origin, destination) are `cells`.
    `leavers` and `arrivals` are their sums by origin and by destination, and `matrix` that over sexes and ages.
    `stayers` is the diagonal, shaped as `leavers` is, and is 0 where it is not listed. `subgroups` has each row's.
    """

    cells: RowPositions
    people: Floats
    leavers: Counts
    arrivals: Counts
    stayers: Floats
    matrix: Floats
    kind: FlowKind
    subgroups: Integers | None = None


def count_flows(table: Table, base: Base, settings: RateSettings, assumptions: Assumptions) -> ObservedFlows:
    table = fill_suppressed(table, assumptions)
    table = share_unstated(pooled_years(table, base.year, settings.average_years, assumptions), assumptions)
    kind = settle_kind(table, settings, assumptions)

    if kind.name == "transitions" and table.age_at == "event":
        raise InputError(
            f'{table.path} has age_at = "event", but transitions are by age at their end.', "Leave it out."
        )

    cells = base.cells(table, PAIR)
    within = cells.index[2] == cells.index[3]
    if table.rows.flow[within].any():
        assumptions.add("diagonal_left_out")
    people = np.zeros(len(within))
    people[~within] = (table.where(~within) if within.any() else table).numbers("flow")
    matrix = RowPositions(cells.index[2:], cells.shape[2:], None).sums(people)
    closed = ~matrix.any(axis=1)
    if closed.any():
        assumptions.add("closed_zones", zones=base.listing(closed))
    years = tuple(sorted(table.rows.year.unique().tolist()))
    lag = kind.interval / 2 if kind.name == "transitions" or table.age_at == "end" else 0.0
    leavers = Counts("flows", table.path, cells.by_place(0).sums(people), cells.ages, years, lag)
    arrivals = leavers.with_values(cells.by_place(1).sums(people))
    stayers = cells.by_place(0).sums(np.where(within, table.rows.flow.fillna(0.0), 0.0))
    subgroups = base.subgroups_of(table)
    if subgroups is not None:
        leavers, arrivals = (
            replace(counts, by_subgroup=cells.by_place(side).sums_by(subgroups, len(base.subgroups), people))
            for side, counts in enumerate((leavers, arrivals))
        )
    return ObservedFlows(cells, read_only(people), leavers, arrivals, stayers, matrix, kind, subgroups)


def settle_kind(table: Table, settings: RateSettings, assumptions: Assumptions) -> FlowKind:
    rows = table.rows
    moving = (rows.flow > 0).to_numpy()
    no_children = "age" in table and moving.any() and rows.age[moving].min() >= 5
    signs = []
    if (moving & (rows.origin.to_numpy() == rows.destination.to_numpy())).any():
        signs.append("stayers on the diagonal")
    if no_children:
        signs.append("nobody under five")
    if settings.kind is None and signs:
        raise KindInDoubtError(
            f"{table.path} has {' and '.join(signs)}, so it looks like transitions (people, from a census) and not a "
            "year's moves.",
            f"The wrong guess can be a fivefold error. Say which it is: {option('kind', 'transitions')} and "
            f"{option('interval')}, or {option('kind', 'moves')}.",
        )
    if settings.kind == "transitions" and settings.interval is None and no_children:
        raise KindInDoubtError(
            f"{table.path} has nobody under five.", f"Say how many years it spans, with {option('interval')}."
        )

    kind = FlowKind(settings.kind or "moves", settings.interval or 1)
    span = "one year" if kind.interval == 1 else f"{kind.interval} years"
    source = "" if settings.kind and settings.interval else ", by default"
    assumptions.add("kind_of_flows", kind=kind.name, span=span, source=source)
    return kind
