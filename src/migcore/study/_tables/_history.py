"""Each zone's yearly totals of births, deaths and migrants, up to the base year."""

from dataclasses import dataclass

import numpy as np

from migcore.io._tables import Table
from migcore.kernels.options import Floats, Integers
from migcore.study._tables._population import Base
from migcore.study._tables._study import OpenStudy

_YEARS = 30


@dataclass(frozen=True, repr=False, eq=False)
class YearlyTotals:
    """`events` is (year, zone)."""

    years: Integers
    events: Floats


def yearly_totals(opened: OpenStudy) -> dict[str, YearlyTotals]:
    """Of those of births, deaths, immigrants, emigrants, moves_out and moves_in that the study has."""
    tables, base = opened.folder.tables, opened.base
    totals = {name: _totals(tables[name], name, "zone", base) for name in ("births", "deaths") if name in tables}
    if "international" in tables:
        for column in ("immigrants", "emigrants"):
            totals[column] = _totals(tables["international"], column, "zone", base)
    if "flows" in tables:
        rows = tables["flows"].rows
        moves = tables["flows"].where((rows.origin != rows.destination) & rows.origin.isin(base.zones))
        totals["moves_out"] = _totals(moves, "flow", "origin", base)
        totals["moves_in"] = _totals(moves, "flow", "destination", base)
    return totals


def _totals(table: Table, column: str, place: str, base: Base) -> YearlyTotals:
    rows = table.rows[table.rows.year.between(base.year - _YEARS, base.year)]
    if rows.empty:
        return YearlyTotals(np.array([base.year]), np.zeros((1, len(base.zones))))
    years, year = np.unique(rows.year, return_inverse=True)
    zone = base.zones.get_indexer(rows[place])
    sums = np.zeros((len(years), len(base.zones) + 1))
    np.add.at(sums, (year, zone), rows[column].fillna(0.0).to_numpy())  # Unknown zones fall in the spare column.
    return YearlyTotals(years, sums[:, :-1])
