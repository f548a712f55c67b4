"""Reading the rows below a header, and setting aside those that are not data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from migcore._checks import some
from migcore.errors import InputError
from migcore.io import _limits, _words
from migcore.io._formats._grids import Grid
from migcore.io._layouts._lists import Layout
from migcore.io._layouts._numbers import BAD, BLANK, DASH, NUMBER, Numbers
from migcore.io._request import PLACES, Request

_KEPT_AT_EACH_END = 100  # Irregular rows in a block whose text is kept, for messages and for finding a footer.


@dataclass
class Body:
    """Rows as they stand. A column of labels is `codes` into its `texts`. `values` and `states` are (row, column)."""

    lines: Any
    codes: dict[str, Any]
    texts: dict[str, list[str]]
    values: Any
    states: Any
    overfull: Any
    odd: dict[int, list[str]]
    footer: list[str]

    def keep(self, rows: Any) -> None:
        if isinstance(rows, slice) or not rows.all():
            self.lines, self.values, self.states, self.overfull = (
                each[rows] for each in (self.lines, self.values, self.states, self.overfull)
            )
            self.codes = {name: codes[rows] for name, codes in self.codes.items()}

    def where(self, name: str, test: Any) -> Any:
        """The rows whose label passes a test. Each distinct label is tested once."""
        return np.array([bool(test(text)) for text in self.texts[name]], bool)[self.codes[name]]


def read_body(grid: Grid, layout: Layout, request: Request) -> Body:
    numbers, positions = Numbers(request, grid.delimiter), [value.position for value in layout.values]
    width = max(k for k, text in enumerate(layout.headings) if text or k in layout.labels.values()) + 1
    known: dict[str, dict[str, int]] = {name: {} for name in layout.labels}
    parts: list[list[Any]] = []
    odd: dict[int, list[str]] = {}
    count = 0
    for block in grid.blocks(set(range(width)) - set(positions)):
        block = block[block.index >= grid.first_line + layout.body]
        count += len(block) * max(len(positions), 1)
        _limits.check(request.name, "cells", count, _limits.LISTED_CELLS)
        codes = {name: _encode(block[k], known[name]) for name, k in layout.labels.items()}
        for name in known.keys() & set(PLACES):
            _limits.check(request.name, "zones", len(known[name]), _limits.ZONES)
        values, states = numbers.read(block[positions].to_numpy(object), block.index)
        overfull = np.zeros(len(block), bool)
        for k in block.columns[width:]:
            overfull |= _encode(block[k], {"": 0}) > 0
        blanks = np.array([codes[name] == known[name].get("", -1) for name in codes]).reshape(len(codes), len(block))
        filled = ~(blanks.all(axis=0) & (states == BLANK).all(axis=1))
        irregular = np.flatnonzero(filled & (blanks.any(axis=0) | (states != NUMBER).any(axis=1) | overfull))
        bad = np.flatnonzero((states == BAD).any(axis=1))[:_KEPT_AT_EACH_END]
        shown = np.unique([*irregular[:_KEPT_AT_EACH_END], *irregular[-_KEPT_AT_EACH_END:], *bad]).astype(int)
        odd |= dict(zip(block.index[shown], Grid.tidy(block.iloc[shown].to_numpy(object).tolist()), strict=True))
        parts.append(
            [each[filled] for each in (block.index.to_numpy(np.int32), values, states, overfull, *codes.values())]
        )
    lines, values, states, overfull, *labels = (np.concatenate([part.pop(0) for part in parts]) for _ in list(parts[0]))
    texts = {name: list(codes) for name, codes in known.items()}
    return Body(lines, dict(zip(known, labels, strict=True)), texts, values, states, overfull, odd, [])


def _encode(column: Any, known: dict[str, int]) -> Any:
    codes, distinct = pd.factorize(column)
    numbers = [known.setdefault(_words.text_of(cell), len(known)) for cell in distinct]
    return np.array(numbers, np.int16 if len(known) < 2**15 else np.int32)[codes]


def set_aside_furniture(body: Body, layout: Layout, request: Request) -> None:
    """Drop a row of units, a footer, a square table's subheadings, and totals."""
    keys = [name for name in body.codes if name not in request.schema.texts]
    for line, cells in body.odd.items():
        if cells[: len(layout.headings)] == list(layout.headings):
            gaps = body.lines[~(body.states == NUMBER).any(axis=1)]
            raise InputError(
                f"{request.name}, line {line}: the header comes again, so there are several tables here.",
                f"Choose one with the option lines, such as 1-{gaps.min(initial=line) - 1}.",
            )
    if len(body.lines) > 1 and _is_units(body, keys):
        request.notes.append(f"Line {body.lines[0]} is taken as units, and left out.")
        body.keep(slice(1, None))
    _drop_footer(body, keys, request)
    if layout.votes is not None:
        listed = {value.keys["destination"] for value in layout.values}
        body.keep(body.where("origin", listed.__contains__) | (body.states != BLANK).any(axis=1))

    for name in sorted(keys, key=lambda name: name not in PLACES):
        totals = body.where(name, _words.is_total)
        if len(totals) and totals.all() and name not in (*PLACES, *request.schema.required):
            del body.codes[name]  # Such as a column of sex that says "Persons" throughout.
        elif totals.any():
            found = [body.texts[name][code] for code in np.unique(body.codes[name][totals])]
            request.notes.append(
                f"{totals.sum():,} line(s) of totals are left out, where {name} is {some(map(repr, found), 3)}."
            )
            body.keep(~totals)


def _is_unique(body: Body, keys: list[str], row: int) -> bool:
    """Whether none of a row's zones is on any other row."""
    names = [name for name in keys if name in PLACES]
    own = {body.texts[name][body.codes[name][row]] for name in names} - {""}
    return not own or sum(body.where(name, own.__contains__).sum() for name in names) <= len(names)


def _is_units(body: Body, keys: list[str]) -> bool:
    cells = "".join(body.odd.get(body.lines[0], ["0"]))
    wordy = np.isin(body.states[0], (BAD, DASH)).any() and not (body.states[0] == NUMBER).any() and "#" not in cells
    unkeyed = not all(body.texts[name][body.codes[name][0]] for name in keys)
    return bool(
        wordy
        and (unkeyed or (BAD in body.states[0] and not any(c.isdigit() for c in cells)))
        and _is_unique(body, keys, 0)
    )


def _drop_footer(body: Body, keys: list[str], request: Request) -> None:
    """It is the last rows without a number, from the first of them that cannot be a damaged row of data."""
    end = row = len(body.lines)
    while row > max(len(body.lines) - _KEPT_AT_EACH_END, 0):
        row -= 1
        labels = [body.texts[name][body.codes[name][row]] for name in keys]
        cells = [cell for cell in body.odd.get(body.lines[row], labels) if cell]
        if cells and _words.is_note(cells[0]) and (cells[0][0].isalpha() or body.lines[row] in body.odd):
            end = row
        elif (body.states[row] == NUMBER).any() or not _is_unique(body, keys, row):
            break
        elif not all(labels) or (len(cells) == 1 and " " in cells[0] and body.lines[row] in body.odd):
            end = row
    if end < len(body.lines):
        body.footer = [" ".join(body.odd.get(line, [])).strip() for line in body.lines[end:]]
        request.notes.append(f"From line {body.lines[end]} on is taken as a footer.")
        body.keep(slice(end))
