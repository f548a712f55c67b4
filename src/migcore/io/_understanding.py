"""How a file was understood, as `migcore check FILE` shows it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from migcore._arrays.checks import check_choice, some
from migcore.errors import InputError
from migcore.io._faults import NoTableError
from migcore.io._finding import find_table
from migcore.io._formats._kinds import format_of
from migcore.io._pipeline import read_cells, read_stack
from migcore.io._request import KEYS, SCHEMAS, Options, Request


@dataclass(frozen=True)
class Understanding:
    """`roles` has the header and the columns for each role, `labels` a summary of each key's, and `totals` the sums.

    The `account` has what became of the numbers that are not in those.
    """

    name: str
    table: str
    roles: Mapping[str, str]
    labels: Mapping[str, str]
    totals: Mapping[str, float]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]
    account: tuple[str, ...]


def table_named(*paths: str | Path) -> str | None:
    """The kind of table that the first of these files is called after, if any is."""
    names = (Path(path).name.lower().partition(".")[0] for path in paths)
    return next((name for name in names if name in SCHEMAS), None)


def understand(path: Path, table: str | None, options: Options) -> Understanding:
    table = table or table_named(path) or _table_that_fits(path, options)
    check_choice("table", table, tuple(SCHEMAS))
    request = Request(path, SCHEMAS[table], options)
    if format_of(request) == "array":
        with read_stack(request) as stack:
            labels = dict(stack.labels)
            totals = {stack.name: sum(float(np.nansum(part)) for _, part in stack.parts())}
    else:
        cells = read_cells(request)
        labels = {key: cells.labels[key] for key in KEYS if key in cells.codes}
        totals = {name: float(np.nansum(cells.values[name])) for name in request.schema.values}
        if len(labels.get("year", ())) > 1:
            latest = cells.codes["year"] == len(labels["year"]) - 1
            totals |= {
                f"{name} in {labels['year'][-1]}": float(np.nansum(cells.values[name][latest])) for name in totals
            }
    summaries = {key: f"{len(each):,}: {some(each, 5)}" for key, each in labels.items()}
    return Understanding(
        request.name,
        table,
        request.roles,
        summaries,
        totals,
        tuple(request.notes),
        tuple(request.doubts),
        tuple(request.account),
    )


def _table_that_fits(path: Path, options: Options) -> str:
    """The first whose layout is found. If none is, the error is that for the most likely."""
    named = set(options.columns)
    tables = [name for name in SCHEMAS if named <= set(SCHEMAS[name].columns)] or ["flows"]
    tables.sort(key=lambda name: (name != "flows", name == "zones"))
    in_doubt = []
    for name in tables:
        request = Request(path, SCHEMAS[name], options)
        try:
            if format_of(request) == "array":
                with read_stack(request):
                    return name
            find_table(request)
        except InputError as fault:
            if not isinstance(fault, NoTableError):
                in_doubt.append(name)
        else:
            return in_doubt[0] if name == "zones" and in_doubt else name
    return (in_doubt or tables)[0]
