"""A study's table of flows: what kind of count it is, and its rows between zones."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from migcore._axes import PAIR
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._config import RateSettings
from migcore.study._tables._cells import Cells, read_only
from migcore.study._tables._counts import Counts, count, pooled_years
from migcore.study._tables._gaps import fill_suppressed, share_unstated
from migcore.study._tables._population import Base


@dataclass(frozen=True)
class FlowKind:
    """Whether flows count moves or people, and the years that they span."""

    name: Literal["moves", "transitions"]
    interval: int


@dataclass(frozen=True, repr=False, eq=False)
class ObservedFlows:
    """The flows between different zones.

    `people` has a count for each row of the table, whose places by (sex, age group, origin, destination) are `cells`.
    `leavers` is their sum over destinations, and `matrix` that over sexes and ages.
    """

    cells: Cells
    people: Floats
    leavers: Counts
    matrix: Floats
    kind: FlowKind


def count_flows(table: Table, base: Base, settings: RateSettings, assumptions: list[str]) -> ObservedFlows:
    table = fill_suppressed(table, assumptions)
    table = share_unstated(pooled_years(table, base.year, settings.average_years), assumptions)
    kind = settle_kind(table, settings, assumptions)

    within = (table.rows.origin == table.rows.destination).to_numpy()
    if table.rows.flow[within].any():
        assumptions.append("Flows within a zone are left out.")
    people = np.zeros(len(within))
    people[~within] = table.where(~within).numbers("flow")
    matrix = base.cells(table.with_rows(table.rows[list(PAIR)]), PAIR).sums(people)[0, 0]
    closed = ~matrix.any(axis=1)
    if closed.any():
        assumptions.append(f"Zones with no listed flows out keep their people: {base.listing(closed)}.")
    leavers = count("flows", table.with_rows(table.rows.assign(flow=people)), "flow", base, "origin")
    return ObservedFlows(base.cells(table, PAIR), read_only(people), leavers, matrix, kind)


def settle_kind(table: Table, settings: RateSettings, assumptions: list[str]) -> FlowKind:
    moving = table.rows[table.rows.flow > 0]
    no_children = "age" in table and len(moving) > 0 and moving.age.min() >= 5
    signs = []
    if (moving.origin == moving.destination).any():
        signs.append("stayers on the diagonal")
    if no_children:
        signs.append("nobody under five")
    if settings.kind is None and signs:
        raise InputError(
            f"{table.path} has {' and '.join(signs)}, so it looks like transitions (people, from a census) and not "
            "a year's moves. The wrong guess can be a fivefold error. Say which it is: "
            "--kind transitions --interval YEARS, or --kind moves."
        )
    if settings.kind == "transitions" and settings.interval is None and no_children:
        raise InputError(f"{table.path} has nobody under five. Say how many years it spans, with --interval.")

    kind = FlowKind(settings.kind or "moves", settings.interval or 1)
    span = "one year" if kind.interval == 1 else f"{kind.interval} years"
    source = "" if settings.kind and settings.interval else ", by default"
    assumptions.append(f"Flows are {kind.name} over {span}{source}.")
    return kind
