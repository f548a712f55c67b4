"""Counts that join two subgroups: people who changed from one to another, and births by the child's."""

from dataclasses import dataclass

import numpy as np

from migcore.errors import InputError
from migcore.io._tables import Table
from migcore.kernels.options import Floats
from migcore.study._assumptions import Assumptions
from migcore.study._tables._cells import subgroup_positions
from migcore.study._tables._counts import Counts
from migcore.study._tables._pooling import pooled_years
from migcore.study._tables._population import Base


@dataclass(frozen=True, repr=False, eq=False)
class TransitionCounts:
    """A year's changes of subgroup: `all_pairs` together, and `by_pair` (from, to, sex, band, zone or 1)."""

    all_pairs: Counts
    by_pair: Floats


def count_transitions(table: Table, base: Base, average_years: int, assumptions: Assumptions) -> TransitionCounts:
    """Those who kept their subgroup may be listed too, and are left out."""
    table = pooled_years(table, base.year, average_years, assumptions)
    cells = base.cells(table, ["zone"] if "zone" in table else [])
    subgroups = len(base.subgroups)
    old, new = (subgroup_positions(table, base.subgroups, column) for column in ("subgroup", "new_subgroup"))
    by_pair = cells.sums_by(old * subgroups + new, subgroups**2, table.numbers("transitions") * (old != new))
    by_pair = by_pair.reshape(subgroups, subgroups, *cells.shape[:2], -1)
    years = tuple(np.unique(table.rows.year).tolist())
    lag = 0.5 if table.age_at == "end" else 0.0
    return TransitionCounts(
        Counts("transitions", table.path, by_pair.sum(axis=(0, 1)), cells.ages, years, lag), by_pair
    )


def count_children(births: Table, base: Base, average_years: int) -> Floats:
    """(mother's subgroup, child's), in the whole area."""
    if "subgroup" not in births:
        raise InputError(
            f"{births.path} has the child's subgroup, and not the mother's.",
            "Add the column subgroup. If each child is in its mother's, give the column that name.",
        )
    table = pooled_years(births, base.year, average_years, Assumptions())
    mothers, children = (subgroup_positions(table, base.subgroups, column) for column in ("subgroup", "child_subgroup"))
    counts = np.zeros((len(base.subgroups),) * 2)
    np.add.at(counts, (mothers, children), table.numbers("births"))
    return counts
