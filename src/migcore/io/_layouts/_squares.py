"""Square tables with one row of zones along the top."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from migcore._arrays import vocabulary
from migcore.errors import InputError
from migcore.io._formats._grids import Grid
from migcore.io._layouts._direction import votes_of
from migcore.io._layouts._layout import TOTAL, Layout, Value, is_dropped
from migcore.io._layouts._lists import match_columns
from migcore.io._layouts._numbers import is_mark, looks_like_number
from migcore.io._request import Request

_HEADER_ROWS = 60
_STUB_COLUMNS = 5


class _Crossing(NamedTuple):
    """The row `header`, whose `headings` list the same zones as the column `stub`."""

    header: int
    stub: int
    headings: list[str]


def find_square(grid: Grid, request: Request) -> Layout | None:
    """A row and a column that list the same zones. If there are both names and codes, the codes."""
    found = list(_crossings(grid.head, request))
    if not found:
        return None
    header, stub, row = min(
        found, key=lambda each: _wordiness(line[each.stub] for line in grid.head[each.header + 1 :])
    )
    if looks_like_number(row[stub]) and all(looks_like_number(cell) for cell in row if cell):
        raise InputError(
            f"{request.name}, line {grid.first_line + header}: these are all numbers, so the table seems to have no "
            "zone codes.",
            "Put them along its top and down its side, with the corner empty.",
        )
    zones = {_zone(request, text) for text in row}

    def is_data(line: Sequence[str]) -> bool:
        return bool(line[stub]) and (_zone(request, line[stub]) in zones or any(map(looks_like_number, line)))

    last_header = max(each.header for each in found)
    body = next(k for k, line in enumerate(grid.head) if k > last_header and is_data(line))
    stubs = {each.stub for each in found}
    below = {_zone(request, line[stub]) for line in grid.head[body:]}
    unlisted = [text if k not in stubs and _zone(request, text) not in below else "" for k, text in enumerate(row)]
    labels = match_columns(request, unlisted, ["year", "sex", "age"])[0] | {"origin": stub}
    first = next(k for k, text in enumerate(row) if k not in stubs and _zone(request, text) in below)

    def holds_flows(k: int) -> bool:
        numeric = any(looks_like_number(line[k]) or is_mark(line[k]) for line in grid.head[body:])
        return not unlisted[k] or (numeric and (k > first or k > stub))

    columns = [k for k, text in enumerate(row) if text and k not in {*stubs, *labels.values()} and holds_flows(k)]
    # Only its figures can show whether a column that is headed ALL or SUM is a total.
    totals = [
        row[k]
        for k in columns
        if vocabulary.is_total(row[k]) and not (row[k].isupper() and vocabulary.may_be_a_zone(row[k]))
    ]
    values = [
        Value(k, request.schema.values[0], {"destination": TOTAL if row[k] in totals else row[k]})
        for k in columns
        if not is_dropped(request, row[k])
    ]
    names = sorted(stubs - {stub})
    if not names:
        names = [k for k in range(first) if k not in labels.values() and k not in columns and grid.head[body][k]]
    if names:
        labels["name"] = names[0]
    votes = votes_of(grid.head[:body], found[0].header, set(columns), [grid.head[body][stub]], [row[first]])
    return Layout(header, body, row, labels, values, votes)


def _zone(request: Request, text: str) -> str:
    label = vocabulary.without_side(vocabulary.without_marks(text))[1]
    return request.options.rename.get(label, label).casefold()


def _wordiness(labels: Iterable[str]) -> float:
    lengths = [sum(not c.isdigit() for c in label) for label in labels if label][:20]
    return sum(lengths) / len(lengths)


def _crossings(head: Sequence[Sequence[str]], request: Request) -> Iterator[_Crossing]:
    """For the first row that is a header, and for any other straight below it."""
    width = len(head[0]) if head else 0
    candidates = dict.fromkeys([*range(min(_STUB_COLUMNS, width)), *range(max(width - 2, 0), width)])
    sides = {k: [_zone(request, line[k]) for line in head] for k in candidates}
    first = None
    zones: set[str] = set()
    for header, row in enumerate(head[:_HEADER_ROWS]):
        if first is not None and (header > first.header + 2 or _zone(request, row[first.stub]) in zones):
            return
        top = [_zone(request, text) for text in row]
        for stub, side in sides.items():
            if not any(side):
                continue
            across = {text for k, text in enumerate(top) if text and k != stub and not vocabulary.is_total(text)}
            below = zip(side[header + 1 :], head[header + 1 :], strict=True)
            down = [text for text, line in below if text and sum(map(bool, line)) > 1]
            could_be_shared = min(len(across), len(set(down[: len(across)])))
            if len(across.intersection(down)) > max(1, could_be_shared / 2):
                lacks_corner = stub == 0 and top[0] in down and not row[-1] and all(row[:-1])
                crossing = _Crossing(header, stub, ["", *row[:-1]] if lacks_corner else list(row))
                if first is None:
                    first = crossing
                    zones = across
                yield crossing
                break
