"""Finding the table in a file that has rows of cells."""

import io
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._formats import _libraries, _text
from migcore.io._formats._grids import Grid
from migcore.io._formats._json_stat import json_stat_grid
from migcore.io._formats._kinds import format_of
from migcore.io._formats._pc_axis import pc_axis_grid
from migcore.io._formats._sdmx import by_codes, unpacked
from migcore.io._formats._workbooks import Workbook
from migcore.io._layouts import _irs
from migcore.io._layouts._crosstabs import find_crosstab
from migcore.io._layouts._layout import Layout
from migcore.io._layouts._lists import find_list, not_found
from migcore.io._layouts._squares import find_square
from migcore.io._request import Request


def find_table(request: Request) -> tuple[Grid, Layout]:
    kind = format_of(request)
    if kind == "workbook":
        return _find_in_workbook(request)
    return _find_layout(_GRIDS[kind](request), request)


def _text_grid(request: Request) -> Grid:
    encoding = _text.encoding_of(request)
    lines = (line for block in _text.text_blocks(request.path, encoding) for line in io.StringIO(block))
    if "flow" in request.schema.required and _irs.FIXED_WIDTH.fullmatch(first := next(lines, "")):
        return _irs.from_fixed_width([first, *lines], request)
    return _text.text_grid(request, encoding)


_GRIDS: dict[str, Callable[[Request], Grid]] = {
    "text": _text_grid,
    "Parquet": _libraries.parquet_grid,
    "Stata": _libraries.stata_grid,
    "PC-Axis": pc_axis_grid,
    "JSON-stat": json_stat_grid,
}


class _Found(NamedTuple):
    """A table in a sheet, with the `trial` request that has what finding it noted."""

    grid: Grid
    layout: Layout
    trial: Request


def _find_in_workbook(request: Request) -> tuple[Grid, Layout]:
    """With no sheet named, it is the only visible one that holds such a table."""
    book = Workbook(request)
    names = book.choose(request)
    found: dict[str, _Found] = {}
    faults: dict[str, InputError] = {}
    lengths = {}
    for name in names:
        trial = replace(request, name=f"{request.path}, sheet {name!r}", notes=[], doubts=[], sheet=name)
        grid = book.grid(name, trial)
        lengths[name] = len(grid.head)
        try:
            found[name] = _Found(*_find_layout(grid, trial), trial)
        except InputError as fault:
            faults[name] = fault

    in_doubt = [name for name, fault in faults.items() if isinstance(fault, _irs.DirectionError)]
    tables = [name for name in names if name in found or name in in_doubt]
    if len(tables) > 1:
        raise InputError(
            f"{request.path} has tables in the sheets {some(map(repr, tables), 12)}.",
            request.choice_of_sheet(tables),
        )
    if not found:
        likeliest = in_doubt[0] if in_doubt else max(names, key=lambda name: lengths[name])
        raise faults[likeliest]

    grid, layout, trial = found[tables[0]]
    if len(names) > 1 or request.options.sheet:
        request.name = trial.name
    if len(names) > 1:
        request.notes.append(f"Of its sheets, only {tables[0]!r} holds such a table.")
    request.notes += trial.notes
    request.doubts += trial.doubts
    request.is_directed = trial.is_directed
    return grid, layout


def _find_layout(grid: Grid, request: Request) -> tuple[Grid, Layout]:
    grid = by_codes(unpacked(grid), request)
    if "flow" in request.schema.required:
        grid = _irs.from_grid(grid, request) or grid
    layout = find_crosstab(grid, request, fewest_rows=2) or find_list(grid, request)
    if layout is None and "origin" in request.schema.required:
        layout = find_square(grid, request)
    layout = layout or find_crosstab(grid, request, fewest_rows=1) or find_list(grid, request, is_one_place=True)
    if layout is None:
        raise not_found(grid, request)
    return grid, layout
