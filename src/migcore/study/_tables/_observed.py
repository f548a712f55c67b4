"""A study's table of flows: what kind of count it is, and its rows between zones."""

from dataclasses import dataclass

import numpy as np

from migcore._axes import PAIR
from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._tables._folder import Folder
from migcore.study._tables._gaps import fill_suppressed, share_unstated
from migcore.study._tables._study import Study


@dataclass(frozen=True)
class Observed:
    """`people` has a count for each row of `table`, 0 within a zone. `flows` is their matrix over all ages."""

    table: Table
    people: Floats
    flows: Floats
    kind: str
    interval: int


def observed_flows(study: Study, kind: str | None, interval: int | None) -> Observed:
    study.tables["flows"] = fill_suppressed(study, study.tables["flows"])
    table = share_unstated(study, study.recent("flows"))
    kind, interval = settle_kind(study, table, kind, interval)
    within = (table.rows.origin == table.rows.destination).to_numpy()
    if table.rows.flow[within].any():
        study.assume("Flows within a zone are left out.")
    people = np.zeros(len(within))
    people[~within] = table.where(~within).numbers("flow")
    flows = study.count(table.with_rows(table.rows[list(PAIR)]), people, PAIR).values[0, 0]
    if (closed := ~flows.any(axis=1)).any():
        study.assume(f"Zones with no listed flows out keep their people: {study.listing(closed)}.")
    return Observed(table, people, flows, kind, interval)


def settle_kind(study: Folder, table: Table, kind: str | None, interval: int | None) -> tuple[str, int]:
    moving = table.rows[table.rows.flow > 0]
    stayers = (moving.origin == moving.destination).any()
    no_children = "age" in table and len(moving) > 0 and moving.age.min() >= 5
    if kind is None and (stayers or no_children):
        signs = [
            sign for sign, seen in (("stayers on the diagonal", stayers), ("nobody under five", no_children)) if seen
        ]
        raise InputError(
            f"{table.path} has {' and '.join(signs)}, so it looks like transitions (people, from a census) and not "
            "a year's moves. The wrong guess can be a fivefold error. Say which it is: "
            "--kind transitions --interval YEARS, or --kind moves."
        )
    if kind == "transitions" and interval is None and no_children:
        raise InputError(f"{table.path} has nobody under five. Say how many years it spans, with --interval.")
    span = "one year" if interval in (None, 1) else f"{interval} years"
    study.assume(f"Flows are {kind or 'moves'} over {span}{'' if kind and interval else ', by default'}.")
    return kind or "moves", interval or 1
