"""Long and wide tables with one row of headings."""

import re
from collections.abc import Mapping, Sequence

from migcore._arrays import vocabulary
from migcore._arrays.checks import some
from migcore._arrays.dimensions import PAIR
from migcore.errors import InputError
from migcore.io._faults import NoTableError
from migcore.io._formats._grids import Grid
from migcore.io._layouts._headings import keys_in, measure_in
from migcore.io._layouts._layout import TOTAL, CodePart, Layout, Value, is_dropped
from migcore.io._layouts._numbers import is_figure, looks_like_number
from migcore.io._request import PLACES, Request, is_a_measure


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
                if column == "subgroup" and "new_subgroup" in wanted and vocabulary.same(heading, "from"):
                    rank = 1
                if rank is None and column not in named and request.declared_roles.get(column) == heading:
                    rank = 9  # After every heading that says so itself.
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
        return vocabulary.rank(heading, column)
    if named == str(position + 1):
        return None if vocabulary.rank(heading, column) is None else -1
    return -1 if vocabulary.same(named, heading) else None


def joined_columns(request: Request, row: Sequence[str]) -> dict[str, list[CodePart]]:
    """Those that the option columns makes of several, as in "STATE+COUNTY" or "STATE:2+COUNTY:3"."""
    joined = {}
    for column, text in request.options.columns.items():
        wanted = [re.fullmatch(r"(.*?)(?::(\d\d?))?", part.strip()) for part in text.split("+")]
        parts = [
            CodePart(k, int(each[2]) if each[2] else None)
            for each in wanted
            if each
            for k, heading in enumerate(row)
            if heading and vocabulary.same(heading, each[1])
        ]
        is_one_heading = any(heading.casefold() == text.casefold() for heading in row)
        if len(parts) == len(wanted) and (len(parts) > 1 or parts[0].width) and not is_one_heading:
            joined[column] = parts
    return joined


def find_list(grid: Grid, request: Request, is_one_place: bool = False) -> Layout | None:
    """A table whose header names its keys. Its numbers are in named columns, or spread over ages, years or places.

    If it `is_one_place` it has no zones, and then it must have years or ages, and no column that could be zones.
    """
    schema = request.schema
    if is_one_place and not ("zone" in schema.required and schema.adds_up):
        return None
    required = set(schema.required) - ({"zone"} if is_one_place else set())
    for header, row in enumerate(grid.head):
        usable = ["" if _is_idle(grid, header, k, request) else text for k, text in enumerate(row)]
        found, rivals = match_columns(request, usable, schema.columns)
        if not found.keys() & ({"year", "age"} if is_one_place else required):
            continue
        _settle_by_labels(grid, header, found, rivals)
        labels = {column: k for column, k in found.items() if not schema.is_number(column)}
        wide_columns = _wide_columns(request, row, labels)
        if not wide_columns and not found.keys() & set(schema.values):
            wide_columns = _alike_but_for_keys(grid, request, header, found)
        by_year = {value.name for value in wide_columns if "year" in value.keys}
        if not set(request.options.columns) <= {*found, *by_year}:
            continue
        notes: list[str] = []
        if _prefers(wide_columns, found, row, request):
            values = wide_columns
        else:
            values = [Value(k, column) for column, k in found.items() if schema.is_number(column)]
            values += _last_resort(grid, request, header, found, required, notes)
        have = {*labels, *(value.name for value in values), *(key for value in values for key in value.keys)}
        if not required <= have or (len(schema.required) == 1 and _is_title(grid, header)):
            continue
        if is_one_place and _could_be_zones(grid, request, header, found, values):
            continue
        below = grid.head[header + 1] if header + 1 < len(grid.head) else ()
        if not wide_columns and set(schema.required) <= match_columns(request, below, schema.columns)[0].keys():
            continue  # This row only groups the headings below it.
        where = f"{request.name}, line {grid.first_line + header}"
        for column, rival in rivals.items():
            if values is not wide_columns or column not in schema.values:
                raise _tie(request, where, grid.head[header:], column, found[column], rival)
        if values is wide_columns:
            _check_strays(request, where, row, below or row, labels, wide_columns)
            values = [*values, *_total_columns(request, row, labels, values)]
        return Layout(header, header + 1, row, labels, values, notes=notes, joined=joined_columns(request, row))
    return None


def _is_idle(grid: Grid, header: int, column: int, request: Request) -> bool:
    """Whether a heading that might be a count's stands over one word."""
    heading = grid.head[header][column]
    if not heading or heading in request.options.columns.values() or not vocabulary.is_vague(heading):
        return False
    below = [row[column] for row in grid.head[header + 1 : header + 6] if row[column]]
    return len(below) > 1 and len(set(below)) == 1 and not is_figure(below[0])


def _texts(grid: Grid, header: int, column: int) -> list[str]:
    return [row[column] for row in grid.head[header + 1 :] if row[column]]


def _settle_by_labels(grid: Grid, header: int, found: dict[str, int], rivals: dict[str, int]) -> None:
    """Of two columns for the year, the sex or the age, such as codes and names, take the one that is understood."""
    for key in rivals.keys() & vocabulary.READERS.keys():
        first, second = (
            [vocabulary.READERS[key](text) for text in _texts(grid, header, k)] for k in (found[key], rivals[key])
        )
        if second.count(None) < first.count(None):
            found[key] = rivals[key]
        if first == second or first.count(None) != second.count(None):
            del rivals[key]


def _alike_but_for_keys(grid: Grid, request: Request, header: int, found: Mapping[str, int]) -> list[Value]:
    """If the other columns of numbers have one heading but for a year, a sex or an age, it is the count's."""
    names = request.schema.values
    parsed = {k: keys_in(grid.head[header][k]) for k in _counting(grid, request, header, found)}
    kinds = {(frozenset(keys), rest) for keys, rest in parsed.values()}
    if len(names) != 1 or len(parsed) < 2 or len(kinds) > 1:
        return []
    ((keys, rest),) = kinds
    if not keys or not keys <= set(request.schema.columns) - found.keys() or is_a_measure(rest, but=names):
        return []
    return [Value(k, names[0], own) for k, (own, _) in parsed.items()]


def _total_columns(
    request: Request, row: Sequence[str], labels: Mapping[str, int], values: Sequence[Value]
) -> list[Value]:
    """Those such as "All ages" or "Females" beside columns by age. They have a total for each key that they lack."""
    names, across = request.schema.values, values[0].keys
    used = {*labels.values(), *(value.position for value in values)}
    totals = []
    for k, heading in enumerate(row):
        keys, rest = keys_in(heading)
        is_total = (
            vocabulary.is_total(rest)
            or vocabulary.words(rest) in ("tot pop", "total population")
            or (keys and not rest)
        )
        # A total over years is seldom a sum of the columns beside it.
        is_over_years = "year" in across and "year" not in keys
        if (
            k not in used
            and len(names) == 1
            and is_total
            and keys.keys() < across.keys()
            and not is_over_years
            and not is_dropped(request, heading)
        ):
            totals.append(Value(k, names[0], dict.fromkeys(across, TOTAL) | keys))
    return totals


def _prefers(wide_columns: Sequence[Value], found: Mapping[str, int], row: Sequence[str], request: Request) -> bool:
    """Whether the numbers are those with keys in their headings, and not those of one plainly named column."""
    if not wide_columns or len({frozenset(value.keys) for value in wide_columns}) > 1:
        return False
    name = request.schema.values[0]
    if name in request.options.columns and name in found:
        return False
    if name not in found or vocabulary.is_total(row[found[name]]) or len(wide_columns) > 2:
        return True
    # As with the Census Bureau's TOT_POP, beside TOT_MALE and TOT_FEMALE.
    return all(
        vocabulary.words(row[k]).startswith("tot ") for k in (found[name], *(each.position for each in wide_columns))
    )


def _tie(
    request: Request, where: str, rows: Sequence[Sequence[str]], column: str, first: int, second: int
) -> InputError:
    """Of two columns of places, the one with more labels is offered. Nothing shows which of two counts is meant."""
    row = rows[0]
    is_same = vocabulary.same(row[first], row[second])
    cause = (
        f"there are two columns called {row[second]!r}"
        if is_same
        else f"{row[first]!r} and {row[second]!r} could each be {column}"
    )
    advice = f"Give its {'number' if is_same else 'heading'} with the option columns."
    if column in PLACES:
        finer = max(
            (second, first), key=lambda k: len({each[k] for each in rows})
        )  # Larger places come before smaller.
        named = str(finer + 1) if is_same else row[finer]
        advice = request.advice(f"{advice} For the one with more places", columns={column: named})
    return InputError(f"{where}: {cause}.", advice)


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
) -> None:
    """A column among the ages that is not understood could be one of them."""
    used = {*labels.values(), *(value.position for value in values)}
    others = {k: text for k, text in enumerate(row) if text and k not in used and not is_dropped(request, text)}
    has_measures = any(keys_in(row[value.position])[1] for value in values)
    first = values[0].position
    youngest = vocabulary.age(values[0].keys.get("age", ""))
    lacks_first_age = youngest and youngest.first > 0 and "population" in request.schema.values
    if lacks_first_age and first - 1 not in used and is_figure(below[first - 1]):
        first -= 2  # So the column before counts as among them.
    for k, text in others.items():
        among = first < k < values[-1].position or re.match(r"\d", text)
        keys, rest = keys_in(text)
        is_understood = (keys and (has_measures or not rest)) or re.search(r"(?i)total|all ages", text)
        if among and not (is_understood or vocabulary.is_total(text) or vocabulary.is_margin(text) or has_measures):
            raise InputError(
                f"{where}: the heading {text!r} is not understood.",
                request.advice(
                    "Correct it, or leave it out with the option drop. The others add up to the total without it",
                    confirmed_by=next(iter(values[0].keys)),
                    drop=[text],
                ),
            )


def _last_resort(
    grid: Grid, request: Request, header: int, found: Mapping[str, int], required: set[str], notes: list[str]
) -> list[Value]:
    """If the number is all that is missing, and one other column counts something, then that is it."""
    names = request.schema.values
    row = grid.head[header]
    if len(names) != 1 or required - set(found) != set(names):
        return []
    others = _counting(grid, request, header, found)
    if len(others) != 1 or is_a_measure(row[others[0]]) or vocabulary.is_vague(row[others[0]]):
        return []
    notes.append(f"The column {row[others[0]]!r} is taken as {names[0]}.")
    return [Value(others[0], names[0])]


def _counting(grid: Grid, request: Request, header: int, found: Mapping[str, int]) -> list[int]:
    """The columns with no role that hold numbers, but for those of codes and of years."""
    columns = []
    for k in _unclaimed(grid, request, header, found):
        texts = _texts(grid, header, k)
        are_years = len(set(texts)) < len(texts) and all(map(vocabulary.is_calendar_year, texts))
        if any(map(looks_like_number, texts[:5])) and not (
            are_years or vocabulary.is_code_heading(grid.head[header][k])
        ):
            columns.append(k)
    return columns


def _could_be_zones(
    grid: Grid, request: Request, header: int, found: Mapping[str, int], values: Sequence[Value]
) -> list[int]:
    """The columns with no role whose labels differ, and are neither counts nor the names of counts."""
    taken = {*_counting(grid, request, header, found), *(value.position for value in values)}
    columns = []
    for k in set(_unclaimed(grid, request, header, found)) - taken:
        texts = set(_texts(grid, header, k))
        names_a_key = any(vocabulary.rank(grid.head[header][k], key) is not None for key in vocabulary.READERS)
        is_a_key = any(all(map(read, texts)) for read in (vocabulary.is_calendar_year, vocabulary.sex))
        if len(texts) > 1 and not (names_a_key or is_a_key or any(map(is_a_measure, texts))):
            columns.append(k)
    return sorted(columns)


def _unclaimed(grid: Grid, request: Request, header: int, found: Mapping[str, int]) -> list[int]:
    row = grid.head[header]
    taken = {*found.values(), *(part.position for parts in joined_columns(request, row).values() for part in parts)}
    taken |= {
        k for k, heading in enumerate(row) if any(vocabulary.same(heading, name) for name in request.options.where)
    }
    return [
        k
        for k, heading in enumerate(row)
        if heading and k not in taken and not is_dropped(request, heading) and not vocabulary.is_margin(heading)
    ]


def not_found(grid: Grid, request: Request) -> InputError:
    """Why no layout fits, going by the row that is most like a header."""
    schema = request.schema
    if not any(map(any, grid.head)):
        return InputError(f"{request.name} is empty.")
    matches = [match_columns(request, row, schema.columns)[0] for row in grid.head]
    best = max(range(len(matches)), key=lambda k: (len(matches[k]), sum(map(bool, grid.head[k])), -k))
    wanted = dict.fromkeys([*schema.required, *request.options.columns])
    missing = [column for column in wanted if column not in matches[best]]
    row = grid.head[best]
    advice = "The option columns can say which is which."
    if set(missing) & set(PAIR):
        advice = f"A square table needs the same zones along its top and down its side. {advice}"
    elif "zone" in missing and (places := _could_be_zones(grid, request, best, matches[best], ())):
        finest = max(places, key=lambda k: len(set(_texts(grid, best, k))))
        advice = request.advice(
            f"{advice} If the zones are the labels that tell most rows apart", columns={"zone": row[finest]}
        )
    samples = (
        f"{text[:40]!r} ({some(dict.fromkeys(each[:20] for each in _texts(grid, best, k)[:20]), 2)})"
        for k, text in enumerate(row)
        if text
    )
    headings = some((sample.removesuffix(" ()") for sample in samples), 12)
    noun = "columns" if len(missing) > 1 else "column"
    return NoTableError(
        f"{request.name} lacks the {noun} {some(missing)}. Line {grid.first_line + best} has {headings}.", advice
    )
