"""A labelled array that is handed over a matrix at a time, so that it need never be in memory whole."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from migcore._arrays.axes import PAIR
from migcore._arrays.checks import Index
from migcore.io import _limits
from migcore.io._cells import Cells, Labels
from migcore.io._request import KEYS, PLACES
from migcore.kernels.options import Floats

_LISTS_EVERY_CELL = "population", "cost"  # For these a missing row is unknown. For the rest it is 0.


@dataclass(frozen=True)
class Stack:
    """`part(index)` gives the last two axes, at an index into those before them."""

    name: str
    labels: Mapping[str, Labels]
    part: Callable[[Index], Floats]
    zone_names: Mapping[str, str] = field(default_factory=dict)
    age_at: str | None = None

    @property
    def shape(self) -> Index:
        return tuple(map(len, self.labels.values()))

    def parts(self) -> Iterator[tuple[Index, Floats]]:
        return ((index, self.part(index)) for index in np.ndindex(self.shape[:-2]))

    def in_year(self, year: int) -> "Stack":
        """With a first axis that has this year alone."""
        labels = {"year": np.array([year]), **self.labels}
        if len(self.shape) == 1:
            return replace(self, labels=labels, part=lambda index: self.part(index)[None])
        return replace(self, labels=labels, part=lambda index: self.part(index[1:]))

    def taken(self, key: str, positions: list[int]) -> "Stack":
        """With only these of an axis's labels. One that is no key goes if it is left with one."""
        axis = list(self.labels).index(key) - len(self.labels)
        is_gone = key not in KEYS and len(positions) == 1 and axis < -2

        def part(index: Index) -> Floats:
            if axis >= -2:
                return self.part(index).take(positions, axis)
            outer = list(index)
            place = len(self.labels) + axis
            if is_gone:
                outer.insert(place, positions[0])
            else:
                outer[place] = positions[index[place]]
            return self.part(tuple(outer))

        labels = {**self.labels, key: self.labels[key][positions]}
        if is_gone:
            del labels[key]
        return replace(self, labels=labels, part=part)

    @classmethod
    def from_cells(cls, cells: Cells, name: str, hides_rows: bool = False) -> "Stack":
        keys = [key for key in KEYS if key in cells.codes]
        shape = tuple(len(cells.labels[key]) for key in keys)
        outer = cells.positions(keys[:-2])
        ends = np.bincount(outer, minlength=np.prod(shape[:-2], dtype=int)).cumsum()
        outer = outer.astype(np.min_scalar_type(len(ends)))  # Small numbers are sorted by radix.
        order = None if (outer[1:] >= outer[:-1]).all() else np.argsort(outer, kind="stable")

        def part(index: Index) -> Floats:
            k = int(np.ravel_multi_index(index, shape[:-2])) if index else 0
            span = slice(ends[k - 1] if k else 0, ends[k])
            rows = span if order is None else order[span]
            values = np.full(shape[-2:], np.nan if name in _LISTS_EVERY_CELL or hides_rows else 0.0)
            if name == "cost" or (name == "flow" and hides_rows):
                np.fill_diagonal(values, 0.0)
            values[tuple(cells.codes[key][rows] for key in keys[-2:])] = cells.values[name][rows]
            return values

        return cls(name, {key: cells.labels[key] for key in keys}, part, cells.names)

    def cells(self) -> Iterator[Cells]:
        """Each part's cells, but for zeros that go without saying. A zone with no flows at all keeps one."""
        met = np.zeros(self.shape[-1], bool)
        last = tuple(size - 1 for size in self.shape[:-2])
        for index, values in self.parts():
            if self.name == "flow":
                listed = values != 0
                met |= listed.any(axis=0) | listed.any(axis=1)
                if index == last:
                    listed |= np.diag(~met)
            elif self.name in _LISTS_EVERY_CELL:
                listed = ~np.isnan(values)
            else:
                listed = np.ones(values.shape, np.bool_)
            inner = np.nonzero(listed)
            codes = [*(np.full(len(inner[0]), k) for k in index), *inner]
            yield Cells(
                np.zeros(len(inner[0]), int),
                dict(zip(self.labels, codes, strict=True)),
                dict(self.labels),
                {self.name: values[inner]},
            )

    def array(self, source: object) -> xr.DataArray:
        """A leading axis of length 1 becomes a scalar coordinate."""
        _limits.check_memory(source, self.shape)
        if len(self.shape) <= 2:
            values = self.part(())
        else:
            values = np.empty(self.shape)
            for index, part in self.parts():
                values[index] = part
        array = xr.DataArray(values, dict(self.labels), list(self.labels), self.name)
        if self.zone_names:
            for side in PAIR:
                array.coords[f"{side}_name"] = side, [self.zone_names.get(zone, zone) for zone in self.labels[side]]
        return array.squeeze([key for key, labels in self.labels.items() if len(labels) == 1 and key not in PLACES])
