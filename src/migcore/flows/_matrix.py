"""A dense or sparse seed as the kernels take it, with threads across its rows when it is large."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from migcore._arrays.checks import AMOUNT, Index, check_range, floats, is_sparse
from migcore._arrays.pairs import NO_CELLS, Cells
from migcore._arrays.types import Numbers
from migcore._system.streams import Panels
from migcore._system.threads import parallel_map, row_blocks
from migcore.kernels.flows.float32 import PADDED_TO, Copy, fill_copy, no_copy, sweep_change
from migcore.kernels.flows.sweeps import Seed, fill_scaled, sweep
from migcore.kernels.options import Flags, Floats, Integers

_DENSE = np.zeros(0, np.int64)
_FEWEST_FOR_FLOAT32 = 10_000  # Cells.
NO_COPY = no_copy()


class SeedMatrix:
    """Wraps a checked float64 array, or a sparse one in compressed rows, without copying its values."""

    def __init__(self, values: Numbers) -> None:
        self._values = values
        self.sparse = is_sparse(values)
        if is_sparse(values):
            starts = values.indptr.astype(np.int64)
            columns = values.indices.astype(np.int64)
            self.seed = Seed(floats(values.data[None]), starts, columns)
        else:
            self.seed = Seed(floats(values), _DENSE, _DENSE)
        self.cells = self.seed.values.size
        self.blocks = row_blocks(values.shape[0], self.cells)

    @property
    def values(self) -> Any:
        return self._values

    def sweep(self, x: Floats, scales: Floats, divide: bool, dots: Floats, sums: Floats) -> None:
        """`kernels.flows.sweeps.sweep` over all rows."""
        if len(self.blocks) == 1:
            sweep(self.seed, 0, len(dots), x, scales, divide, dots, sums)
            return
        parts = np.empty((len(self.blocks), len(sums)))
        parallel_map(lambda k: sweep(self.seed, *self.blocks[k], x, scales, divide, dots, parts[k]), range(len(parts)))
        with np.errstate(over="ignore", invalid="ignore"):  # A trial that overshoots is the caller's to judge.
            parts.sum(axis=0, out=sums)

    def in_float32(self, spare: Floats | None) -> Copy:
        """A copy, in the `spare` array if there is one. NO_COPY if it would not pay, or a value is out of range."""
        values = self.seed.values
        if self.sparse or self.cells < _FEWEST_FOR_FLOAT32:
            return NO_COPY
        shape = len(values), math.ceil(values.shape[1] / PADDED_TO) * PADDED_TO
        fits = spare is not None and shape[1] <= 2 * values.shape[1]
        singles = np.ndarray(shape, np.float32, spare if fits else None)
        if not all(parallel_map(lambda rows: fill_copy(values, *rows, singles), self.blocks)):
            return NO_COPY
        return Copy(singles, np.zeros((len(self.blocks), 2, shape[1]), np.float32))

    def sweep_change(self, copy: Copy, change: Floats, totals: Floats, known: Floats, dots: Floats) -> None:
        """`kernels.flows.float32.sweep_change` over all rows."""
        parallel_map(
            lambda k: sweep_change(copy, k, *self.blocks[k], change, totals, known, dots), range(len(self.blocks))
        )

    def scaled(self, row_factors: Floats, col_factors: Floats, out: Floats | None = None) -> Any:
        """The matrix with its rows and columns multiplied by the factors. It is sparse if the seed is."""
        cells = np.empty(self.seed.values.shape) if out is None else out
        parallel_map(lambda rows: fill_scaled(self.seed, *rows, row_factors, col_factors, cells), self.blocks)
        if self.sparse:
            structure = self.values.indices.copy(), self.values.indptr.copy()
            return type(self.values)((cells[0], *structure), shape=self.values.shape)
        return cells

    def without(self, rows: Integers, columns: Integers) -> "SeedMatrix":
        """A copy in which the given cells are zero."""
        values = self.values.copy()
        values[rows, columns] = 0.0
        return SeedMatrix(values)


class StreamedMatrix(SeedMatrix):
    """A seed that stays on disk, and is checked the first time that it is read. `emptied` cells count as zero."""

    def __init__(self, panels: Panels, place: Callable[[Index], str], emptied: Cells = NO_CELLS) -> None:
        self.panels = panels
        self.place = place
        self.emptied = emptied
        self.checked = False
        self.cells = panels.shape[0] * panels.shape[1]
        self.blocks = []

    def _check(self, first: int, panel: Floats) -> None:
        check_range("seed", floats(panel), AMOUNT, lambda cell: self.place((first + cell[0], cell[1])))

    def _parts(self) -> Iterator[tuple[int, SeedMatrix]]:
        for first, panel in self.panels:
            if not self.checked:
                self._check(first, panel)
            rows, columns = self.emptied
            here = (rows >= first) & (rows < first + len(panel))
            panel[rows[here] - first, columns[here]] = 0.0
            yield first, SeedMatrix(panel)
        self.checked = True

    @cached_property
    def values(self) -> Flags:
        """Which cells are positive, at a byte each. Only the diagnosis of a failure asks."""
        return np.concatenate([part.values > 0 for _, part in self._parts()])

    def sweep(self, x: Floats, scales: Floats, divide: bool, dots: Floats, sums: Floats) -> None:
        sums[:] = 0.0
        own = np.empty(len(sums))
        for first, part in self._parts():
            rows = slice(first, first + len(part.values))
            part.sweep(x, scales[rows], divide, dots[rows], own)
            with np.errstate(over="ignore", invalid="ignore"):
                sums += own

    def in_float32(self, spare: Floats | None) -> Copy:
        return NO_COPY

    def scaled_panels(self, row_factors: Floats, col_factors: Floats) -> Iterator[tuple[int, Floats]]:
        for first, part in self._parts():
            yield first, part.scaled(row_factors[first : first + len(part.values)], col_factors, part.values)

    def without(self, rows: Integers, columns: Integers) -> "SeedMatrix":
        return StreamedMatrix(self.panels, self.place, (rows, columns))
