"""The one reader: open a file, find its layout, read its body, and check its cells."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from migcore._checks import some
from migcore._hdf5 import open_file
from migcore.errors import InputError
from migcore.io._formats import _text
from migcore.io._formats._arrays import open_stack
from migcore.io._formats._grids import Grid
from migcore.io._formats._workbooks import Workbook
from migcore.io._layouts import _irs
from migcore.io._layouts._body import read_body, set_aside_furniture
from migcore.io._layouts._cells import Cells, make_cells
from migcore.io._layouts._lists import Layout, find_list, not_found
from migcore.io._layouts._squares import find_square
from migcore.io._request import KEYS, Request
from migcore.io._stacks import Stack

SUFFIXES = (".csv", ".csv.gz", ".tsv", ".tsv.gz", ".txt", ".dat", ".xlsx", ".xls", ".h5", ".hdf5", ".omx")
_ONS_DETAILED = {"outla", "inla", "age", "sex", "moves"}


def read_cells(request: Request) -> Cells:
    if _format(request) != "hdf5":
        return _read_table(request)
    with read_stack(request) as stack:
        if strange := [key for key in stack.labels if key not in KEYS]:
            raise InputError(
                f"{request.name} has the axis {strange[0]}: {some(stack.labels[strange[0]])}.",
                "Choose one matrix, with the option sheet.",
            )
        parts = list(stack.cells())
    codes = {key: np.concatenate([part.codes[key] for part in parts]) for key in stack.labels}
    if list(stack.labels.get("sex", ())) == ["all"]:
        del codes["sex"]
    values = np.concatenate([part.values[stack.name] for part in parts])
    return Cells(np.zeros(len(values), int), codes, dict(stack.labels), {stack.name: values})


@contextmanager
def read_stack(request: Request) -> Iterator[Stack]:
    if _format(request) != "hdf5":
        yield Stack.from_cells(_read_table(request), request.schema.values[0])
        return
    with open_file(request.path) as file:
        stack = open_stack(file, request)
        if "age_at" in file.attrs:
            request.found_age_at([str(file.attrs["age_at"])], "as the file says")
        if request.options.year is not None and "year" not in stack.labels and len(stack.shape) > 1:
            part = stack.part
            stack = replace(
                stack,
                labels={"year": np.array([request.options.year]), **stack.labels},
                part=lambda index: part(index[1:]),
            )
        yield stack


def _format(request: Request) -> str:
    """By its first bytes, since names mislead."""
    try:
        with request.path.open("rb") as file:
            start = file.read(8)
    except OSError as cause:
        raise InputError(f"{request.path} cannot be read: {cause.strerror}.") from None
    if start.startswith(b"\x89HDF") or request.path.suffix.lower() in (".h5", ".hdf5", ".omx"):
        return "hdf5"
    return "workbook" if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else "text"


def _read_table(request: Request) -> Cells:
    grid, layout = _find_in_workbook(request) if _format(request) == "workbook" else _find_in_text(request)
    request.notes += layout.notes
    body = read_body(grid, layout, request)
    set_aside_furniture(body, layout, request)
    cells = make_cells(body, layout, request, grid.first_line + layout.header)
    if "age_at" in cells.codes:
        del cells.codes["age_at"]
        request.found_age_at(
            sorted({text.casefold() for text in cells.labels.pop("age_at")}), "as its column age_at says"
        )
    elif "age" in cells.codes and {heading.casefold() for heading in layout.headings} >= _ONS_DETAILED:
        request.found_age_at(["end"], "as they are in the ONS detailed estimates")
    if (year := request.options.year) is not None:
        if "year" in cells.codes and cells.labels["year"].tolist() != [year]:
            raise InputError(
                f"{request.name} has years of its own, {some(cells.labels['year'])}.",
                "The option year is for a table with none.",
            )
        cells.codes["year"], cells.labels["year"] = np.zeros(len(cells.lines), np.int16), np.array([year])
    return cells


def _find_in_text(request: Request) -> tuple[Grid, Layout]:
    if request.options.sheet is not None:
        raise InputError(f"{request.name} is text, and has no sheets.", "Leave out the option sheet.")
    encoding = request.options.encoding or _text.find_encoding(request.path, request.doubts)
    grid = _text.text_grid(request, encoding)
    lines = (line for block in _text.text_blocks(request.path, encoding) for line in io.StringIO(block))
    if "flow" in request.schema.required and _irs.FIXED_WIDTH.fullmatch(first := next(lines, "")):
        grid = _irs.from_fixed_width([first, *lines], request)
    grid, layout = _find_layout(grid, request)
    if layout is None:
        raise not_found(grid, request)
    return grid, layout


def _find_in_workbook(request: Request) -> tuple[Grid, Layout]:
    """With no sheet named, it is the only one that holds such a table."""
    book, found, first_miss = Workbook(request.path), {}, None
    names = book.choose(request.options.sheet)
    for name in names:
        trial = replace(request, name=f"{request.path}, sheet {name!r}", notes=[], doubts=[])
        grid, layout = _find_layout(book.grid(name, trial), trial)
        if layout:
            found[name] = grid, layout, trial
        elif first_miss is None or len(grid.head) > first_miss[0]:
            first_miss = len(grid.head), not_found(grid, trial)
    if not found:
        raise first_miss[1] if first_miss else InputError(f"{request.path} has no sheets.")
    if len(found) > 1:
        raise InputError(
            f"{request.path} has tables in the sheets {some(map(repr, found), 12)}.",
            "Choose one, with the option sheet.",
        )
    ((grid, layout, trial),) = found.values()
    request.name, request.notes = trial.name if len(names) > 1 or request.options.sheet else request.name, trial.notes
    return grid, layout


def _find_layout(grid: Grid, request: Request) -> tuple[Grid, Layout | None]:
    pairs = "origin" in request.schema.required
    grid = ("flow" in request.schema.required and _irs.from_grid(grid, request)) or grid
    return grid, find_list(grid, request) or (find_square(grid, request) if pairs else None)
