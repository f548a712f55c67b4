"""The one reader: open a file, find its layout, read its body, and check its cells."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import numpy as np

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore.errors import InputError
from migcore.io._account import account_for_columns
from migcore.io._cells import Cells
from migcore.io._faults import RepeatsError
from migcore.io._finding import find_table
from migcore.io._formats._arrays import open_stack
from migcore.io._formats._grids import Grid
from migcore.io._formats._kinds import format_of
from migcore.io._layouts import _selection
from migcore.io._layouts._body import read_body, read_unused, set_aside_furniture
from migcore.io._layouts._layout import Layout
from migcore.io._layouts._melting import make_cells
from migcore.io._layouts._periods import add_up_periods
from migcore.io._layouts._repeats import settle_repeats
from migcore.io._request import KEYS, Request
from migcore.io._stacks import Stack
from migcore.io._totals._zones import keep_one_level
from migcore.io._trials import trying_advice

_ONE_PLACE = "area"
_ONS_DETAILED = {"outla", "inla", "age", "sex", "moves"}


def read_cells(request: Request) -> Cells:
    with trying_advice(request, read_cells):
        return _read_cells(request)


def _read_cells(request: Request) -> Cells:
    if format_of(request) != "array":
        return _read_table(request)
    with _open_array(request) as stack:
        if strange := [key for key in stack.labels if key not in KEYS]:
            labels = stack.labels[strange[0]].tolist()
            advice = "Choose one, with the option where."
            if strange[0] == "matrix":
                advice = request.choice_of_sheet(labels)
            elif total := next(filter(vocabulary.is_total, labels), None):
                advice = request.advice("Choose one, with the option where. For its total", where={strange[0]: total})
            raise InputError(f"{request.name} has the axis {strange[0]}: {some(labels)}.", advice)
        parts = list(stack.cells())
    codes = {key: np.concatenate([part.codes[key] for part in parts]) for key in stack.labels}
    if list(stack.labels.get("sex", ())) == ["all"]:
        del codes["sex"]
    values = np.concatenate([part.values[stack.name] for part in parts])
    cells = Cells(np.zeros(len(values), int), codes, dict(stack.labels), {stack.name: values})
    keep_one_level(cells, request)
    return cells


@contextmanager
def read_stack(request: Request) -> Iterator[Stack]:
    if format_of(request) != "array":
        cells = read_cells(request)
        yield Stack.from_cells(cells, request.schema.values[0], request.hides_rows)
        return
    with ExitStack() as files:
        with trying_advice(request, _try_array):
            stack = files.enter_context(_open_array(request))
        yield stack


def _try_array(request: Request) -> None:
    with _open_array(request):
        pass


@contextmanager
def _open_array(request: Request) -> Iterator[Stack]:
    with open_stack(request) as stack:
        year = request.options.year
        if year is not None and "year" in stack.labels:
            _refuse_another_year(stack.labels["year"], request)
        elif year is not None:
            stack = stack.in_year(year)
        request.check_obeyed()
        yield stack


def _read_table(request: Request) -> Cells:
    grid, layout = find_table(request)
    request.keys_across = set(layout.keys_across)
    layout = _selection.chosen_columns(layout, request)
    account_for_columns(grid, layout, request)
    request.notes += layout.notes
    request.roles = _roles(grid, layout)
    body = read_body(grid, layout, request, _selection.further_columns(layout, request))
    again = set_aside_furniture(body, grid, layout, request)
    _selection.choose_rows(body, layout, request)
    _selection.join_codes(body, layout)
    _selection.apply_units(body, grid, layout, request)
    body.codes = {name: codes for name, codes in body.codes.items() if not name.startswith("#")}
    cells = make_cells(body, layout, request, grid.first_line + layout.header)
    try:
        settle_repeats(cells, layout, request, partial(read_unused, grid, layout, request), may_add=again is None)
    except RepeatsError as fault:
        raise (again or fault) from None
    add_up_periods(cells, request)
    if "zone" in request.schema.required and "zone" not in cells.codes:
        request.notes.append(f"It has no zones, so it is taken to be of one place, which is called {_ONE_PLACE!r}.")
        cells.codes["zone"] = np.zeros(len(cells.lines), np.int16)
        cells.labels["zone"] = np.array([_ONE_PLACE], object)
    return _with_what_is_said(cells, layout, request)


def _with_what_is_said(cells: Cells, layout: Layout, request: Request) -> Cells:
    """When ages are taken, and the year of a table that has none."""
    if "age_at" in cells.codes:
        del cells.codes["age_at"]
        stated = sorted({text.casefold() for text in cells.labels.pop("age_at")})
        request.found_age_at(stated, "as its column age_at says")
    elif "age" in cells.codes and {heading.casefold() for heading in layout.headings} >= _ONS_DETAILED:
        request.found_age_at(["end"], "as they are in the ONS detailed estimates")
    if (year := request.options.year) is not None:
        if "year" in cells.codes:
            _refuse_another_year(cells.labels["year"], request)
        cells.codes["year"] = np.zeros(len(cells.lines), np.int16)
        cells.labels["year"] = np.array([year])
    request.check_obeyed()
    return cells


def _refuse_another_year(years: np.ndarray, request: Request) -> None:
    year = request.options.year
    if years.tolist() != [year]:
        raise InputError(
            f"{request.name} has years of its own, {some(years)}.",
            "The option year is for a table with none. Leave it out, and choose a year with the option where.",
        )


def _roles(grid: Grid, layout: Layout) -> dict[str, str]:
    """What `migcore check` shows."""
    first = grid.first_line + layout.header
    last = grid.first_line + layout.body - 1
    roles = {"Header": f"line {first}" if first == last else f"lines {first} to {last}"}
    for key, position in layout.labels.items():
        positions = [part.position for part in layout.joined.get(key, ())] or [position]
        role = "zones down the side" if layout.votes is not None and key == "origin" else key
        roles[role] = " + ".join(
            repr(layout.headings[k]) if layout.headings[k] else f"column {k + 1}" for k in positions
        )
    across = ["zones along the top" if key == "destination" else key for key in layout.keys_across]
    for name in dict.fromkeys(value.name for value in layout.values):
        headings = [repr(layout.headings[value.position]) for value in layout.values if value.name == name]
        roles[f"{name}, by {' and '.join(across)}" if across else name] = some(headings, 3)
    if layout.unused:
        roles["Not used"] = some((repr(layout.headings[k]) for k in layout.unused), 6)
    return roles
