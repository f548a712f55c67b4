"""Square tables with one row of zones along the top."""

from collections.abc import Iterable, Iterator, Sequence

from migcore.errors import InputError
from migcore.io import _words
from migcore.io._formats._grids import Grid
from migcore.io._layouts._direction import votes_of
from migcore.io._layouts._layout import Layout, Value, is_dropped
from migcore.io._layouts._lists import match_columns
from migcore.io._layouts._numbers import is_mark, looks_like_number
from migcore.io._request import Request

_HEADER_ROWS, _STUB_COLUMNS = 60, 5


def find_square(grid: Grid, request: Request) -> Layout | None:
    """A row and a column that list the same zones. If there are both names and codes, the codes."""
    found = list(_crossings(grid.head, request))
    if not found:
        return None
    header, stub, row = min(found, key=lambda each: _wordiness(line[each[1]] for line in grid.head[each[0] + 1 :]))
    if looks_like_number(row[stub]) and all(looks_like_number(cell) for cell in row if cell):
        raise InputError(
            f"{request.name}, line {grid.first_line + header}: these are all numbers, so the table seems to have no "
            "zone codes.",
            "Put them along its top and down its side, with the corner empty.",
        )
    zones = {_zone(request, text) for text in row}
    body = next(
        k
        for k, line in enumerate(grid.head)
        if k > max(each[0] for each in found)
        and line[stub]
        and (_zone(request, line[stub]) in zones or any(map(looks_like_number, line)))
    )
    stubs = {each[1] for each in found}
    below = {_zone(request, line[stub]) for line in grid.head[body:]}
    unlisted = [text if k not in stubs and _zone(request, text) not in below else "" for k, text in enumerate(row)]
    labels = match_columns(request, unlisted, ["year", "sex", "age"])[0] | {"origin": stub}
    first = next(k for k, text in enumerate(row) if k not in stubs and _zone(request, text) in below)

    def holds_flows(k: int) -> bool:
        numeric = any(looks_like_number(line[k]) or is_mark(line[k]) for line in grid.head[body:])
        return not unlisted[k] or (numeric and (k > first or k > stub))

    columns = [k for k, text in enumerate(row) if text and k not in {*stubs, *labels.values()} and holds_flows(k)]
    totals = [row[k] for k in columns if _words.is_total(row[k])]
    values = [
        Value(k, request.schema.values[0], {"destination": row[k]})
        for k in columns
        if row[k] not in totals and not is_dropped(request, row[k])
    ]
    if names := sorted(stubs - {stub}) or [
        k
        for k in range(first)
        if k not in labels.values() and k not in columns and any(line[k] for line in grid.head[body : body + 1])
    ]:
        labels["name"] = names[0]
    votes = votes_of(grid.head[:body], found[0][0], set(columns), [grid.head[body][stub]], [row[first]])
    return Layout(
        header, body, row, labels, values, votes, [f"The column {totals[0]!r} is left out."] if totals else []
    )


def _zone(request: Request, text: str) -> str:
    label = _words.without_side(_words.without_marks(text))[1]
    return request.options.rename.get(label, label).casefold()


def _wordiness(labels: Iterable[str]) -> float:
    lengths = [sum(not c.isdigit() for c in label) for label in labels if label][:20]
    return sum(lengths) / len(lengths)


def _crossings(head: Sequence[Sequence[str]], request: Request) -> Iterator[tuple[int, int, list[str]]]:
    """(header, stub, headings) for the first row that is a header, and for any other straight below it."""
    width = len(head[0]) if head else 0
    first = None
    candidates = dict.fromkeys([*range(min(_STUB_COLUMNS, width)), *range(max(width - 2, 0), width)])
    sides = {k: [_zone(request, line[k]) for line in head] for k in candidates}
    for header, row in enumerate(head[:_HEADER_ROWS]):
        if first is not None and (header > first[0] + 2 or _zone(request, row[first[1]]) in first[2]):
            return
        top = [_zone(request, text) for text in row]
        for stub, side in sides.items():
            across = (
                {text for k, text in enumerate(top) if text and k != stub and not _words.is_total(text)}
                if any(side)
                else set()
            )
            down = [
                text
                for text, line in zip(side[header + 1 :], head[header + 1 :], strict=True)
                if text and sum(map(bool, line)) > 1
            ]
            shared = across.intersection(down)
            if len(shared) > max(1, min(len(across), len(set(down[: len(across)]))) / 2):
                shifted = stub == 0 and top[0] in down and not row[-1] and all(row[:-1])
                first = first or (header, stub, across)
                yield header, stub, ["", *row[:-1]] if shifted else list(row)
                break
