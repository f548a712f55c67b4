"""Filling the gaps that agencies leave in flows: suppressed cells, and origins that were not stated."""

import re

import pandas as pd

from migcore.io._tables import Table
from migcore.study._assumptions import Assumptions
from migcore.zones._reallocation import unstated_per_stated

_UNSTATED = re.compile(r"(?i)\b(unknown|unstated|not (stated|specified|known))\b")


def is_unstated(code: str) -> bool:
    return bool(_UNSTATED.search(code))


def fill_suppressed(table: Table, assumptions: Assumptions) -> Table:
    """A blank that is marked as suppressed is a count below the smallest published one, and takes half of that."""
    if "suppressed" not in table:
        return table
    rows = table.rows
    hidden = rows.flow.isna() & (rows.suppressed > 0)
    published = rows.flow[rows.flow > 0]
    if not hidden.any() or published.empty:
        return table
    assumptions.add("suppressed", flow=published.min() / 2)
    return table.with_rows(rows.assign(flow=rows.flow.mask(hidden, published.min() / 2)))


def share_unstated(table: Table, assumptions: Assumptions) -> Table:
    """Those whose origin is unknown came from where the others in their destination, year, sex and age did."""
    rows = table.rows
    codes = [code for code in rows.origin.unique() if is_unstated(code)]
    if codes:  # A square table has the same code as a destination, with nobody in it.
        table = table.where(~(rows.destination.isin(codes) & (rows.flow == 0)))
        rows = table.rows
    unstated = rows.origin.isin(set(codes) - set(rows.destination.unique()))
    if not unstated.any():
        return table
    table.where(unstated).numbers("flow")
    keys = [rows[key] for key in ("destination", "year", "subgroup", "sex", "age") if key in table]
    parts = pd.DataFrame({"lost": rows.flow.where(unstated, 0), "known": rows.flow.mask(unstated, 0)})
    sums = parts.groupby(keys).transform("sum")
    flows = rows.flow * (1 + unstated_per_stated(sums.lost.to_numpy(), sums.known.to_numpy()))
    left_out = parts.lost[sums.known == 0].sum()
    exception = f", but for {left_out:,.0f} that have none" if left_out else ""
    assumptions.add("unknown_origin", share=parts.lost.sum() / rows.flow.sum(), exception=exception)
    return table.with_rows(rows.assign(flow=flows)[~unstated])
