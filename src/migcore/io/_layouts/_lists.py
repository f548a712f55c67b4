"""Finding a table's header, and what each of its columns holds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from migcore._checks import some
from migcore.errors import InputError
from migcore.io import _words
from migcore.io._formats._grids import Grid
from migcore.io._layouts._numbers import looks_like_number
from migcore.io._request import SCHEMAS, Request

_OTHER_NUMBERS = {column for schema in SCHEMAS.values() for column in schema.columns if schema.is_number(column)}


class Value(NamedTuple):
    """A column of numbers, and the keys that its heading gives them."""

    position: int
    name: str
    keys: Mapping[str, str] = {}


@dataclass(frozen=True)
class Layout:
    """Long, wide and square tables differ only in which keys are in `labels`, and which in the headings of `values`.

    `header` and `body` are rows of the grid's head. `votes` is for a square table, and has each reason to think that
    its origins are "rows" or "columns".
    """

    header: int
    body: int
    headings: Sequence[str]
    labels: Mapping[str, int]
    values: Sequence[Value]
    votes: Mapping[str, str] | None = None
    notes: list[str] = field(default_factory=list)


def is_dropped(request: Request, heading: str) -> bool:
    return _words.words(heading) in map(_words.words, request.options.drop)


def match_columns(request: Request, row: Sequence[str], wanted: Sequence[str]) -> tuple[dict[str, int], list[str]]:
    """Each wanted column's position, the best fits first; and a message for each that has two equally good."""
    named, fits = request.options.columns, []
    for k, heading in enumerate(row):
        if heading and not looks_like_number(heading) and not is_dropped(request, heading):
            for column in wanted:
                own = -1 if column in named and _words.words(named[column]) == _words.words(heading) else None
                own = -1 if named.get(column) == str(k + 1) and _words.rank(heading, column) is not None else own
                if (rank := own if column in named else _words.rank(heading, column)) is not None:
                    fits.append((rank, wanted.index(column), k))
    found: dict[str, int] = {}
    ranks, ties = {}, []
    for rank, index, k in sorted(fits):
        column = wanted[index]
        if k in found.values():
            continue
        if column not in found:
            found[column], ranks[column] = k, rank
        elif ranks[column] == rank and column != "name":
            same = _words.words(row[k]) == _words.words(row[found[column]])
            ties.append(
                f"there are two columns called {row[k]!r}. Rename one, or give its number with the option columns."
                if same
                else f"{row[found[column]]!r} and {row[k]!r} could each be {column}. The option columns says which."
            )
    return found, ties


def find_list(grid: Grid, request: Request) -> Layout | None:
    """A table whose header names its keys. Its numbers are in named columns, or spread over ages, years or places."""
    schema = request.schema
    for header, row in enumerate(grid.head):
        found, ties = match_columns(request, row, schema.columns)
        if not found.keys() & set(schema.required) or not set(request.options.columns) <= found.keys():
            continue
        labels = {column: k for column, k in found.items() if not schema.is_number(column)}
        spread = _spread(request, row, labels) if len(schema.values) == 1 else []
        vague = schema.values and (schema.values[0] not in found or _words.is_total(row[found[schema.values[0]]]))
        notes: list[str] = []
        if spread and (vague or len(spread) > 2) and len({frozenset(value.keys) for value in spread}) == 1:
            values = spread
        else:
            values = [Value(k, column) for column, k in found.items() if schema.is_number(column)]
            values += _last_resort(grid, request, header, found, notes)
        have = {*labels, *(value.name for value in values), *(key for value in values for key in value.keys)}
        if not set(schema.required) <= have or (len(schema.required) == 1 and _is_title(grid, header)):
            continue
        below = grid.head[header + 1] if header + 1 < len(grid.head) else ()
        if not spread and set(schema.required) <= match_columns(request, below, schema.columns)[0].keys():
            continue  # This row only groups the headings below it.
        where = f"{request.name}, line {grid.first_line + header}"
        if ties := [tie for tie in ties if values is not spread or f"be {schema.values[0]}." not in tie]:
            raise InputError(f"{where}: {ties[0]}")
        if values is spread:
            _check_strays(request, where, row, labels, spread, notes)
        return Layout(header, header + 1, row, labels, values, notes=notes)
    return None


def _is_title(grid: Grid, header: int) -> bool:
    filled = [sum(map(bool, row)) for row in grid.head[header : header + 4]]
    return filled[0] == 1 and max(filled) > 1


def _spread(request: Request, row: Sequence[str], labels: Mapping[str, int]) -> list[Value]:
    open_keys = set(request.schema.columns) - set(labels)
    parsed = (
        (k, _keys_in(heading))
        for k, heading in enumerate(row)
        if k not in labels.values() and not is_dropped(request, heading)
    )
    values = [Value(k, request.schema.values[0], keys) for k, keys in parsed if keys and keys.keys() <= open_keys]
    most = max((len(value.keys) for value in values), default=0)
    return [value for value in values if len(value.keys) == most]  # The others, such as "Females", are subtotals.


def _keys_in(heading: str) -> dict[str, Any]:
    """What a heading such as "Males 0-4", "2018" or "Under 1 To West" says."""
    keys = {}
    if found := re.fullmatch(r"(?i)(.*?)\b(to|from)[ _]+(\D.*)", heading):
        heading, keys = found[1], {str(_words.side(found[2])): found[3]}
    for word in re.findall(r"[^\W\d_]+", heading):
        if _words.sex(word):
            heading, keys["sex"] = heading.replace(word, " ", 1), word
            break
    heading = heading.strip(" _:;,.")
    if re.search(r"\d{4}", heading) and _words.year(heading):
        return keys | {"year": heading}
    if _words.age(heading):
        return keys | {"age": heading}
    return {} if heading else keys


def _check_strays(
    request: Request,
    where: str,
    row: Sequence[str],
    labels: Mapping[str, int],
    values: Sequence[Value],
    notes: list[str],
) -> None:
    """A column among the ages that is not understood could be one of them."""
    used = {*labels.values(), *(value.position for value in values)}
    others = {k: text for k, text in enumerate(row) if text and k not in used and not is_dropped(request, text)}
    for k, text in others.items():
        among = values[0].position < k < values[-1].position or re.match(r"\d", text)
        if among and not (_words.is_total(text) or _keys_in(text) or re.search(r"(?i)total|all ages", text)):
            raise InputError(
                f"{where}: the heading {text!r} is not understood.", "Correct it, or leave it out with the option drop."
            )
    if others:
        notes.append(f"These columns are not used: {some(others.values(), 4)}.")


def _last_resort(grid: Grid, request: Request, header: int, found: Mapping[str, int], notes: list[str]) -> list[Value]:
    """If the number is all that is missing, and one other column holds numbers, then that is it."""
    schema, row = request.schema, grid.head[header]
    if len(schema.values) != 1 or set(schema.required) - set(found) != set(schema.values):
        return []
    others = [
        k
        for k, heading in enumerate(row)
        if heading
        and k not in found.values()
        and not is_dropped(request, heading)
        and any(looks_like_number(below[k]) for below in grid.head[header + 1 : header + 6])
    ]
    if len(others) != 1 or any(_words.rank(row[others[0]], column) is not None for column in _OTHER_NUMBERS):
        return []
    notes.append(f"The column {row[others[0]]!r} is taken as {schema.values[0]}.")
    return [Value(others[0], schema.values[0])]


def not_found(grid: Grid, request: Request) -> InputError:
    """Why no layout fits, going by the row that is most like a header."""
    schema = request.schema
    if not any(map(any, grid.head)):
        return InputError(f"{request.name} is empty.")
    matches = [match_columns(request, row, schema.columns)[0] for row in grid.head]
    best = max(range(len(matches)), key=lambda k: (len(matches[k]), sum(map(bool, grid.head[k])), -k))
    missing = [
        column for column in dict.fromkeys([*schema.required, *request.options.columns]) if column not in matches[best]
    ]
    square = (
        " A square table needs the same zones along its top and down its side."
        if "origin" in missing or "destination" in missing
        else ""
    )
    return InputError(
        f"{request.name} lacks the column{'s' if len(missing) > 1 else ''} {some(missing)}.",
        f"Line {grid.first_line + best} has {some((repr(text[:40]) for text in grid.head[best] if text), 12)}. The "
        f"option columns can say which is which.{square}",
    )
