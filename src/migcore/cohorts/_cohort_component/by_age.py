"""Migration by a matrix for each sex and age, in memory or streamed. Each is read once for a generation."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import AMOUNT, Index, check_range, floats, is_dataset, number
from migcore._arrays.types import Numbers
from migcore._system.hdf5 import reopen_dataset
from migcore._system.streams import check_layout, read_ahead, read_into, whole_chunks
from migcore._system.threads import parallel_map
from migcore.cohorts._cohort_component.inputs import Digest
from migcore.cohorts._cohort_component.shared import UNSTEERED
from migcore.errors import InputError
from migcore.kernels.cohorts import steps as kernels
from migcore.kernels.cohorts.products import Product, accumulate, new_product
from migcore.kernels.cohorts.steps import Block, Born
from migcore.kernels.options import OK, ROW_TOLERANCE, Floats, Reals

BY_AGE = ("sex", "age", *PAIR)
_SLAB_BYTES = 8_000_000  # Read at a time, if a chunk or a matrix is no larger, so that it stays in cache.
_THREADED_CELLS = 200_000


class Piece(NamedTuple):
    """Some whole matrices; or some rows of one, for some `steps` from `start`."""

    ages: range
    rows: range
    start: int = 0
    steps: int = 0


class MatrixByAge:
    """`values` is an array or a dataset, with the axes `BY_AGE` after `prefix`, or with only the last two."""

    def __init__(self, argument: str, values: Numbers, prefix: Index, axes: Axes, memory: int) -> None:
        self.argument = argument
        self.values = values
        self.prefix = prefix
        self.axes = axes
        self.shape = (1, 1, *values.shape)[-4:]
        self.steering = UNSTEERED
        self.dtype = np.dtype(np.float32 if values.dtype.kind == "f" and values.dtype.itemsize == 4 else np.float64)
        self.products: dict[int, Product] = {}  # By sex.
        self.buffers: dict[int, Reals] = {}

        # Each sex is a stream with two buffers.
        zones = self.shape[-1]
        chunk_ages = chunk_rows = 1
        rows = 2**40  # That a buffer can hold.
        if is_dataset(values):
            rows = max(memory // (2 * axes["sex"].size * zones * self.dtype.itemsize), 1)
            if values.chunks:
                chunk_ages, chunk_rows, _ = (1, *values.chunks)[-3:]
        self.rows = zones if rows >= zones else whole_chunks(rows, chunk_rows)
        wanted = max(_SLAB_BYTES // (zones**2 * self.dtype.itemsize), chunk_ages)
        self.stride = whole_chunks(min(wanted, rows // zones, self.shape[1]), chunk_ages)  # Ages in a piece.
        if is_dataset(values) and not any(prefix):
            check_layout(argument, values, (1, 1, self.stride, self.rows, zones)[-values.ndim :])

    def steer(self, steering: Floats) -> None:
        self.steering = steering

    def described(self) -> Numbers:
        return self.values

    def _index_of(self, sex: int, age: int) -> Index:
        """Where a cohort's matrix is in `values`."""
        if self.values.ndim == 2:
            return ()
        return (*self.prefix, min(sex, self.shape[0] - 1), min(age, self.shape[1] - 1))

    def matrix_of(self, sex: int, age: int) -> Floats:
        """A float64 copy."""
        return np.array(self.values[self._index_of(sex, age)], np.float64)

    def __getstate__(self) -> dict[str, Any]:
        """A dataset is pickled as its place, and is opened again for reading."""
        state: dict[str, Any] = vars(self) | {"products": {}, "buffers": {}}
        if is_dataset(self.values):
            state["values"] = Path(self.values.file.filename).resolve(), self.values.name, self.values.shape
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self.values, tuple):
            self.values = reopen_dataset(*self.values)

    def _read(self, sex: int, piece: Piece, slot: int = 0) -> Reals:
        """(age, origin, destination), which the kernels cannot write to."""
        ages = piece.ages if self.shape[1] > 1 else range(1)
        where: tuple[int | slice, ...] = (slice(piece.rows.start, piece.rows.stop),)
        if self.values.ndim > 2:
            where = (*self.prefix, min(sex, self.shape[0] - 1), slice(ages.start, ages.stop), *where)
        shape = (len(ages), len(piece.rows), self.shape[-1])
        if is_dataset(self.values):
            if sex not in self.buffers:
                self.buffers[sex] = np.empty((2, self.stride * self.rows * shape[-1]), self.dtype)
            stored_shape = shape if self.values.ndim > 2 else shape[1:]
            values = read_into(self.values, where, self.buffers[sex][slot], stored_shape)
        else:
            values = np.require(self.values[where], self.dtype, ["C", "A"])
        view = values.reshape(shape)
        view.flags.writeable = False
        return view

    def _stream(self, sex: int, pieces: list[Piece]) -> Iterator[tuple[Piece, Reals]]:
        if is_dataset(self.values):
            return read_ahead(pieces, lambda piece, slot: self._read(sex, piece, slot))
        return ((piece, self._read(sex, piece)) for piece in pieces)

    def _pieces(self, begin: int, end: int, steps: Callable[[int], tuple[int, int, int]]) -> list[Piece]:
        """For the ages from `begin` to `end`. `steps` is `kernels.steps_of_age`."""
        zones = self.shape[-1]
        if self.rows == zones:
            stride = self.stride if self.shape[1] > 1 else end
            return [
                Piece(range(max(a, begin), min(a + stride, end)), range(zones))
                for a in range(0, end, stride)
                if a + stride > begin
            ]
        panels = [range(first, min(first + self.rows, zones)) for first in range(0, zones, self.rows)]
        pieces = []
        for age in range(begin, end):
            first_step, end_step, together = steps(age)
            for start in range(first_step, end_step, together):
                pieces += [Piece(range(age, age + 1), rows, start, together) for rows in panels]
        return pieces

    def carry(self, block: Block, born: Born) -> None:
        """Take a generation through the block."""
        steps = len(block.components)
        _, sexes, ages, zones = block.population.shape
        reached = max(1 - born[1], 0), min(steps - born[0], ages)
        pieces = self._pieces(*reached, lambda age: kernels.steps_of_age(block, age, born))

        def carry_sex(sex: int) -> None:
            if sex not in self.products or len(self.products[sex].sent) < steps:
                self.products[sex] = new_product(steps, zones)
            product = self.products[sex]
            steering = self.steering
            for (span, rows, start, count), matrices in self._stream(sex, pieces):
                if self.rows == zones:
                    ends = span.start, span.stop
                    fault = kernels.advance_ages(block, matrices, sex, ends, born, steering, ROW_TOLERANCE, product)
                    if fault != OK:
                        self._refuse(sex, *divmod(fault, zones))
                    continue
                if rows.start == 0:
                    kernels.begin_age(block, sex, span.start, start, count, product)
                if (origin := accumulate(matrices[0], rows.start, count, steering, ROW_TOLERANCE, product)) != OK:
                    self._refuse(sex, span.start, origin)
                if rows.stop == zones:
                    kernels.end_age(block, sex, span.start, start, count, steering, product)

        parallel_map(carry_sex, range(sexes), ages * zones**2 >= _THREADED_CELLS)

    def _refuse(self, sex: int, age: int, origin: int) -> NoReturn:
        def read(first: int, last: int) -> Numbers:
            where: tuple[int | slice, ...] = (*self._index_of(sex, age), slice(first, last))
            return self.values[where]

        refuse_row(self.argument, read, (sex, age, origin), self.axes, self.shape)

    def add_to(self, digest: Digest) -> None:
        def digest_sex(sex: int) -> Digest:
            own = Digest()
            for _, matrices in self._stream(sex, self._pieces(0, self.shape[1], lambda age: (0, 1, 1))):
                own.add_bytes(matrices)
            return own

        digest.add(np.array(self.shape))
        for own in parallel_map(digest_sex, range(self.shape[0])):
            digest.add_bytes(np.frombuffer(str(own).encode(), np.uint8))


def refuse_row(argument: str, read: Callable[[int, int], Numbers], row: Index, axes: Axes, shape: Index) -> NoReturn:
    """`read` gives a range of the matrix's rows."""
    roles = BY_AGE[-len(shape) :]
    values = floats(read(row[-1], row[-1] + 1))[0]
    check_range(argument, values, AMOUNT, lambda index: axes.place(roles, row + index, shape))
    columns = sum(floats(read(first, first + 100)).sum(axis=0) for first in range(0, shape[-1], 100))
    advice = "Put stayers on the diagonal, and leave deaths and emigration to their own arguments."
    if np.abs(columns - 1).max() <= ROW_TOLERANCE:
        advice = "Its columns do: origins must be rows, so transpose it."
    place = axes.place(roles[:-1], row, shape)
    raise InputError(f"{argument} sums to {number(values.sum())} at {place}, and each row must sum to 1.", advice)
