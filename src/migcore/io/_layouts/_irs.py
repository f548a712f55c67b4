"""The migration files of the US Internal Revenue Service, rewritten as a plain list of flows."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from migcore._arrays.vocabulary import side, text_of, words
from migcore.errors import InputError
from migcore.io._formats._grids import Grid, line_range
from migcore.io._request import Request

# Two pairs of state and county codes, a state's letters and a name; returns, exemptions, and one or two incomes.
FIXED_WIDTH = re.compile(r"(\d\d) (\d{3}) (\d\d) (\d{3}) \S\S .{32} *(-?\d+) +(-?\d+)(?: +-?\d+){1,2}\s*")
_FIRST_PSEUDO_STATE = 57
_IF_INWARD = "columns if each line's second place is the origin, and if its first is"

Record = tuple[int, Sequence[str]]  # A line, and its codes, returns and exemptions.


class _Vote(NamedTuple):
    """`origins` are "rows" if each line's first place is the origin, going by this `text`."""

    origins: str
    text: str


class DirectionError(InputError):
    """A table's words disagree on whether it is of outflows or inflows."""


def from_fixed_width(lines: Iterable[str], request: Request) -> Grid:
    """The file has no header, so only its name says whether the first county is the origin."""
    said = re.search(r"(out|in)(?:flow)?(?![a-z])|\d{4}[a-z]*?([oi])(?:[a-z]{2})?\.", request.path.name.lower())
    if not (said or request.options.origins):
        raise InputError(
            f"{request.name} is an IRS file, but its name does not say whether of outflows or inflows.",
            f"Give the option origins: {_IF_INWARD}, rows.",
        )
    votes = []
    if said:
        is_outflow = (said[1] or said[2]).startswith("o")
        votes.append(_Vote("rows" if is_outflow else "columns", request.path.name))
    first_line, last_line = line_range(request)

    def records() -> Iterator[Record]:
        for number, line in itertools.islice(enumerate(lines, 1), first_line - 1, last_line):
            if found := FIXED_WIDTH.fullmatch(line):
                yield number, found.groups()
            elif line.strip(" \n\x1a"):
                raise InputError(f"{request.name}, line {number}: this does not fit the IRS's fixed-width layout.")

    return _as_list(records(), request, _is_outward(votes, request), None)


def from_grid(grid: Grid, request: Request) -> Grid | None:
    """None unless the grid is one of the spreadsheets, or the later comma-separated files."""
    first = [words(cell) for cell in grid.head[0]] if grid.head else []
    if {"y1 statefips", "y2 statefips", "n1", "n2"} <= set(first):
        names = [f"y{k} {level}fips" for k in "12" for level in ("state", "county")] + ["n1", "n2"]
        columns = [first.index(name) for name in names if name in first]
        outward = True
        year = None
        votes = None
    else:
        top = " ".join(cell for row in grid.head[:8] for cell in row)
        kind = re.search(r"(?i)(county|state).to.(?:county|state) migration (out|in)flow", top)
        if not (kind and re.search(r"(?i)returns", top)):
            return None
        columns = [0, 1, 2, 3, 6, 7] if kind[1].lower() == "county" else [0, 1, 4, 5]
        span = re.search(r"\d{4} ?[-\u2013] ?(\d{4})", top)
        year = span[1] if span else None
        votes = list(_votes(grid, request.sheet))
    if len(first) <= columns[-1]:
        return None
    if votes is not None:
        outward = _is_outward(votes, request)
    rows = (
        (line, [text_of(cell) for cell in row])
        for block in grid.blocks((), 0)
        for line, *row in block[columns].itertuples()
    )
    return _as_list(((line, row) for line, row in rows if row[0].isdecimal()), request, outward, year)


def _votes(grid: Grid, sheet: str) -> Iterator[_Vote]:
    """From the sheet's name, its titles and its first heading."""
    above = list(itertools.takewhile(lambda row: not row[0].isdecimal(), grid.head[:10]))
    for text in (sheet, *(cell for row in above for cell in row)):
        if found := re.search(r"(?i)\b(out|in)flow", text):
            yield _Vote("rows" if found[1].lower() == "out" else "columns", text)
    for row in above:
        first = side(re.sub(r"(?i)^migration ", "", row[0]).partition(" ")[0])
        if first and any(row[1:]):
            yield _Vote("rows" if first == "origin" else "columns", row[0])


def _is_outward(votes: Sequence[_Vote], request: Request) -> bool:
    request.is_directed = True
    said = {way: [repr(text[:130]) for own, text in votes if own == way] for way in ("rows", "columns")}
    if given := request.options.origins:
        if votes and not said[given]:
            request.doubts.append(f"Origins are taken as {given}, as asked, though the file says {votes[0].text!r}.")
        return given == "rows"
    if all(said.values()):
        raise DirectionError(
            f"{request.name} has {' and '.join(said['rows'])}, as if it were of outflows, but also "
            f"{' and '.join(said['columns'])}, as if it were of inflows.",
            request.advice(
                "Say which, with the option origins: rows for outflows, and columns for inflows. If "
                f"{votes[0].text[:40]!r} is right",
                origins=votes[0].origins,
            ),
        )
    if len(votes) == 1:
        request.doubts.append(
            f"Only {votes[0].text[:130]!r} says which way it runs. "
            + request.advice("To confirm that, give the option origins", origins=votes[0].origins)
        )
    return votes[0].origins == "rows"


def _as_list(records: Iterable[Record], request: Request, outward: bool, year: str | None) -> Grid:
    rows: list[list[str | None]] = [["origin", "destination", "returns", "exemptions", "year"]]
    lines = [0]
    set_aside = 0
    for line, (*codes, returns, people) in records:
        if not all(code.isdecimal() for code in codes):
            raise InputError(f"{request.name}, line {line}: the codes of states and counties must be numbers.")
        places = [list(map(int, part)) for part in (codes[: len(codes) // 2], codes[len(codes) // 2 :])]
        if places[0] == places[1] or any(0 in place or place[0] >= _FIRST_PSEUDO_STATE for place in places):
            set_aside += 1
            continue
        pair = [f"{place[0]:02}" + "".join(f"{county:03}" for county in place[1:]) for place in places]
        origin, destination = pair if outward else reversed(pair)
        counts = ["d" if count == "-1" else count for count in (returns, people)]  # Either marks a suppressed cell.
        rows.append([origin, destination, *counts, year])
        lines.append(line)
    request.notes.append(
        f"It is an IRS table of {'out' if outward else 'in'}flows. {set_aside:,} lines of totals, stayers and "
        "pseudo-zones are set aside. A pair that is not listed had too few returns to be shown, and is read as 0."
    )
    return Grid.of([row if year else row[:-1] for row in rows], lines)
