"""The migration files of the US Internal Revenue Service, rewritten as a plain list of flows."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from migcore.errors import InputError
from migcore.io._formats._grids import Grid
from migcore.io._request import Request
from migcore.io._words import text_of, words

# Two pairs of state and county codes, a state's letters and a name; returns, exemptions, and one or two incomes.
FIXED_WIDTH = re.compile(r"(\d\d) (\d{3}) (\d\d) (\d{3}) \S\S .{32} *(-?\d+) +(-?\d+)(?: +-?\d+){1,2}\s*")
_FIRST_PSEUDO_STATE = 57

Record = tuple[int, Sequence[str]]  # A line, and its codes, returns and exemptions.


def from_fixed_width(lines: Iterable[str], request: Request) -> Grid:
    """The file has no header, so only its name says whether the first county is the origin."""
    said = re.search(r"(out|in)(?:flow)?(?![a-z])|\d{4}[a-z]*?([oi])(?:[a-z]{2})?\.", request.path.name.lower())
    if not (said or request.options.origins):
        raise InputError(
            f"{request.name} is an IRS file, but its name does not say whether of outflows or inflows.",
            "Give the option origins: rows if each line's first county is the origin, and columns if its second is.",
        )

    def records() -> Iterator[Record]:
        for number, line in enumerate(lines, 1):
            if found := FIXED_WIDTH.fullmatch(line):
                yield number, found.groups()
            elif line.strip(" \n\x1a"):
                raise InputError(f"{request.name}, line {number}: this does not fit the IRS's fixed-width layout.")

    return _as_list(records(), request, bool(said and (said[1] or said[2]).startswith("o")), None)


def from_grid(grid: Grid, request: Request) -> Grid | None:
    """None unless the grid is one of the spreadsheets, or the later comma-separated files."""
    first = [words(cell) for cell in grid.head[0]] if grid.head else []
    if {"y1 statefips", "y2 statefips", "n1", "n2"} <= set(first):
        names = [f"y{k} {level}fips" for k in "12" for level in ("state", "county")] + ["n1", "n2"]
        columns, outward, year = [first.index(name) for name in names if name in first], True, None
    else:
        top = " ".join(cell for row in grid.head[:8] for cell in row)
        kind = re.search(r"(?i)(county|state).to.(?:county|state) migration (out|in)flow", top)
        if not (kind and re.search(r"(?i)returns", top)):
            return None
        columns = [0, 1, 2, 3, 6, 7] if kind[1].lower() == "county" else [0, 1, 4, 5]
        span = re.search(r"\d{4} ?[-\u2013] ?(\d{4})", top)
        outward, year = kind[2].lower() == "out", span[1] if span else None
    if len(first) <= columns[-1]:
        return None
    rows = (
        (line, [text_of(cell) for cell in row])
        for block in grid.blocks(())
        for line, *row in block[columns].itertuples()
    )
    return _as_list(((line, row) for line, row in rows if row[0].isdecimal()), request, outward, year)


def _as_list(records: Iterable[Record], request: Request, outward: bool, year: str | None) -> Grid:
    outward = outward if request.options.origins is None else request.options.origins == "rows"
    rows: list[list[Any]] = [["origin", "destination", "returns", "exemptions", "year"]]
    lines, aside = [0], 0
    for line, (*codes, returns, people) in records:
        if not all(code.isdecimal() for code in codes):
            raise InputError(f"{request.name}, line {line}: the codes of states and counties must be numbers.")
        places = [list(map(int, part)) for part in (codes[: len(codes) // 2], codes[len(codes) // 2 :])]
        if places[0] == places[1] or any(0 in place or place[0] >= _FIRST_PSEUDO_STATE for place in places):
            aside += 1
            continue
        pair = [f"{place[0]:02}" + "".join(f"{county:03}" for county in place[1:]) for place in places]
        rows.append(
            [*pair[:: 1 if outward else -1], *("d" if count == "-1" else count for count in (returns, people)), year]
        )
        lines.append(line)
    request.notes.append(
        f"It is an IRS table of {'out' if outward else 'in'}flows. {aside:,} lines of totals, stayers and pseudo-zones "
        "are set aside. A pair that is not listed had too few returns to be shown, and is read as 0."
    )
    return Grid.of([row if year else row[:-1] for row in rows], lines)
