"""Tables whose header has several rows, or whose columns of labels have no headings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from migcore._arrays import vocabulary
from migcore._arrays.axes import PAIR
from migcore.io._formats._grids import Grid
from migcore.io._layouts import _direction
from migcore.io._layouts._headings import keys_in, measure_in
from migcore.io._layouts._layout import Layout, Value, is_dropped
from migcore.io._layouts._lists import match_columns
from migcore.io._layouts._numbers import is_figure
from migcore.io._request import KEYS, Request

_MOST_HEADER_ROWS = 6
_LATEST_BODY = 40

Rows = Sequence[Sequence[str]]


@dataclass
class _Column:
    """A column of numbers: the `parts` of its heading, one from each row, and what they are found to say."""

    position: int
    parts: list[str]
    name: str | None = None
    keys: dict[str, str] = field(default_factory=dict)


def find_crosstab(grid: Grid, request: Request, fewest_rows: int) -> Layout | None:
    """`fewest_rows` of its header must tell its columns apart, or give them keys."""
    head = grid.head
    schema = request.schema
    body = _first_data_row(head)
    if body is None or not schema.values:
        return None
    data = [row for row in head[body:] if _is_data(row)]
    stubs = _count_stubs(head[max(body - _MOST_HEADER_ROWS, 0) : body], data, request)
    positions = [k for k in range(stubs, len(head[0])) if any(is_figure(row[k]) for row in data)]
    positions = [k for k in positions if sum(is_figure(row[k]) or not row[k] for row in data) > len(data) / 2]
    header = _first_header_row(head, body, positions)
    rows = [row for row in head[header:body] if any(row)]
    if not (stubs and positions and rows):
        return None

    headings = [next((row[k] for row in reversed(rows) if row[k]), "") for k in range(len(head[0]))]
    labels = _stub_roles(request, headings[:stubs], data)
    stub_places = {_zone(row[labels["origin"]]) for row in data} if "origin" in labels else set()
    columns = [_Column(k, parts) for k, parts in zip(positions, _filled(rows, stubs, positions), strict=True)]
    kept = [column for column in columns if not any(part and is_dropped(request, part) for part in column.parts)]
    informative = 0
    for level in reversed(range(len(rows))):
        kept, is_informative = _read_row(kept, level, labels, stub_places, request)
        informative += is_informative
    across = set(kept[0].keys) if kept else set()
    names = {column.name or schema.values[0] for column in kept}
    if informative < fewest_rows or not set(schema.required) <= {*labels, *across, *names}:
        return None
    if any(name not in labels and name not in schema.values for name in request.options.columns):
        return None

    for column in columns:
        headings[column.position] = ", ".join(part for part in column.parts if part)
    values = [Value(column.position, column.name or schema.values[0], column.keys) for column in kept]
    votes = None
    if "destination" in across:
        sides = [row[labels["origin"]] for row in data], [column.keys["destination"] for column in kept]
        votes = _direction.votes_of(head[:body], header, set(positions), *sides)
    return Layout(header, body, headings, labels, values, votes)


def _zone(text: str) -> str:
    return vocabulary.without_side(vocabulary.without_marks(text))[1].casefold()


@lru_cache(1024)
def _names_a_key(text: str) -> bool:
    return any(vocabulary.rank(text, key) is not None for key in (*KEYS, "name"))


def _is_data(row: Sequence[str]) -> bool:
    """A label and then figures, which are not all years."""
    first = next((k for k, text in enumerate(row) if text), None)
    if first is None or (first and is_figure(row[first])) or (_names_a_key(row[first]) and len(row[first]) > 2):
        return False
    later = [text for text in row[first + 1 :] if text]
    figures = [text for text in later if is_figure(text)]
    return len(figures) >= max(len(later) / 2 - 2, 1) and not all(map(vocabulary.is_calendar_year, figures))


def _first_data_row(head: Rows) -> int | None:
    """Something must stand above it."""
    for k in range(1, min(len(head), _LATEST_BODY)):
        if _is_data(head[k]) and any(map(any, head[:k])):
            return k
    return None


def _count_stubs(above: Rows, data: Rows, request: Request) -> int:
    """The columns of labels at the left. One that holds numbers has no heading, or that of a key."""
    for k in range(len(data[0])):
        cells = [row[k] for row in data if row[k]]
        texts = [row[k] for row in above if row[k]]
        holds_figures = sum(map(is_figure, cells)) > len(cells) / 2
        heading = above[-1][k]
        is_named = any(vocabulary.same(heading, text) for key, text in request.options.columns.items() if key in KEYS)
        if (
            k
            and holds_figures
            and texts
            and not (heading and (_names_a_key(heading) or is_named or vocabulary.is_code_heading(heading)))
        ):
            return k
    return 0


def _first_header_row(head: Rows, body: int, positions: Sequence[int]) -> int:
    """The header runs up from the body to an empty row, or to a title that stands over the labels alone."""
    header = body
    while header and not any(head[header - 1][k] for k in positions) and body - header < 3:
        header -= 1
    while header and any(head[header - 1][k] for k in positions) and body - header < _MOST_HEADER_ROWS:
        header -= 1
    return header


def _filled(rows: Rows, stubs: int, positions: Sequence[int]) -> list[list[str]]:
    """For each of these columns, a heading from each row. A blank repeats the one before, within the row above's."""
    latest = [""] * len(rows)
    parts = {}
    for k in range(stubs, positions[-1] + 1):
        for level, row in enumerate(rows):
            if row[k] and row[k] != latest[level]:
                latest[level:] = [row[k]] + [""] * (len(rows) - level - 1)
        parts[k] = list(latest)
    return [parts[k] for k in positions]


def _stub_roles(request: Request, headings: Sequence[str], data: Rows) -> dict[str, int]:
    """By their headings, and else by what they hold. In a table of pairs, the zones are origins until it is settled."""
    schema = request.schema
    labels = match_columns(request, headings, [name for name in schema.columns if not schema.is_number(name)])[0]
    if "destination" in labels and "origin" not in labels:
        labels["origin"] = labels.pop("destination")
    place = "origin" if "origin" in schema.required else "zone"
    for k, heading in enumerate(headings):
        texts = {row[k] for row in data if row[k] and not vocabulary.is_total(row[k])}
        if k in labels.values() or not texts or is_dropped(request, heading):
            continue
        role = place if not heading or vocabulary.rank(heading, "zone") is not None or place == "origin" else None
        if all(map(vocabulary.is_calendar_year, texts)):
            role = "year"
        elif all(map(vocabulary.sex, texts)):
            role = "sex"
        elif sum(bool(vocabulary.age(text)) for text in texts) > len(texts) / 2 and not all(map(str.isdecimal, texts)):
            role = "age"
        if role in schema.columns and role not in labels:
            labels[str(role)] = k
    return labels


def _read_row(
    columns: list[_Column], level: int, labels: dict[str, int], stub_places: set[str], request: Request
) -> tuple[list[_Column], bool]:
    """Give the columns what one row of the header says. Return those that are wanted, and whether it said anything."""
    wanted = [column for column in columns if not vocabulary.is_margin(column.parts[level])]
    has_margins = len(wanted) < len(columns)
    texts = {column.parts[level] for column in wanted} - {""}
    plain = {text for text in texts if not vocabulary.is_total(text)}
    open_keys = set(request.schema.columns) - set(labels) - {key for column in wanted for key in column.keys}
    if not plain:
        return wanted, has_margins

    def labelled(key: str) -> tuple[list[_Column], bool]:
        for column in wanted:
            column.keys[key] = column.parts[level]
        return [column for column in wanted if column.parts[level]], True

    also_down_the_side = stub_places & set(map(_zone, plain))
    if "destination" in open_keys and stub_places and len(also_down_the_side) >= min(len(stub_places), len(plain)) / 2:
        return labelled("destination")
    parsed = {text: keys_in(text) for text in plain}
    keyed = {text: keys for text, (keys, rest) in parsed.items() if keys and (not rest or measure_in(rest, request))}
    kinds = {frozenset(keys) for keys in keyed.values()}
    if len(kinds) == 1 and (kind := next(iter(kinds))) <= open_keys - set(PAIR) and len(keyed) >= len(plain) / 2:
        if len(kind) == 1 and not any(parsed[text][1] for text in keyed):
            return labelled(next(iter(kind)))
        for column in wanted:
            column.keys |= keyed.get(column.parts[level], {})
        return [column for column in wanted if column.parts[level] in keyed], True
    if len(texts) == 1:
        return wanted, has_margins
    measures = {text: measure for text in plain if (measure := measure_in(text, request))}
    if measures and not any(column.name for column in wanted):
        for column in wanted:
            column.name = measures[column.parts[level]].name if column.parts[level] in measures else None
        return [column for column in wanted if column.name], True
    is_over_keys = any(column.keys or column.name for column in wanted)
    are_names = not any(keys.keys() - {"age"} for keys, _ in parsed.values())
    if "zone" in open_keys and are_names and (is_over_keys or len(plain) > 2):
        return labelled("zone")
    return wanted, has_margins
