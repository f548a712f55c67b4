"""Working through HDF5 datasets within a budget of memory."""

import math
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from migcore._arrays.batches import member_index
from migcore._arrays.checks import Index, is_dataset, whole_number
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats, Reals

if TYPE_CHECKING:
    import h5py

Task = TypeVar("Task")
Data = TypeVar("Data")

MEMORY = 256_000_000
"""The default budget, in bytes."""

_SMALLEST_CHUNK = 2048  # Bytes.
_MOST_CHUNKS = 100_000


def budget(memory: object) -> int:
    if isinstance(memory, int | float) and 0 < memory < 10_000:
        raise InputError(f"memory is {memory!r}, and is in bytes.", f"For {memory:g} MB, give {memory:g}e6.")
    return whole_number("memory", memory, least=1)


def is_over(values: Any, memory: int) -> bool:
    """Whether this is a dataset, one of whose matrices, with a copy, would not fit."""
    return is_dataset(values) and 16 * math.prod(values.shape[-2:]) > memory


def read_ahead(tasks: Sequence[Task], read: Callable[[Task, int], Data]) -> Iterator[tuple[Task, Data]]:
    """Each task with its data, while a thread reads the next. `read` is told which of two buffers to use."""
    if len(tasks) < 2:
        yield from ((task, read(task, 0)) for task in tasks)
        return
    with ThreadPoolExecutor(1, "migcore-reader") as reader:
        coming = reader.submit(read, tasks[0], 0)
        for k, task in enumerate(tasks):
            ready = coming.result()
            if k + 1 < len(tasks):
                coming = reader.submit(read, tasks[k + 1], (k + 1) % 2)
            yield task, ready


def read_into(dataset: "h5py.Dataset", selection: tuple[int | slice, ...], buffer: Reals, shape: Index) -> Reals:
    """Read part of a dataset into the start of a flat buffer."""
    values = buffer[: math.prod(shape)].reshape(shape)
    dataset.read_direct(values, selection)
    return values


def whole_chunks(length: int, chunk: int) -> int:
    """The most of `length` that reads no chunk twice, if any of it does."""
    return max(length // chunk * chunk or length, 1)


def row_chunks(shape: Index, compress: bool) -> dict[str, object]:
    """The options for a dataset whose chunks are whole rows of one matrix. Packed ones must fit in HDF5's cache."""
    most_cells = 125_000 if compress else 4_000_000
    chunks = shape
    if len(shape) > 1:
        *batch, rows, columns = shape
        pieces = math.ceil(rows * columns / most_cells)
        chunks = (*[1] * len(batch), math.ceil(rows / pieces), columns)
    if compress:
        return {"chunks": chunks, "compression": "gzip", "compression_opts": 1}
    return {"chunks": chunks}


def check_layout(argument: str, dataset: "h5py.Dataset", read: Index) -> None:
    """Warn if reading the dataset in pieces of the shape `read` is slow."""
    if dataset.chunks is None:
        return
    chunks = np.minimum(dataset.chunks, dataset.shape)
    repeats = np.prod(np.ceil(chunks / np.array(read)))
    size = chunks.prod() * dataset.dtype.itemsize
    if repeats > 2 and (dataset.compression or size <= 1_000_000):
        fault = f"each is read {repeats:,.0f} times over"
    elif size < _SMALLEST_CHUNK and dataset.size / chunks.prod() > _MOST_CHUNKS:
        fault = "they are so small that finding them takes longer than reading them"
    else:
        return
    warn(
        f"{argument} is slow to stream, because of its chunks, {dataset.chunks}: {fault}. Give each chunk whole rows "
        "of one matrix, as migcore.io.create_matrices does."
    )


class Panels:
    """One matrix of a dataset as (first row, float64 rows), in two buffers that together take half of `memory`."""

    def __init__(self, argument: str, dataset: "h5py.Dataset", item: Index, memory: int) -> None:
        sizes = dataset.shape[:-2]
        self.dataset = dataset
        self.shape = dataset.shape[-2:]
        self.index = member_index(sizes, item)
        fitting = min(max(memory // (32 * self.shape[1]), 1), self.shape[0])
        self.rows = whole_chunks(fitting, dataset.chunks[-2] if dataset.chunks else 1)
        if not any(self.index):
            check_layout(argument, dataset, (*[1] * len(sizes), self.rows, self.shape[1]))

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        rows, columns = self.shape
        buffers = np.empty((2, self.rows * self.shape[1]))

        def read(first: int, slot: int) -> Any:
            last = min(first + self.rows, rows)
            return read_into(self.dataset, (*self.index, slice(first, last)), buffers[slot], (last - first, columns))

        return read_ahead(range(0, rows, self.rows), read)


def write_rows(matrix: Floats, target: "h5py.Dataset", item: Index, memory: int) -> None:
    stride = max(memory // (32 * matrix.shape[1]), 1)
    for first in range(0, len(matrix), stride):
        target[(*item, slice(first, first + stride))] = matrix[first : first + stride]


def spilled(shape: Index, dtype: DTypeLike) -> NDArray[Any]:
    """An array in a temporary file with no name, which goes when the array does."""
    if not math.prod(shape):
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:
        # Writing claims the space. A full disk is then an error here, and not a crash when a page is first touched.
        zeros = bytes(65_536)
        size = math.prod(shape) * np.dtype(dtype).itemsize
        file.writelines(zeros for _ in range(0, size, len(zeros)))
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


def scratch_matrices(shape: Index) -> "h5py.Dataset":
    """A float32 dataset in a temporary file. It has no name, or on Windows loses it when the dataset goes."""
    import h5py

    handle, name = tempfile.mkstemp(".h5", "migcore-")
    os.close(handle)
    file = h5py.File(name, "w", locking=False)
    dataset = file.create_dataset("matrices", shape, np.float32)
    try:
        Path(name).unlink()
    except OSError:
        weakref.finalize(dataset, _remove, file, Path(name))
    return dataset


def _remove(file: "h5py.File", path: Path) -> None:
    file.close()
    path.unlink(missing_ok=True)


def check_out(out: Any, shape: Index, inputs: Mapping[str, Any]) -> None:
    if is_dataset(out):
        usable = bool(out) and out.dtype.kind == "f" and out.file.mode != "r"
    else:
        usable = isinstance(out, np.ndarray) and out.dtype == np.float64 and out.flags.writeable
    if not usable or out.shape != shape:
        raise InputError(f"out must be a writable float64 array, or floating-point HDF5 dataset, of shape {shape}.")
    for name, given in inputs.items():
        if _overlap(out, given):
            raise InputError(
                f"out overlaps {name}, which a failed call would leave half changed.", "Use a separate array."
            )


def _overlap(one: Any, other: Any) -> bool:
    if is_dataset(one) and is_dataset(other):
        return bool(one == other)
    return not is_dataset(one) and not is_dataset(other) and np.shares_memory(one, other)
