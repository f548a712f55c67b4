"""Long and wide tables with one row of headings."""

import re
from collections.abc import Mapping, Sequence

from migcore._arrays.checks import some
from migcore._arrays.dimensions import PAIR
from migcore.errors import InputError
from migcore.io import _words
from migcore.io._faults import NoTableError
from migcore.io._formats._grids import Grid
from migcore.io._layouts._headings import keys_in, measure_in
from migcore.io._layouts._layout import Layout, Part, Value, is_dropped
from migcore.io._layouts._numbers import is_figure, looks_like_number
from migcore.io._request import PLACES, SCHEMAS, Request

_OTHER_NUMBERS = {column for schema in SCHEMAS.values() for column in schema.columns if schema.is_number(column)}


def match_columns(request: Request, row: Sequence[str], wanted: Sequence[str]) -> tuple[dict[str, int], dict[str, int]]:
    """Each wanted column's position, the best fits first; and that of a rival, for each that has two equally good."""
    named = request.options.columns
    fits = []
    joined = joined_columns(request, row)
    taken = {part.position for parts in joined.values() for part in parts}
    for k, heading in enumerate(row):
        if heading and k not in taken and not looks_like_number(heading) and not is_dropped(request, heading):
            for column in wanted:
                rank = _rank(heading, k, column, named.get(column))
                if column == "subgroup" and "new_subgroup" in wanted and _words.same(heading, "from"):
                    rank = 1
                if rank is not None:
                    fits.append((rank, wanted.index(column), k))
    found = {column: parts[0].position for column, parts in joined.items() if column in wanted}
    ranks = {}
    rivals = {}
    for rank, index, k in sorted(fits):
        column = wanted[index]
        if k in found.values():
            continue
        if column not in found:
            found[column] = k
            ranks[column] = rank
        elif ranks.get(column) == rank and column != "name":
            rivals[column] = k
    return found, rivals


def _rank(heading: str, position: int, column: str, named: str | None) -> int | None:
    """How well a heading fits. One that the user has `named` for the column, or numbered from 1, comes before all."""
    if named is None:
        return _words.rank(heading, column)
    if named == str(position + 1):
        return None if _words.rank(heading, column) is None else -1
    return -1 if _words.same(named, heading) else None


def joined_columns(request: Request, row: Sequence[str]) -> dict[str, list[Part]]:
    """Those that the option columns makes of several, as in "STATE+COUNTY" or "STATE:2+COUNTY:3"."""
    joined = {}
    for column, text in request.options.columns.items():
        wanted = [re.fullmatch(r"(.*?)(?::(\d\d?))?", part.strip()) for part in text.split("+")]
        parts = [
            Part(k, int(each[2]) if each[2] else None)
            for each in wanted
            if each
            for k, heading in enumerate(row)
            if heading and _words.same(heading, each[1])
        ]
        is_one_heading = any(heading.casefold() == text.casefold() for heading in row)
        if len(parts) == len(wanted) and (len(parts) > 1 or parts[0].width) and not is_one_heading:
            joined[column] = parts
    return joined


def find_list(grid: Grid, request: Request) -> Layout | None:
    """A table whose header names its keys. Its numbers are in named columns, or spread over ages, years or places."""
    schema = request.schema
    for header, row in enumerate(grid.head):
        usable = ["" if _is_idle(grid, header, k, request) else text for k, text in enumerate(row)]
        found, rivals = match_columns(request, usable, schema.columns)
        if not found.keys() & set(schema.required):
            continue
        labels = {column: k for column, k in found.items() if not schema.is_number(column)}
        wide_columns = _wide_columns(request, row, labels)
        by_year = {value.name for value in wide_columns if "year" in value.keys}
        if not set(request.options.columns) <= {*found, *by_year}:
            continue
        notes: list[str] = []
        if _prefers(wide_columns, found, row, request):
            values = wide_columns
        else:
            values = [Value(k, column) for column, k in found.items() if schema.is_number(column)]
            values += _last_resort(grid, request, header, found, notes)
        have = {*labels, *(value.name for value in values), *(key for value in values for key in value.keys)}
        if not set(schema.required) <= have or (len(schema.required) == 1 and _is_title(grid, header)):
            continue
        below = grid.head[header + 1] if header + 1 < len(grid.head) else ()
        if not wide_columns and set(schema.required) <= match_columns(request, below, schema.columns)[0].keys():
            continue  # This row only groups the headings below it.
        where = f"{request.name}, line {grid.first_line + header}"
        for column, rival in rivals.items():
            if values is not wide_columns or column not in schema.values:
                raise _tie(request, where, row, column, found[column], rival)
        if values is wide_columns:
            _check_strays(request, where, row, below or row, labels, wide_columns, notes)
        return Layout(header, header + 1, row, labels, values, notes=notes, joined=joined_columns(request, row))
    return None


def _is_idle(grid: Grid, header: int, column: int, request: Request) -> bool:
    """Whether a heading that might be a count's stands over one word."""
    heading = grid.head[header][column]
    if not heading or heading in request.options.columns.values() or not _words.is_vague(heading):
        return False
    below = [row[column] for row in grid.head[header + 1 : header + 6] if row[column]]
    return len(below) > 1 and len(set(below)) == 1 and not is_figure(below[0])


def _prefers(wide_columns: Sequence[Value], found: Mapping[str, int], row: Sequence[str], request: Request) -> bool:
    """Whether the numbers are those with keys in their headings, and not those of one plainly named column."""
    if not wide_columns or len({frozenset(value.keys) for value in wide_columns}) > 1:
        return False
    name = request.schema.values[0]
    if name in request.options.columns and name in found:
        return False
    return name not in found or _words.is_total(row[found[name]]) or len(wide_columns) > 2


def _tie(request: Request, where: str, row: Sequence[str], column: str, first: int, second: int) -> InputError:
    if _words.same(row[first], row[second]):
        return InputError(
            f"{where}: there are two columns called {row[second]!r}.",
            request.advice("Give its number with the option columns. For the first", columns={column: str(first + 1)}),
        )
    likelier = row[second if column in PLACES else first]  # Larger places come before smaller.
    return InputError(
        f"{where}: {row[first]!r} and {row[second]!r} could each be {column}.",
        request.advice(f"The option columns says which. For {likelier!r}", columns={column: likelier}),
    )


def _is_title(grid: Grid, header: int) -> bool:
    filled = [sum(map(bool, row)) for row in grid.head[header : header + 4]]
    return filled[0] == 1 and max(filled) > 1


def _wide_columns(request: Request, row: Sequence[str], labels: Mapping[str, int]) -> list[Value]:
    """The columns whose headings have keys. Of those that name a measure too, it is the best for each number."""
    open_keys = set(request.schema.columns) - set(labels)
    ranked: dict[str, list[tuple[int, Value]]] = {}
    for k, heading in enumerate(row):
        if k in labels.values() or is_dropped(request, heading):
            continue
        keys, rest = keys_in(heading)
        if keys and keys.keys() <= open_keys and (measure := measure_in(rest, request)):
            ranked.setdefault(measure.name, []).append((measure.rank, Value(k, measure.name, keys)))
    best = [value for found in ranked.values() for rank, value in found if rank == min(rank for rank, _ in found)]
    most = max((len(value.keys) for value in best), default=0)
    return sorted(value for value in best if len(value.keys) == most)  # The others, such as "Females", are subtotals.


def _check_strays(
    request: Request,
    where: str,
    row: Sequence[str],
    below: Sequence[str],
    labels: Mapping[str, int],
    values: Sequence[Value],
    notes: list[str],
) -> None:
    """A column among the ages that is not understood could be one of them."""
    used = {*labels.values(), *(value.position for value in values)}
    others = {k: text for k, text in enumerate(row) if text and k not in used and not is_dropped(request, text)}
    has_measures = any(keys_in(row[value.position])[1] for value in values)
    first = values[0].position
    youngest = _words.age(values[0].keys.get("age", ""))
    lacks_first_age = youngest and youngest.first > 0 and "population" in request.schema.values
    if lacks_first_age and first - 1 not in used and is_figure(below[first - 1]):
        first -= 2  # So the column before counts as among them.
    for k, text in others.items():
        among = first < k < values[-1].position or re.match(r"\d", text)
        keys, rest = keys_in(text)
        is_understood = (keys and (has_measures or not rest)) or re.search(r"(?i)total|all ages", text)
        if among and not (is_understood or _words.is_total(text) or _words.is_margin(text) or has_measures):
            raise InputError(
                f"{where}: the heading {text!r} is not understood.",
                request.advice("Correct it, or leave it out with the option drop", drop=[text]),
            )
    if others:
        notes.append(f"These columns are not used: {some(others.values(), 4)}.")


def _last_resort(grid: Grid, request: Request, header: int, found: Mapping[str, int], notes: list[str]) -> list[Value]:
    """If the number is all that is missing, and one other column holds numbers, then that is it."""
    schema = request.schema
    row = grid.head[header]
    if len(schema.values) != 1 or set(schema.required) - set(found) != set(schema.values):
        return []
    others = [k for k in _unclaimed(grid, request, header, found) if _holds_numbers(grid, header, k)]
    if len(others) != 1 or any(_words.rank(row[others[0]], column) is not None for column in _OTHER_NUMBERS):
        return []
    notes.append(f"The column {row[others[0]]!r} is taken as {schema.values[0]}.")
    return [Value(others[0], schema.values[0])]


def _unclaimed(grid: Grid, request: Request, header: int, found: Mapping[str, int]) -> list[int]:
    row = grid.head[header]
    taken = {*found.values(), *(part.position for parts in joined_columns(request, row).values() for part in parts)}
    taken |= {k for k, heading in enumerate(row) if any(_words.same(heading, name) for name in request.options.where)}
    return [
        k
        for k, heading in enumerate(row)
        if heading and k not in taken and not is_dropped(request, heading) and not _words.is_margin(heading)
    ]


def _holds_numbers(grid: Grid, header: int, column: int) -> bool:
    return any(looks_like_number(below[column]) for below in grid.head[header + 1 : header + 6])


def not_found(grid: Grid, request: Request) -> InputError:
    """Why no layout fits, going by the row that is most like a header."""
    schema = request.schema
    if not any(map(any, grid.head)):
        return InputError(f"{request.name} is empty.")
    matches = [match_columns(request, row, schema.columns)[0] for row in grid.head]
    best = max(range(len(matches)), key=lambda k: (len(matches[k]), sum(map(bool, grid.head[k])), -k))
    wanted = dict.fromkeys([*schema.required, *request.options.columns])
    missing = [column for column in wanted if column not in matches[best]]
    spare = _unclaimed(grid, request, best, matches[best])
    guess = {}
    for column in missing:
        alike = [k for k in spare if _holds_numbers(grid, best, k) == schema.is_number(column)] or spare
        if alike:
            guess[column] = grid.head[best][alike[0]]
            spare.remove(alike[0])
    advice = "The option columns can say which is which"
    if set(missing) & set(PAIR):
        advice = f"A square table needs the same zones along its top and down its side. {advice}"
    if guess and len(guess) == len(missing):
        advice = request.advice(f"{advice}. This is only a guess, to be checked", columns=guess)
    else:
        advice += "."
    headings = some((repr(text[:40]) for text in grid.head[best] if text), 12)
    noun = "columns" if len(missing) > 1 else "column"
    return NoTableError(
        f"{request.name} lacks the {noun} {some(missing)}. Line {grid.first_line + best} has {headings}.", advice
    )
