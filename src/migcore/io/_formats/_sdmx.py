"""SDMX-CSV, versions 1 and 2, and Eurostat's files that pack their keys into one column."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import pandas as pd

from migcore._arrays import vocabulary
from migcore.errors import InputError
from migcore.io._formats._grids import Grid
from migcore.io._request import Request


def by_codes(grid: Grid, request: Request) -> Grid:
    """An SDMX-CSV file, with each dimension given by its codes.

    The file may have "code: name" in each cell, or a column of names after each of codes. The names of sexes and ages
    are kept where their codes mean nothing.
    """
    headings = grid.head[0] if grid.head else []
    if not headings or headings[0].partition("[")[0] not in ("DATAFLOW", "STRUCTURE"):
        return grid
    request.declared_totals.add("_T")
    readers = {
        k: vocabulary.READERS[key]
        for k, heading in enumerate(headings)
        for key in ("sex", "age")
        if vocabulary.rank(heading.partition(": ")[0], key) is not None
    }
    with_names = [k for k, heading in enumerate(headings) if ": " in heading]
    first = max((k + 1 for k, heading in enumerate(headings) if heading in ("STRUCTURE_NAME", "ACTION")), default=0)
    of_names = range(first + 1, len(headings), 2) if "STRUCTURE_NAME" in headings else ()

    def code_of(text: str, k: int) -> str:
        code, _, name = text.partition(": ")
        return name if k in readers and not readers[k](code) and code != "_T" and name else code

    def blocks(keys: Collection[int], first_line: int) -> Iterator[pd.DataFrame]:
        for block in grid.blocks({*keys, *with_names}, first_line):
            if "ACTION" in headings and (block[headings.index("ACTION")] == "D").any():
                raise InputError(
                    f"{request.name} has rows whose ACTION is D, which delete figures.", "Download it whole."
                )
            block = block.copy()
            for k in with_names:
                block[k] = block[k].astype(object).map({text: code_of(text, k) for text in block[k].unique()})
            yield block

    head = [[code_of(text, k) if k in with_names else text for k, text in enumerate(row)] for row in grid.head]
    head[0] = [heading.partition(": ")[0] for heading in headings]
    for k in of_names:
        head[0][k] = head[0][k - 1] if k - 1 in readers else "note"
    return replace(grid, head=head, blocks=blocks, decimal=grid.decimal or ("." if grid.delimiter == "," else None))


def unpacked(grid: Grid) -> Grid:
    r"""With a column for each key, if the first heading is a list, such as "freq,sex,age,geo\TIME_PERIOD"."""
    firsts = [row[0] for row in grid.head if row and row[0]]
    if len(firsts) < 2 or not grid.head[0][0]:
        return grid
    separator = next((each for each in ",;|" if each in firsts[0] and f"{each} " not in firsts[0]), None)
    count = firsts[0].count(separator) + 1 if separator else 1
    if separator is None or not all(first.count(separator) == count - 1 for first in firsts):
        return grid

    def blocks(keys: Collection[int], first_line: int) -> Iterator[pd.DataFrame]:
        for block in grid.blocks({0, *(key - count + 1 for key in keys if key >= count)}, first_line):
            parts = block[0].astype(str).str.split(separator, n=count - 1, expand=True)
            parts = parts.reindex(columns=range(count)).astype(object).fillna("")
            yield pd.concat([parts, block.iloc[:, 1:]], axis=1, ignore_index=True)

    head = [[*(row[0].split(separator) if row[0] else [""] * count), *row[1:]] for row in grid.head]
    head[0][count - 1] = head[0][count - 1].partition("\\")[0]
    return replace(grid, head=Grid.as_text(head), blocks=blocks)
