"""Keys that are packed into one column, as in Eurostat's "freq,sex,age,geo\\TIME_PERIOD"."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import pandas as pd

from migcore.io._formats._grids import Grid


def unpacked(grid: Grid) -> Grid:
    """With a column for each key, if the first heading is a list and the labels below it are lists as long."""
    firsts = [row[0] for row in grid.head if row and row[0]]
    if len(firsts) < 2 or not grid.head[0][0]:
        return grid
    separator = next((each for each in ",;|" if each in firsts[0] and f"{each} " not in firsts[0]), None)
    count = firsts[0].count(separator) + 1 if separator else 1
    if separator is None or not all(first.count(separator) == count - 1 for first in firsts):
        return grid

    def blocks(keys: Collection[int]) -> Iterator[pd.DataFrame]:
        for block in grid.blocks({0, *(key - count + 1 for key in keys if key >= count)}):
            parts = block[0].astype(str).str.split(separator, n=count - 1, expand=True)
            parts = parts.reindex(columns=range(count)).astype(object).fillna("")
            yield pd.concat([parts, block.iloc[:, 1:]], axis=1, ignore_index=True)

    head = [[*(row[0].split(separator) if row[0] else [""] * count), *row[1:]] for row in grid.head]
    head[0][count - 1] = head[0][count - 1].partition("\\")[0]
    return replace(grid, head=Grid.as_text(head), blocks=blocks)
