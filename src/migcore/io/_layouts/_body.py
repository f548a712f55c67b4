"""Reading the rows below a header, and setting aside those that are not data."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from migcore._arrays import vocabulary
from migcore.errors import InputError
from migcore.io import _limits
from migcore.io._cells import Codes, States
from migcore.io._formats._grids import Grid
from migcore.io._layouts._layout import Layout, is_dropped
from migcore.io._layouts._numbers import BAD, BLANK, DASH, MISSING, NUMBER, Numbers
from migcore.io._request import PLACES, Request
from migcore.kernels.options import Flags, Floats

_HIDDEN_ROWS = re.compile(
    r"(?i)show suppressed: false|suppressed (rows|cells|values) (are |have been )?(hidden|omitted|not shown)"
)
_KEPT_AT_EACH_END = 100  # Irregular rows in a block whose text is kept, for messages and for finding a footer.


@dataclass
class Body:
    """Rows as they stand. A column of labels is `codes` into its `texts`. `values` and `states` are (row, column).

    An `overfull` row has more cells than there are headings. `odd` has the text of some irregular rows, by line, and
    of some that have only a note.
    """

    lines: Codes
    codes: dict[str, Codes]
    texts: dict[str, list[str]]
    values: Floats
    states: States
    overfull: Flags
    odd: dict[int, list[str]]
    footer: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)

    @property
    def footnotes(self) -> set[str]:
        """The numbers of the notes in the footer."""
        return {found[1] for line in self.footer if (found := re.match(r"[(\[]?(\d\d?)(?!\d)", line))}

    def keep(self, rows: slice | Flags) -> None:
        if isinstance(rows, slice) or not rows.all():
            self.lines = self.lines[rows]
            self.values = self.values[rows]
            self.states = self.states[rows]
            self.overfull = self.overfull[rows]
            self.codes = {name: codes[rows] for name, codes in self.codes.items()}

    def where(self, name: str, test: Callable[[str], object]) -> Flags:
        """The rows whose label passes a test. Each distinct label is tested once."""
        return np.array([bool(test(text)) for text in self.texts[name]], bool)[self.codes[name]]


def read_body(grid: Grid, layout: Layout, request: Request, further: Mapping[str, int]) -> Body:
    """`further` columns are read as labels too."""
    numbers = Numbers(request, grid)
    positions = [value.position for value in layout.values]
    are_totals = [value.is_total for value in layout.values]
    labelled = {**layout.labels, **further}
    width = max(k for k, text in enumerate(layout.headings) if text or k in labelled.values()) + 1
    known: dict[str, dict[str, int]] = {name: {} for name in labelled}
    pieces: dict[str, list[NDArray[Any]]] = defaultdict(list)
    odd: dict[int, list[str]] = {}
    count = 0
    first_line = grid.first_line + layout.body
    for block in grid.blocks(set(range(len(layout.headings))) - set(positions), first_line):
        block = block.loc[first_line:] if block.index.is_monotonic_increasing else block[block.index >= first_line]
        count += len(block) * max(len(positions), 1)
        _limits.check(request.name, "cells", count, _limits.LISTED_CELLS)
        codes = {name: _encode(block[k], known[name]) for name, k in labelled.items()}
        for name in known.keys() & set(PLACES):
            _limits.check(request.name, "zones", len(known[name]), _limits.ZONES)
        values, states = numbers.read(block[positions], block.index)
        states[:, are_totals] = np.where(states[:, are_totals] == BAD, MISSING, states[:, are_totals])
        overfull = np.zeros(len(block), bool)
        for k in block.columns[width:]:
            overfull |= _encode(block[k], {"": 0}) > 0
        blanks = np.array([codes[name] == known[name].get("", -1) for name in codes]).reshape(len(codes), len(block))
        filled = ~(blanks.all(axis=0) & (states == BLANK).all(axis=1))
        irregular = np.flatnonzero(filled & (blanks.any(axis=0) | (states != NUMBER).any(axis=1) | overfull))
        bad = np.flatnonzero((states == BAD).any(axis=1))[:_KEPT_AT_EACH_END]
        notes = np.flatnonzero(~filled)[-_KEPT_AT_EACH_END:]
        shown = np.unique([*irregular[:_KEPT_AT_EACH_END], *irregular[-_KEPT_AT_EACH_END:], *bad, *notes]).astype(int)
        odd |= dict(zip(block.index[shown], Grid.as_text(block.iloc[shown].to_numpy(object).tolist()), strict=True))
        lines = block.index.to_numpy(np.int32)
        kept = slice(None) if filled.all() else filled
        for name, column in {"lines": lines, "values": values, "states": states, "overfull": overfull}.items():
            pieces[name].append(column[kept])
        for name, column in codes.items():
            pieces[f"codes of {name}"].append(column[kept])

    def joined(name: str) -> NDArray[Any]:
        return np.concatenate(pieces.pop(name))  # Each column's pieces go before the next is joined.

    return Body(
        lines=joined("lines"),
        codes={name: joined(f"codes of {name}") for name in known},
        texts={name: list(codes) for name, codes in known.items()},
        values=joined("values"),
        states=joined("states"),
        overfull=joined("overfull"),
        odd=odd,
    )


def read_unused(grid: Grid, layout: Layout, request: Request) -> dict[str, pd.Series]:
    """The columns that have no role and are not dropped, by heading. Each is indexed by line."""
    positions = {layout.headings[k]: k for k in layout.unused if not is_dropped(request, layout.headings[k])}
    if not positions:
        return {}
    body = read_body(grid, replace(layout, labels={}, values=()), request, {f"#{k}": k for k in positions.values()})
    return {
        heading: pd.Series(np.array(body.texts[f"#{k}"], object)[body.codes[f"#{k}"]], body.lines, dtype=object)
        for heading, k in positions.items()
    }


def _encode(column: pd.Series, known: dict[str, int]) -> Codes:
    """Each cell's code in `known`, which takes in any new text."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        in_order = pd.unique(codes)  # So that labels keep the order in which the file first has them.
        renumbered = np.zeros(len(column.cat.categories), np.int32)
        texts = column.cat.categories.to_numpy(object)[in_order]
        renumbered[in_order] = [
            known[cell] if cell in known else known.setdefault(vocabulary.text_of(cell), len(known)) for cell in texts
        ]
        return np.asarray(renumbered.astype(np.int16 if len(known) < 2**15 else np.int32).take(codes))
    codes, distinct = pd.factorize(column)
    numbers = [known.setdefault(vocabulary.text_of(cell), len(known)) for cell in distinct]
    return np.asarray(np.array(numbers, np.int16 if len(known) < 2**15 else np.int32)[codes])


def set_aside_furniture(body: Body, grid: Grid, layout: Layout, request: Request) -> InputError | None:
    """Drop a header that comes again, a row of units, a footer and a square table's subheadings, and fill blanks.

    If the header does come again, return the error to raise should the rows turn out to be of several tables.
    """
    keys = [name for name in body.codes if name not in request.schema.texts and not name.startswith("#")]
    several = _drop_repeated_header(body, grid, layout, request)
    if len(body.lines) > 1 and _is_units(body, keys):
        request.notes.append(f"Line {body.lines[0]} is taken as units, and left out.")
        body.units = [body.odd[body.lines[0]][value.position] for value in layout.values]
        body.keep(slice(1, None))
    _drop_footer(body, keys, request)
    notes = map(" ".join, [*body.odd.values(), *grid.head[: layout.header]])
    if hiding := next(filter(_HIDDEN_ROWS.search, notes), None):
        request.hides_rows = True
        request.doubts.append(f"It says {hiding.strip()[:80]!r}, so a row that it lacks is unknown, and not 0.")
    if layout.votes is None and layout.values and keys and all("" in body.texts[name] for name in keys):
        # A subheading has no figures, and lacks the keys that a row of data would have.
        is_heading = np.logical_and.reduce([body.where(name, "".__eq__) for name in keys])
        body.keep(~is_heading | (body.states != BLANK).any(axis=1))
    if layout.votes is not None:
        listed = {value.keys["destination"] for value in layout.values}
        body.keep(body.where("origin", listed.__contains__) | (body.states != BLANK).any(axis=1))
    in_order = sorted(keys, key=lambda name: layout.labels[name])
    if "" not in request.options.rename:
        for name in in_order[:-1]:
            _fill_down(body, name, in_order[-1], request)
    return several


def _drop_repeated_header(body: Body, grid: Grid, layout: Layout, request: Request) -> InputError | None:
    width = len(layout.headings)
    header = [row[:width] for row in grid.head[layout.header : layout.body] if any(row)]
    again = np.isin(body.lines, [line for line, cells in body.odd.items() if cells[:width] in header])
    headed = [
        name for name, k in layout.labels.items() if layout.headings[k] in body.texts[name] and layout.headings[k]
    ]
    if headed and len(headed) == len(layout.labels) > 1:
        again |= np.all([body.where(name, layout.heading_of(name).__eq__) for name in headed], axis=0)
    if not again.any():
        return None
    has_figures = (body.states == NUMBER).any(axis=1) & ~again
    first = int(again.argmax())
    filled = (body.states[:first] == NUMBER).sum(axis=1)  # A line of the next title may have a year in it.
    last = int(body.lines[:first][2 * filled > filled.max(initial=0)].max(initial=body.lines[0]))
    advice = f"Choose one with the option lines. The first is 1-{last}."
    # A table with well more in it than each of the others is that of everybody, and theirs are its parts.
    sums = np.bincount(again.cumsum(), np.nansum(body.values, axis=1) * ~again)
    if sums[0] > 1.3 * sums[1:].max():
        advice = request.advice(f"{advice} It is much the largest", lines=(1, last))
    several = InputError(
        f"{request.name}, line {body.lines[first]}: the header comes again, so there are several tables here.", advice
    )
    before = np.flatnonzero(again[1:] & ~again[:-1])
    if not has_figures[before].all():  # A title or a note stands between them.
        raise several
    request.notes.append(f"The header comes again, first on line {body.lines[first]}, and is left out.")
    body.keep(~again)
    return several


def _fill_down(body: Body, name: str, innermost: str, request: Request) -> None:
    """A label that is given once for a group of rows, as in merged cells, is theirs too."""
    if "" not in body.texts[name] or not len(body.lines):
        return
    blank = body.where(name, "".__eq__)
    given = body.codes[name][~blank]
    is_unkeyed = body.where(innermost, "".__eq__) & ~body.where(name, vocabulary.is_total)
    if blank[0] or blank.mean() < 1 / 3 or (given[1:] == given[:-1]).any() or is_unkeyed.any():
        return
    body.codes[name] = given[np.cumsum(~blank) - 1]
    request.notes.append(f"A blank {name} is taken to be the one above it.")


def _is_unique(body: Body, keys: list[str], row: int) -> bool:
    """Whether none of a row's zones is on any other row."""
    names = [name for name in keys if name in PLACES]
    own = {body.texts[name][body.codes[name][row]] for name in names} - {""}
    return not own or sum(body.where(name, own.__contains__).sum() for name in names) <= len(names)


def _is_units(body: Body, keys: list[str]) -> bool:
    cells = "".join(body.odd.get(body.lines[0], ["0"]))
    wordy = np.isin(body.states[0], (BAD, DASH)).any() and not (body.states[0] == NUMBER).any() and "#" not in cells
    unkeyed = not all(body.texts[name][body.codes[name][0]] for name in keys)
    is_only_words = BAD in body.states[0] and not any(character.isdigit() for character in cells)
    return bool(wordy and (unkeyed or is_only_words) and _is_unique(body, keys, 0))


def _drop_footer(body: Body, keys: list[str], request: Request) -> None:
    """It is the last rows without a number, from the first of them that cannot be a damaged row of data."""
    end = row = len(body.lines)
    while row > max(len(body.lines) - _KEPT_AT_EACH_END, 0):
        row -= 1
        labels = [body.texts[name][body.codes[name][row]] for name in keys]
        cells = [cell for cell in body.odd.get(body.lines[row], labels) if cell]
        if cells and vocabulary.is_note(cells[0]) and (cells[0][0].isalpha() or body.lines[row] in body.odd):
            end = row
        elif (body.states[row] == NUMBER).any() or not _is_unique(body, keys, row):
            break
        elif not all(labels) or (len(cells) == 1 and " " in cells[0] and body.lines[row] in body.odd):
            end = row
    if end < len(body.lines):
        body.footer = [" ".join(body.odd.get(line, [])).strip() for line in body.lines[end:]]
        request.notes.append(f"From line {body.lines[end]} on is taken as a footer.")
        body.keep(slice(end))
