"""Each zone's group, such as its region, from a table or a mapping."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._cells import Labels
from migcore.io._request import Options, Schema
from migcore.io._tables import read_table
from migcore.kernels.options import Flags


def read_zone_groups(
    groups: str | os.PathLike[str] | Mapping[str, str], column: str, options: Options | None = None
) -> Mapping[str, str]:
    """If the table has years, each zone's latest group is taken."""
    if not isinstance(groups, str | os.PathLike):
        return groups
    column = column.strip().lower()
    rows = read_table(Path(groups), Schema(("zone", column), ("year",), (column,)), options)[0].rows
    rows = rows.sort_values("year") if "year" in rows else rows
    return dict(zip(rows.zone, rows[column], strict=True))


def members_of(groups: Mapping[str, str], zones: Iterable[object], column: str) -> tuple[Labels, Flags]:
    """The groups in order, and (zone, group): whether each zone is in each."""
    codes = [str(zone) for zone in zones]
    if missing := [code for code in codes if not groups.get(code)]:
        raise InputError(f"groups has no {column} for {some(missing)}.")
    own = np.array([groups[code] for code in codes], object)
    labels = np.unique(own)
    return labels, own[:, None] == labels
