"""Flows to and from places in the country that are not zones of the study."""

from pathlib import Path

import numpy as np

from migcore._arrays.checks import some
from migcore.io._formats._kinds import SUFFIXES
from migcore.io._tables import Table
from migcore.study._assumptions import Assumptions
from migcore.study._tables._counts import Migrants, count
from migcore.study._tables._gaps import fill_suppressed
from migcore.study._tables._pooling import pooled_years
from migcore.study._tables._population import Base


def outside_file(folder: Path) -> Path | None:
    """`flows_outside`, or a name such as `flows_rest_of_uk`."""
    names = ("flows_outside", "flows_rest")
    found = [path for path in sorted(folder.iterdir()) if path.name.lower().startswith(names)]
    return next((path for path in found if path.name.lower().endswith(SUFFIXES)), None)


def count_outside(table: Table, base: Base, average_years: int, assumptions: Assumptions) -> Migrants | None:
    """Each zone's moves in a year. Those between two outside places are of no account."""
    table = pooled_years(fill_suppressed(table, assumptions), base.year, average_years, assumptions)
    leaves, enters = (table.rows[side].isin(base.zones).to_numpy() for side in ("origin", "destination"))
    rule = "It is a zone, and so is the origin. Such a row belongs in flows."
    table.refuse(leaves & enters & (table.rows.origin != table.rows.destination), "destination", rule)
    table = table.where(leaves != enters)
    leaves = leaves[leaves != enters]
    if table.rows.empty:
        return None
    rows = table.rows
    places = np.where(leaves, rows.destination, rows.origin)
    assumptions.add("outside_stream", places=some(dict.fromkeys(places), 4), file=table.path.name)
    zone = np.where(leaves, rows.origin, rows.destination)
    table = table.with_rows(rows.assign(zone=zone, out=rows.flow * leaves, into=rows.flow * ~leaves))
    return Migrants(count("the outside stream", table, "into", base), count("the outside stream", table, "out", base))
