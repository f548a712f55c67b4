"""Result files: written whole or not at all, with a labelled scale on every axis."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from migcore._system.files import unlock, whole_file
from migcore._version import __version__
from migcore.errors import InputError

if TYPE_CHECKING:
    import h5py

FORMAT_VERSION = 1
RESULT = "migcore result"


@contextmanager
def open_file(path: str | os.PathLike[str]) -> "Iterator[h5py.File]":
    """An HDF5 file to read, or a clear error."""
    import h5py

    try:
        file = h5py.File(path)
    except OSError as cause:
        if "truncated" in str(cause):
            raise InputError(f"{path} is cut short, as by a copy that failed.", "Get it again.") from None
        reason = os.strerror(cause.errno) if cause.errno else "it is not HDF5, or is damaged"
        raise InputError(f"{path} cannot be read: {reason}.") from None
    with file:
        version = file.attrs.get("format_version", 0)
        if str(file.attrs.get("format", "")).startswith("migcore") and version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, from migcore {file.attrs.get('migcore_version')}.",
                f"This is {__version__}, which reads up to version {FORMAT_VERSION}. Upgrade it.",
            )
        try:
            yield file
        except (OSError, KeyError, RuntimeError) as cause:
            if getattr(cause, "errno", None) or not re.search(r"(?i)can't|unable|failed|doesn't exist", str(cause)):
                raise
            raise InputError(f"{path} is damaged: part of it cannot be read as HDF5.") from cause


def reopen_dataset(path: str | os.PathLike[str], name: str, shape: Sequence[int]) -> "h5py.Dataset":
    """A dataset that was in use before. Its file stays open for as long as it does."""
    import h5py

    with open_file(path) as file:
        if getattr(file.get(name), "shape", None) != shape:
            raise InputError(f"{path} no longer has the dataset {name}, of shape {shape}.")
    return h5py.File(path)[name]


def check_format(file: "h5py.File", path: str | os.PathLike[str]) -> None:
    if str(file.attrs.get("format")) != RESULT:
        raise InputError(f"{path} is HDF5, but not a result that migcore wrote.")


def is_result(path: str | os.PathLike[str]) -> bool:
    """Whether this is a result that migcore wrote."""
    with suppress(InputError), open_file(path) as file:
        return str(file.attrs.get("format")) == RESULT
    return False


def labels_of(dataset: "h5py.Dataset") -> Any:
    """A dataset's contents, with any text decoded."""
    return dataset.asstr("utf-8", "replace")[...] if dataset.dtype.kind in "SO" else dataset[...]


@contextmanager
def new_file(path: str | os.PathLike[str], kind: str = RESULT) -> "Iterator[h5py.File]":
    """An open HDF5 file that takes the name `path` only once the block has ended well."""
    with whole_file(path) as partial:
        file = _unbuffered(partial)
        try:
            file.attrs.update(format=kind, format_version=FORMAT_VERSION, migcore_version=__version__)
            yield file
        except BaseException:
            with suppress(OSError, RuntimeError):  # On a full disk closing fails too, and would hide the cause.
                file.close()
            raise
        unlock(file.id.get_vfd_handle())  # HDF5_USE_FILE_LOCKING can turn HDF5's own lock back on.
        file.close()


def _unbuffered(path: str | os.PathLike[str]) -> "h5py.File":
    """HDF5 would hold data back until a dataset is collected as garbage, where a failure to write it goes unheard."""
    import h5py

    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    access.set_sieve_buf_size(0)
    access.set_cache(0, 1, 0, 1.0)
    access.set_file_locking(False, True)  # Nobody else knows its name.
    return h5py.File(h5py.h5f.create(os.fsencode(path), h5py.h5f.ACC_TRUNC, fapl=access))


def add_scale(group: "h5py.Group", name: str, labels: ArrayLike) -> None:
    """Label the axis `name`. Anything but numbers is stored as variable-length UTF-8."""
    group.create_dataset(name, data=_storable(labels)).make_scale(name)


def add_array(
    group: "h5py.Group", name: str, axes: Sequence[str], values: ArrayLike | None = None, dtype: DTypeLike = np.float64
) -> "h5py.Dataset":
    """Add a dataset on axes that have scales already. Without `values` it is of `dtype`, to be filled later."""
    if values is None:
        dataset = group.create_dataset(name, tuple(len(group[axis]) for axis in axes), dtype)
    else:
        dataset = group.create_dataset(name, data=_storable(values))
    attach_scales(dataset, axes)
    return dataset


def attach_scales(dataset: "h5py.Dataset", axes: Sequence[str]) -> None:
    for dimension, axis in zip(dataset.dims, axes, strict=True):
        dimension.attach_scale(dataset.parent[axis])


def add_record(group: "h5py.Group", name: str, entries: Mapping[str, object]) -> None:
    """Add `entries` to the JSON object in the attribute `name`."""
    group.attrs[name] = json.dumps(json.loads(group.attrs.get(name, "{}")) | dict(entries))


def _storable(values: Any) -> NDArray[Any]:
    """Numbers as they are, and anything else as text."""
    import h5py

    array = np.asarray(values)
    if array.dtype.kind in "iuf":
        return array
    return np.array([str(value) for value in values], h5py.string_dtype())
