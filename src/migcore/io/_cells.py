"""A table as cells, each with its keys and its numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from migcore.io._request import KEYS
from migcore.kernels.options import Flags, Floats, Integers

_ROWS_AT_ONCE = 200_000  # So that the work on them stays in cache.
_FEATURES = 251  # A prime, so that keys do not fall into step.


Codes: TypeAlias = NDArray[np.signedinteger[Any]]
"""Whole numbers, in as few bytes as will do."""

Labels: TypeAlias = NDArray[Any]
"""Text, or years or first ages."""

States: TypeAlias = NDArray[np.uint8]
"""Whether each cell held a number, a blank, a mark and so on, as in `_layouts._numbers`."""


@dataclass
class Cells:
    """Each key or text is `codes` into its `labels`, which origins and destinations share. An unknown value is NaN.

    `states` say why, while a table is being read.
    """

    lines: Codes
    codes: dict[str, Codes]
    labels: dict[str, Labels]
    values: dict[str, Floats]
    names: Mapping[str, str] = field(default_factory=dict)
    states: dict[str, States] = field(default_factory=dict)

    def frame(self) -> pd.DataFrame:
        columns = {name: self.labels[name][codes] for name, codes in self.codes.items()}
        return pd.DataFrame(
            {name: pd.Series(each, dtype=each.dtype, copy=False) for name, each in (columns | self.values).items()},
            copy=False,
        )

    def positions(self, keys: list[str], rows: slice = slice(None)) -> Integers:
        """Each cell's place in the array that has these axes, flattened."""
        flat = np.zeros(len(self.lines[rows]), np.int64)
        for key in keys:
            flat *= len(self.labels[key])
            flat += self.codes[key][rows]
        return flat

    def keep(self, rows: Flags | Integers) -> None:
        self.lines = self.lines[rows]
        self.codes = {name: column[rows] for name, column in self.codes.items()}
        self.values = {name: column[rows] for name, column in self.values.items()}
        self.states = {name: column[rows] for name, column in self.states.items()}

    def subset(self, rows: Flags) -> "Cells":
        part = replace(self, labels=dict(self.labels))
        part.keep(rows)
        return part

    def add_up(self, keys: list[str]) -> None:
        """Make one cell of those that have the same `keys`. It is unknown if any of them is."""
        _, first, groups = np.unique(self.positions(keys), return_index=True, return_inverse=True)
        sums = {name: np.bincount(groups, values).astype(float) for name, values in self.values.items()}
        self.keep(first)
        self.values = sums

    def add(self, like: Integers, key: str, codes: Integers, values: Mapping[str, Floats]) -> None:
        """Add cells that are like some others, but for one key and some values."""
        count = len(self.lines)
        self.keep(np.append(np.arange(count), like))
        self.codes[key][count:] = codes
        for name, each in values.items():
            self.values[name][count:] = each

    def keep_labels(self, key: str, wanted: Flags) -> None:
        """Drop the other labels of a key, with their cells."""
        if not wanted.all():
            self.keep(wanted[self.codes[key]])
            self.codes[key] = (wanted.cumsum() - 1).astype(self.codes[key].dtype)[self.codes[key]]
            self.labels[key] = self.labels[key][wanted]

    def figures(self, key: str, rows: Flags | None = None) -> tuple[Floats, Flags]:
        """Sums (label, feature) of the cells, or of some `rows`, and which features are of the most complete years.

        A feature is a year and a combination of the other keys, or several such if they are many. An unknown adds 0.
        """
        years = len(self.labels["year"]) if "year" in self.codes else 1
        others = [other for other in KEYS[1:] if other in self.codes and other != key]
        combinations = int(np.prod([len(self.labels[other]) for other in others]))
        width = min(combinations, max(_FEATURES // years, 7) | 1)
        shape = len(self.labels[key]), years, width
        names = list(self.states or self.values)
        sums = np.zeros((len(names), np.prod(shape)))
        stride = max(_ROWS_AT_ONCE, sums.shape[1])
        for first in range(0, len(self.lines), stride):
            block = slice(first, first + stride)
            places = self.positions(others, block)
            if width < combinations:
                places %= width
            places += self.codes[key][block] * np.int64(years * width)
            if years > 1:
                places += self.codes["year"][block] * np.int64(width)
            for name, own in zip(names, sums, strict=True):
                counts = self.values[name][block] if rows is None else self.values[name][block] * rows[block]
                own += np.bincount(places, np.nan_to_num(counts) if np.isnan(counts.min()) else counts, len(own))
        figures = np.concatenate(sums.reshape(-1, *shape), axis=2, dtype=np.float64)
        present = figures.any(axis=2).sum(axis=0)
        return figures.reshape(shape[0], -1), np.repeat(present == present.max(), figures.shape[2])
