"""Migration by a matrix for each class and cohort, in memory or streamed. Each is read once for a generation."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, NoReturn

import numpy as np

from migcore._arrays.axes import PAIR, Axes
from migcore._arrays.checks import AMOUNT, Index, check_range, floats, is_dataset, number, safe_divide
from migcore._arrays.types import Numbers
from migcore._system.streams import check_layout, read_ahead, read_into, scratch_matrices, whole_chunks
from migcore.cohorts._engine.classes import count_classes
from migcore.cohorts._engine.shared import Piece
from migcore.errors import InputError
from migcore.kernels.cohorts.steps import Portion
from migcore.kernels.options import ROW_TOLERANCE, Floats, Integers, Reals

BY_AGE = ("sex", "age", *PAIR)
_SLAB_BYTES = 8_000_000  # Read at a time, if a chunk or a matrix is no larger, so that it stays in cache.
_THREADED_CELLS = 200_000


class _Slab(NamedTuple):
    """Some whole matrices, or some `origins` of one. A `step` is given if the slab is for that one alone."""

    ages: range
    origins: range
    step: int | None = None


class MatrixByAge:
    """`values` is an array or a dataset, with the axes `BY_AGE` after `prefix`, or with only the last two.

    It is not copied. The kernel checks each row as it uses it, and `argument` and `axes` are for naming a bad one.
    """

    def __init__(self, argument: str, values: Numbers, prefix: Index, axes: Axes, memory: int) -> None:
        self.argument = argument
        self.values = values
        self.prefix = prefix
        self.axes = axes
        self.memory = memory
        self.shape = (1, 1, *values.shape)[-4:]
        self.dtype = np.dtype(np.float32 if values.dtype.kind == "f" and values.dtype.itemsize == 4 else np.float64)

        # Each class is a stream with two buffers.
        zones = self.shape[-1]
        chunk_ages = chunk_rows = 1
        rows = 2**40  # That a buffer can hold.
        if is_dataset(values):
            rows = max(memory // (2 * count_classes(axes) * zones * self.dtype.itemsize), 1)
            if values.chunks:
                chunk_ages, chunk_rows, _ = (1, *values.chunks)[-3:]
        self.rows = zones if rows >= zones else whole_chunks(rows, chunk_rows)
        wanted = max(_SLAB_BYTES // (zones**2 * self.dtype.itemsize), chunk_ages)
        self.stride = whole_chunks(min(wanted, rows // zones, self.shape[1]), chunk_ages)  # Ages in a slab.
        if is_dataset(values) and not any(prefix):
            check_layout(argument, values, (1, 1, self.stride, self.rows, zones)[-values.ndim :])
        self.is_small = not is_dataset(values) and axes["age"].size * zones**2 < _THREADED_CELLS

    def threads_for(self, shape: tuple[int, ...]) -> AbstractContextManager[bool] | None:
        """As for a `SharedMatrix`."""
        return None if self.is_small else nullcontext(True)

    def pieces(
        self, classes: range, generations: Integers, has_factors: bool, buffers: dict[int, Reals]
    ) -> Iterator[Piece]:
        """Small matrices are one piece. Others come a slab at a time, for one class and one generation."""
        ages = self.axes["age"].size
        if self.is_small:
            whole = _read_only(np.require(self.values, self.dtype, ["C", "A"]), self.shape)
            yield Piece(None, whole, generations, Portion(classes.start, classes.stop, 0, ages, 0))
            return
        first_step, stop_step, first_birth, stop_birth = generations[0].tolist()
        reached = range(max(first_step + 1 - stop_birth, 0), min(stop_step - first_birth, ages))
        steps_in_open_group = range(max(first_birth + ages - 1, first_step), min(stop_birth + ages - 1, stop_step))
        for slab, matrices in self.read(classes.start, reached, buffers, steps_in_open_group):
            own = generations if slab.step is None else np.array([[slab.step, slab.step + 1, first_birth, stop_birth]])
            portion = Portion(classes.start, classes.stop, slab.ages.start, slab.ages.stop, slab.origins.start)
            yield Piece(None, matrices, own, portion)

    def read(
        self, own_class: int, ages: range, buffers: dict[int, Reals], steps_in_open_group: range | None = None
    ) -> Iterator[tuple[_Slab, Reals]]:
        """Each slab of these ages, as (1, age, origin, destination). A thread reads the next from disk meanwhile."""
        zones = self.shape[-1]
        slabs = []
        if self.rows == zones:
            stride = self.stride if self.shape[1] > 1 else ages.stop
            for first in range(ages.start - ages.start % stride, ages.stop, stride):
                slabs.append(_Slab(range(max(first, ages.start), min(first + stride, ages.stop)), range(zones)))
        else:
            panels = [range(first, min(first + self.rows, zones)) for first in range(0, zones, self.rows)]
            for age in ages:
                # The open group feeds itself, so its whole matrix must go by once for each step.
                is_open = age == self.axes["age"].size - 1 and steps_in_open_group is not None
                for step in steps_in_open_group if is_open else [None]:  # type: ignore[union-attr]
                    slabs += [_Slab(range(age, age + 1), origins, step) for origins in panels]
        if not is_dataset(self.values):
            return ((slab, self._read_slab(own_class, slab, None)) for slab in slabs)
        shape = 2, self.stride * self.rows * zones
        if own_class not in buffers or (buffers[own_class].shape, buffers[own_class].dtype) != (shape, self.dtype):
            buffers[own_class] = np.empty(shape, self.dtype)
        return read_ahead(slabs, lambda slab, slot: self._read_slab(own_class, slab, buffers[own_class][slot]))

    def _read_slab(self, own_class: int, slab: _Slab, buffer: Reals | None) -> Reals:
        ages = slab.ages if self.shape[1] > 1 else range(1)
        where: tuple[int | slice, ...] = (slice(slab.origins.start, slab.origins.stop),)
        if self.values.ndim > 2:
            where = (*self.prefix, own_class % self.shape[0], slice(ages.start, ages.stop), *where)
        shape = (len(ages), len(slab.origins), self.shape[-1])
        if buffer is None:
            values = np.require(self.values[where], self.dtype, ["C", "A"])
        else:
            values = read_into(self.values, where, buffer, shape if self.values.ndim > 2 else shape[1:])
        return _read_only(values, (1, *shape))

    def _index_of(self, own_class: int, age: int) -> Index:
        """Where a cohort's matrix is in `values`."""
        if self.values.ndim == 2:
            return ()
        return (*self.prefix, own_class % self.shape[0], min(age, self.shape[1] - 1))

    def flows(self, leavers: Floats, weights: Floats) -> Floats:
        """As for a `SharedMatrix`."""
        flows = np.zeros(self.shape[-2:])
        for own_class, cohort in np.ndindex(leavers.shape[:2]):
            moves = self.links(own_class, cohort)[0] * weights[own_class % len(weights)]
            flows += moves * safe_divide(leavers[own_class, cohort], moves.sum(axis=1))[:, None]
        return flows

    def links(self, own_class: int, cohort: int) -> tuple[Floats, Floats]:
        """As for a `SharedMatrix`."""
        matrix = np.array(self.values[self._index_of(own_class, cohort)], np.float64)
        np.fill_diagonal(matrix, 0.0)
        return matrix, np.ones(len(matrix))

    def reweighted(self, factors: Floats) -> "MatrixByAge":
        """As for a `SharedMatrix`. Matrices on disk go to a temporary file."""
        values = scratch_matrices(self.shape) if is_dataset(self.values) else np.empty(self.shape)
        for cohort in np.ndindex(self.shape[:2]):
            moves = self.links(*cohort)[0]
            weighted = moves * factors
            weighted *= safe_divide(moves.sum(axis=1), weighted.sum(axis=1))[:, None]
            np.fill_diagonal(weighted, np.maximum(1 - weighted.sum(axis=1), 0))
            values[cohort] = weighted
        return MatrixByAge(self.argument, values, (), self.axes, self.memory)

    def approximated(self, people: Floats) -> None:
        """There is no quicker form of these."""

    def refuse(self, own_class: int, age: int, origin: int) -> NoReturn:
        def read(first: int, last: int) -> Numbers:
            where: tuple[int | slice, ...] = (*self._index_of(own_class, age), slice(first, last))
            return self.values[where]

        refuse_row(self.argument, read, (own_class % self.axes["sex"].size, age, origin), self.axes, self.shape)


def _read_only(values: Reals, shape: Index) -> Reals:
    view = values.reshape(shape)
    view.flags.writeable = False
    return view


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
